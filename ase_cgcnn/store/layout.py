"""What a store holds. docs/file-formats.md describes it for other programs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.graph.encode import Encoded
from ase_cgcnn.graph.graphs import DATASET_NAMES, Graphs

FORMAT = "ase-cgcnn store"
VERSION = 1

LabelKind = Literal["number", "boolean", "text"]


@dataclass
class Block:
    """Consecutive crystals, as the arrays that are appended to a store."""

    arrays: dict[str, np.ndarray]  # by the dataset's path
    labels: list[dict[str, Label]]

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def join(cls, blocks: list["Block"]) -> "Block":
        paths = blocks[0].arrays if blocks else ()
        arrays = {path: np.concatenate([block.arrays[path] for block in blocks]) for path in paths}
        return cls(arrays, [labels for block in blocks for labels in block.labels])

    @classmethod
    def of(cls, items: list[Encoded]) -> "Block":
        if not items:
            return cls({}, [])
        crystals = [item.crystal for item in items]
        graphs = Graphs.join([item.graphs.as_one_graph() for item in items])
        shares = [
            [(at, *share) for at, site in enumerate(c.occupancies or ()) for share in site.items()]
            for c in crystals
        ]
        arrays = {
            f"graphs/{path}": getattr(graphs, name) for name, path in DATASET_NAMES.items()
        } | {
            "id": _texts([c.id for c in crystals]),
            "source": _texts([c.source for c in crystals]),
            "warnings": _texts(["\n".join(c.warnings) for c in crystals]),
            "structures/cell": np.array([c.cell for c in crystals]),
            "structures/site_count": np.array([len(c.numbers) for c in crystals], dtype=np.int64),
            "structures/numbers": np.concatenate([c.numbers for c in crystals]).astype(np.uint8),
            "structures/positions": np.concatenate([c.positions for c in crystals]),
            "structures/share_count": np.array([len(rows) for rows in shares], dtype=np.int64),
            "structures/shares": np.array([r for rows in shares for r in rows], float).reshape(
                -1, 3
            ),
        }
        return cls(arrays, [c.labels for c in crystals])


def storable(text: str) -> str:
    """HDF5 strings hold neither NUL nor the stray bytes of an odd file name."""
    return text.replace("\0", " ").encode("utf-8", "replace").decode()


def _texts(values: list[str]) -> np.ndarray:
    return np.array([storable(value) for value in values], dtype=object)
