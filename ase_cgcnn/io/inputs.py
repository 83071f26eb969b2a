"""Whatever a user hands to a job, as one stream of chunks."""

import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.labels import LabelKind, kind_of, widest
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.chunks import Chunk, Item, in_chunks, read_chunk
from ase_cgcnn.io.containers.cells import holds_structure, is_object, parse_object
from ase_cgcnn.io.containers.data_frames import frame_rows, is_data_frame, is_series
from ase_cgcnn.io.containers.json_tables import document_rows
from ase_cgcnn.io.containers.rows import parse_document, row_records
from ase_cgcnn.io.contents import Note, holds_structures
from ase_cgcnn.io.files import Final, find_among, find_files
from ase_cgcnn.io.formats.records import Record
from ase_cgcnn.io.sheets import SEARCHED_ROWS

# A path or pattern, an ASE `Atoms`, a pymatgen `Structure`, a pandas `DataFrame`, or any iterable
# of them. Naming those classes here would import them.
Inputs = Any

_LOOK_AHEAD = 10_000  # crystals searched for a label: about a second's wait after a typo
_COLUMNS_SHOWN = 8


class InputStream:
    """The inputs of one job. An iterable of crystals is consumed only as chunks are asked for.

    Args:
        inputs: See `Inputs`. Ready `Crystal`s and `Failure`s pass through.
        final: Take only the final structure of each calculation or trajectory.
    """

    def __init__(self, inputs: Inputs, final: Final = False) -> None:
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

    def crystals(self) -> Iterator[Crystals]:
        """In place of `chunks`, their crystals, read in this process."""
        return (read_chunk(chunk).crystals for chunk in self.chunks())

    def label_names(self, wanted: Collection[str] = ()) -> dict[str, LabelKind]:
        """The labels of the first crystals, reading on until all that are `wanted` are seen."""
        kinds: dict[str, LabelKind] = {}
        crystals = 0
        for chunk in self.look_ahead():
            for result in chunk:
                crystals += 1
                if isinstance(result, Crystal):
                    for name, value in result.labels.items():
                        kind = kind_of(value)
                        kinds[name] = widest({kind, kinds.get(name, kind)})
            if crystals >= _LOOK_AHEAD or all(name in kinds for name in wanted):
                break
        return kinds

    def look_ahead(self) -> Iterator[Crystals]:
        """The crystals, read in this process. Their chunks are kept for `chunks` to give."""
        for chunk in list(self._read_ahead):
            yield read_chunk(chunk).crystals
        for chunk in self._chunks:
            self._read_ahead.append(chunk)
            yield read_chunk(chunk).crystals


def check_not_an_input(output: Path, paths: list[str]) -> None:
    """Refuse an output that is named among the inputs, or has structures and is in a folder."""
    if not output.is_file():
        return
    if any(file.named or holds_structures(file) for file in find_among(output, paths)):
        raise CGCNNError(f"{output}: is also an input. Give the output another name.")


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_table(given: object) -> bool:
    """A `Series` of paths is only a list of them."""
    if is_series(given):
        return any(map(holds_structure, islice(given, SEARCHED_ROWS)))  # type: ignore[call-overload]
    return is_data_frame(given) or isinstance(given, Mapping)


def _is_single(given: object) -> bool:
    """Tables, `Atoms` and `Structure`s are iterable too, over their columns or atoms."""
    return (
        _is_path(given)
        or isinstance(given, Crystal | Crystals | Failure)
        or _is_table(given)
        or (not is_series(given) and holds_structure(given))
    )


def _leading_paths(inputs: Iterator[Any]) -> list[Any]:
    """The paths that an iterator starts with, and the one input after them."""
    leading = []
    for given in inputs:
        leading.append(given)
        if not _is_path(given):
            break
    return leading


def _items(inputs: Iterable[Any], final: Final) -> Iterator[Item]:
    position = 0  # among the inputs, with each row of a table counted
    for are_paths, group in groupby(inputs, key=_is_path):
        if are_paths:
            paths = list(map(os.fspath, group))
            position += len(paths)
            yield from find_files(paths, final)
            continue
        for given in group:
            default_id = f"crystal {position}"
            if isinstance(given, Crystals):
                yield given
            elif isinstance(given, Crystal | Failure):
                yield given if given.id else replace(given, id=default_id)
            elif _is_table(given):
                notes: list[str] = []
                for item in _table_items(given, default_id, notes):
                    item.id = item.id or f"crystal {position}"
                    position += 1
                    yield item
                yield from map(Note, notes)
                continue
            else:
                yield _converted(given, default_id)
            position += 1


def _table_items(table: Any, id: str, notes: list[str]) -> Iterable[Record | Crystal | Failure]:
    if isinstance(table, Mapping):
        rows = document_rows(table, name="")
    else:
        rows = frame_rows(table.to_frame("structure") if is_series(table) else table)
    items = row_records(rows, "", notes)
    if (first := next(items, None)) is not None:
        return chain([first], items)
    columns = ", ".join(map(str, islice(table, _COLUMNS_SHOWN)))
    cause = (
        f"this {type(table).__name__} ({columns or 'empty'}) holds no crystal. Give it a "
        "column of ASE Atoms, pymatgen Structures or CIF text."
    )
    return [Failure.of(id, "", cause)]


def _converted(given: Any, default_id: str) -> Crystal | Failure:
    """Converted at once: a generator may go on to change its `Atoms`, and some do not pickle."""
    try:
        is_entry = not is_object(given) and holds_structure(given)
        crystal = parse_document(given) if is_entry else parse_object(given)
    except CGCNNError as error:
        return Failure.of(default_id, "", error)
    crystal.id = crystal.id or default_id
    return crystal
