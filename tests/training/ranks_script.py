"""Saves the gradients of one batch, alone or under torchrun; then runs the command there."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from ase_cgcnn.training import trainer
from ase_cgcnn.training.config import configure
from ase_cgcnn.training.distributed import process_group
from ase_cgcnn.training.problem import open_problem


def save_gradients(store, output):
    config = configure({"model": {"width": 16}}, None)
    with (
        process_group(torch.device("cpu")) as ranks,
        open_problem(store, None, config, None, output.parent, []) as problem,
        # Of two ranks, the main one alone has the hardware. Both must then do without it.
        patch.object(trainer, "is_fast_in_bfloat16", lambda _: ranks.size > 1 and ranks.is_main),
    ):
        training = trainer.Trainer(problem, ranks)
        graphs, labels, _ = next(problem.data["train"].shuffled(128, np.random.default_rng(0)))
        gradients = []
        for size in (33, 1):  # uneven shares, then a rank with nothing to do
            training.gradients(graphs.take(np.arange(size)), labels[:size])
            gradients += [parameter.grad.clone() for parameter in training.network.parameters()]
        if ranks.is_main:
            torch.save(gradients, output)


if __name__ == "__main__":
    from ase_cgcnn_cli.main import app

    store, output, *arguments = sys.argv[1:]
    torch.distributed.init_process_group("gloo")
    with patch.object(trainer, "_EDGES_AT_ONCE", 30):  # each share goes through in parts
        save_gradients(Path(store), Path(output))
    status = app(arguments, standalone_mode=False)
    torch.distributed.destroy_process_group()
    sys.exit(status)
