"""The references that ship: our own model's predictions for the known compounds."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ase_cgcnn.crystal.compositions import Compositions, offsets_of
from ase_cgcnn.energies.corrections import Correction
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.stability.references import References


@dataclass
class Builtin:
    """What pretrained/recipes/references.py makes for the shipped formation energy model."""

    references: References  # one for each composition, with whole amounts
    old_to_today: Correction  # between the Materials Project's scales of 2018 and of today
    model: str  # the SHA-256 of the checkpoint that predicted them

    def save(self, path: Path) -> None:
        compositions = self.references.compositions
        arrays: dict[str, np.ndarray] = {
            "sizes": compositions.sizes.astype(np.uint8),
            "numbers": compositions.numbers.astype(np.uint8),
            "amounts": compositions.amounts.astype(np.uint16),
            "energies": self.references.energies.astype(np.float32),
            "errors": self.references.errors.astype(np.float16),
            "old_to_today": self.old_to_today.terms.astype(np.float32),
        }
        about = {"model": self.model}
        with replacing(path) as draft:
            draft.write_bytes(save(arrays, metadata={"references": json.dumps(about)}))

    @classmethod
    def load(cls, path: Path) -> "Builtin":
        with safe_open(path, "numpy") as file:
            about = json.loads(file.metadata()["references"])
            array = file.get_tensor
            compositions = Compositions(
                offsets_of(array("sizes")),
                array("numbers").astype(np.int64),
                array("amounts").astype(np.float64),
            )
            references = References(compositions, array("energies"), array("errors"))
            old_to_today = Correction(array("old_to_today").astype(np.float64))
        return cls(references, old_to_today, about["model"])


def builtin_path() -> Path:
    return Path(str(resources.files("ase_cgcnn_pretrained"))) / "references.safetensors"


@cache
def builtin() -> Builtin:
    try:
        return Builtin.load(builtin_path())
    except (OSError, SafetensorError) as error:
        raise CGCNNError(
            f"{builtin_path()}: the built-in references are missing or damaged. Install "
            "ase-cgcnn again, or give --hull none."
        ) from error
