"""Which crystals are for training, validation and testing."""

from pathlib import Path

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.labels import LabelTable
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Schedule

PARTS = ("train", "val", "test")
_SPELLINGS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
_MOST_HELD_OUT = 10_000


def stated_split(
    store: Store, table: Path | None, notes: list[str]
) -> dict[str, np.ndarray] | None:
    """Sorted indices for each part, from the table or else from the store's `split` label."""
    if table is not None:
        rows = LabelTable(table, unnamed="split")
        if "split" not in rows.names:
            raise CGCNNError(f"{table}: has no column named split. Give it the columns id,split.")
        names = np.array(
            [str(rows.match(id)[1].get("split", "")) for id in store.ids()], dtype=object
        )
        notes += rows.report(len(store))
    elif store.kinds.get("split") == "text":
        names = store.label("split")
    else:
        return None
    part_of = {name: _SPELLINGS.get(name.lower(), name.lower()) for name in set(names) - {""}}
    if odd := sorted(name for name, part in part_of.items() if part not in PARTS):
        raise CGCNNError(
            f"{table or store.path}: the split {odd[0]!r} is unknown. Known: {', '.join(PARTS)}."
        )
    parts = np.array([part_of.get(name, "") for name in names])
    if table is None and (left_out := (parts == "").sum()):
        notes.append(f"{left_out:,} crystals have no split label and are left out")
    return {part: np.flatnonzero(parts == part) for part in PARTS}


def drawn_split(crystals: int, seed: int) -> dict[str, np.ndarray]:
    """80/10/10 of the whole store, so that a crystal's part does not depend on the targets."""
    drawn = np.random.default_rng(seed).permutation(crystals)
    held = min(round(crystals / 10), _MOST_HELD_OUT)
    return {"train": drawn[2 * held :], "val": drawn[:held], "test": drawn[held : 2 * held]}


def choose_split(
    store: Store, table: Path | None, labelled: np.ndarray, schedule: Schedule, notes: list[str]
) -> dict[str, np.ndarray]:
    """As stated, or else drawn; of the crystals that are `labelled`."""
    split = stated_split(store, table, notes) or drawn_split(len(store), schedule.seed)
    generator = np.random.default_rng(schedule.seed)
    split = {part: np.sort(split[part][labelled[split[part]]]) for part in PARTS}
    if not len(split["val"]) and (held := min(len(split["train"]) // 10, _MOST_HELD_OUT)):
        drawn = generator.permutation(split["train"])
        split |= {"val": np.sort(drawn[:held]), "train": np.sort(drawn[held:])}
        notes.append(f"the split has no val crystals: {held:,} were drawn from train")
    if schedule.crystals:
        split["train"] = np.sort(generator.permutation(split["train"])[: schedule.crystals])
    if not len(split["train"]):
        raise CGCNNError(
            f"{table or store.path}: no training crystal has a label. Check the split and targets."
        )
    return split
