"""One network, ready to run on any number of graphs."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint, damaged
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network

# On a CPU a batch should fit the cache; a GPU wants all that it can get.
_BATCH_EDGES = {"cpu": 12_000}
_BATCH_EDGES_ELSEWHERE = 400_000


class Raw(NamedTuple):
    """A network's `Output`, in double precision."""

    values: np.ndarray
    log_errors: np.ndarray
    sites: np.ndarray


def new_network(spec: Spec, element_table: np.ndarray) -> Network:
    by_site = sum(target.outputs for target in spec.targets if target.by_site)
    others = sum(target.outputs for target in spec.targets) - by_site
    return Network(spec.architecture, torch.tensor(element_table), by_site, others)


def network_of(checkpoint: Checkpoint) -> Network:
    # Loading a model must not disturb the random numbers of the user's program.
    with torch.random.fork_rng(devices=[]):
        network = new_network(checkpoint.spec, checkpoint.weights["element_table"])
    network.load_state_dict({name: torch.tensor(w) for name, w in checkpoint.weights.items()})
    return network


def weights_of(network: Network) -> dict[str, np.ndarray]:
    return {name: tensor.numpy(force=True).copy() for name, tensor in network.state_dict().items()}


class Runner:
    def __init__(self, network: Network, device: torch.device) -> None:
        self._network, self._device = network.to(device).eval(), device
        with torch.no_grad():
            self._constants = network.constants()

    def __call__(self, graphs: Graphs) -> Raw:
        most = _BATCH_EDGES.get(self._device.type, _BATCH_EDGES_ELSEWHERE)
        parts = []
        with torch.inference_mode():
            for part in graphs.split(most):
                output = self._network(Batch.of(part, self._device), self._constants)
                parts.append([tensor.numpy(force=True) for tensor in output])
        return Raw(
            *(np.concatenate(arrays, dtype=np.float64) for arrays in zip(*parts, strict=True))
        )


def load_runner(path: Path, device: torch.device) -> Runner:
    status = path.stat()
    return _load(path, (status.st_ino, status.st_mtime_ns, status.st_size), device)


@lru_cache(maxsize=8)
def _load(path: Path, _version: tuple[int, ...], device: torch.device) -> Runner:
    checkpoint = Checkpoint.load(path)
    try:
        network = network_of(checkpoint)
    except (RuntimeError, KeyError) as error:
        raise damaged(path, "its weights do not fit its architecture") from error
    return Runner(network, device)
