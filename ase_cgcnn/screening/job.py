"""The work on one chunk of inputs. It is the same on this machine and on a cluster's workers."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import Encoded, encode_chunk
from ase_cgcnn.io.reading import Chunk
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import all_columns, row_of
from ase_cgcnn.models.registry import Model, ModelName, resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.entries import Entry
from ase_cgcnn.screening.where import Kind

if TYPE_CHECKING:
    from ase_cgcnn.screening.store_hull import Hull

_HULL = "energy_above_hull"
Done = tuple[list[Entry], Tally]


@dataclass(frozen=True)
class Job:
    """Small enough to go with every task; each process loads what it names only once."""

    model: ModelName
    device: str
    hull: Path | None
    keep_structures: bool
    stamp: str  # changes when the model's or the hull's file does

    def __call__(self, chunk: Chunk) -> Done:
        engine = engine_of(self)
        return engine.finish(encode_chunk(chunk, engine.model.graph))


class Engine:
    def __init__(self, job: Job) -> None:
        self._job = job
        self.model: Model = resolve(job.model)
        self.columns = self.model.columns
        if job.hull:
            if FORMATION not in self.columns:
                raise CGCNNError(
                    f"--hull needs {FORMATION}, which the model {self.model.name} does not give. "
                    "Use --model all or --model formation."
                )
            ends = [name.removeprefix(FORMATION) for name in self.model.targets[FORMATION].columns]
            own = [
                name
                for name in self.columns
                if name not in (_HULL, _HULL + "_low", _HULL + "_high")
            ]
            self.columns = [*own, *(_HULL + end for end in ends), "decomposition"]

    def kinds(self) -> dict[str, Kind]:
        kinds: dict[str, Kind] = dict.fromkeys(all_columns(self.columns), "text")
        kinds |= {name: "number" for name in self.columns if name != "decomposition"}
        classes = (target for target in self.model.targets.values() if target.classes)
        kinds.update({t.name: "truth" if t.is_truth else "text" for t in classes})
        return kinds

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.model, self._job.device)

    @cached_property
    def hull(self) -> "Hull | None":
        if self._job.hull is None:
            return None
        from ase_cgcnn.screening.store_hull import Hull

        return Hull(self._job.hull)

    def finish(self, encoded: tuple[list[Encoded | Failure], int]) -> Done:
        entries, tally, by_site = [], Tally(skipped=encoded[1]), self.model.site_targets
        for result in self.predictor(encoded[0]):
            if isinstance(result, Failure):
                tally.fail(result.error)
                entries.append(Entry(row_of(result, self.columns)))
                continue
            if self.hull:
                self.hull.add_to(result)
            tally.succeed(result.crystal.id, result.warnings)
            entries.append(entry := Entry(row_of(result, self.columns)))
            if self._job.keep_structures:
                entry.crystal, entry.sites = (
                    result.crystal,
                    result.sites[by_site[0]] if by_site else None,
                )
        return entries, tally


engine_of = lru_cache(maxsize=1)(Engine)
