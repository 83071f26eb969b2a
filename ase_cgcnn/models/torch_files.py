"""Reading other programs' torch files, without running any code that they hold."""

import argparse
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ase_cgcnn.errors import CGCNNError


def load_restricted(path: Path, way_out: str) -> Any:
    """Tensors, NumPy's numbers and plain data. For anything else, the error ends in `way_out`."""
    make_scalar = np.float64(0).__reduce__()[0]
    make_array = np.zeros(0).__reduce__()[0]
    allowed: list[Any] = [
        argparse.Namespace,
        np.dtype,
        np.ndarray,
        make_scalar,
        make_array,
        # Their names before NumPy 2.
        (make_scalar, "numpy.core.multiarray.scalar"),
        (make_array, "numpy.core.multiarray._reconstruct"),
        *(type(np.dtype(kind)) for kind in ("float32", "float64", "int32", "int64", "bool", "U")),
    ]
    try:
        with torch.serialization.safe_globals(allowed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise CGCNNError(f"{path}: no such checkpoint. Check the path.") from None
    except Exception as error:  # a damaged pickle fails in many ways
        cause = "it is damaged or no checkpoint"
        refused = re.search(r"GLOBAL (\S+)", str(error))
        if refused and isinstance(error, pickle.UnpicklingError):
            cause = f"it holds {refused[1]}, and loading that could run code"
        raise CGCNNError(f"{path}: was not loaded: {cause}. {way_out}") from error
