"""pymatgen's JSON, read as plain data: its own decoder imports whatever a file names."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.checks import checked
from ase_cgcnn.crystal.convert import occupancy_of
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import cut_short, open_lines

_HOLDERS = ("structure", "final_structure")


def split(text: str) -> list[dict[str, Any]]:
    """A structure, a document or entry that holds one, or a list or an id mapping of those."""
    top = _loads(text)
    if _structure_in(top) is not None:
        return [top]
    if isinstance(top, dict):
        listed = top.get("data", top.get("entries"))
        if not isinstance(listed, list):
            return [{"id": k, **v} for k, v in top.items() if _structure_in(v) is not None]
        top = listed
    return top if isinstance(top, list) and any(map(_structure_in, top)) else []


def split_lines(path: Path) -> Iterator[str]:
    with open_lines(path) as lines:
        yield from (line for line in lines if line.strip())


def _loads(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise cut_short(f"it is not valid JSON ({error})") from error


def _structure_in(document: Any) -> dict[str, Any] | None:
    if isinstance(document, dict):
        for candidate in (document, *(document.get(key) for key in _HOLDERS)):
            if isinstance(candidate, dict) and isinstance(candidate.get("sites"), list):
                return candidate
    return None


def parse(document: dict[str, Any] | str) -> Crystal:
    outer = _loads(document) if isinstance(document, str) else document
    structure = _structure_in(outer)
    if structure is None:
        raise CGCNNError("holds no structure. Write it with pymatgen's `Structure.to`.")
    lattice, sites = structure.get("lattice"), structure["sites"]
    if not lattice:
        raise CGCNNError("has no cell, so it is not a crystal. Give a Structure, not a Molecule.")
    fractional = all("abc" in site for site in sites)
    crystal = checked(
        lattice["matrix"],
        [site["abc" if fractional else "xyz"] for site in sites],
        [
            occupancy_of([(s["element"], s.get("occu", 1)) for s in site["species"]])
            for site in sites
        ],
        fractional=fractional,
        periodic=lattice.get("pbc", (True, True, True)),
    )
    info = {**(structure.get("properties") or {}), **outer}
    if "entry_id" in info:
        info.setdefault("id", info.pop("entry_id"))
    return describe(crystal, {k: v for k, v in info.items() if k[:1] != "@" and k != "charge"})
