"""Torch networks from and to checkpoints."""

import numpy as np
import torch

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.devices import gpu_faults_explained
from ase_cgcnn.nn.network import Network
from ase_cgcnn.nn.outputs import Outputs


def new_network(spec: Spec, element_table: np.ndarray) -> Network:
    by_site = sum(target.outputs for target in spec.targets if target.by_site)
    others = sum(target.outputs for target in spec.targets) - by_site
    network = Network(spec.architecture, torch.tensor(element_table), by_site, others)
    network.float()  # whatever default type another library has given torch
    if any(target.relative_to_volume for target in spec.targets):
        slopes = np.zeros(by_site + others, dtype=np.float32)
        for target, columns in zip(spec.targets, spec.slices().values(), strict=True):
            slopes[columns] = 1 / target.scale if target.relative_to_volume else 0
        network.volume_slopes = torch.from_numpy(slopes)
    return network


def network_of(checkpoint: Checkpoint) -> Network:
    # Loading a model must not disturb the random numbers of the user's program.
    with torch.random.fork_rng(devices=[]):
        network = new_network(checkpoint.spec, checkpoint.weights["element_table"])
    network.load_state_dict({name: torch.tensor(w) for name, w in checkpoint.weights.items()})
    return network


def weights_of(network: Network) -> dict[str, np.ndarray]:
    return {name: tensor.numpy(force=True).copy() for name, tensor in network.state_dict().items()}


class TorchForwardPass:
    """A network set up for prediction, from graphs to arrays. It moves to `device` on first use."""

    uses_torch = True

    def __init__(self, network: Network, device: torch.device | str) -> None:
        self._network = network.eval()
        self._device = device
        self._constants: list[torch.Tensor] = []

    def __call__(self, graphs: Graphs) -> Outputs:
        with gpu_faults_explained(self._device):
            if not self._constants:
                with torch.no_grad():
                    self._constants = self._network.to(self._device).constants()
            with torch.inference_mode():
                output = self._network(Batch.of(graphs, self._device), self._constants)
            tensors = (output.values, output.log_errors, output.sites)
            return Outputs(*(tensor.numpy(force=True) for tensor in tensors))

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, W) after the last convolution."""
        features = []
        last = self._network.convolutions[-1]
        with last.register_forward_hook(lambda _, __, atoms: features.append(atoms)):
            self(graphs)
        return features[0].numpy(force=True)
