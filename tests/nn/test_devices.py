"""GPUs that are full or too old. They are mocked, with the messages that torch gives for them."""

import shutil

import pytest
import torch
from crystals import FORMATION, ROOT, rutile, salt

from ase_cgcnn import CGCNNError, CGCNNWarning, predict
from ase_cgcnn.models import backend
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network

FULL = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB.")
OLD = RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore.")


@pytest.fixture
def model(tmp_path):
    """A copy, since a process remembers where it put each checkpoint."""
    return shutil.copy(ROOT / "tests/fixtures/format-2.safetensors", tmp_path)


@pytest.fixture(params=["first tensor", "weights", "batch"])
def break_gpu(request, monkeypatch):
    """A GPU that works, on the CPU's memory, until the step of the parameter."""

    def broken(error):
        def reach(step, device):
            if step == request.param and str(device) != "cpu":
                raise error

        def batch_of(graphs, device):
            if len(graphs.numbers) > 1:  # not the trial run
                reach("batch", device)
            return real_batch_of(graphs, "cpu")

        real_ones, real_batch_of = torch.ones, Batch.of
        monkeypatch.setattr(backend, "_has_gpu_driver", lambda: True)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
        monkeypatch.setattr(
            torch, "ones", lambda n, device="cpu": reach("first tensor", device) or real_ones(n)
        )
        monkeypatch.setattr(Network, "to", lambda self, device: reach("weights", device) or self)
        monkeypatch.setattr(Batch, "of", batch_of)

    return broken


@pytest.mark.parametrize(("error", "said"), [(FULL, "out of memory"), (OLD, "does not support")])
def test_a_gpu_that_was_asked_for_says_what_is_wrong_with_it(model, break_gpu, error, said):
    break_gpu(error)
    with pytest.raises(CGCNNError, match=f"{said}.*--device cpu"):
        predict(salt(), model, device="cuda")


@pytest.mark.parametrize("error", [FULL, OLD])
def test_auto_goes_on_with_the_cpu_and_says_so_once(model, break_gpu, error):
    (expected,) = predict(rutile(), model, device="cpu")
    break_gpu(error)
    with pytest.warns(CGCNNWarning, match="the CPU is used") as caught:
        rows = predict(rutile(), model) + predict(rutile(), model)
    assert len(caught) == 1
    assert [row[FORMATION] for row in rows] == [expected[FORMATION]] * 2


@pytest.mark.parametrize("break_gpu", ["batch"], indirect=True)
def test_an_error_that_is_not_the_gpus_is_not_hidden(model, break_gpu):
    break_gpu(RuntimeError("shapes cannot be multiplied"))
    with pytest.raises(RuntimeError, match="shapes"):
        predict(salt(), model)
