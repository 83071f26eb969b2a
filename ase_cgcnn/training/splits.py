"""Which crystals are for training, validation and testing.

Crystals are dealt out in groups. A group holds equal crystals, and any that `--group-by` joins, so
that no held-out crystal has a copy or a close relative among those that are learned.
"""

import itertools
from pathlib import Path

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.labels import LabelTable
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Schedule
from ase_cgcnn.training.equal_crystals import Descriptors, connected

Split = dict[str, np.ndarray]  # for each of PARTS, sorted indices into the store

PARTS = ("train", "val", "test")
_SPELLINGS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
_HELD_OUT_FRACTION = 0.1  # for validation, and again for testing
_MOST_HELD_OUT = 10_000  # more would not make a score surer to any purpose
_NOTHING = np.zeros(0, dtype=np.int64)


def stated_split(store: Store, table: Path | None, notes: list[str]) -> Split | None:
    """From the table, or else from the store's `split` label."""
    if table is not None:
        rows = LabelTable(table, unnamed="split")
        if "split" not in rows.names:
            raise CGCNNError(f"{table}: has no column named split. Give it the columns id,split.")
        matches = map(rows.match, store.ids(), store.sources())
        names = [str(match.labels.get("split", "")) for match in matches]
        notes += rows.report()
    elif store.kinds.get("split") == "text":
        names = store.label("split").tolist()
        if left_out := names.count(""):
            notes.append(f"{left_out:,} crystals have no split label and are left out")
    else:
        return None
    part_of = {name: _SPELLINGS.get(name.lower(), name.lower()) for name in set(names) - {""}}
    if odd := sorted(name for name, part in part_of.items() if part not in PARTS):
        raise CGCNNError(
            f"{table or store.path}: the split {odd[0]!r} is unknown. Known: {', '.join(PARTS)}."
        )
    parts = np.array([part_of.get(name, "") for name in names])
    return {part: np.flatnonzero(parts == part) for part in PARTS}


