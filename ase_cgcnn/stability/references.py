"""The known compounds that a hull is made of, and the names of their sources."""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import find_files

BUILTIN = "builtin"
NONE = "none"

HullSource = str | os.PathLike[str]
HullChoice = HullSource | Sequence[HullSource] | None


@dataclass(init=False)
class References:
    """R compounds with their formation energies. A composition may occur more than once."""

    compositions: Compositions
    energies: np.ndarray  # (R,) eV/atom
    errors: np.ndarray  # (R,) eV/atom, half the width of a 90% interval; 0 for a DFT value

    def __init__(
        self, compositions: Compositions, energies: np.ndarray, errors: np.ndarray | None = None
    ) -> None:
        self.compositions = compositions
        self.energies = np.array(energies, np.float64)
        self.errors = np.zeros(len(energies)) if errors is None else np.array(errors, np.float64)

    @classmethod
    def join(cls, parts: Sequence["References"]) -> "References":
        if len(parts) == 1:
            return parts[0]
        return cls(
            Compositions.join([part.compositions for part in parts]),
            np.concatenate([part.energies for part in parts]),
            np.concatenate([part.errors for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.energies)

    def take(self, indices: np.ndarray) -> "References":
        return References(
            self.compositions.take(indices), self.energies[indices], self.errors[indices]
        )

    def ground_states(self) -> np.ndarray:
        """The index of the lowest energy at each composition."""
        by_energy = np.argsort(self.energies, kind="stable")
        _, first = np.unique(self.compositions.keys()[by_energy], return_index=True)
        return np.sort(by_energy[first])


def hull_sources(hull: HullChoice, default: str = NONE) -> tuple[str, ...]:
    """What a user gave as `hull`, as `builtin` and absolute paths. It is empty for no hull."""
    if hull is None or isinstance(hull, str | os.PathLike):
        given = [hull or default]
    else:
        given = list(hull) or [default]
    sources = []
    for source in given:
        if source == BUILTIN:
            sources.append(BUILTIN)
        elif source != NONE:
            sources.append(_existing(source))
    if sources and NONE in given:
        raise CGCNNError("--hull none cannot be joined with references. Give one or the other.")
    return tuple(dict.fromkeys(sources))


def contents_stamp(path: Path) -> int:
    """A checksum that changes when a file does, or any file in a folder."""
    checksum = 0
    for file in find_files([str(path)]):
        with suppress(OSError):  # a running job may have removed it
            status = Path(file.path).stat()
            text = ascii((file.path, status.st_size, status.st_mtime_ns))
            checksum = zlib.crc32(text.encode(), checksum)
    return checksum


def _existing(source: HullSource) -> str:
    path = Path(source).expanduser()
    if not path.exists():
        raise CGCNNError(
            f"{source}: no such store or table. --hull takes {BUILTIN}, {NONE}, a store from "
            "`cgcnn build`, a table of formulas and energies, or calculated crystals."
        )
    return str(path.absolute())
