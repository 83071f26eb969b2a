"""One checkpoint's network, ready to run on any number of graphs."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint, damaged
from ase_cgcnn.nn.cpu.network import CpuNetwork, Outputs, runs_without_torch

# On a CPU a batch should fit the cache; a GPU wants all that it can get.
_CPU_EDGES, _GPU_EDGES = 5_000, 400_000


@dataclass
class Runner:
    forward: Callable[[Graphs], Outputs]
    on_cpu: bool

    def __call__(self, graphs: Graphs) -> Outputs:
        """In double precision."""
        parts = map(self.forward, graphs.split(_CPU_EDGES if self.on_cpu else _GPU_EDGES))
        return Outputs(
            *(np.concatenate(arrays, dtype=np.float64) for arrays in zip(*parts, strict=True))
        )

    @property
    def uses_torch(self) -> bool:
        return not isinstance(self.forward, CpuNetwork)


def load_runner(path: Path, device: str) -> Runner:
    status = path.stat()
    return _load(path, (status.st_ino, status.st_mtime_ns, status.st_size), device)


@lru_cache(maxsize=8)
def _load(path: Path, _version: tuple[int, ...], device: str) -> Runner:
    checkpoint = Checkpoint.load(path)
    settings = checkpoint.spec.architecture
    if device == "auto" and not _has_gpu_driver():
        device = "cpu"
    if device != "cpu":
        from ase_cgcnn.nn.devices import choose_device

        device = str(choose_device(device))
    try:
        if device == "cpu" and runs_without_torch(settings):
            return Runner(CpuNetwork(settings, checkpoint.weights), on_cpu=True)
        from ase_cgcnn.models.networks import forward_pass, network_of

        return Runner(forward_pass(network_of(checkpoint), device), on_cpu=device == "cpu")
    except (RuntimeError, KeyError, ValueError) as error:
        raise damaged(path, "its weights do not fit its architecture") from error


@cache
def _has_gpu_driver() -> bool:
    """Without one, there is no need to import torch and ask it."""
    for library in ("libcuda.so.1", "nvcuda.dll"):
        with suppress(OSError):
            return bool(ctypes.CDLL(library))
    return Path("/dev/kfd").exists()  # AMD's
