"""Torch networks from and to checkpoints."""

from collections.abc import Callable

import numpy as np
import torch

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.cpu.network import Outputs
from ase_cgcnn.nn.network import Network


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


def forward_pass(network: Network, device: torch.device | str) -> Callable[[Graphs], Outputs]:
    network.to(device).eval()
    with torch.no_grad():
        constants = network.constants()

    def forward(graphs: Graphs) -> Outputs:
        with torch.inference_mode():
            return Outputs(
                *(
                    tensor.numpy(force=True)
                    for tensor in network(Batch.of(graphs, device), constants)
                )
            )

    return forward
