"""Figures as tables of text, for a terminal or for Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ase_cgcnn.properties import lookup


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the rest hold numbers

    def plain(self) -> str:
        rows = [[" ".join(cell.split()) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        forms = [
            f"{'<' if at < self.text_columns else '>'}{width}" for at, width in enumerate(widths)
        ]
        return "\n".join("  ".join(map(format, row, forms)) for row in rows)

    def markdown(self) -> str:
        rule = ["---" if at < self.text_columns else "--:" for at in range(len(self.header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))


def scored_as(name: str) -> str:
    """A target with the unit of its errors."""
    known = lookup(name)
    unit = f"log10 {known.unit}" if known.log10 else known.unit
    return f"{name} ({unit})" if unit else name


def figure(value: float | None, form: str = "#.3g") -> str:
    return "" if value is None else format(value, form).removesuffix(".")


def score_table(by_split: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> Table:
    """What a training ends with: each error beside that of predicting the mean."""
    rows = []
    for name in dict.fromkeys(name for scores in by_split.values() for name in scores):
        for split, scores in by_split.items():
            if s := scores.get(name):
                kind = "mae" if "mae" in s else "accuracy"
                rows.append(
                    [scored_as(name), split, kind.replace("mae", "MAE"), f"{s['crystals']:,}"]
                )
                rows[-1] += [figure(s[kind]), figure(s["baseline"])]
    return Table(["target", "split", "score", "crystals", "model", "predicting\nthe mean"], rows, 3)


def detail_tables(scores: Mapping[str, Mapping[str, Any]]) -> list[Table]:
    """One for the numbers and one for the classes, where there are any."""
    numbers = [
        [scored_as(name), f"{s['crystals']:,}"]
        + [figure(s[key]) for key in ("mae", "rmse", "error_p90")]
        + [figure(s.get("coverage"), ".1%")]
        + [figure(s.get(f"mae_{fifth}_fifth")) for fifth in ("narrowest", "widest")]
        for name, s in scores.items()
        if "mae" in s
    ]
    classes = [
        [name, f"{s['crystals']:,}", figure(s["auc"])]
        + [figure(s[key], ".1%") for key in ("accuracy", "calibration_error")]
        + [", ".join(f"{label} {right:.1%}" for label, right in s["accuracy_by_class"].items())]
        for name, s in scores.items()
        if "accuracy" in s
    ]
    tables = [
        Table(["target", "crystals", "MAE", "RMSE", "p90", "covered", "narrow", "wide"], numbers),
        Table(["target", "crystals", "AUC", "accuracy", "miscalibration", "by class"], classes),
    ]
    return [table for table in tables if table.rows]


LEGEND = (
    "p90: nine errors in ten are smaller. covered: labels inside the 90% interval. narrow, wide: "
    "the MAE of the fifth of the crystals with the narrowest and the widest intervals."
)


def row_table(rows: Sequence[Mapping[str, Any]]) -> Table:
    """Screened crystals. ± is the farther end of the 90% interval; ! marks a warning."""
    ends = {name + end for name in rows[0] for end in ("_low", "_high") if name + "_low" in rows[0]}
    names = [n for n in rows[0] if n not in {*ends, "id", "source", "formula", "warnings", "error"}]
    # With many columns, an interval goes under its value.
    between = "\n" if len(names) > 3 else " "

    def cell(row: Mapping[str, Any], name: str) -> str:
        value = row[name]
        if not isinstance(value, float):
            return {None: "", True: "yes", False: "no"}.get(value, value)
        size = abs(value)
        form = (
            ".0f"
            if size >= 100
            else ".1f"
            if size >= 10
            else ".3f"
            if size >= 1e-3 or not size
            else ".0e"
        )
        if name + "_low" not in row:
            return format(value, ".2f" if name.endswith("_probability") else form)
        reach = max(value - row[name + "_low"], row[name + "_high"] - value)
        return f"{value:{form}}{between}±{reach:{form}}"

    def header(name: str) -> str:
        words = name.removesuffix("_per_atom").replace("probability", "chance").split("_")
        return "\n".join([*words, lookup(name).unit])

    body = [
        [
            row["id"] + " !" * bool(row["warnings"]),
            row["formula"] or "(failed)",
            *(cell(row, n) for n in names),
        ]
        for row in rows
    ]
    return Table(["id", "formula", *map(header, names)], body, 2)


def curve_table(points: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [
            scored_as(name),
            "MAE" if "mae" in s else "accuracy",
            f"{point['training_crystals']:,}",
            figure(s.get("mae", s.get("accuracy"))),
        ]
        for point in points
        for name, s in point["scores"].items()
    ]
    return Table(
        ["target", "score", "training crystals", "held out"],
        sorted(rows, key=lambda row: row[0]),
        2,
    )


def record_table(records: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [f"{v:.3f}" if isinstance(v, float) else str(v) for v in record.values()]
        for record in records
    ]
    last_text = max(at for at, value in enumerate(records[0].values()) if isinstance(value, str))
    return Table(list(records[0]), rows, last_text + 1)
