"""What `info` finds, as paragraphs and tables: shown in the terminal, and written into the docs."""

from typing import Any

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.properties import scored_as
from ase_cgcnn_cli.scores import LEGEND, detail_tables
from ase_cgcnn_cli.tables import Table, figure

Page = list[str | Table]


def page(facts: dict[str, Any]) -> Page:
    return {"models": _models, "model": _model, "store": _store}[facts["kind"]](facts)


def headline_table(models: dict[str, Any]) -> Table:
    rows = []
    for name, model in models.items():
        for target, scores in model["scores"]["test"].items() if name != "all" else ():
            error = (
                f"MAE {figure(scores['mae'])}"
                if "mae" in scores
                else f"AUC {figure(scores['auc'])}"
            )
            rows.append([name, scored_as(target), error, f"{scores['crystals']:,}"])
    return Table(["model", "property", "test error", "test crystals"], rows, 2)


def _models(facts: dict[str, Any]) -> Page:
    hint = "`all`, the default, gives all but the last. `cgcnn info NAME` shows a model's card."
    return [headline_table(facts["models"]), hint]


def element_ranges(symbols: list[str]) -> str:
    """Such as `H-Bi, Ac-Pu`."""
    runs: list[list[str]] = []
    for symbol in symbols:
        if runs and SYMBOLS.index(symbol) == SYMBOLS.index(runs[-1][-1]) + 1:
            runs[-1].append(symbol)
        else:
            runs.append([symbol])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def network_line(file: str, checkpoint: dict[str, Any]) -> str:
    shape, training = checkpoint["architecture"], checkpoint["training"]
    line = (
        f"{file}: {shape['layers']} {shape['convolution']} convolutions of width {shape['width']}, "
        f"{shape['pooling']} pooling, {checkpoint['graph']['kind']} graph. "
    )
    if "imported" in training:
        return line + f"Imported from {training['imported']}."
    start = f", starting from {training['from']}" if training.get("from") else ""
    return (
        line + f"{training['epochs']} epochs on {training['crystals']['train']:,} crystals{start}."
    )


def _model(facts: dict[str, Any]) -> Page:
    card, scores = facts.get("card"), facts["scores"]
    parts: Page = [f"{facts['name']}: {card['about']}" if card else f"Checkpoint {facts['name']}"]
    for name, target in facts["targets"].items():
        calibrated = target["temperature" if target["classes"] else "interval_factor"] is not None
        what = (
            f"classes {', '.join(target['classes'][:12])}"
            if target["classes"]
            else target["unit"] or "a number"
        )
        parts.append(f"- {name}: {what}{'' if calibrated else '; not calibrated'}")
    if part := next((part for part in ("test", "val") if scores[part]), None):
        parts += ["", f"Errors on the {part} split:", *detail_tables(scores[part])]
        parts += [LEGEND] * any("mae" in s for s in scores[part].values())
    parts += ["", f"Elements: {element_ranges(facts['elements'])}"]
    parts += [network_line(file, checkpoint) for file, checkpoint in facts["checkpoints"].items()]
    if card:
        parts += ["", f"Data: {card['source']}", f"Credit: {card['credit']}", "", "Limits:"]
        parts += [f"- {limit}" for limit in card["limits"]]
        parts += [
            "",
            "To train it again, in a clone of the project:",
            f"  {retraining(facts['name'])}",
        ]
    return parts


def retraining(name: str) -> str:
    return f"python pretrained/recipes/retrain.py DATA {name}"


def _store(facts: dict[str, Any]) -> Page:
    def values(label: dict[str, Any]) -> str:
        if "mean" in label:
            return f"{label['min']:.4g} to {label['max']:.4g}, mean {label['mean']:.4g}"
        listed = ", ".join(
            f"{text[:20]} {count:,}" for text, count in list(label["commonest"].items())[:4]
        )
        return listed + (f", ... ({label['classes']:,} in all)" if label["classes"] > 4 else "")

    rows = [
        [name, label["kind"], values(label), f"{label['crystals']:,}"]
        for name, label in facts["labels"].items()
    ]
    return [
        f"Store {facts['name']}, format {facts['version']}",
        f"{facts['crystals']:,} crystals, {facts['atoms']:,} atoms "
        f"(at most {facts['largest_crystal']:,} in one), "
        f"{facts['edges']:,} edges in {facts['graph']['kind']} graphs",
        f"{len(facts['elements'])} elements: {element_ranges(list(facts['elements']))}",
        "",
        Table(["label", "kind", "values", "crystals"], rows, 3) if rows else "No labels.",
    ]
