"""Figures as tables of text, for a terminal or for Markdown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ase_cgcnn.properties import lookup


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the rest hold numbers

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
                rows.append([scored_as(name), split, kind.replace("mae", "MAE"), f"{s['crystals']:,}"])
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
        [name, f"{s['crystals']:,}", figure(s["auc"]), figure(s["accuracy"], ".1%")]
        + [figure(s["calibration_error"], ".1%")]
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
