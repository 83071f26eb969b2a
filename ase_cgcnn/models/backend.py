"""One checkpoint's network, ready to run on any number of graphs, with torch or without."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ase_cgcnn.errors import CGCNNWarning, DeviceError
from ase_cgcnn.graph.construct import sample_graph
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint, damaged
from ase_cgcnn.nn.cpu.network import CpuNetwork, runs_without_torch
from ase_cgcnn.nn.outputs import Outputs

# Edges in a batch. On a CPU a batch should fit the cache; a GPU wants all that it can get.
_CPU_EDGES = 5_000
_GPU_EDGES = 400_000


class ForwardPass(Protocol):
    """A network that takes one batch of graphs. On a GPU, it may raise `DeviceError`."""

    uses_torch: bool

    def __call__(self, graphs: Graphs) -> Outputs: ...

    def atom_features(self, graphs: Graphs) -> np.ndarray: ...


@dataclass
class Runner:
    """Cuts graphs into batches for a network. Its results are in double precision."""

    forward: ForwardPass
    on_cpu: bool
    cpu_instead: Callable[[], ForwardPass] | None = None  # for a GPU that the user did not ask for

    def __call__(self, graphs: Graphs) -> Outputs:
        try:
            parts = list(map(self.forward, self._batches(graphs)))
        except DeviceError as error:
            self._move_to_cpu(error)
            return self(graphs)
        if len(parts) == 1:
            return Outputs(*[array.astype(np.float64) for array in parts[0]])
        by_field = zip(*parts, strict=True)
        return Outputs(*(np.concatenate(arrays, dtype=np.float64) for arrays in by_field))

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, W) the features of each atom after the last convolution."""
        try:
            parts = list(map(self.forward.atom_features, self._batches(graphs)))
        except DeviceError as error:
            self._move_to_cpu(error)
            return self.atom_features(graphs)
        return np.concatenate(parts, dtype=np.float64)

    @property
    def uses_torch(self) -> bool:
        return self.forward.uses_torch

    def _batches(self, graphs: Graphs) -> Iterator[Graphs]:
        return graphs.split(_CPU_EDGES if self.on_cpu else _GPU_EDGES)

    def _move_to_cpu(self, error: DeviceError) -> None:
        if self.on_cpu or self.cpu_instead is None:
            raise error
        warnings.warn(f"the CPU is used, since {error}", CGCNNWarning, stacklevel=2)
        self.forward = self.cpu_instead()
        self.on_cpu = True


def load_runner(path: Path, device: str) -> Runner:
    """Each process loads a checkpoint once, unless its file changes.

    Args:
        path: The checkpoint.
        device: "cpu", a torch device, or "auto" for a GPU as long as it works.
    """
    return _load(path, file_version(path), device)


def file_version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache(maxsize=8)
def _load(path: Path, _version: tuple[int, ...], wanted: str) -> Runner:
    checkpoint = Checkpoint.load(path)
    device = _device(wanted)
    runner = Runner(_forward_pass(path, checkpoint, device), on_cpu=device == "cpu")
    if wanted == "auto" and not runner.on_cpu:
        runner.cpu_instead = partial(_forward_pass, path, checkpoint, "cpu")
    runner(sample_graph(checkpoint.spec.graph))  # forked workers inherit the code that this loads
    return runner


def _device(wanted: str) -> str:
    if wanted == "cpu" or (wanted == "auto" and not _has_gpu_driver()):
        return "cpu"
    from ase_cgcnn.nn.devices import choose_device

    return str(choose_device(wanted))


def _forward_pass(path: Path, checkpoint: Checkpoint, device: str) -> ForwardPass:
    architecture = checkpoint.spec.architecture
    if device == "cpu" and runs_without_torch(architecture):
        with _reading_weights(path):
            return CpuNetwork(architecture, checkpoint.weights)
    from ase_cgcnn.models.networks import TorchForwardPass, network_of

    with _reading_weights(path):
        network = network_of(checkpoint)
    return TorchForwardPass(network, device)


@contextmanager
def _reading_weights(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, KeyError, ValueError) as error:
        raise damaged(path, "its weights do not fit its architecture") from error


@cache
def _has_gpu_driver() -> bool:
    """Without one, there is no need to import torch and ask it."""
    for library in ("libcuda.so.1", "nvcuda.dll"):
        with suppress(OSError):
            return bool(ctypes.CDLL(library))
    return Path("/dev/kfd").exists()  # AMD's
