"""A pymatgen `Structure` as `print` shows it, which is how pandas writes one into a CSV."""

import re

from ase_cgcnn.crystal.checks import checked
from ase_cgcnn.crystal.convert import occupancy_of
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.io.formats.fields import cell_from_parameters, reals, vectors
from ase_cgcnn.io.text import cut_short, plain

_HEADER = re.compile(
    r"(?m)^abc *:(.*)\nangles:(.*)\n(?:pbc *:(.*)\n)?(?:.*\n)?Sites \((\d{1,9})\)\n.*\n[- ]+\n"
)
_OCCUPANT = re.compile(r"([A-Z][a-z]?)[^:, ]*(?:,spin=[^:, ]*)?(?::(\S+?))?(?:,|$)")


def parse(text: str) -> Crystal:
    header = _HEADER.search(plain(text).replace("\r", ""))
    if not header:
        raise cut_short("a printed pymatgen Structure needs abc, angles and a table of sites")
    lengths, angles = vectors([header[1].split(), header[2].split()], "the cell").tolist()
    lines = header.string[header.end() :].strip("\n").split("\n")
    if len(lines) != int(header[4]):
        raise cut_short(f"it lists {len(lines)} of its {header[4]} sites")
    # The number of the site, its occupants, and then three coordinates and any properties.
    sites = [line.replace(", ", ",").split() for line in lines]
    coordinates = vectors([words[2:] for words in sites], "the sites")
    periodic = [word != "False" for word in (header[3] or "").split()]
    return checked(
        cell_from_parameters(lengths, angles),
        coordinates,
        [_occupancy(words[1]) for words in sites],
        fractional=True,
        periodic=periodic if len(periodic) == 3 else [True, True, True],
    )


def _occupancy(word: str) -> Occupancy:
    """From `Mg`, `Fe2+` or `Mg:0.750,Ni:0.250`."""
    occupants = _OCCUPANT.findall(word)
    if not occupants or not word[0].isupper():
        raise cut_short(f"{word[:40]!r} names no element")
    occupancies = reals([occupancy or "1" for _, occupancy in occupants], "a site")
    return occupancy_of(zip((symbol for symbol, _ in occupants), occupancies, strict=True))
