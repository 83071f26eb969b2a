"""Choosing where a network runs, and saying why a GPU failed."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ase_cgcnn.errors import CGCNNError, CGCNNWarning, DeviceError

# torch raises a plain RuntimeError for most faults of a GPU, and only the text tells them apart.
_GPU_FAULT = re.compile(r"CUDA|cuDNN|CUBLAS|NVIDIA|HIP|MPS")
_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC_FAILED")
_UNSUPPORTED = re.compile(r"no kernel image|invalid device function|too old|insufficient")


def choose_device(name: str) -> torch.device:
    """A device that has been seen to work.

    Args:
        name: A torch device such as "cuda:1", or "auto" for a GPU if one works, and else the CPU.
    """
    if name != "auto":
        return _working_device(name)
    if torch.cuda.is_available():
        try:
            return _working_device("cuda")
        except DeviceError as error:
            warnings.warn(f"the CPU is used, since {error}", CGCNNWarning, stacklevel=2)
    return torch.device("cpu")


def _working_device(name: str) -> torch.device:
    known = ["auto", "cpu", *(f"cuda:{n}" for n in range(torch.cuda.device_count()))]
    known += ["mps"] * torch.backends.mps.is_available()
    try:
        device = torch.device(name)
        torch.ones(1, device=device).exp().cpu()
    except Exception as error:  # each backend fails in its own way
        if name in known or f"{name}:0" in known:
            raise _device_error(name, error) from error
        raise CGCNNError(
            f"the device {name!r} is unknown or not available to this torch. "
            f"Known here: {', '.join(known)}."
        ) from error
    return device


@contextmanager
def gpu_faults_explained(device: torch.device | str) -> Iterator[None]:
    """Raise `DeviceError` for a fault of the GPU in the block. Other errors pass unchanged."""
    try:
        yield
    except RuntimeError as error:
        if not _GPU_FAULT.search(str(error)):
            raise
        raise _device_error(device, error) from error


def _device_error(device: torch.device | str, error: Exception) -> DeviceError:
    text = str(error)
    first_line = text.partition("\n")[0][:120]
    if _OUT_OF_MEMORY.search(text):
        advice = f"the GPU {device} is out of memory. Stop other work on it"
    elif _UNSUPPORTED.search(text):
        advice = (
            f"this torch does not support the GPU {device} or its driver ({first_line}). "
            "Install a build of torch that does"
        )
    else:
        advice = f"the GPU {device} failed ({first_line}). Check its driver"
    return DeviceError(f"{advice}, or use --device cpu.")


def is_fast_in_bfloat16(device: torch.device) -> bool:
    """Where the hardware has it, matrix products are several times faster; elsewhere far slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return device.type == "cpu" and supported is not None and bool(supported())
