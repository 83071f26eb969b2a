"""What a store holds: one HDF5 file, with the attributes `format`, `version` and `graph` (JSON).

Datasets are flat, so a crystal's rows follow from the running sum of its counts. Lengths are in Å.

    for each crystal      id, source, warnings
                          labels/0, labels/1, ...: attributes name and kind; NaN or "" if missing
                          structures/cell (vectors as rows), site_count, share_count
                          graphs/atom_count, edge_count, volume (per atom), vacuum
    for each site         structures/numbers, positions (Cartesian)
    for each occupant     structures/shares: site, atomic number, occupancy; disordered ones only
    for each merged atom  graphs/numbers, copies, degree, shape (its angular features)
    for each edge         graphs/neighbour (within the crystal), distance, weight

A disordered crystal's graph is its ordered supercells side by side. Graphs of other kinds are
rebuilt from the structures.
"""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.encode import EncodedCrystals
from ase_cgcnn.graph.graphs import DATASET_NAMES

FORMAT = "ase-cgcnn store"
VERSION = 1


@dataclass
class Block:
    """C consecutive crystals, as the arrays that are appended to a store."""

    arrays: dict[str, np.ndarray]  # by the dataset's path; empty if C is 0
    labels: list[dict[str, Label]]  # (C,)

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def join(cls, blocks: list["Block"]) -> "Block":
        """None of `blocks` may be empty."""
        paths = blocks[0].arrays if blocks else ()
        arrays = {path: np.concatenate([block.arrays[path] for block in blocks]) for path in paths}
        return cls(arrays, [labels for block in blocks for labels in block.labels])

    @classmethod
    def of(cls, encoded: EncodedCrystals) -> "Block":
        """The crystals that have graphs."""
        if not len(encoded.rows):
            return cls({}, [])
        crystals = encoded.crystals.take(encoded.rows)
        graphs = encoded.joint_graphs()
        warnings = ["\n".join(crystals.warnings.get(row, ())) for row in range(len(crystals))]
        arrays = {f"graphs/{path}": getattr(graphs, name) for name, path in DATASET_NAMES.items()}
        arrays |= {
            "id": text_array(crystals.ids),
            "source": text_array(crystals.sources),
            "warnings": text_array(warnings),
            "structures/cell": crystals.cells,
            "structures/site_count": crystals.site_count,
            "structures/numbers": crystals.numbers.astype(np.uint8),
            "structures/positions": crystals.positions,
        }
        # Copies, as labels from tables are added to them and the crystals may be the caller's.
        return cls(arrays | _occupancy_arrays(crystals), list(map(dict, crystals.labels)))


def storable(text: str) -> str:
    """HDF5 strings hold neither NUL nor the stray bytes of an odd file name."""
    return text.replace("\0", " ").encode("utf-8", "replace").decode()


def text_array(texts: list[str]) -> np.ndarray:
    return np.array([storable(text) for text in texts], dtype=object)


def _occupancy_arrays(crystals: Crystals) -> dict[str, np.ndarray]:
    """A row of site, atomic number and occupancy for each occupant in a disordered crystal."""
    counts = np.zeros(len(crystals), dtype=np.int64)
    occupants: list[tuple[int, int, float]] = []
    for row, sites in sorted(crystals.occupancies.items()):
        own = [(i, *occupant) for i, site in enumerate(sites) for occupant in site.items()]
        counts[row] = len(own)
        occupants += own
    return {
        "structures/share_count": counts,
        "structures/shares": np.array(occupants, dtype=np.float64).reshape(-1, 3),
    }
