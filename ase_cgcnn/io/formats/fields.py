"""Numbers and cells as the programs of the field write them."""

import ast
import math
import operator
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ase_cgcnn.crystal.checks import checked_cell
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import cut_short

BOHR = 0.529177210903  # Å (CODATA 2018)
HARTREE = 27.211386245988  # eV
_LENGTH_UNITS = {"ang": 1.0, "bohr": BOHR, "a0": BOHR, "nm": 10.0, "pm": 0.01, "cm": 1e8, "m": 1e10}

# Fortran's 1.5D-3, its 1.5-101 for an exponent of three digits, and Mathematica's 1.5*^-3.
_EXPONENT = re.compile(r"(?<=[\d.])(?:(?:[dD]|\*\^)(?=[-+]?\d)|(?=[-+]\d{3}$))")
# Fixed-width output runs a negative number into the one before it.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.)")
_ARITHMETIC = re.compile(r"(?i)(?:[-+*/^().0-9de]|sqrt){1,200}")  # short, for a shallow recursion
_OPERATIONS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def real(word: str) -> float | None:
    """The word's value, or None if it is no number."""
    try:
        return float(word)
    except ValueError:
        pass
    try:
        return float(_EXPONENT.sub("e", word))
    except ValueError:
        return None


def is_real(word: str) -> bool:
    value = real(word)
    return value is not None and math.isfinite(value)


def reals(words: Sequence[str], what: str) -> list[float]:
    """Each word's value. `what` names their place, for the error."""
    try:
        return list(map(float, words))
    except ValueError:
        return [_required(real(word), word, what) for word in words]


def integer(word: str, what: str) -> int:
    (value,) = reals([word], what)
    if not value.is_integer():
        raise CGCNNError(f"{word[:40]!r} in {what} is not a whole number. Correct it.")
    return int(value)


def is_count(word: str) -> bool:
    """Whether `int` takes it as a plain count. `str.isdigit` alone also passes `²`."""
    return word.isascii() and word.isdigit() and len(word) < 16


def expression(word: str, what: str) -> float:
    """A number, or arithmetic on numbers such as `1/3`, `2^(-1)` or `sqrt(3)/2`."""
    value = real(word)
    if value is None and _ARITHMETIC.fullmatch(word):
        text = re.sub(r"(?<=[\d.])d", "e", word.lower()).replace("^", "**")
        try:
            value = _evaluate(ast.parse(text, mode="eval").body)
        except (SyntaxError, ValueError, KeyError, ArithmeticError):
            value = None
    return _required(value, word, what)


def _evaluate(node: Any) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.UnaryOp():
            return _OPERATIONS[type(node.op)](_evaluate(node.operand))
        case ast.BinOp():
            return _OPERATIONS[type(node.op)](_evaluate(node.left), _evaluate(node.right))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return math.sqrt(_evaluate(argument))
    raise ValueError("not arithmetic")


def _required(value: float | None, word: str, what: str) -> float:
    if value is None:
        hint = "Write decimals with a point." if "," in word else "Correct it."
        raise CGCNNError(f"{word[:40]!r} in {what} is not a number. {hint}")
    return value


def fixed_width_words(line: str) -> list[str]:
    """The words of a line of Fortran output, in which numbers may touch."""
    return _RUN_TOGETHER.sub(" ", line).split()


def vectors(rows: Sequence[Sequence[str]], what: str, *, arithmetic: bool = False) -> np.ndarray:
    """(n, 3), from the first three words of each row. `arithmetic` allows words such as `1/3`."""
    if any(len(row) < 3 for row in rows):
        raise cut_short(f"a line of {what} has fewer than three numbers")
    words = [word for row in rows for word in row[:3]]
    values = [expression(word, what) for word in words] if arithmetic else reals(words, what)
    return np.array(values).reshape(-1, 3)


def length_unit(name: str) -> float:
    """In Å."""
    name = "ang" if re.match(r"(?i)ang|a$", name) else name.lower()
    if name not in _LENGTH_UNITS:
        raise CGCNNError(f"{name[:20]!r} is no unit of length. Use angstrom or bohr.")
    return _LENGTH_UNITS[name]


def cell_from_parameters(lengths: Sequence[float], angles: Sequence[float]) -> np.ndarray:
    """The cell with a along x and b in the xy plane, from lengths in Å and angles in degrees."""
    if not all(0 < angle < 180 for angle in angles) or not all(length > 0 for length in lengths):
        raise CGCNNError(
            "the cell is flat, or a length or angle is not a number. Correct the cell."
        )
    cos_alpha, cos_beta, cos_gamma = map(_cosine, angles)
    sin_gamma = math.sqrt(max(1 - cos_gamma**2, sys.float_info.min))
    c_along_y = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    c_along_z = math.sqrt(max(1 - cos_beta**2 - c_along_y * c_along_y, 0))
    a, b, c = lengths
    return checked_cell(
        [
            [a, 0.0, 0.0],
            [b * cos_gamma, b * sin_gamma, 0.0],
            [c * cos_beta, c * c_along_y, c * c_along_z],
        ]
    )


def _cosine(degrees: float) -> float:
    return 0.0 if degrees == 90 else math.cos(math.radians(degrees))
