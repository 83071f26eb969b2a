"""Saves the gradients of one batch, alone or under torchrun."""

import sys
from pathlib import Path

import numpy as np
import torch

from ase_cgcnn.training import trainer
from ase_cgcnn.training.distributed import joined
from ase_cgcnn.training.fitting import Fitting
from ase_cgcnn.training.problem import configure, prepared


def save_gradients(store, output):
    config = configure({"model": {"width": 16}, "training": {"precision": "float32"}}, None)
    with (
        joined(torch.device("cpu")) as ranks,
        prepared(store, None, config, None, output.parent, []) as problem,
    ):
        fitting, results = Fitting(problem, ranks), []
        graphs, truth, _ = next(problem.data["train"].shuffled(128, np.random.default_rng(0)))
        for size in (33, 1):  # uneven shares, then a rank with nothing to do
            fitting.loop.gradients(graphs.take(np.arange(size)), truth[:size])
            results += [parameter.grad.clone() for parameter in fitting.loop.network.parameters()]
        if ranks.leads:
            torch.save(results, output)


if __name__ == "__main__":
    trainer._EDGES_AT_ONCE = 30  # each share goes through in parts
    save_gradients(*map(Path, sys.argv[1:]))
