"""Where training runs: the processes that `torchrun` starts, or the one process without it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import distributed

from ase_cgcnn.runtime.parallel import cores

Value = TypeVar("Value")


@dataclass(frozen=True)
class Ranks:
    """This process, number `rank` of the `size` that train one model together."""

    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        """Only the main rank writes files and reports."""
        return self.rank == 0

    def broadcast(self, value: Value) -> Value:
        """The main rank's value, on every rank."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]

    def all(self, condition: bool) -> bool:
        """Whether it holds on every rank."""
        conditions: list[Any] = [condition] * self.size
        if self.size > 1:
            distributed.all_gather_object(conditions, condition)
        return all(conditions)


def _under_torchrun() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ


def is_main_process() -> bool:
    """As `Ranks.is_main`, before the ranks have joined or after they have parted."""
    return not _under_torchrun() or int(os.environ.get("RANK", "0")) == 0


@contextmanager
def process_group(device: torch.device) -> Iterator[Ranks]:
    """Join the other processes of `torchrun`, if there are any."""
    if not _under_torchrun():
        yield Ranks(device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    is_ours = not distributed.is_initialized()
    if is_ours:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        if is_ours:
            distributed.destroy_process_group()


@contextmanager
def own_torch_settings() -> Iterator[None]:
    """Set torch's global state as training needs it, and give the user's back afterwards.

    Other libraries, such as MACE, leave the default type at float64; a notebook may have turned
    gradients off; and torch starts a thread for each core, whatever a container's quota.
    """
    dtype = torch.get_default_dtype()
    threads = torch.get_num_threads()
    torch.set_default_dtype(torch.float32)
    if threads > cores():
        torch.set_num_threads(cores())
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
