"""Appending crystals to a new store."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.labels import LabelKind, kind_of, widest
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.store.interrupts import interrupts_deferred
from ase_cgcnn.store.layout import FORMAT, VERSION, Block, storable, text_array

_CHUNK_BYTES = 2**15  # of an HDF5 chunk: small, as a store of ten crystals has one for each dataset
_CACHE_BYTES = 2**18  # for each dataset; they are only appended to
_HDF5_VERSION = "v110"  # the oldest whose index of chunks has checksums
# Each write has a fixed cost, so blocks wait until there are this many, or this much of them.
_HELD_BLOCKS = 8
_HELD_BYTES = 2**22


class _FailsLater(io.FileIO):
    """Keeps a write error from HDF5, which can crash when it closes a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and not self.error:
                written = super().write(unwritten)
                unwritten = unwritten[written:]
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
    """An open store that blocks are appended to. A label may first appear in any of them."""

    def __init__(self, file: h5py.File, raw: _FailsLater) -> None:
        self.kinds: dict[str, LabelKind] = {}
        self.mixed: set[str] = set()  # labels that are text although some values are not
        self._file = file
        self._raw = raw
        self._datasets: dict[str, h5py.Dataset] = {}
        self._label_paths: dict[str, str] = {}  # a label may have any name; a dataset may not
        self._written = 0  # crystals
        self._held: list[Block] = []

    def append(self, block: Block) -> None:
        if len(block):
            self._held.append(block)
        size = sum(array.nbytes for held in self._held for array in held.arrays.values())
        if len(self._held) >= _HELD_BLOCKS or size >= _HELD_BYTES:
            self.flush()

    @interrupts_deferred()
    def flush(self) -> None:
        block = Block.join(self._held)
        self._held = []
        for path, values in block.arrays.items():
            self._write(path, values)
        for name in dict.fromkeys(name for labels in block.labels for name in labels):
            self._append_label(name, [labels.get(name) for labels in block.labels])
        self._written += len(block)
        if self._raw.error:
            raise self._raw.error

    @interrupts_deferred()
    def finish(self, settings: GraphSettings) -> None:
        for name, path in self._label_paths.items():
            self._datasets[path].resize(self._written, axis=0)
            self._datasets[path].attrs.update(name=storable(name), kind=self.kinds[name])
        self._file.require_group("labels")
        self._file.attrs.update(format=FORMAT, version=VERSION, graph=json.dumps(asdict(settings)))

    def _append_label(self, name: str, values: list[Label | None]) -> None:
        path = self._label_paths.setdefault(name, f"labels/{len(self._label_paths)}")
        kinds = {kind_of(value) for value in values if value is not None}
        earlier_kind = self.kinds.get(name)
        if earlier_kind:
            kinds.add(earlier_kind)
        kind = widest(kinds)
        self.kinds[name] = kind
        if kind == "text" and len(kinds) > 1:
            self.mixed.add(name)
        if kind == "text" and earlier_kind not in (None, "text"):
            self._rewrite_as_text(path, were_truth_values=earlier_kind == "boolean")
        self._write(path, _label_array(values, kind), start=self._written)

    def _rewrite_as_text(self, path: str, were_truth_values: bool) -> None:
        numbers = self._datasets.pop(path)[:].tolist()
        del self._file[path]
        restore = bool if were_truth_values else float
        values: list[Label | None] = [None if math.isnan(n) else restore(n) for n in numbers]
        self._write(path, _label_array(values, "text"))

    def _write(self, path: str, values: np.ndarray, start: int | None = None) -> None:
        """At the end of the dataset, unless `start` leaves a gap of missing values."""
        if path not in self._datasets:
            self._datasets[path] = self._create(path, values)
        dataset = self._datasets[path]
        start = len(dataset) if start is None else start
        dataset.resize(start + len(values), axis=0)
        dataset[start:] = values

    def _create(self, path: str, like: np.ndarray) -> h5py.Dataset:
        is_text = like.dtype == object
        row_shape = like.shape[1:]
        row_bytes = like.itemsize * math.prod(row_shape)
        return self._file.create_dataset(
            path,
            shape=(0, *row_shape),
            maxshape=(None, *row_shape),
            chunks=(_CHUNK_BYTES // row_bytes, *row_shape),
            dtype=h5py.string_dtype() if is_text else like.dtype,
            fletcher32=not is_text,
            fillvalue=np.nan if like.dtype.kind == "f" else None,
        )


def _label_array(values: list[Label | None], kind: LabelKind) -> np.ndarray:
    if kind == "text":
        return text_array([_as_text(value) for value in values])
    return np.array([np.nan if value is None else value for value in values], dtype=np.float64)


def _as_text(value: Label | None) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


@contextmanager
def new_store(path: Path, settings: GraphSettings) -> Iterator[StoreWriter]:
    """The store appears at `path`, whole, when the block ends without an error."""
    with replacing(path) as draft, _FailsLater(draft, "w+") as raw:
        file = h5py.File(raw, "w", libver=(_HDF5_VERSION, _HDF5_VERSION), rdcc_nbytes=_CACHE_BYTES)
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
