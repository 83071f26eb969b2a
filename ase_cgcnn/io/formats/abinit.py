"""ABINIT input, and the same variables as an output gives them at its end.

ASE's reader knows no `3*7.6`, `1/2` or `angdeg`, and overlooks `scalecart` and symmetry.
"""

import math
import re

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation
from ase_cgcnn.crystal.checks import check_count, checked, checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import BOHR, HARTREE, cell_from_parameters, expression, is_count
from ase_cgcnn.io.formats.outputs import add_label, calculated, final_status, no_structure
from ase_cgcnn.io.text import cut_short

Variables = dict[str, list[str]]  # the words after each name

_STRUCTURE = "acell|angdeg|rprim|scalecart|natom|typat|znucl|xred|xcart|xangst"
_OF_A_DATASET = re.compile(rf"(?:{_STRUCTURE})(\d+)")
_SERIES = re.compile(rf"(?:{_STRUCTURE})\d*[?:+*].*")
# Variables by which ABINIT builds or fetches atoms that the file does not list.
_BUILDERS = re.compile(r"(natrd|nobj|vacnum|structure|xyzfile|mixalch|supercell_latt|include)\d*")
_UNITS = {"bohr": BOHR, "au": BOHR, "nm": 10.0, "ang": 1.0}  # and any word like `angstrom`
_MOST_DATASETS = 9999  # ABINIT's own limit


def read_input(text: str) -> list[Crystal]:
    """A crystal for each dataset with a structure of its own, and one for all that share theirs."""
    variables = _variables(text)
    for name, words in variables.items():
        makes_primitive = name.startswith("brvltt") and words[:1] == ["-1"]
        if makes_primitive or _SERIES.fullmatch(name) or _BUILDERS.fullmatch(name):
            raise CGCNNError(
                f"builds its structure with {name[:40]}, which is not read. Give the run's output."
            )
    return [_crystal(variables, dataset) for dataset in _distinct_datasets(variables)]


def read_output(text: str) -> list[Crystal]:
    """As `read_input`, after the computation; or before it, if the run did not finish."""
    *before, echo = re.split(r"-outvars: echo values of .*", text)
    if not before:
        raise no_structure()
    # The first column holds marks for ABINIT's own tests.
    variables = _variables(re.sub(r"(?m)^\S", " ", echo.partition("=====")[0]))
    if any(name.startswith("mixalch") for name in variables):
        raise CGCNNError("has alchemical atoms, which are not read. Export it as a CIF.")
    _, *parts = re.split(r"== DATASET\s+(\d+)", before[-1])
    logs = dict(zip(parts[::2], parts[1::2], strict=True))
    crystals = []
    for dataset in _distinct_datasets(variables):
        log = logs.get(dataset, before[-1])
        status = final_status(
            finished="Calculation completed" in echo,
            electrons_converged="not enough SCF" not in log.rpartition("Etot(hartree)")[2],
            ions_converged="not enough Broyd" not in log,
        )
        crystals.append(calculated(_crystal(variables, dataset), Calculation("ABINIT", status)))
    return crystals


