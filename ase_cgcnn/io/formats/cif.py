"""One CIF data block as a crystal."""

import math
from contextlib import suppress

import gemmi
import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import formula_mismatch
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import space_groups, symmetry
from ase_cgcnn.io.formats.cif_sites import listed_sites
from ase_cgcnn.io.formats.cif_syntax import column, item, numbers_in, read_block

_OPERATORS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_UNREAD_OPERATORS = (
    "_space_group_symop_magn_operation_xyz",
    "_space_group_symop_magn_operation.xyz",
    "_space_group_symop_ssg_operation_algebraic",
)
_HALL = ("_space_group_name_Hall", "_symmetry_space_group_name_Hall")
_NAME = ("_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
_NUMBER = ("_space_group_IT_number", "_symmetry_Int_Tables_number")
_IDENTITY = ("x,y,z",)


def parse(text: str) -> Crystal:
    block = read_block(text)
    lengths = [item(block, f"_cell_length_{axis}") for axis in "abc"]
    if not any(lengths):
        raise CGCNNError("has no cell. Check that it is a whole CIF of a crystal.")
    angles = [item(block, f"_cell_angle_{axis}") for axis in ("alpha", "beta", "gamma")]
    cell = symmetry.cell_from_parameters(
        numbers_in(lengths), numbers_in([a or "90" for a in angles])
    )
    warnings = [] if all(angles) else ["cell angles that are not given were taken as 90°"]
    formula = item(block, "_chemical_formula_sum")
    listed = listed_sites(block, cell, formula, warnings)
    units = numbers_in([item(block, "_cell_formula_units_Z") or "0"])[0]

    # Where the file allows several readings, its formula and multiplicities choose.
    readings: list[tuple[int, str, Crystal, str | None]] = []
    candidates = _candidates(block, cell, warnings)
    for name, ops in candidates:
        with suppress(*([CGCNNError] if readings or name != candidates[-1][0] else [])):
            crystal = symmetry.expand(listed, ops, cell)
            mismatch = formula_mismatch(crystal, formula, units if units > 0 else None)
            faults = bool(mismatch) + (
                len(candidates) > 1 and _against_multiplicities(block, crystal)
            )
            readings.append((faults, name, crystal, mismatch))
    fewest = min(faults for faults, *_ in readings)
    best = sorted((r for r in readings if r[0] == fewest), key=lambda r: len(r[2].numbers))
    _, name, crystal, mismatch = best[0]
    if any(not _same_sites(crystal, other) for _, _, other, _ in best[1:]):
        warnings.append(f"its symmetry is ambiguous and was read as {name}; list the operators")
    crystal.warnings += warnings + ([mismatch] if mismatch else [])
    return crystal


def _candidates(
    block: gemmi.cif.Block, cell: np.ndarray, warnings: list[str]
) -> list[space_groups.Setting]:
    if any(len(block.find_values(tag)) for tag in _UNREAD_OPERATORS):
        raise CGCNNError(
            "is a magnetic or modulated CIF, whose symmetry is not read. Export it in P1."
        )
    quoted = column(block, _OPERATORS[0]) or column(block, _OPERATORS[1])
    triplets = tuple(map(gemmi.cif.as_string, quoted))
    stated = [item(block, *tags) for tags in (_HALL, _NAME, _NUMBER)]
    named = space_groups.settings(*stated)
    if any(triplets):
        ops = symmetry.operators(triplets)
        if len(ops) > 1 and not symmetry.fits_cell(ops, cell):
            warnings.append("its symmetry operators do not fit its cell")
        # Some files list too few operators for the group that they name.
        fuller = [s for s in named if len(s[1]) > len(ops) and symmetry.fits_cell(s[1], cell)]
        return [("the listed operators", ops), *fuller]
    if not any(stated):
        warnings.append("no symmetry is given: read as P1")
        return [("P1", symmetry.operators(_IDENTITY))]
    fitting = [setting for setting in named if symmetry.fits_cell(setting[1], cell)]
    if not fitting:
        raise CGCNNError(
            f"the space group {next(filter(None, stated))[:40]!r} is unknown or does not fit the "
            "cell. Correct it, or list the symmetry operators."
        )
    return fitting


def _against_multiplicities(block: gemmi.cif.Block, crystal: Crystal) -> bool:
    counts = numbers_in(column(block, "_atom_site_symmetry_multiplicity"))
    shares = numbers_in(column(block, "_atom_site_occupancy")) or [1.0] * len(counts)
    stated = sum(count * share for count, share in zip(counts, shares, strict=False))
    return stated > 0 and not math.isclose(stated, crystal.total_occupancy().sum(), rel_tol=0.02)


def _same_sites(one: Crystal, other: Crystal) -> bool:
    if len(one.numbers) != len(other.numbers):
        return False
    inverse = np.linalg.inv(one.cell)
    waves = [
        np.exp(2j * np.pi * c.positions @ inverse @ _PROBES).T @ c.numbers for c in (one, other)
    ]
    return bool(np.allclose(waves[0], waves[1], atol=0.05 * len(one.numbers)))


# Two sets of sites with the same structure factors at all of these are, in practice, the same.
_PROBES = np.indices((5, 5, 5)).reshape(3, -1)
