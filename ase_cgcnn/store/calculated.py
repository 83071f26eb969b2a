"""`build --calculated`: a label of the formation energy, from each crystal's calculated energy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals, with_warnings
from ase_cgcnn.energies.calculations import Conversion, calculations_among
from ase_cgcnn.energies.sources import ENERGY_SOURCE, LOWEST_ENERGY, USE_FIT
from ase_cgcnn.graph.encode import EncodedCrystals
from ase_cgcnn.io.labels import LabelTable
from ase_cgcnn.properties import FORMATION

_HIGHEST_ENERGY = 2.0  # eV/atom; hardly any relaxed crystal lies this far above its elements


@dataclass(frozen=True)
class CalculatedLabels:
    """Labels a chunk. It pickles, for the workers."""

    conversion: Conversion
    tables: Sequence[LabelTable]  # where else the energies may be

    def __call__(self, encoded: EncodedCrystals) -> EncodedCrystals:
        """With that label on each crystal, or else an error."""
        crystals = with_table_labels(encoded.crystals, self.tables)
        given, rows, causes = calculations_among(crystals)
        own = self.conversion(given)
        of_settings = self.conversion.warnings(given)
        added = {}
        for i, row in enumerate(rows.tolist()):
            energy = float(own.energies[i])
            if np.isnan(energy):
                causes[row] = self.conversion.failure
                continue
            crystals.labels[row][FORMATION] = energy
            if ENERGY_SOURCE in crystals.labels[row]:
                crystals.labels[row][ENERGY_SOURCE] = own.sources[i]
            if i in of_settings:
                added[row] = of_settings[i]
            elif not LOWEST_ENERGY < energy < _HIGHEST_ENERGY:
                added[row] = f"{FORMATION} is {energy:.1f}, which hardly can be. {USE_FIT}"
        warnings = with_warnings(crystals.warnings, added.items())
        return replace(encoded, crystals=replace(crystals, warnings=warnings)).refusing(causes)


def with_table_labels(crystals: Crystals, tables: Sequence[LabelTable]) -> Crystals:
    """With new dicts of labels, in which those of the tables win."""
    labels = [dict(own) for own in crystals.labels]
    for table in tables:
        for own, id, source in zip(labels, crystals.ids, crystals.sources, strict=True):
            own.update(table.match(id, source, is_unique=False).labels)
    return replace(crystals, labels=labels)
