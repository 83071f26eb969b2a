import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from crystals import FORMATION
from processes import free_port

from ase_cgcnn import train
from ase_cgcnn.models.checkpoint import read_spec

SCRIPT = Path(__file__).with_name("ranks_script.py")


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [*launcher, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    assert result.returncode == 0, result.stderr
    return result


def test_two_ranks_do_what_one_process_does_and_only_one_prints(toy_store, tmp_path):
    config = tmp_path / "c.toml"
    config.write_text("[model]\nwidth = 16\n[training]\nprecision = 'float32'\nepochs = 3\n")
    model = tmp_path / "two.safetensors"
    command = ["train", "--db", toy_store, "--config", config, "--folds", 2, "-o", model]
    result = torchrun(SCRIPT, toy_store, tmp_path / "two.pt", *command)

    runpy.run_path(str(SCRIPT))["save_gradients"](toy_store, tmp_path / "one.pt")
    one, two = (torch.load(tmp_path / name, weights_only=True) for name in ("one.pt", "two.pt"))
    assert sum(gradient.abs().sum() for gradient in one) > 1
    torch.testing.assert_close(two, one, atol=1e-5, rtol=1e-4)

    for line in ("fold 1 of 2", "The model is in", "held-out prediction"):
        assert result.stderr.count(line) == 1
    assert result.stderr.count("epoch 3/3") == 3
    alone = train(toy_store, tmp_path / "one.safetensors", config=config, folds=2)
    together = read_spec(model)
    assert together.scores["val"][FORMATION]["mae"] == pytest.approx(
        alone.scores["val"][FORMATION]["mae"], rel=0.02
    )
    assert together.training["cross_validation"][FORMATION]["folds"] == pytest.approx(
        alone.cross_validation[FORMATION]["folds"], rel=0.02
    )
