"""Whatever a user hands to a job, as one stream of chunks."""

import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.labels import LabelKind, kind_of, widest
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import check_not_an_input, find_files
from ase_cgcnn.io.reading import Chunk, Item, in_chunks, read_chunk

# A path or pattern, an ASE `Atoms`, a pymatgen `Structure`, a pandas `DataFrame`, or any iterable
# of them. Naming those classes here would import them.
Inputs = Any

_LOOK_AHEAD = 10_000  # crystals searched for a label: about a second's wait after a typo


class InputStream:
    """The inputs of one job. An iterable of crystals is consumed only as chunks are asked for.

    Args:
        inputs: See `Inputs`. Ready `Crystal`s and `Failure`s pass through.
        final: Take only the final structure of each calculation or trajectory.
    """

    def __init__(self, inputs: Inputs, final: bool = False) -> None:
        if _is_single(inputs):
            inputs = [inputs]
        if not isinstance(inputs, Iterable) or isinstance(inputs, bytes):
            raise CGCNNError(
                f"the inputs are of type {type(inputs).__name__}. Give paths, ASE Atoms, pymatgen "
                "Structures or a DataFrame."
            )
        rest = iter(inputs)
        known = list(rest) if isinstance(inputs, list | tuple) else _leading_paths(rest)
        self.paths = [os.fspath(given) for given in known if _is_path(given)]
        self._chunks = in_chunks(_items(chain(known, rest), final))
        self._read_ahead: deque[Chunk] = deque()

    def check_not_an_input(self, output: Path) -> None:
        """Refuse an output that would overwrite one of the inputs."""
        check_not_an_input(output, self.paths)

    def chunks(self) -> Iterator[Chunk]:
        """The chunks, for `read_chunk`. They can be gone through once."""
        while self._read_ahead:
            yield self._read_ahead.popleft()
        yield from self._chunks

    def label_names(self, wanted: Collection[str] = ()) -> dict[str, LabelKind]:
        """The labels of the first crystals, reading on until all that are `wanted` are seen."""
        kinds: dict[str, LabelKind] = {}
        crystals = 0
        for chunk in chain(list(self._read_ahead), self._further_ahead()):
            for result in read_chunk(chunk).results:
                crystals += 1
                if isinstance(result, Crystal):
                    for name, value in result.labels.items():
                        kind = kind_of(value)
                        kinds[name] = widest({kind, kinds.get(name, kind)})
            if crystals >= _LOOK_AHEAD or all(name in kinds for name in wanted):
                break
        return kinds

    def _further_ahead(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            self._read_ahead.append(chunk)
            yield chunk


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_single(given: object) -> bool:
    """`Atoms` and `Structure`s are iterable too, over their atoms."""
    return (
        _is_path(given)
        or isinstance(given, Crystal | Crystals | Failure)
        or hasattr(given, "arrays")
        or hasattr(given, "sites")
    )


def _leading_paths(inputs: Iterator[Any]) -> list[Any]:
    """The paths that an iterator starts with, and the one input after them."""
    leading = []
    for given in inputs:
        leading.append(given)
        if not _is_path(given):
            break
    return leading


def _items(inputs: Iterable[Any], final: bool) -> Iterator[Item]:
    for are_paths, group in groupby(enumerate(inputs), key=lambda pair: _is_path(pair[1])):
        if are_paths:
            yield from find_files([os.fspath(path) for _, path in group], final)
        else:
            for position, given in group:
                is_chunk = isinstance(given, Crystals)
                yield given if is_chunk else _converted(given, f"crystal {position}")


def _converted(given: Any, default_id: str) -> Crystal | Failure:
    """Converted at once: a generator may go on to change its `Atoms`, and some do not pickle."""
    if isinstance(given, Crystal | Failure):
        return given if given.id else replace(given, id=default_id)
    try:
        crystal = from_object(given)
    except CGCNNError as error:
        return Failure.of(default_id, "", error)
    crystal.id = crystal.id or default_id
    return crystal
