"""The settings of a VASP run, from its INCAR tags or from a pymatgen entry."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.io.formats.fields import real
from ase_cgcnn.io.formats.outputs import functional_name

Tags = Mapping[str, str]  # the text after each INCAR tag, in upper case

# The element and the name in `PAW_PBE Fe_pv 06Sep2000`: Fe and Fe_pv.
POTENTIAL = re.compile(r"(?<![\w-])(?P<name>(?P<symbol>[A-Z][a-z]?)(?![A-Za-z])\S*)")
_DEFAULT_FUNCTIONALS = {"PAW_PBE": "PBE", "PAW_GGA": "PW91", "PAW": "LDA"}  # by POTCAR
_RELAXING_IBRION = (1, 2, 3)


def numbers_of(tags: Tags, name: str) -> list[float]:
    """The numbers that a tag's text starts with."""
    numbers = []
    for word in tags.get(name, "").replace(";", " ").split():
        if (number := real(word)) is None:
            break
        numbers.append(number)
    return numbers


def is_on(tags: Tags, name: str) -> bool:
    return tags.get(name, "").lstrip(".").startswith("T")


def reached_limit(tags: Tags, name: str, steps: int) -> bool:
    """Whether so many steps are all that a tag such as NELM allows."""
    return any(steps >= limit for limit in numbers_of(tags, name)[:1])


def is_relaxation(tags: Tags) -> bool:
    moves = any(method in _RELAXING_IBRION for method in numbers_of(tags, "IBRION")[:1])
    return moves and not reached_limit(tags, "NSW", 1)


def from_tags(tags: Tags, titles: Sequence[str], status: Status) -> Calculation:
    """`titles` are those of the POTCARs, one for each species."""
    has_dispersion = is_on(tags, "LUSE_VDW") or any(numbers_of(tags, "IVDW")[:1])
    return Calculation(
        "VASP",
        status,
        functional=functional_name(_functional(tags, titles), has_dispersion),
        hubbard_u=_hubbard_u(tags, titles),
        pseudopotentials=_pseudopotentials(titles),
    )


def _functional(tags: Tags, titles: Sequence[str]) -> str:
    if is_on(tags, "LHFCALC"):
        return "HSE" if any(numbers_of(tags, "HFSCREEN")[:1]) else "hybrid"
    for name in ("METAGGA", "XC", "GGA"):
        value = re.match(r"\w+", tags.get(name, ""))
        if value and value[0] not in ("F", "FALSE", "NONE"):
            return "meta-GGA" if value[0] == "T" else value[0]
    potential_set = "".join(" ".join(titles).split()[:1])
    return _DEFAULT_FUNCTIONALS.get(potential_set, "")


def _hubbard_u(tags: Tags, titles: Sequence[str]) -> dict[str, float]:
    if not is_on(tags, "LDAU"):
        return {}
    shells, u, j = (dict(enumerate(numbers_of(tags, f"LDAU{part}"))) for part in "LUJ")
    hubbard_u = {}
    for index, potential in enumerate(map(POTENTIAL.search, titles)):
        effective = round(u.get(index, 0.0) - j.get(index, 0.0), 6)
        if potential and effective and shells.get(index) != -1:
            hubbard_u[potential["symbol"]] = effective
    return hubbard_u


def _pseudopotentials(titles: Sequence[str]) -> dict[str, str]:
    return {match["symbol"]: match["name"] for match in map(POTENTIAL.search, titles) if match}


def from_entry(entry: Mapping[str, Any]) -> Calculation | None:
    """From a pymatgen `ComputedStructureEntry` as a dict. None for any other mapping.

    Its `energy` is the uncorrected one, unlike the object's. An entry does not say how its run
    ended, and is taken for a result.
    """
    is_entry = "correction" in entry and "composition" in entry and "structure" in entry
    if not is_entry or "gibbs_model" in entry or not isinstance(entry.get("energy"), Real):
        return None
    parameters = _mapping(entry.get("parameters"))
    functional, *additions = str(parameters.get("run_type") or "").split("+")
    hubbard_u = None
    if "hubbards" in parameters or (functional and "U" not in additions):
        hubbard_u = _nonzero(parameters.get("hubbards"))
    titles = [_mapping(spec).get("titel") for spec in _listed(parameters.get("potcar_spec"))]
    titles = titles or _listed(parameters.get("potcar_symbols"))
    # `normalize` divides an entry's composition and energy, and leaves its structure.
    atoms = sum(_nonzero(entry["composition"]).values())
    sites = len(_listed(_mapping(entry["structure"]).get("sites")))
    return Calculation(
        "VASP" if titles else "",
        Status.CONVERGED,
        energy=float(entry["energy"]) * (sites / atoms if sites and atoms else 1),
        functional=functional_name(functional, any(part != "U" for part in additions)),
        hubbard_u=hubbard_u,
        pseudopotentials=_pseudopotentials(list(map(str, titles))),
    )


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or hasattr(value, "tolist") else []


def _nonzero(values: Any) -> dict[str, float]:
    items = _mapping(values).items()
    return {symbol: float(value) for symbol, value in items if isinstance(value, Real) and value}
