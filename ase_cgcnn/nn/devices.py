"""Choosing where a network runs."""

import torch

from ase_cgcnn.errors import CGCNNError


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # each backend fails in its own way
        known = ["auto", "cpu", *(f"cuda:{n}" for n in range(torch.cuda.device_count()))]
        known += ["mps"] * torch.backends.mps.is_available()
        raise CGCNNError(
            f"the device {name!r} is unknown or not available to this torch. "
            f"Known here: {', '.join(known)}."
        ) from error
    return device


def is_fast_in_bfloat16(device: torch.device) -> bool:
    """Where the hardware has it, matrix products are several times faster; elsewhere far slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return device.type == "cpu" and supported is not None and bool(supported())
