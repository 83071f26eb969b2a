"""VASP's POSCAR and CONTCAR. A POTCAR beside the file may be stale, so it is never read."""

import re

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_cell
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import parse_formula, strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import as_number, cut_short, numbers


def significant_lines(text: str) -> tuple[str, list[list[str]]]:
    """The comment, and the words of each later line that has any."""
    lines = text.split("\n")
    rows = [words for line in lines[1:] if (words := re.split("[!#]", line, maxsplit=1)[0].split())]
    # Blank lines above the comment push it down.
    if not lines[0].strip() and len(rows) > 1 and (len(rows[1]) == 1 or not _is_number(rows[0][0])):
        return " ".join(rows[0]), rows[1:]
    return lines[0], rows


def _is_number(word: str) -> bool:
    return as_number(word.lower().replace("d", "e")) is not None


def parse(text: str) -> Crystal:
    comment, rows = significant_lines(text)
    if len(rows) < 7 or any(len(row) < 3 for row in rows[1:4]):
        raise cut_short("a POSCAR needs a scale, three cell vectors, counts and coordinates")
    cell = checked_cell([numbers(row[:3], "the cell") for row in rows[1:4]])
    three_scales = len(rows[0]) >= 3 and all(map(_is_number, rows[0][:3]))
    scale = np.array(numbers(rows[0][: 3 if three_scales else 1], "the scale"))
    if not three_scales and scale[0] < 0:  # the volume
        scale = (-scale / abs(np.linalg.det(cell))) ** (1 / 3)

    # Long lists of names and of counts wrap over several lines.
    at, names, counts = 4, [], []
    while at < len(rows) and not rows[at][0].isdigit() and at < 12:
        names += rows[at]
        at += 1
    while at < len(rows) and rows[at][0].isdigit():
        counts += [int(word) for word in rows[at] if word.isdigit()]
        at += 1
    if not counts or (names and len(names) != len(counts)):
        raise cut_short("the element names and their counts do not match")
    check_count(sum(counts))
    if at < len(rows) and rows[at][0][0] in "sS":
        at += 1
    atoms = rows[at + 1 : at + 1 + sum(counts)]
    if len(atoms) < sum(counts) or any(len(row) < 3 for row in atoms):
        raise cut_short(f"it has fewer than the {sum(counts)} positions that it declares")
    mode = rows[at][0][0].lower()
    if mode not in "ckdf":
        raise cut_short(f"{rows[at][0][:20]!r} stands where Direct or Cartesian should")
    positions = np.reshape(numbers([w for row in atoms for w in row[:3]], "the positions"), (-1, 3))

    warning = None
    if names:
        elements = np.repeat([strict_element_of(name) for name in names], counts)
    else:
        elements, warning = _vasp4_elements(comment, counts, atoms)
    cartesian = mode in "ck"
    crystal = checked(
        cell * scale,
        positions * scale if cartesian else positions,
        elements,
        fractional=not cartesian,
    )
    if warning:
        crystal.warnings.append(warning)
    if _has_surplus_positions(text, atoms[-1], rows[at + 1 + sum(counts) :]):
        crystal.warnings.append(f"more positions follow the {sum(counts)} that the counts declare")
    return crystal


def _has_surplus_positions(text: str, last: list[str], rest: list[list[str]]) -> bool:
    """Velocities come after a blank or a keyword line; numbers with neither are lost atoms."""
    if not rest or len(rest[0]) < 3 or not all(map(_is_number, rest[0][:3])):
        return False
    between = r"[^\n]*\n[ \t]*"
    pattern = between.join(r"[ \t]+".join(map(re.escape, row[:3])) for row in (last, rest[0]))
    return any(numbers(rest[0][:3], "the positions")) and re.search(pattern, text) is not None


def _vasp4_elements(
    comment: str, counts: list[int], atoms: list[list[str]]
) -> tuple[np.ndarray, str | None]:
    """From a symbol after each position, or a comment line that is nothing but the elements."""
    try:
        # Three flags of selective dynamics may come first, and F is also fluorine.
        flagged = all(len(row) >= 6 and set(row[3:6]) <= {"T", "F"} for row in atoms)
        return np.array([strict_element_of(row[6 if flagged else 3]) for row in atoms]), None
    except (IndexError, CGCNNError):
        pass
    named = parse_formula(comment) or {}
    ratios = {
        round(count / amount, 6) for count, amount in zip(counts, named.values(), strict=False)
    }
    only_symbols = len(comment.split()) == len(counts) and set(named.values()) == {1.0}
    if len(named) == len(counts) and (only_symbols or len(ratios) == 1):
        return np.repeat(list(named), counts), "VASP 4 file: elements taken from its first line"
    raise CGCNNError(
        "is a VASP 4 file that names no elements. Add a line of symbols above the counts."
    )
