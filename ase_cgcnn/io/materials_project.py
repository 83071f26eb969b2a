"""Structures and labels from the Materials Project, through its official client.

Its summary of a material mixes two functionals, whose total energies differ by up to 25 eV/atom.
Our models are on the GGA/GGA+U scale, so each label is traced to its calculation.
"""

import itertools
import os
import re
import string
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.errors import CGCNNError

Document = dict[str, Any]

PER_REQUEST = 100  # ids or systems; more would make the URL too long
HULL_COLUMNS = ("id", "formula", "formation_energy_per_atom", "energy_above_hull")
# What a material's `left_out` label may name, and why.
LEFT_OUT = {
    "energies": "have no GGA/GGA+U energies, the scale of our models",
    "band_gap": "have a gap and a Fermi energy from another functional than GGA/GGA+U",
    "moduli": "have impossible elastic moduli",
}

_GGA_HULL = "GGA_GGA+U"
_GGA_RUNS = {"GGA", "GGA+U", "PBE", "PBE+U"}  # newer calculations name the functional
# Our name for each field of a thermo document. Its own `energy_per_atom` includes corrections.
_ENERGIES = {
    "formation_energy_per_atom": "formation_energy_per_atom",
    "uncorrected_energy_per_atom": "energy_per_atom",
    "energy_above_hull": "energy_above_hull",
}
_ELECTRONIC = ("band_gap", "efermi")
_MODULI = ("bulk_modulus", "shear_modulus")  # each holds voigt, reuss and vrh, in GPa
_LARGEST_MODULUS = 1000.0  # GPa, twice diamond's; the database's own bound for a warning
_NEAR_HULL = 0.1  # eV/atom; these do not shape a hull, but they tell which formulas are known
_MOST_ELEMENTS = 10  # a system of n elements has 2ⁿ - 1 subsystems
_LAST_NUMBERED_ID = 3_347_529  # later materials have only an alphabetic id
_LETTERS_IN_ID = 8
_LONGEST_CAUSE = 400


def canonical_id(material_id: str) -> str:
    """`mp-23` for the server's `mp-aaaaaaax`, which is 23 in base 26."""
    match = re.fullmatch(r"(?:([a-z]+)-)?(\d+)|([a-z]+)-([a-z]+)", material_id.strip().lower())
    if not match:
        raise CGCNNError(
            f"{material_id!r} is not a Materials Project id. Give one like mp-149, or give a "
            "chemical system with --system."
        )
    number_prefix, digits, prefix, letters = match.groups()
    if digits:
        return f"{number_prefix or 'mp'}-{int(digits)}"
    number = 0
    for letter in letters:
        number = 26 * number + string.ascii_lowercase.index(letter)
    if number <= _LAST_NUMBERED_ID:
        return f"{prefix}-{number}"
    return f"{prefix}-{letters.lstrip('a').rjust(_LETTERS_IN_ID, 'a')}"


def subsystems(systems: Sequence[str]) -> list[str]:
    """Each system with all those inside it, since a hull needs them too."""
    names = set()
    for system in systems:
        elements = sorted(set(re.split(r"[-,\s]+", system.strip())))
        if not NUMBERS.keys() >= set(elements) or len(elements) > _MOST_ELEMENTS:
            raise CGCNNError(
                f"{system!r} is not a chemical system. "
                f"Join up to {_MOST_ELEMENTS} symbols, as in Li-Fe-O."
            )
        for size in range(1, len(elements) + 1):
            names |= {"-".join(part) for part in itertools.combinations(elements, size)}
    return sorted(names)


def in_requests(values: Sequence[str]) -> Iterator[list[str]]:
    for first in range(0, len(values), PER_REQUEST):
        yield list(values[first : first + PER_REQUEST])


