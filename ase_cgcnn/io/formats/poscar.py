"""VASP's POSCAR, CONTCAR and XDATCAR. A POTCAR beside them may be stale, so it is never read."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_cell, checked_constraints
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import parse_formula, strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import fixed_width_words, is_count, is_real, reals, vectors
from ase_cgcnn.io.text import cut_short

_MOST_HEADER_LINES = 8  # of element names, or of counts; long lists wrap
_MOST_BLANK_LINES = 10_000  # in a row; a file of nothing else must fail quickly
_FLAG = re.compile(r"(?i)\.?(t(rue)?|f(alse)?)\.?")
_COMMENT = re.compile("[!#]")


@dataclass(slots=True)
class _Line:
    words: list[str]  # never empty
    comment: str
    follows_blank: bool


class _Lines:
    """The lines that have words, with a look at the next one."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = iter(lines)
        self.next = self._read()

    def _read(self) -> _Line | None:
        follows_blank = False
        for skipped, line in enumerate(self._lines):
            text, *comment = _COMMENT.split(line, maxsplit=1)
            if words := fixed_width_words(text.rstrip("\n\x1a\x00")):
                return _Line(words, "".join(comment), follows_blank)
            follows_blank |= not comment
            if skipped > _MOST_BLANK_LINES:
                break
        return None

    def take(self, what: str) -> _Line:
        line = self.next
        if line is None:
            raise cut_short(f"it ends before {what}")
        self.next = self._read()
        return line

    def next_word(self) -> str:
        return self.next.words[0] if self.next else ""


@dataclass(slots=True)
class _Header:
    title: str
    cell: np.ndarray  # (3, 3), scaled
    scale: np.ndarray  # (1,) or (3,); it applies to Cartesian positions too
    names: list[str]  # empty in a VASP 4 file
    counts: list[int]


def parse(text: str) -> Crystal:
    """A POSCAR or CONTCAR."""
    title, _, rest = text.partition("\n")
    lines = _Lines(rest.split("\n"))
    header = _header(title, lines)
    crystal = _configuration(header, lines)
    # Velocities come after a blank or a keyword line; numbers with neither are lost atoms.
    surplus = lines.next.words[:3] if lines.next and not lines.next.follows_blank else []
    if len(surplus) == 3 and all(map(is_real, surplus)) and any(reals(surplus, "the positions")):
        count = len(crystal.numbers)
        crystal.warnings.append(f"more positions follow the {count} that the counts declare")
    return crystal


def read_xdatcar(stream: Iterator[str]) -> Iterator[Crystal]:
    """Each configuration. Where the cell varies, each has a header of its own."""
    title = next(stream, "")
    lines = _Lines(stream)
    header = _header(title, lines)
    while True:
        yield _configuration(header, lines)
        if lines.next is None:
            return
        words = lines.next.words
        is_mode = re.fullmatch(r"(?i)direct|cartesian", words[0]) or "=" in "".join(words[:2])
        is_position = len(words) >= 3 and all(map(is_real, words[:3]))
        if not is_mode and not is_position:
            header = _header("", lines)


