"""What a user asked a search for, read, checked and planned."""

import itertools
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.chunks import read_chunk
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.searching.candidates import Plan, parse_elements
from ase_cgcnn.searching.prototypes import MAX_ROLES, Prototype, shipped_library
from ase_cgcnn.searching.systems import DEFAULT_BUDGET, parse_systems, plan_systems

Replacements = Mapping[str, str | Iterable[str]] | str | Iterable[str]

_MOST_ATOMS = 200  # in a user's prototype; a thousand larger candidates would take many minutes


@dataclass
class Request:
    """A plan, with what the journal, the report and the user should know of it."""

    plan: Plan
    choices: dict[str, object]
    paths: list[str] = field(default_factory=list)  # the files that were read
    checksum: int = 0  # of the structures that were read
    notes: list[str] = field(default_factory=list)


def by_elements(systems: list[str], budget: int | None, prototypes: Inputs, limit: int) -> Request:
    """A search of chemical systems. `prototypes` is None, or holds the user's own crystals."""
    given = list(prototypes) if isinstance(prototypes, list | tuple) else [prototypes]
    given = [each for each in given if each is not None]
    sources = list(map(_crystals_or_store, given))
    if not systems:
        raise CGCNNError("give a chemical system, such as Li-Mn-O, or else --template FILE.")
    choices = [parse_systems(text) for text in systems]
    budget = budget or DEFAULT_BUDGET
    notes = []
    if any(len(places) > MAX_ROLES for places in choices):
        notes.append(f"no prototype has over {MAX_ROLES} elements: only subsystems were searched")
    paths = [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
    own = []
    if given:
        own = _own_prototypes(itertools.chain(*sources), ", ".join(paths) or "the input", notes)
    return Request(
        plan_systems(choices, budget, own, limit),
        {"systems": " ".join(systems), "budget": budget},
        paths,
        _checksum(array for each in own for array in _arrays_of(each)),
        notes,
    )


def by_template(template: Inputs, replacements: Replacements, limit: int) -> Request:
    """A search of every combination of elements on one crystal."""
    from ase_cgcnn.searching.templates import plan_template

    stream = InputStream(template)
    name = ", ".join(stream.paths) or "the template"
    crystals = list(itertools.islice(_crystals_in(stream), 2))
    if not crystals:
        raise CGCNNError(f"{name}: holds no crystal. Give --template a file with exactly one.")
    crystal = crystals[0]
    if isinstance(crystal, Failure):
        raise CGCNNError(crystal.error)
    if len(crystals) > 1:
        raise CGCNNError(f"{name}: holds more than one crystal. Give --template exactly one.")
    texts = _replacement_texts(replacements)
    return Request(
        plan_template(crystal, _parse_replacements(texts), limit),
        {"template": name, "replace": " ".join(texts)},
        stream.paths,
        _checksum([crystal.cell, crystal.positions, crystal.numbers]),
        [f"{name}: {warning}" for warning in crystal.warnings],
    )


def _replacement_texts(replacements: Replacements) -> list[str]:
    """Each in the form `Sr=Ca,Ba`."""
    if isinstance(replacements, str):
        return [replacements]
    if isinstance(replacements, Mapping):
        return [
            f"{old}={new if isinstance(new, str) else ','.join(map(str, new))}"
            for old, new in replacements.items()
        ]
    return list(replacements)


def _parse_replacements(texts: list[str]) -> dict[int, list[int]]:
    if not texts:
        raise CGCNNError("--template needs at least one --replace, such as --replace Sr=Ca,Sr,Ba.")
    choices: dict[int, list[int]] = {}
    for text in texts:
        old, equals, new = text.partition("=")
        if not equals or "," in old:
            raise CGCNNError(f"--replace {text}: write one element, =, and a list: Sr=Ca,Sr,Ba.")
        [number] = parse_elements(old, f"--replace {text}")
        joined = [*choices.get(number, ()), *parse_elements(new, f"--replace {text}")]
        choices[number] = list(dict.fromkeys(joined))
    return choices


def _crystals_in(stream: InputStream) -> Iterator[Crystal | Failure]:
    for chunk in stream.chunks():
        yield from read_chunk(chunk).results


def _crystals_or_store(given: Inputs) -> Iterator[Crystal | Failure]:
    import h5py

    if isinstance(given, str | os.PathLike) and h5py.is_hdf5(given):
        return _crystals_in_store(given)
    return _crystals_in(InputStream(given))


def _crystals_in_store(path: str | os.PathLike[str]) -> Iterator[Crystal]:
    from ase_cgcnn.store.reader import Store

    with Store(path) as store:
        for run in store.runs(np.arange(len(store))):
            yield from store.crystals(run)


def _own_prototypes(
    crystals: Iterable[Crystal | Failure], name: str, notes: list[str]
) -> list[Prototype]:
    """The structure types among the user's crystals, each named after its first crystal."""
    from ase_cgcnn.searching.learning import Grouping, prototypes_of, space_group_of

    grouping = Grouping()
    left_out = []
    for crystal in crystals:
        if isinstance(crystal, Failure):
            raise CGCNNError(crystal.error)
        too_large = len(crystal.numbers) > _MOST_ATOMS or len(crystal.composition()) > MAX_ROLES
        if crystal.occupancies or too_large:
            left_out.append(crystal.id)
        else:
            grouping.add(crystal, space_group_of(crystal))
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
    return [replace(prototype, name=group.first_id) for group, prototype in learned.items()]


def _arrays_of(prototype: Prototype) -> list[np.ndarray]:
    geometry = prototype.geometry
    described = np.array([prototype.name, repr(prototype.log_volume)])
    return [described, geometry.metric, geometry.fractions, prototype.element_counts]


def _checksum(arrays: Iterable[np.ndarray]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum
