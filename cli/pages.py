"""What `info` finds, as paragraphs and tables: shown in the terminal, and written into the docs."""

from typing import Any

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.properties import scored_as
from ase_cgcnn_cli.scores import LEGEND, detail_tables
from ase_cgcnn_cli.tables import Table, figure

Page = list[str | Table]

_MOST_CLASSES = 12  # named in a model's list of targets
_MOST_VALUES = 4  # of a text label, in a store's table
_VALUE_LENGTH = 20  # characters of each of those


def page(facts: dict[str, Any]) -> Page:
    pages = {"models": _models_page, "model": _model_page, "store": _store_page}
    return pages[facts["kind"]](facts)


def _models_page(facts: dict[str, Any]) -> Page:
    rows = []
    apart = []  # the models whose properties `all` does not give
    for name, model in facts["models"].items():
        if name in ("all", "legacy"):
            continue
        if model["targets"].keys() - facts["models"]["all"]["targets"].keys():
            apart.append(name)
        for target, scores in model["scores"]["test"].items():
            if name in apart and target in facts["models"]["all"]["targets"]:
                continue  # it has its row under another name
            measure = "mae" if "mae" in scores else "auc"
            error = f"{measure.upper()} {figure(scores[measure])}"
            rows.append([name, scored_as(target), error, f"{scores['crystals']:,}"])
    return [
        Table(["model", "property", "test error", "test crystals"], rows, 2),
        "These errors are on relaxed crystals; `cgcnn info NAME` shows a model's card, with those "
        "on unrelaxed candidates. `all`, the default, gives every row but those of "
        f"{' and '.join(apart)}. `legacy` is the `all` of version 0.1.",
    ]


def element_ranges(symbols: list[str]) -> str:
    """Such as `H-Bi, Ac-Pu`."""
    runs: list[list[str]] = []
    for symbol in symbols:
        if runs and SYMBOLS.index(symbol) == SYMBOLS.index(runs[-1][-1]) + 1:
            runs[-1].append(symbol)
        else:
            runs.append([symbol])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def _model_page(facts: dict[str, Any]) -> Page:
    card = facts.get("card")
    parts: Page = [f"{facts['name']}: {card['about']}" if card else f"Checkpoint {facts['name']}"]
    # An imported classifier has a temperature of 1, which was fitted to nothing.
    is_imported = any("imported" in own["training"] for own in facts["checkpoints"].values())
    parts += [_target_line(name, target, is_imported) for name, target in facts["targets"].items()]
    parts += _score_parts(facts["scores"])
    parts += ["", f"Elements: {element_ranges(facts['elements'])}"]
    parts += [_network_line(file, checkpoint) for file, checkpoint in facts["checkpoints"].items()]
    if card:
        parts += ["", f"Data: {card['source']}", *_source_tables(facts["checkpoints"])]
        parts += [f"Credit: {card['credit']}", "", "Limits:"]
        parts += [f"- {limit}" for limit in card["limits"]]
        parts += ["", "To train it again, in a clone of the project:"]
        parts.append(f"  python pretrained/recipes/retrain.py DATA {facts['name']}")
    return parts


def _source_tables(checkpoints: dict[str, Any]) -> Page:
    """What the recipe counted in the store, without the copies that make a crystal count more."""
    rows = [
        [
            source["name"],
            "model-labelled" if source["model_labelled"] else "DFT",
            f"{source['train']:,}",
            f"{source['val']:,}",
        ]
        for checkpoint in checkpoints.values()
        for source in checkpoint["training"].get("sources", ())
    ]
    return [Table(["source", "labels", "training", "validation"], rows, 2)] if rows else []


def _target_line(name: str, target: dict[str, Any], is_imported: bool) -> str:
    if target["classes"]:
        kind = f"classes {', '.join(target['classes'][:_MOST_CLASSES])}"
        calibration = target["temperature"]
    else:
        kind = target["unit"] or "a number"
        calibration = target["interval_factor"]
    is_calibrated = calibration is not None and not is_imported
    return f"- {name}: {kind}" if is_calibrated else f"- {name}: {kind}; not calibrated"


def _score_parts(by_split: dict[str, dict[str, Any]]) -> Page:
    """Every split but that of validation, which is shown only if there is no other."""
    shown = {split: scores for split, scores in by_split.items() if scores and split != "val"}
    if not shown and by_split["val"]:
        shown = {"val": by_split["val"]}
    parts: Page = []
    for split, by_target in shown.items():
        title = f"the {split} split" if split in ("val", "test") else split
        parts += ["", f"Errors on {title}:", *detail_tables(by_target)]
    if any("mae" in scores for by_target in shown.values() for scores in by_target.values()):
        parts.append(LEGEND)
    return parts


def _network_line(file: str, checkpoint: dict[str, Any]) -> str:
    network = checkpoint["architecture"]
    training = checkpoint["training"]
    line = (
        f"{file}: {network['layers']} {network['convolution']} convolutions of width "
        f"{network['width']}, {network['pooling']} pooling, {checkpoint['graph']['kind']} graph."
    )
    if "imported" in training:
        return f"{line} Imported from {training['imported']}."
    start = f", starting from {training['from']}" if training.get("from") else ""
    crystals = training["crystals"]["train"]
    return f"{line} {training['epochs']} epochs on {crystals:,} crystals{start}."


def _store_page(facts: dict[str, Any]) -> Page:
    rows = [
        [name, label["kind"], _label_values(label), f"{label['crystals']:,}"]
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


def _label_values(label: dict[str, Any]) -> str:
    if "mean" in label:
        return f"{label['min']:.4g} to {label['max']:.4g}, mean {label['mean']:.4g}"
    commonest = list(label["commonest"].items())[:_MOST_VALUES]
    texts = [f"{text[:_VALUE_LENGTH]} {count:,}" for text, count in commonest]
    if label["classes"] > _MOST_VALUES:
        texts.append(f"... ({label['classes']:,} in all)")
    return ", ".join(texts)
