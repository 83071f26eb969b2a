"""A store, a split and a configuration, made into what the loop needs."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.spec import Target
from ase_cgcnn.runtime.schema import parse
from ase_cgcnn.store.build import rebuild
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Config, Settings, merged
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.splits import choose_split
from ase_cgcnn.training.survey import Survey
from ase_cgcnn.training.targets import choose_targets, truth_of

# Settings that leave the shapes of the weights as they are.
_FREE_WHEN_FINE_TUNING = ("dropout", "smallest_radius")


@dataclass
class Problem:
    config: Config
    targets: list[Target]
    data: dict[str, Dataset]  # by part of the split
    survey: Survey
    base: Checkpoint | None

    def identity(self) -> str:
        """Equal for two runs only if one can take over from the other."""
        digest = hashlib.sha256(json.dumps(asdict(self.config)).encode())
        digest.update(self.survey.fingerprints.tobytes())
        for data in self.data.values():
            digest.update(data.labels.tobytes())
        for weights in self.base.weights.values() if self.base else ():
            digest.update(weights.tobytes())
        return digest.hexdigest()[:24]


def configure(settings: Settings, base: Checkpoint | None) -> Config:
    if base is None:
        return parse(Config, settings)
    inherited = {"graph": asdict(base.spec.graph), "model": asdict(base.spec.architecture)}
    for table, fixed in inherited.items():
        for key, value in settings.get(table, {}).items():
            if key not in _FREE_WHEN_FINE_TUNING and value != fixed[key]:
                raise CGCNNError(
                    f"the config sets {table}.{key} to {value!r}, but the model to start from has "
                    f"{fixed[key]!r}. Remove that setting, or train without --from."
                )
    return parse(Config, merged(inherited, settings))


@contextmanager
def prepared(
    db: Path,
    split: Path | None,
    config: Config,
    base: Checkpoint | None,
    scratch: Path,
    notes: list[str],
) -> Iterator[Problem]:
    """Graphs of another kind than the store's are built in a temporary folder under `scratch`."""
    with ExitStack() as stack:
        store = stack.enter_context(Store(db))
        targets = choose_targets(store, config, base.spec if base else None)
        truth = np.column_stack([truth_of(store, target, notes) for target in targets])
        parts = choose_split(store, split, ~np.isnan(truth).all(axis=1), config.training, notes)
        learnable = ~np.isnan(truth[parts["train"]]).all(axis=0)
        for target in (
            t for t, has_labels in zip(targets, learnable, strict=True) if not has_labels
        ):
            if config.targets:
                raise CGCNNError(
                    f"{db}: no training crystal has a {target.name}. Drop that target."
                )
            notes.append(f"no training crystal has a {target.name}, so it is not learned")
        targets, truth = (
            [t for t, keep in zip(targets, learnable, strict=True) if keep],
            truth[:, learnable],
        )
        ids = store.ids(parts["train"])

        places = parts
        if store.settings != config.graph:
            used = np.sort(np.concatenate(list(parts.values())))
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".graphs-", dir=scratch)
            )
            rebuild(store, used, config.graph, Path(folder, "graphs.h5"))
            store = stack.enter_context(Store(Path(folder, "graphs.h5")))
            places = {part: np.searchsorted(used, indices) for part, indices in parts.items()}
        data = {part: Dataset(store, places[part], truth[parts[part]]) for part in parts}
        survey = Survey(data["train"], ids)
        del ids, truth
        notes += [
            f"{target.name} grows with the cell, but the model gives one answer for any supercell. "
            "If it is a total, divide it by the number of atoms"
            for at, target in enumerate(targets)
            if not target.classes and survey.grows_with_cell(at)
        ]
        config = replace(config, targets=[target.name for target in targets])
        yield Problem(config, targets, data, survey, base)
