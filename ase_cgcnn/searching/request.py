"""What a user asked a search for, read, checked and planned."""

import itertools
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.searching.candidates import Space
from ase_cgcnn.searching.learning import Example, Grouping, prototypes_of, space_group_of
from ase_cgcnn.searching.notation import (
    Replacements,
    parse_replacements,
    parse_targets,
    replacement_texts,
)
from ase_cgcnn.searching.prototypes import MAX_ROLES, Prototype, shipped_library
from ase_cgcnn.searching.systems import DEFAULT_BUDGET, SystemSpace
from ase_cgcnn.searching.templates import DEFAULT_ORDERINGS, TemplateSpace

_MOST_ATOMS = 200  # in a user's prototype; a thousand larger candidates would take many minutes


@dataclass
class Request:
    """A search that is ready to start, with what the journal, the report and the user are told."""

    space: Space
    choices: dict[str, object]
    paths: list[str]  # the files that were read
    checksum: int  # of the structures that were read
    notes: list[str]


def by_elements(targets: list[str], budget: int | None, prototypes: Inputs, limit: int) -> Request:
    """A search of chemical systems and formulas. The arguments are those of `search`."""
    given = list(prototypes) if isinstance(prototypes, list | tuple) else [prototypes]
    given = [each for each in given if each is not None]
    sources = list(map(_crystals_or_store, given))
    if not targets:
        raise CGCNNError(
            "give a chemical system, such as Li-Mn-O, a formula, such as LiMn2O4, or else "
            "--template FILE."
        )
    systems, formulas = parse_targets(targets)
    budget = budget or DEFAULT_BUDGET
    paths = [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
    own = []
    notes: list[str] = []
    if given:
        own = _own_prototypes(itertools.chain(*sources), ", ".join(paths) or "the input", notes)
    space = SystemSpace(systems, formulas, own, budget, limit)
    return Request(
        space,
        {"systems": " ".join(targets), "budget": budget},
        paths,
        _checksum(array for each in own for array in _arrays_of(each)),
        space.notes + notes,
    )


def by_template(
    template: Inputs, replacements: Replacements, budget: int | None, limit: int
) -> Request:
    """A search of every combination of elements on one crystal. The arguments are `search`'s."""
    stream = InputStream(template)
    name = ", ".join(stream.paths) or "the template"
    crystals = list(itertools.islice(itertools.chain.from_iterable(stream.crystals()), 2))
    if not crystals:
        raise CGCNNError(f"{name}: holds no crystal. Give --template a file with exactly one.")
    crystal = crystals[0]
    if isinstance(crystal, Failure):
        raise CGCNNError(crystal.error)
    if len(crystals) > 1:
        raise CGCNNError(f"{name}: holds more than one crystal. Give --template exactly one.")
    texts = replacement_texts(replacements)
    space = TemplateSpace(crystal, parse_replacements(texts), budget or DEFAULT_ORDERINGS, limit)
    return Request(
        space,
        {"template": name, "replace": " ".join(texts), "budget": budget},
        stream.paths,
        _checksum([crystal.cell, crystal.positions, crystal.numbers]),
        [f"{name}: {warning}" for warning in crystal.warnings] + space.notes,
    )


def _crystals_or_store(given: Inputs) -> Iterator[Crystal | Failure]:
    import h5py

    if isinstance(given, str | os.PathLike) and h5py.is_hdf5(given):
        return _crystals_in_store(given)
    return itertools.chain.from_iterable(InputStream(given).crystals())


def _crystals_in_store(path: str | os.PathLike[str]) -> Iterator[Crystal]:
    from ase_cgcnn.store.reader import Store

    with Store(path) as store:
        yield from store.each_crystal(np.arange(len(store)))


def _own_prototypes(
    crystals: Iterable[Crystal | Failure], name: str, notes: list[str]
) -> list[Prototype]:
    """The structure types among the user's crystals, each named after its first crystal."""
    grouping = Grouping()
    left_out = []
    for crystal in crystals:
        if isinstance(crystal, Failure):
            raise CGCNNError(crystal.error)
        too_large = len(crystal.numbers) > _MOST_ATOMS or len(crystal.composition()) > MAX_ROLES
        if crystal.occupancies or too_large:
            left_out.append(crystal.id)
        else:
            grouping.add(Example(crystal, space_group_of(crystal)))
    rule = f"ordered, with at most {MAX_ROLES} elements and {_MOST_ATOMS} atoms"
    if not grouping.groups():
        raise CGCNNError(f"--prototypes: {name} holds no crystal that is {rule}. Give some.")
    if left_out:
        notes.append(
            f"--prototypes: {len(left_out):,} left out, the first being {left_out[0]}; a "
            f"prototype must be {rule}"
        )
    library = shipped_library()
    learned = prototypes_of(grouping.groups(), library.chemistry, library.prototypes)
    return [
        replace(prototype, name=group.members[0].example.crystal.id)
        for group, prototype in learned.items()
    ]


def _arrays_of(prototype: Prototype) -> list[np.ndarray]:
    geometry = prototype.geometry
    described = np.array([prototype.name, repr(prototype.log_volume)])
    return [described, geometry.metric, geometry.fractions, prototype.element_counts]


def _checksum(arrays: Iterable[np.ndarray]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum
