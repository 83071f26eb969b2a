"""What importing refuses. `test_original.py` compares its numbers with the peer's."""

import os

import pytest
import torch

from ase_cgcnn import CGCNNError, import_checkpoint


def refusal(saved, folder, **options):
    torch.save(saved, folder / "bad.pth.tar", **options)
    features = folder / "atom_init.json"
    features.write_text('{"1": [0, 1], "8": [1, 0]}')
    with pytest.raises(CGCNNError) as caught:
        import_checkpoint(
            folder / "bad.pth.tar", folder / "m.safetensors", atom_init=features, target="y"
        )
    assert not (folder / "m.safetensors").exists()
    return str(caught.value)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_that_would_run_code_is_refused(zipped, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    message = refusal({"state_dict": Payload()}, tmp_path, _use_new_zipfile_serialization=zipped)
    assert "bad.pth.tar: was not loaded" in message
    assert "could run code" in message
    assert not (tmp_path / "ran").exists()


def test_another_network_and_other_atom_features_are_refused(tmp_path):
    assert "is not a network of" in refusal(torch.nn.Linear(2, 2).state_dict(), tmp_path)
    assert "takes 92" in refusal({"embedding.weight": torch.zeros(4, 92)}, tmp_path)
