"""What a model is to learn: a store's crystals, their labels, a split and a configuration."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.spec import Target
from ase_cgcnn.store.build import rebuild
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.calibration import FEWEST_CRYSTALS
from ase_cgcnn.training.config import Config
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.equal_crystals import Descriptors
from ase_cgcnn.training.splits import Split, Splitter
from ase_cgcnn.training.survey import Survey
from ase_cgcnn.training.targets import choose_targets, conflicts, labels_of

FEWEST_TO_JUDGE = 10  # held-out crystals; with fewer, luck decides which weights look best


@dataclass
class Problem:
    """The arrays have a row for each of the N crystals of the user's store."""

    config: Config
    targets: list[Target]  # not yet scaled
    base: Checkpoint | None  # the model to start from
    store: Store
    labels: np.ndarray  # (N, targets) on the learned scale, or a class's index; NaN if unknown
    descriptors: Descriptors
    split: Split
    folds: list[Split]
    graph_store: Store  # the user's store, or one with another kind of graph
    graph_index: np.ndarray  # (N,) where each crystal that is used lies in `graph_store`

    @cached_property
    def data(self) -> dict[str, Dataset]:
        """By part of the split."""
        return {
            part: Dataset(self.graph_store, self.graph_index[indices], self.labels[indices])
            for part, indices in self.split.items()
        }

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.data["train"])

    @cached_property
    def identity(self) -> str:
        """Equal for two runs only if one can take over from the other."""
        digest = hashlib.sha256(json.dumps(asdict(self.config)).encode())
        for part, indices in self.split.items():
            digest.update(part.encode())
            digest.update(self.descriptors.by_id[indices].tobytes())
            digest.update(self.descriptors.checksum[indices].tobytes())
            digest.update(self.labels[indices].tobytes())
        for weights in self.base.weights.values() if self.base else ():
            digest.update(weights.tobytes())
        return digest.hexdigest()[:24]

    def is_seen(self, indices: np.ndarray) -> np.ndarray:
        """Whether the starting model was trained on each of these crystals."""
        if self.base is None:
            return np.zeros(len(indices), dtype=bool)
        return self.descriptors.take(indices).are_among(self.base.trained_on)

    @property
    def is_inherited(self) -> np.ndarray:
        """(targets,) whether the starting model predicts each already."""
        inherited = [] if self.base is None else [target.name for target in self.base.spec.targets]
        return np.array([target.name in inherited for target in self.targets])

    def scored_labels(self, part: str) -> np.ndarray:
        """Without the labels that the starting model learned, if enough others are left."""
        unseen, count = self._unseen_labels(part)
        is_narrowed = self.is_inherited & (count >= FEWEST_TO_JUDGE)
        return np.where(is_narrowed, unseen, self.data[part].labels)

    def calibration_labels(self) -> np.ndarray:
        """Never one that the starting model learned, and no crystal it saw if there are others."""
        unseen, count = self._unseen_labels("val")
        is_narrowed = self.is_inherited | (count >= FEWEST_CRYSTALS)
        return np.where(is_narrowed, unseen, self.data["val"].labels)

    def _unseen_labels(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        """With NaN for the starting model's training crystals; and how many each target keeps."""
        labels = np.where(self.is_seen(self.split[part])[:, None], np.nan, self.data[part].labels)
        return labels, np.count_nonzero(~np.isnan(labels), axis=0)


@contextmanager
def open_problem(
    db: Path,
    split_table: Path | None,
    config: Config,
    base: Checkpoint | None,
    scratch: Path,
    notes: list[str],
) -> Iterator[Problem]:
    """Open a store, choose its targets and split its crystals.

    Args:
        db: The store.
        split_table: The user's table of ids and parts, if there is one.
        config: Its targets may be empty, which means the default ones.
        base: The model to fine-tune, if any.
        scratch: Where graphs are built for the time being, if the store has another kind.
        notes: Remarks for the user are added to it.
    """
    with ExitStack() as stack:
        store = stack.enter_context(Store(db))
        targets = choose_targets(store, config, base.spec if base else None)
        labels = np.column_stack([labels_of(store, target, notes) for target in targets])
        descriptors = Descriptors.of_store(store, np.arange(len(store)))
        splitter = Splitter(store, descriptors, config.training.group_by, config.training.seed)
        is_labelled = ~np.isnan(labels).all(axis=1)
        split, folds = splitter.choose(split_table, is_labelled, config.training, notes)
        learnable = _learnable(db, targets, labels[split["train"]], config, notes)
        targets = [targets[i] for i in learnable]
        labels = labels[:, learnable]
        used = np.unique(np.concatenate([i for each in (split, *folds) for i in each.values()]))

        graph_store = store
        graph_index = np.arange(len(store))
        if store.settings != config.graph:
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".graphs-", dir=scratch)
            )
            rebuild(store, used, config.graph, Path(folder, "graphs.h5"))
            graph_store = stack.enter_context(Store(Path(folder, "graphs.h5")))
            graph_index = np.searchsorted(used, graph_index)
        problem = Problem(
            config=replace(config, targets=[target.name for target in targets]),
            targets=targets,
            base=base,
            store=store,
            labels=labels,
            descriptors=descriptors,
            split=split,
            folds=folds,
            graph_store=graph_store,
            graph_index=graph_index,
        )
        for i, target in enumerate(targets):
            notes += conflicts(store, target, used, labels[used, i], splitter.equal[used])
            notes += problem.survey.notes(i, target)
        notes += _seen_notes(problem)
        yield problem


def _learnable(
    db: Path, targets: list[Target], training_labels: np.ndarray, config: Config, notes: list[str]
) -> np.ndarray:
    """The indices of the targets that some training crystal has."""
    has_labels = ~np.isnan(training_labels).all(axis=0)
    for i in np.flatnonzero(~has_labels):
        name = targets[i].name
        if config.targets:
            raise CGCNNError(f"{db}: no training crystal has a {name}. Drop that target.")
        notes.append(f"no training crystal has a {name}, so it is not learned")
    return np.flatnonzero(has_labels)


def _seen_notes(problem: Problem) -> list[str]:
    held_out = {part: problem.split[part] for part in ("val", "test")}
    if problem.folds:
        held_out["cross-validated"] = np.concatenate([fold["test"] for fold in problem.folds])
    counts = [
        f"{seen:,} of the {len(indices):,} {part} crystals"
        for part, indices in held_out.items()
        if (seen := np.count_nonzero(problem.is_seen(indices)))
    ]
    if not counts:
        return []
    consequence = "though not with these labels, unless it knows them under another name"
    if problem.is_inherited.any():
        consequence = (
            "so errors on those are too low. For the targets that it has, they are left out of "
            f"calibration, and out of each score that has {FEWEST_TO_JUDGE} other crystals"
        )
    return [f"the starting model was trained on {' and '.join(counts)}, {consequence}"]