class Splitter:
    """Draws splits of one store, and checks those that the user states."""

    def __init__(
        self, store: Store, descriptors: Descriptors, group_by: str | None, seed: int
    ) -> None:
        self.equal = descriptors.equal_groups()  # (crystals,) shared by those that are equal
        self._store = store
        self._group_by = group_by
        self._groups = self.equal
        if group_by:
            self._groups = _joined(self.equal, _kinds(store, descriptors, group_by))
        self._seed = seed

    def drawn(self) -> Split:
        """80/10/10 of the whole store, so that a crystal's part does not depend on the targets."""
        everything = np.arange(len(self._store))
        val, test, train = self._deal(everything, [_held_out_size(everything)] * 2)
        return {"train": train, "val": val, "test": test}

    def choose(
        self, table: Path | None, is_labelled: np.ndarray, schedule: Schedule, notes: list[str]
    ) -> tuple[Split, list[Split]]:
        """The split of the labelled crystals for the model itself, and one for each fold."""
        stated = None
        if table or not self._group_by:
            stated = stated_split(self._store, table, notes)
        elif self._store.kinds.get("split") == "text":
            notes.append("--group-by draws a new split, so the store's split label is not used")
        if stated:
            split = stated
        elif schedule.folds:  # the folds give the error, so no crystal is spared for a test
            split = {"train": np.arange(len(self._store)), "val": _NOTHING, "test": _NOTHING}
        else:
            split = self.drawn()
        split = {part: indices[is_labelled[indices]] for part, indices in split.items()}
        if not len(split["train"]):
            raise CGCNNError(
                f"{table or self._store.path}: no training crystal has a label. "
                "Check the split and targets."
            )
        folds = self._folds(split, schedule.folds) if schedule.folds else []
        if stated:
            notes += self._leaks(split)
        if not len(split["val"]):
            split = self._with_validation(split)
            if stated and len(split["val"]):
                notes.append(
                    f"the split has no val crystals: {len(split['val']):,} were drawn from train"
                )
        if not len(split["val"]) and _held_out_size(split["train"]):
            self._report_too_few_groups(notes)
        sampled = [self._sampled(each, schedule.crystals) for each in (split, *folds)]
        return sampled[0], sampled[1:]

    def _report_too_few_groups(self, notes: list[str]) -> None:
        if self._group_by:
            raise CGCNNError(
                f"{self._store.path}: has too few groups by {self._group_by} to hold one out. "
                "Group by something finer, or give a --split."
            )
        notes.append("nearly all these crystals are equal, so none could be held out")

    def _shuffled_groups(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each crystal's group among these, the groups' sizes, and the groups in a random order."""
        _, first, group, sizes = np.unique(
            self._groups[indices], return_index=True, return_inverse=True, return_counts=True
        )
        # Going by one member each, a large group is no likelier to come early than a small one.
        place = np.argsort(np.random.default_rng(self._seed).permutation(len(indices)))
        return group, sizes, np.argsort(place[first])

    def _deal(self, indices: np.ndarray, wanted: list[int]) -> list[np.ndarray]:
        """Parts of about the `wanted` sizes, and last of all the rest, which is never empty."""
        group, sizes, order = self._shuffled_groups(indices)
        rest = len(wanted)
        part_of_group = np.full(len(sizes), rest)
        if len(sizes) > rest and all(wanted):
            # A group that would swamp a part is taken only if nothing smaller is left.
            excess = np.maximum(sizes[order] - 2 * max(wanted), 0)
            order = order[np.argsort(excess, kind="stable")]
            for part, size in enumerate(wanted):
                spare = order[: len(order) - (rest - part)]
                count = 1 + np.argmin(np.abs(np.cumsum(sizes[spare]) - size))
                part_of_group[order[:count]] = part
                order = order[count:]
        return [indices[part_of_group[group] == part] for part in range(rest + 1)]

    def _with_validation(self, split: Split) -> Split:
        val, train = self._deal(split["train"], [_held_out_size(split["train"])])
        return split | {"train": train, "val": val}

    def _folds(self, split: Split, count: int) -> list[Split]:
        """Every crystal outside the test part is the test of one fold."""
        indices = np.union1d(split["train"], split["val"])
        group, sizes, order = self._shuffled_groups(indices)
        if len(sizes) < count:
            kind = f"groups by {self._group_by}" if self._group_by else "distinct crystals"
            raise CGCNNError(
                f"{self._store.path}: has {len(sizes)} {kind}, too few for {count} folds. "
                "Ask for fewer."
            )
        # The largest groups go first, each to the emptiest fold, which keeps the folds even.
        fold_of_group = np.empty(len(sizes), dtype=np.int64)
        filled = np.zeros(count, dtype=np.int64)
        for chosen in order[np.argsort(-sizes[order], kind="stable")]:
            fold_of_group[chosen] = filled.argmin()
            filled[fold_of_group[chosen]] += sizes[chosen]
        folds = []
        for fold in range(count):
            is_test = fold_of_group[group] == fold
            parts = {"train": indices[~is_test], "val": _NOTHING, "test": indices[is_test]}
            folds.append(self._with_validation(parts))
        return folds

    def _sampled(self, split: Split, crystals: int | None) -> Split:
        if not crystals:
            return split
        shuffled = np.random.default_rng(self._seed).permutation(split["train"])
        return split | {"train": np.sort(shuffled[:crystals])}

    def _leaks(self, split: Split) -> list[str]:
        """Notes on the groups that a stated split cuts through."""
        relation = f"share their {self._group_by} with" if self._group_by else "are equal to"
        notes = []
        for earlier, later in itertools.combinations(PARTS, 2):
            has_relative = np.isin(self._groups[split[later]], self._groups[split[earlier]])
            if not has_relative.any():
                continue
            leaked = split[later][has_relative]
            relatives = split[earlier][self._groups[split[earlier]] == self._groups[leaked[0]]]
            example = " and ".join(self._store.ids(np.array([leaked[0], relatives[0]])))
            notes.append(
                f"{len(leaked):,} of the {len(split[later]):,} {later} crystals {relation} a "
                f"{earlier} crystal (such as {example}), which flatters the {later} error. "
                "Keep such crystals in one part"
            )
        return notes


def _held_out_size(indices: np.ndarray) -> int:
    return min(round(_HELD_OUT_FRACTION * len(indices)), _MOST_HELD_OUT)


def _kinds(store: Store, descriptors: Descriptors, group_by: str) -> np.ndarray:
    """(crystals,) a number shared by those of one composition, system, or value of a label."""
    structural = {"composition": descriptors.composition, "system": descriptors.system}
    if group_by in store.kinds:
        values = store.label(group_by)
        is_missing = values == "" if store.kinds[group_by] == "text" else np.isnan(values)
        kinds = np.unique(values, return_inverse=True)[1]
        # A crystal without the label belongs with no other.
        return np.where(is_missing, len(store) + np.arange(len(store)), kinds)
    if group_by in structural:
        return structural[group_by]
    raise unknown("--group-by", group_by, [*structural, *store.kinds])


def _joined(*groupings: np.ndarray) -> np.ndarray:
    """The smallest groups that cut through none of these."""
    leaders = []
    for groups in groupings:
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        leaders.append(first[group])
    crystals = np.arange(len(groupings[0]))
    return connected(len(crystals), np.tile(crystals, len(leaders)), np.concatenate(leaders))
