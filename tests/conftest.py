import os
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest
import torch
from crystals import FORMATION, labelled
from filelock import FileLock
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
def once(tmp_path_factory):
    """`once(name, write)` is the path of a file that `write(path)` makes once for all workers."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent

    def made(name, write):
        path = folder / "once" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.fixture-lock"):
            finished = Path(f"{path}.fixture-done")
            if not finished.exists():
                write(path)
                finished.touch()
        return path

    return made


@pytest.fixture(scope="session")
def toy_file(once):
    return once("toy.extxyz", lambda path: ase.io.write(path, labelled()))


@pytest.fixture(scope="session")
def toy_store(once, toy_file):
    return once("toy.h5", lambda path: ase_cgcnn.build(toy_file, path))


@pytest.fixture(scope="session")
def small():
    """A config that trains in a moment."""
    return {"model": {"width": 16, "layers": 2}, "training": {"epochs": 3}}


@pytest.fixture(scope="session")
def toy_model(once, toy_store, small):
    """Numbers and classes, with enough validation crystals to be calibrated."""

    def train(path):
        table = toy_store.with_name("split.csv")
        parts = ["train"] * 100 + ["val"] * 42 + ["test"] * 18
        table.write_text("id,split\n" + "".join(f"toy-{i},{p}\n" for i, p in enumerate(parts)))
        targets = [FORMATION, "band_gap", "is_metal", "bulk_modulus", "family"]
        ase_cgcnn.train(toy_store, path, targets=targets, split=table, config=small, epochs=60)

    return once("toy.safetensors", train)


@pytest.fixture(scope="session")
def mp_store(once, shared):
    def build(path):
        summary = ase_cgcnn.build(shared / "data" / "mp", path)
        assert (summary.done, summary.failed) == (121_616, 0)

    return once("mp.h5", build)


@pytest.fixture(scope="session")
def many_file(once):
    """Enough crystals for a job to be stopped midway."""

    def write(path):
        frames = labelled()
        for seed, atoms in enumerate(frames):
            atoms.rattle(0.02, seed=seed)
            del atoms.info["id"]
        ase.io.write(path, frames)
        path.write_text(path.read_text() * 50)

    return once("many.extxyz", write)


@pytest.fixture
def figures(monkeypatch):
    """The matplotlib figures that have been saved, by the name of their file."""
    from ase_cgcnn.plots import figures as plotting

    saved = {}
    replacing = plotting.replacing
    savefig = plotting.Figure.savefig
    names = []

    def naming(path):
        names.append(path.name)
        return replacing(path)

    def saving(figure, *arguments, **options):
        savefig(figure, *arguments, **options)
        saved[names.pop()] = figure

    monkeypatch.setattr(plotting, "replacing", naming)
    monkeypatch.setattr(plotting.Figure, "savefig", saving)
    return saved


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None
