"""The potentials that `relax` knows by name, and loading any potential in a worker."""

import contextlib
import importlib
import importlib.util
import io
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ase_cgcnn.errors import CGCNNError


def _nequix(weights: str | None) -> Any:
    from ase_cgcnn.relaxing.nequix import PaddedNequix

    if weights and not weights.endswith(".nqx"):
        raise CGCNNError(f"{weights}: is no .nqx file. Give the weights in that format.")
    return PaddedNequix(model_name="nequix-oam-1", model_path=weights, use_kernel=False)


def _sevennet(weights: str | None) -> Any:
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(_plain_weights(weights) if weights else "7net-0")


def _chgnet(weights: str | None) -> Any:
    from chgnet.model.dynamics import CHGNetCalculator

    return CHGNetCalculator.from_file(_plain_weights(weights)) if weights else CHGNetCalculator()


def _plain_weights(path: str) -> str:
    """These packages unpickle a file with no restriction, so it must pass a restricted load."""
    from ase_cgcnn.models.torch_files import load_restricted

    way_out = "If you trust it, load it in a function, and give --potential MODULE:FUNCTION."
    load_restricted(Path(path), way_out)
    return path


class _Named(NamedTuple):
    package: str
    load: Callable[[str | None], Any]
    # eV/atom. It holds 90% of the errors against DFT on validation candidates: generated oxides
    # for Nequix, and WBM for the others. A cell that can relax in several ways errs by more.
    half_width: float
    is_corrected: bool = False  # whether its totals hold the MP2020 corrections


NAMED = {
    "nequix": _Named("nequix", _nequix, half_width=0.045),
    "sevennet": _Named("sevenn", _sevennet, half_width=0.10),
    "chgnet": _Named("chgnet", _chgnet, half_width=0.125, is_corrected=True),
}


@dataclass(frozen=True)
class Potential:
    """Says how to get a calculator, so that each worker can load its own."""

    name: str  # for the column `energy_source`
    weights: str | None = None
    given: Any = None  # the user's own calculator

    @classmethod
    def of(cls, choice: Any) -> "Potential":
        """From what `relax` was given. It is checked as far as it can be without loading it."""
        if not isinstance(choice, str):
            if not hasattr(choice, "get_forces"):
                raise CGCNNError(f"potential is {choice!r}. Give a name or an ASE calculator.")
            return cls(type(choice).__name__, given=choice)
        name, _, weights = choice.partition("=")
        if ":" in name and not weights:
            return cls(name)
        if name not in NAMED:
            raise CGCNNError(
                f"unknown potential {choice!r}. Give {', '.join(NAMED)}, one of them with "
                "=WEIGHTS, or MODULE:FUNCTION for a function that returns an ASE calculator."
            )
        package = NAMED[name].package
        if importlib.util.find_spec(package) is None:
            raise CGCNNError(f"the potential {name} is not installed. Run: pip install {package}")
        path = Path(weights).expanduser()
        if weights and not path.is_file():
            raise CGCNNError(f"{weights}: no such file. Give the weights of {name}, or none.")
        return cls(name, str(path.absolute()) if weights else None)

    @property
    def half_width(self) -> float:
        """Of its formation energies' 90% interval in eV/atom, or NaN if that is not known."""
        return NAMED[self.name].half_width if self.name in NAMED else float("nan")

    @property
    def is_corrected(self) -> bool:
        return self.name in NAMED and NAMED[self.name].is_corrected

    @property
    def can_fork(self) -> bool:
        """Whether new workers can run it. The threads of torch and JAX do not survive a fork."""
        return self.given is None and not {"torch", "jax"} & sys.modules.keys()

    def calculator(self) -> Any:
        """Loaded once in each process."""
        return _loaded(self.name, self.weights) if self.given is None else self.given


@cache
def _loaded(name: str, weights: str | None) -> Any:
    is_worker = multiprocessing.parent_process() is not None
    if is_worker:
        # Each worker has one core, and a share of any GPU.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("NPROC", "1")  # which is what JAX reads
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            calculator = NAMED[name].load(weights) if name in NAMED else _call(name)
    except CGCNNError:
        raise
    except Exception as error:  # another package's, of any type
        raise CGCNNError(
            f"the potential {name} could not be loaded ({type(error).__name__}: {error}). Check "
            "its name and its installation. With no network, give its weights as NAME=FILE."
        ) from error
    if not hasattr(calculator, "get_forces"):
        raise CGCNNError(f"{name} returned {calculator!r}. It must return an ASE calculator.")
    if is_worker and (hasattr(calculator, "command") or hasattr(calculator, "profile")):
        # It runs a program on files, and workers must not read each other's.
        calculator.directory = Path(calculator.directory, f"worker-{os.getpid()}")
    return calculator


def _call(name: str) -> Any:
    module, _, function = name.partition(":")
    sys.path.append(str(Path.cwd()))  # a command, unlike `python`, does not look there
    return getattr(importlib.import_module(module), function)()