def _distinct_datasets(variables: Variables) -> list[str]:
    """Their numbers. An empty one stands for several datasets that share a structure."""
    count = min(int(_values(variables, "ndtset", 1, default=[0])[0]), _MOST_DATASETS)
    numbers = _values(variables, "jdtset", max(count, 0), default=list(range(1, count + 1)))
    if "udtset" in variables:  # a double loop
        inner = max(_values(variables, "udtset", 2)[1], 1)
        numbers = 10 * ((numbers - 1) // inner + 1) + (numbers - 1) % inner + 1
    datasets = [f"{number:.0f}" for number in numbers]
    with_own = {match[1] for match in map(_OF_A_DATASET.fullmatch, variables) if match}
    if with_own and not datasets:
        raise CGCNNError("has variables of datasets, but no ndtset. Give the whole input.")
    sharing = [dataset for dataset in datasets if dataset not in with_own]
    if len(sharing) > 1:
        datasets = [dataset if dataset in with_own else "" for dataset in datasets]
    return list(dict.fromkeys(datasets)) or [""]


def _crystal(of_all: Variables, dataset: str) -> Crystal:
    variables = dict(of_all)
    for name, words in of_all.items():
        if dataset and name.rstrip("0123456789") + dataset == name:
            variables[name.removesuffix(dataset)] = words

    count = int(_values(variables, "natom", 1, default=[1])[0])
    check_count(count)
    numbers = _elements(variables, count)
    cell = _cell(variables)
    # A dataset's own positions come before shared ones of another kind.
    kinds = [
        kind
        for suffix in (dataset, "")
        for kind in ("xred", "xcart", "xangst")
        if kind + suffix in variables
    ]
    if not kinds and count > 1:
        raise CGCNNError("has no xred or xcart. Give the whole input, or the run's output.")
    kind = kinds[0] if kinds else "xred"
    positions = _values(variables, kind, 3 * count, default=[0, 0, 0]).reshape(-1, 3)
    if kind == "xcart":
        positions *= _unit(variables[kind])
    crystal = checked(cell, positions, numbers, fractional=kind == "xred")

    if "spinat" in variables:
        spins = _values(variables, "spinat", 3 * count).reshape(-1, 3)
        crystal.magmoms = checked_magmoms(spins if spins[:, :2].any() else spins[:, 2], count)
    add_label(crystal, "energy", "".join(variables.get("etotal", [])[:1]), HARTREE)
    return crystal


def _variables(text: str) -> Variables:
    variables: Variables = {}
    words: list[str] = []
    for word in re.sub(r'"[^"\n]*"|[#!].*|=', " ", text.lower()).split():
        is_unit = word in _UNITS or word.startswith("angs")
        if word[0].isalpha() and not is_unit and not word.startswith("sqrt("):
            words = variables[word] = []
        else:
            words.append(word)
    return variables


def _values(
    variables: Variables, name: str, count: int, default: list[float] | None = None
) -> np.ndarray:
    """The first `count`. `3*x` is x three times, and `*x` is x for all that are left."""
    if name not in variables and default is not None:
        return np.array(default, dtype=np.float64)
    values: list[float] = []
    for word in variables.get(name, []):
        if len(values) == count:
            break
        times, star, value = word.partition("*")
        if star and (is_count(times) or not times):
            values += [expression(value, name)] * min(int(times or count), count - len(values))
        else:
            values.append(expression(word, name))
    if len(values) < count or not all(map(math.isfinite, values)):
        raise cut_short(f"{name} has fewer than its {count} numbers")
    return np.array(values)


def _unit(words: list[str]) -> float:
    """In Å."""
    last = "".join(words[-1:])
    return 1.0 if last.startswith("angs") else _UNITS.get(last, BOHR)


def _elements(variables: Variables, count: int) -> np.ndarray:
    types = _values(variables, "typat", count, default=[1] * count)
    if not 1 <= types.min() <= types.max() <= ELEMENTS:
        raise CGCNNError("its typat are not numbers of types, from 1 on. Correct them.")
    if "znucl" not in variables:
        raise CGCNNError("names no elements. Give it znucl, or give the run's output.")
    charges = _values(variables, "znucl", int(types.max()))
    is_element = (charges == charges.round()) & (np.abs(charges) < ELEMENTS)
    return np.where(is_element, charges, 0)[types.astype(int) - 1]


def _cell(variables: Variables) -> np.ndarray:
    lengths = _values(variables, "acell", 3, default=[1, 1, 1]) * _unit(variables.get("acell", []))
    if "angdeg" in variables and "rprim" not in variables:
        axes = _axes_from_angles(_values(variables, "angdeg", 3))
    else:
        axes = _values(variables, "rprim", 9, default=np.eye(3).ravel().tolist()).reshape(3, 3)
    return lengths[:, None] * axes * _values(variables, "scalecart", 3, default=[1, 1, 1])


def _axes_from_angles(angles: np.ndarray) -> np.ndarray:
    axes = cell_from_parameters([1, 1, 1], angles.tolist())
    if np.ptp(angles) > 0 or angles[0] == 90:
        return axes
    # With three equal angles, ABINIT lays the vectors around z.
    across = math.sqrt(2 / 3 * (1 - math.cos(math.radians(angles[0]))))
    turns = np.radians([0, 120, 240])
    along = np.full(3, math.sqrt(1 - across**2))
    return np.column_stack([across * np.cos(turns), across * np.sin(turns), along])
