"""The file beside a model that lets its training go on."""

import io
import pickle
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import torch

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.training.trainer import Loop


def state_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


def save_state(path: Path, loop: Loop, identity: str) -> None:
    buffer = io.BytesIO()
    torch.save({"identity": identity, **loop.state()}, buffer)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getbuffer())


def load_state(path: Path, loop: Loop, identity: str) -> None:
    try:
        with ZipFile(path) as archive:
            if archive.testzip():
                raise BadZipFile
        state = torch.load(path, map_location="cpu", weights_only=True)
        same = state["identity"] == identity
        if same:
            loop.restore(state)
    except (
        OSError,
        RuntimeError,
        KeyError,
        TypeError,
        ValueError,
        BadZipFile,
        pickle.UnpicklingError,
    ) as error:
        raise CGCNNError(f"{path}: is damaged. Train without --resume to start again.") from error
    if not same:
        raise CGCNNError(
            f"{path}: is from a run with other data or settings. Repeat that run's command with "
            "--resume, or leave --resume out to start again."
        )
