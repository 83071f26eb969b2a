import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest
import torch
from crystals import FORMATION, labelled
from hypothesis import HealthCheck, settings

import ase_cgcnn

torch.set_num_threads(1)  # the networks here are too small to share out
# A shell starts a background job with Ctrl-C ignored, and the tests of it would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real data in ../shared")
    return folder


@pytest.fixture(scope="session")
def cgcnn():
    """Run the command in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "ase_cgcnn_cli", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)

    return run


@pytest.fixture(scope="session")
def toy_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "toy.extxyz"
    ase.io.write(path, labelled())
    return path


@pytest.fixture(scope="session")
def toy_store(toy_file):
    ase_cgcnn.build(toy_file, toy_file.with_suffix(".h5"))
    return toy_file.with_suffix(".h5")


@pytest.fixture(scope="session")
def small():
    """A config that trains in a moment."""
    return {"model": {"width": 16, "layers": 2}, "training": {"epochs": 3}}


@pytest.fixture(scope="session")
def toy_model(toy_store, small):
    """Numbers and classes, with enough validation crystals to be calibrated."""
    table = toy_store.with_name("split.csv")
    parts = ["train"] * 100 + ["val"] * 42 + ["test"] * 18
    table.write_text("id,split\n" + "".join(f"toy-{at},{part}\n" for at, part in enumerate(parts)))
    targets = [FORMATION, "band_gap", "is_metal", "bulk_modulus", "family"]
    output = toy_store.with_suffix(".safetensors")
    return ase_cgcnn.train(
        toy_store, output, targets=targets, split=table, config=small, epochs=60
    ).path


@pytest.fixture(scope="session")
def mp_store(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("mp") / "mp.h5"
    summary = ase_cgcnn.build(shared / "data" / "mp", path)
    assert (summary.done, summary.failed) == (121_616, 0)
    yield path
    path.unlink()


@pytest.fixture(scope="session")
def many_file(toy_file):
    """Enough crystals for a job to be stopped midway."""
    frames = labelled()
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.02, seed=seed)
        del atoms.info["id"]
    path = toy_file.with_name("many.extxyz")
    ase.io.write(path, frames)
    path.write_text(path.read_text() * 50)
    return path
