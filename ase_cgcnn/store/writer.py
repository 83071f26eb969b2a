"""Appending crystals to a new store."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.store.interrupts import interrupts_deferred
from ase_cgcnn.store.layout import FORMAT, VERSION, Block, LabelKind, storable

_CHUNK_BYTES = 2**15
# Each write has a fixed cost, so blocks wait until there are this many, or this much of them.
_HELD_BLOCKS, _HELD_BYTES = 8, 2**22


class _FailsLater(io.FileIO):
    """Keeps a write error from HDF5, which can crash when it closes a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


class StoreWriter:
    def __init__(self, file: h5py.File, raw: _FailsLater) -> None:
        self._file, self._raw = file, raw
        self._datasets: dict[str, h5py.Dataset] = {}
        self._columns: dict[str, str] = {}  # a label may have any name; a dataset may not
        self.kinds: dict[str, LabelKind] = {}
        self.mixed: set[str] = set()  # labels that are text although some values are not
        self.size = 0
        self._held: list[Block] = []

    def append(self, block: Block) -> None:
        self._held += [block] if len(block) else []
        size = sum(array.nbytes for held in self._held for array in held.arrays.values())
        if len(self._held) >= _HELD_BLOCKS or size >= _HELD_BYTES:
            self.flush()

    @interrupts_deferred()
    def flush(self) -> None:
        block, self._held = Block.join(self._held), []
        for path, values in block.arrays.items():
            self._put(path, values)
        for name in dict.fromkeys(name for labels in block.labels for name in labels):
            self._append_label(name, [labels.get(name) for labels in block.labels])
        self.size += len(block)
        if self._raw.error:
            raise self._raw.error

    def _append_label(self, name: str, values: list[Label | None]) -> None:
        path = self._columns.setdefault(name, f"labels/{len(self._columns)}")
        kinds = {_kind(value) for value in values if value is not None}
        before = self.kinds.get(name)
        kinds |= {before} if before else set()
        kind = self.kinds[name] = next(k for k in ("text", "number", "boolean") if k in kinds)
        if kind == "text" and len(kinds) > 1:
            self.mixed.add(name)
        if before and before != "text" and kind == "text":
            earlier = self._datasets.pop(path)[:].tolist()
            del self._file[path]
            convert = bool if before == "boolean" else float
            self._put(path, _column([convert(v) if v == v else None for v in earlier], kind))
        self._put(path, _column(values, kind), self.size)

    def _put(self, path: str, values: np.ndarray, at: int | None = None) -> None:
        dataset = self._datasets.get(path)
        if dataset is None:
            is_text, row = values.dtype == object, values.shape[1:]
            dataset = self._datasets[path] = self._file.create_dataset(
                path,
                shape=(0, *row),
                maxshape=(None, *row),
                chunks=(_CHUNK_BYTES // (values.itemsize * int(np.prod(row))), *row),
                dtype=h5py.string_dtype() if is_text else values.dtype,
                fletcher32=not is_text,
                fillvalue=np.nan if values.dtype.kind == "f" else None,
            )
        start = len(dataset) if at is None else at
        dataset.resize(start + len(values), axis=0)
        dataset[start:] = values

    @interrupts_deferred()
    def finish(self, settings: GraphSettings) -> None:
        for path in self._columns.values():
            self._datasets[path].resize(self.size, axis=0)
        for name, path in self._columns.items():
            self._datasets[path].attrs.update(name=storable(name), kind=self.kinds[name])
        self._file.require_group("labels")
        self._file.attrs.update(format=FORMAT, version=VERSION, graph=json.dumps(asdict(settings)))


def _kind(value: Label) -> LabelKind:
    return "boolean" if isinstance(value, bool) else "text" if isinstance(value, str) else "number"


def _column(values: list[Label | None], kind: LabelKind) -> np.ndarray:
    if kind != "text":
        return np.array([np.nan if value is None else value for value in values], dtype=np.float64)
    texts = (
        "" if v is None else str(v).removesuffix(".0" if isinstance(v, float) else "")
        for v in values
    )
    return np.array([storable(text) for text in texts], dtype=object)


@contextmanager
def new_store(path: Path, settings: GraphSettings) -> Iterator[StoreWriter]:
    """The store appears at `path`, whole, when the block ends without an error."""
    with replacing(path) as draft, _FailsLater(draft, "w+") as raw:
        file = h5py.File(raw, "w", libver=("v110", "v110"), rdcc_nbytes=2**18)
        try:
            writer = StoreWriter(file, raw)
            yield writer
            writer.flush()
            writer.finish(settings)
        finally:
            with interrupts_deferred():
                file.close()
            if raw.error:
                raise raw.error