def _header(title: str, lines: _Lines) -> _Header:
    scale_words = lines.take("the scale").words
    # Where the title is still to come, as after blank lines, the scale follows it.
    if (
        not title.strip()
        and lines.next
        and (len(lines.next.words) == 1 or not is_real(scale_words[0]))
    ):
        title = " ".join(scale_words)
        scale_words = lines.take("the scale").words
    cell = checked_cell(vectors([lines.take("the cell").words for _ in range(3)], "the cell"))
    has_three_scales = len(scale_words) >= 3 and all(map(is_real, scale_words[:3]))
    scale = np.array(reals(scale_words[: 3 if has_three_scales else 1], "the scale"))
    if not np.isfinite(scale).all():
        raise CGCNNError("its scale is not a number. Correct it.")
    if not has_three_scales and scale[0] < 0:  # it is the volume
        scale = (-scale / abs(np.linalg.det(cell))) ** (1 / 3)

    names: list[str] = []
    for _ in range(_MOST_HEADER_LINES):
        if not is_count(lines.next_word()):
            names += lines.take("the counts of atoms").words
    counts: list[int] = []
    for _ in range(_MOST_HEADER_LINES):
        if lines.next is None or not is_count(lines.next_word()):
            break
        if counts and (lines.next.follows_blank or len(counts) == len(names)):
            break
        counts += map(int, takewhile(is_count, lines.take("the counts of atoms").words))
    if not counts or (names and len(names) != len(counts)):
        raise cut_short("the element names and their counts do not match")
    check_count(sum(counts))
    return _Header(title, cell * scale, scale, names, counts)


def _configuration(header: _Header, lines: _Lines) -> Crystal:
    is_selective = lines.next_word().lower().startswith("s")
    if is_selective:
        lines.take("the positions")
    is_cartesian = _is_cartesian(lines)
    count = sum(header.counts)
    atoms = [lines.take(f"the {count} positions that it declares") for _ in range(count)]
    positions = vectors([atom.words for atom in atoms], "the positions")

    warnings: list[str] = []
    if header.names:
        numbers = np.repeat([strict_element_of(name) for name in header.names], header.counts)
    else:
        numbers = _vasp4_elements(header, atoms, warnings)
    if is_cartesian:
        positions *= header.scale
    crystal = checked(header.cell, positions, numbers, fractional=not is_cartesian)
    crystal.warnings += warnings
    if is_selective and all(map(_has_flags, atoms)):
        fixed = [["f" in flag.lower() for flag in atom.words[3:6]] for atom in atoms]
        crystal.constraints = checked_constraints(fixed, "cell")
    return crystal


def _is_cartesian(lines: _Lines) -> bool:
    if lines.next and lines.next.follows_blank and is_real(lines.next_word()):
        return False  # VASP takes a blank line for Direct
    mode = lines.take("the positions").words[0]
    if mode[0] not in "CcKkDdFf":
        raise cut_short(f"{mode[:20]!r} stands where Direct or Cartesian should")
    return mode[0] in "CcKk"


def _has_flags(atom: _Line) -> bool:
    return len(atom.words) >= 6 and all(map(_FLAG.fullmatch, atom.words[3:6]))


def _vasp4_elements(header: _Header, atoms: list[_Line], warnings: list[str]) -> np.ndarray:
    """From a symbol after each position, or a title that is nothing but the elements."""
    counts = header.counts
    if (numbers := _trailing_elements(atoms, counts)) is not None:
        return numbers
    title = header.title.lstrip("#! \t")
    named = parse_formula(title) or {}
    if len(named) == len(counts):
        ratios = np.divide(counts, list(named.values()))
        only_symbols = len(title.split()) == len(counts) and set(named.values()) == {1.0}
        if only_symbols or np.allclose(ratios, ratios[0]):
            warnings.append("VASP 4 file: elements taken from its first line")
            return np.repeat(list(named), counts)
    raise CGCNNError(
        "is a VASP 4 file that names no elements. Add a line of symbols above the counts."
    )


def _trailing_elements(atoms: list[_Line], counts: list[int]) -> np.ndarray | None:
    numbers = []
    for atom in atoms:
        # Three flags of selective dynamics may come first, and F is also fluorine.
        trailing = atom.words[6 if _has_flags(atom) else 3 :] + atom.comment.split()
        try:
            numbers.append(strict_element_of(trailing[0]))
        except (IndexError, CGCNNError):
            return None
    # The atoms of one count are one element, so remarks that happen to be symbols do not pass.
    groups = np.split(np.array(numbers), np.cumsum(counts)[:-1])
    return np.array(numbers) if all(len(set(group)) <= 1 for group in groups) else None