class Client:
    """The official client pages through results, and waits and retries when it is rate-limited."""

    def __init__(self, rester: Any) -> None:
        self._materials = rester.materials
        self.database = f"MP {rester.db_version} GGA/GGA+U"

    def ids(self, systems: Sequence[str], ids: Sequence[str]) -> list[str]:
        """Of the materials in these systems or with these ids; given neither, of all."""
        # GNoME entries have another licence and functional, so they come only when named.
        queries: list[Document] = [
            *({"chemsys": part, "include_gnome": False} for part in in_requests(systems)),
            *({"material_ids": part, "include_gnome": True} for part in in_requests(ids)),
        ]
        # Without any filter the client would fetch its whole data set into the user's home folder.
        everything = {"deprecated": False, "include_gnome": False}
        materials: dict[str, Document] = {}
        for query in queries or [everything]:
            materials |= _by_id(
                self._materials.summary.search(
                    fields=["material_id"], _sort_fields="material_id", **query
                )
            )
        return list(materials)

    def hull_rows(self, systems: Sequence[str], ids: Sequence[str]) -> list[Document]:
        """`HULL_COLUMNS` of the materials with these ids, and of those near the systems' hulls."""
        near_hull = {"energy_above_hull": (-_NEAR_HULL, _NEAR_HULL)}
        queries: list[Document] = [
            *({"chemsys": part, **near_hull} for part in in_requests(systems)),
            *({"material_ids": part} for part in in_requests(ids)),
        ]
        materials: dict[str, Document] = {}
        for query in queries or [near_hull]:
            materials |= self._thermo(["composition_reduced", *_ENERGIES], **query)
        return [
            {
                "id": material_id,
                # With every count, so that a spreadsheet does not take NaN for a missing value.
                "formula": "".join(f"{s}{n:g}" for s, n in thermo["composition_reduced"].items()),
                "formation_energy_per_atom": thermo["formation_energy_per_atom"],
                "energy_above_hull": thermo["energy_above_hull"],
            }
            for material_id, thermo in materials.items()
            if thermo["formation_energy_per_atom"] is not None
        ]

    def documents(self, ids: list[str]) -> Iterator[Document]:
        """Structures with their labels, as `build` reads them."""
        fields = ["material_id", "origins", "homogeneous_poisson", *_ELECTRONIC, *_MODULI]
        summaries = _by_id(self._materials.summary.search(material_ids=ids, fields=fields))
        thermos = self._thermo(["energy_type", "entries", *_ENERGIES], material_ids=ids)
        calculations = _by_id(
            self._materials.search(material_ids=ids, fields=["material_id", "run_types"])
        )
        structures = self._structures(list(summaries), thermos)
        for material_id, summary in summaries.items():
            run_types = calculations.get(material_id, {}).get("run_types") or {}
            groups = {
                "energies": _energies(thermos.get(material_id)),
                "band_gap": _electronic(summary, run_types),
                "moduli": _elastic(summary),
            }
            document = {"id": material_id, "database": self.database}
            for labels in groups.values():
                document |= labels or {}
            if left_out := [name for name, labels in groups.items() if labels is None]:
                document["left_out"] = " ".join(left_out)
            yield document | {"structure": structures[material_id]}

    def _thermo(self, fields: list[str], **query: Any) -> dict[str, Document]:
        documents = self._materials.thermo.search(
            thermo_types=[_GGA_HULL], fields=["material_id", "thermo_type", *fields], **query
        )
        return _by_id([thermo for thermo in documents if thermo.get("thermo_type") == _GGA_HULL])

    def _structures(self, ids: list[str], thermos: dict[str, Document]) -> dict[str, Document]:
        """The cell that the energy belongs to; failing that the summary's, which prefers r2SCAN."""
        structures = {}
        for material_id, thermo in thermos.items():
            entry = (thermo.get("entries") or {}).get(thermo.get("energy_type"))
            if entry and entry.get("structure"):
                structures[material_id] = entry["structure"]
        if rest := [material_id for material_id in ids if material_id not in structures]:
            fields = ["material_id", "structure"]
            summaries = _by_id(self._materials.summary.search(material_ids=rest, fields=fields))
            structures |= {key: summary["structure"] for key, summary in summaries.items()}
        return structures


def _by_id(documents: list[Document]) -> dict[str, Document]:
    return {canonical_id(str(document["material_id"])): document for document in documents}


def _energies(thermo: Document | None) -> Document | None:
    if thermo is None:
        return None
    return {ours: thermo.get(theirs) for theirs, ours in _ENERGIES.items()}


def _electronic(summary: Document, run_types: dict[str, str]) -> Document | None:
    """None if they may be r2SCAN's: without a band structure, they are the best calculation's."""
    labels = {name: summary.get(name) for name in _ELECTRONIC}
    if all(value is None for value in labels.values()):
        return {}
    functionals = {_task_id(task): str(run_type) for task, run_type in run_types.items()}
    possible = set(functionals.values())
    for origin in summary.get("origins") or ():
        if origin["name"] == "electronic_structure" and _task_id(origin["task_id"]) in functionals:
            possible = {functionals[_task_id(origin["task_id"])]}
    return labels if possible <= _GGA_RUNS else None


def _task_id(task: str) -> str:
    """Alphabetic ids of calculations come without a prefix."""
    return canonical_id(f"mp-{str(task).rpartition('-')[2]}")


def _elastic(summary: Document) -> Document | None:
    """None if any is impossible, since all three come from one tensor."""
    averages = {name: summary.get(name) or {} for name in _MODULI}
    moduli = [value for kinds in averages.values() for value in kinds.values() if value is not None]
    poisson_ratio = summary.get("homogeneous_poisson")
    if not all(0 < modulus <= _LARGEST_MODULUS for modulus in moduli):
        return None
    if poisson_ratio is not None and not -1 < poisson_ratio <= 0.5:
        return None
    labels = {name: kinds.get("vrh") for name, kinds in averages.items()}
    return labels | {"poisson_ratio": poisson_ratio}


@contextmanager
def connected() -> Iterator[Client]:
    """A client whose failures become errors for the user, without the key in them."""
    key = os.environ.get("MP_API_KEY", "").strip()
    if not key:
        raise CGCNNError(
            "MP_API_KEY is not set. Put your key from materialsproject.org/api into it."
        )
    try:
        from mp_api.client import MPRester
        from mp_api.client.core import MPRestError
        from requests import RequestException
    except ImportError as error:
        raise CGCNNError(
            "downloading needs the official client. Run: pip install mp-api"
        ) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            with MPRester(key, use_document_model=False, mute_progress_bars=True) as rester:
                yield Client(rester)
    except CGCNNError:
        raise
    except (MPRestError, RequestException, ValueError, KeyError) as error:
        without_queries = re.sub(r"(https?://\S+?|url: \S+?)\?\S*", r"\1", str(error))
        cause = " ".join(without_queries.replace(key, "<key>").split())
        raise CGCNNError(
            f"the Materials Project request failed: {cause[:_LONGEST_CAUSE]} Check MP_API_KEY, "
            "the ids and the network, and run the command again; it keeps what it has."
        ) from None
