"""One checkpoint's network, ready to run on any number of graphs, with torch or without."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint, damaged
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.runtime.compiled import CannotCompile, numba_failure, warn_of_no_compiler

# Edges in a batch. On a CPU a batch should fit the cache; a GPU wants all that it can get.
_CPU_EDGES = 5_000
_GPU_EDGES = 400_000


class ForwardPass(Protocol):
    uses_torch: bool

    def __call__(self, graphs: Graphs) -> Outputs: ...

    def atom_features(self, graphs: Graphs) -> np.ndarray: ...


@dataclass
class Runner:
    """Cuts graphs into batches for a network. Its results are in double precision."""

    forward: ForwardPass
    on_cpu: bool
    without_kernels: Callable[[], ForwardPass] | None = None  # for where those do not compile
    has_run: bool = False

    def __call__(self, graphs: Graphs) -> Outputs:
        parts = list(map(self.forward, self._batches(graphs)))
        by_field = zip(*parts, strict=True)
        return Outputs(*(np.concatenate(arrays, dtype=np.float64) for arrays in by_field))

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, W) after the last convolution."""
        parts = list(map(self.forward.atom_features, self._batches(graphs)))
        return np.concatenate(parts, dtype=np.float64)

    def try_out(self, graphs: Graphs) -> None:
        """Run once, so that whether it `uses_torch` is settled before any worker is forked."""
        try:
            self.forward(graphs)
        except CannotCompile as error:
            if self.without_kernels is None:
                raise
            warn_of_no_compiler(error.__cause__ or error)
            self.forward = self.without_kernels()
        self.has_run = True

    @property
    def uses_torch(self) -> bool:
        return self.forward.uses_torch

    def _batches(self, graphs: Graphs) -> Iterator[Graphs]:
        return graphs.split(_CPU_EDGES if self.on_cpu else _GPU_EDGES)


def load_runner(path: Path, device: str) -> Runner:
    """Each process loads a checkpoint once, unless its file changes."""
    return _load(path, file_version(path), device)


def file_version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache(maxsize=8)
def _load(path: Path, _version: tuple[int, ...], device: str) -> Runner:
    checkpoint = Checkpoint.load(path)
    if device == "auto" and not _has_gpu_driver():
        device = "cpu"
    if device != "cpu":
        from ase_cgcnn.nn.devices import choose_device

        device = str(choose_device(device))
    without_kernels = partial(_in_torch, checkpoint, device, use_kernel=False)
    try:
        forward = without_kernels() if numba_failure() else _with_kernels(checkpoint, device)
    except (RuntimeError, KeyError, ValueError) as error:
        raise damaged(path, "its weights do not fit its architecture") from error
    return Runner(forward, device == "cpu", without_kernels)


def _with_kernels(checkpoint: Checkpoint, device: str) -> ForwardPass:
    from ase_cgcnn.nn.cpu.network import CpuNetwork, runs_without_torch

    if device == "cpu" and runs_without_torch(checkpoint.spec.architecture):
        return CpuNetwork(checkpoint.spec.architecture, checkpoint.weights)
    return _in_torch(checkpoint, device, use_kernel=True)


def _in_torch(checkpoint: Checkpoint, device: str, use_kernel: bool) -> ForwardPass:
    from ase_cgcnn.models.networks import TorchForwardPass, network_of

    network = network_of(checkpoint)
    network.use_kernel = use_kernel
    return TorchForwardPass(network, device)


@cache
def _has_gpu_driver() -> bool:
    """Without one, there is no need to import torch and ask it."""
    for library in ("libcuda.so.1", "nvcuda.dll"):
        with suppress(OSError):
            return bool(ctypes.CDLL(library))
    return Path("/dev/kfd").exists()  # AMD's
