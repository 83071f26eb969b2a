"""A model's scores as tables of text."""

from collections.abc import Mapping, Sequence
from typing import Any

from ase_cgcnn.properties import scored_as
from ase_cgcnn_cli.tables import Table, figure

Scores = Mapping[str, Any]  # one target's, as `models.metrics.score` gives them

LEGEND = (
    "p90: nine errors in ten are smaller. covered: labels inside the 90% interval. narrow, wide: "
    "the MAE of the fifth of the crystals with the narrowest and the widest intervals."
)


def _title(name: str, scores: Scores) -> str:
    return scored_as(name, scores.get("log10", False))


def _headline(scores: Scores) -> tuple[str, str]:
    """The name and value of the score that sums a target up."""
    if "mae" in scores:
        return "MAE", figure(scores["mae"])
    return "accuracy", figure(scores["accuracy"])


def score_table(by_split: Mapping[str, Mapping[str, Scores]]) -> Table:
    """What a training ends with: each error beside that of predicting the mean."""
    names = dict.fromkeys(name for by_target in by_split.values() for name in by_target)
    has_start = any("start" in own for by_target in by_split.values() for own in by_target.values())
    rows = []
    for name in names:
        for split, by_target in by_split.items():
            if scores := by_target.get(name):
                measure, value = _headline(scores)
                crystals = f"{scores['crystals']:,}"
                row = [_title(name, scores), split, measure, crystals, value]
                if has_start:
                    row.append(figure(scores.get("start")))
                rows.append([*row, figure(scores["baseline"])])
    header = ["target", "split", "score", "crystals", "model"]
    if has_start:
        header.append("starting\nmodel")
    return Table([*header, "predicting\nthe mean"], rows, text_columns=3)


def fold_table(by_target: Mapping[str, Scores]) -> Table:
    """A cross-validation: the mean of the folds' scores, and their standard deviation."""
    rows = [
        [
            _title(name, scores),
            "MAE" if scores["score"] == "mae" else scores["score"],
            f"{scores['crystals']:,}",
            *(figure(scores[key]) for key in ("mean", "spread", "baseline")),
        ]
        for name, scores in by_target.items()
    ]
    header = ["target", "score", "crystals", "folds'\nmean", "spread", "predicting\nthe mean"]
    return Table(header, rows, text_columns=2)


def detail_tables(by_target: Mapping[str, Scores]) -> list[Table]:
    """One table for the numbers and one for the classes, where there are any."""
    numbers = Table(["target", "crystals", "MAE", "RMSE", "p90", "covered", "narrow", "wide"], [])
    classes = Table(["target", "crystals", "AUC", "accuracy", "miscalibration", "by class"], [])
    for name, scores in by_target.items():
        if "mae" in scores:
            numbers.rows.append(_number_row(name, scores))
            if "mae_non_metals" in scores:
                numbers.rows.append(_non_metal_row(name, scores))
        elif "accuracy" in scores:
            classes.rows.append(_class_row(name, scores))
    return [table for table in (numbers, classes) if table.rows]


def _number_row(name: str, scores: Scores) -> list[str]:
    return [
        _title(name, scores),
        f"{scores['crystals']:,}",
        figure(scores["mae"]),
        figure(scores["rmse"]),
        figure(scores["error_p90"]),
        figure(scores.get("coverage"), ".1%"),
        figure(scores.get("mae_narrowest_fifth")),
        figure(scores.get("mae_widest_fifth")),
    ]


def _non_metal_row(name: str, scores: Scores) -> list[str]:
    mae = figure(scores["mae_non_metals"])
    coverage = figure(scores.get("coverage_non_metals"), ".1%")
    return [f"{name}, non-metals", f"{scores['non_metals']:,}", mae, "", "", coverage, "", ""]


def _class_row(name: str, scores: Scores) -> list[str]:
    by_class = [f"{label} {right:.1%}" for label, right in scores["accuracy_by_class"].items()]
    return [
        name,
        f"{scores['crystals']:,}",
        figure(scores["auc"]),
        figure(scores["accuracy"], ".1%"),
        figure(scores["calibration_error"], ".1%"),
        ", ".join(by_class),
    ]


def curve_table(points: Sequence[Mapping[str, Any]]) -> Table:
    """A learning curve: each target's held-out score at each size of the training set."""
    rows = []
    for point in points:
        for name, scores in point["scores"].items():
            measure, value = _headline(scores)
            rows.append([_title(name, scores), measure, f"{point['training_crystals']:,}", value])
    rows.sort(key=lambda row: row[0])
    return Table(["target", "score", "training crystals", "held out"], rows, text_columns=2)
