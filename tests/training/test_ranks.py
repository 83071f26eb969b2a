import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from crystals import FORMATION
from processes import free_port

from ase_cgcnn import info, train

SCRIPT = Path(__file__).with_name("ranks_script.py")


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    result = subprocess.run(
        [*launcher, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=environment,
    )
    assert result.returncode == 0, result.stderr
    return result


def test_two_ranks_give_the_gradients_of_one_process(toy_store, tmp_path):
    torchrun(SCRIPT, toy_store, tmp_path / "two.pt")
    runpy.run_path(str(SCRIPT))["save_gradients"](toy_store, tmp_path / "one.pt")
    one, two = (torch.load(tmp_path / name, weights_only=True) for name in ("one.pt", "two.pt"))
    assert sum(gradient.abs().sum() for gradient in one) > 1
    torch.testing.assert_close(two, one, atol=1e-5, rtol=1e-4)


def test_torchrun_trains_the_model_of_one_process(toy_store, tmp_path):
    config = tmp_path / "c.toml"
    config.write_text("[model]\nwidth = 16\n[training]\nprecision = 'float32'\nepochs = 3\n")
    result = torchrun(
        "-m",
        "ase_cgcnn_cli",
        "train",
        "--db",
        toy_store,
        "--config",
        config,
        "-o",
        tmp_path / "two.safetensors",
    )
    assert result.stderr.count("epoch 3/3") == 1
    alone = train(toy_store, tmp_path / "one.safetensors", config=config).scores["val"][FORMATION][
        "mae"
    ]
    assert info(tmp_path / "two.safetensors")["scores"]["val"][FORMATION]["mae"] == pytest.approx(
        alone, rel=0.02
    )
