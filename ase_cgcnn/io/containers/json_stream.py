"""JSON of any length, decoded a row at a time.

The rows are left to Python's own decoder, which also takes the `NaN` that data sets are full of.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TextIO

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import cut_short
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LINE_BYTES

SHORT = 2**22  # characters of a document or a column that is simply decoded
MOST_LONG_COLUMNS = 200  # each is an open file while the rows are read
_READ = 2**18  # characters read at a time
_KEPT = 2**23  # characters of a long document's short values that are held
_MOST_COLUMNS = 2000  # an object with more keys is not a table of columns, but one of rows
# Values in one row. They take about 70 bytes each, however few characters they are written in.
_MOST_VALUES = 4_000_000
_SHORTEST_ROW = 100  # characters, on average, once a list has more than `_MOST_VALUES` entries
_LONGEST_TOKEN = 64  # an error this near the end of what is read may be a cut number or word

_DECODER = json.JSONDecoder(strict=False)
_SPACE = re.compile(r"[ \t\r\n\x00\x1a]*")

Opener = Callable[[], TextIO]


class _TooLong(CGCNNError):
    def __init__(self) -> None:
        super().__init__(
            f"has a JSON value beyond the limit of {MAX_FILE_BYTES >> 20} MB or "
            f"{_MOST_VALUES:,} entries. Write it as JSON Lines, with a crystal on each line."
        )


@dataclass(frozen=True)
class LongArray:
    """A JSON array that is read from its file anew whenever it is gone through."""

    open: Opener
    start: int  # in characters
    length: int | None = None  # None for a whole document, which has not been gone through yet

    def __len__(self) -> int:
        return self.length or 0

    def __iter__(self) -> Iterator[Any]:
        with self.open() as stream:
            scanner = _Scanner(stream, self.start)
            for _ in scanner.entries():
                yield scanner.value()
            if self.length is None:
                scanner.check_end()


@dataclass(frozen=True)
class LongObject:
    """A JSON object that is read from its file anew whenever it is gone through."""

    open: Opener
    start: int

    def items(self) -> Iterator[tuple[str, Any]]:
        with self.open() as stream:
            scanner = _Scanner(stream, self.start)
            for key in scanner.entries():
                yield key, scanner.value()

    def sample(self, entries: int) -> dict[str, Any]:
        """The first entries; fewer if they are long."""
        sample = {}
        with self.open() as stream:
            scanner = _Scanner(stream, self.start)
            for key in islice(scanner.entries(), entries):
                sample[key] = scanner.value()
                if scanner.offset - self.start > _KEPT:
                    break
        return sample

    def whole(self) -> dict[str, Any]:
        with self.open() as stream:
            return _Scanner(stream, self.start).value()


def loads(text: str) -> Any:
    """As `json.loads`, within our limits and with our errors."""
    if len(text) > SHORT:
        _check_values(text)
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        raise _invalid(error) from error


def load_whole(open: Opener) -> Any:
    with open() as stream:
        scanner = _Scanner(stream)
        document = scanner.value()
        scanner.check_end()
    return document


def load_lazily(open: Opener) -> Any:
    """The document. If it is long, it or its values may be `LongArray`s and `LongObject`s."""
    with open() as stream:
        scanner = _Scanner(stream)
        opening = scanner.peek()
        start = scanner.offset
        try:
            document = scanner.value(SHORT)
        except _TooLong:
            if opening == "[":
                return LongArray(open, start)
            document = _columns(scanner, open)
            if document is None:
                return LongObject(open, start)
        scanner.check_end()
    return document


def _columns(scanner: "_Scanner", open: Opener) -> dict[str, Any] | None:
    """The object that starts here. None if it has too much in it to be a table of columns."""
    columns: dict[str, Any] = {}
    kept = 0
    for key in scanner.entries():
        most_columns = _MOST_COLUMNS if kept < _KEPT else MOST_LONG_COLUMNS
        if len(columns) >= most_columns or kept > MAX_FILE_BYTES:
            return None
        opening = scanner.peek()
        start = scanner.offset
        if opening not in ("[", "{"):
            columns[key] = scanner.value()
        elif kept < _KEPT and (short := _short_value(scanner)) is not None:
            columns[key] = short
        else:
            length = _pass_over(scanner)
            is_array = opening == "["
            columns[key] = LongArray(open, start, length) if is_array else LongObject(open, start)
            continue
        kept += scanner.offset - start
    return columns


def _short_value(scanner: "_Scanner") -> Any:
    try:
        return scanner.value(SHORT)
    except _TooLong:
        return None


def _pass_over(scanner: "_Scanner") -> int:
    """Go to the end of the array or object that starts here, and count its entries."""
    start = scanner.offset
    length = 0
    for _ in scanner.entries():
        scanner.value()
        length += 1
        if length > _MOST_VALUES and scanner.offset - start < _SHORTEST_ROW * length:
            raise _TooLong
    return length


def _check_values(text: str) -> None:
    if text.count(",") + text.count("[") + text.count("{") > _MOST_VALUES:
        raise _TooLong


def _invalid(error: Exception, dropped: int = 0) -> CGCNNError:
    if isinstance(error, RecursionError):
        return CGCNNError("is JSON that is nested too deeply to be a structure. Export it again.")
    if isinstance(error, json.JSONDecodeError):
        fault = error.msg.removesuffix(" at")
        return cut_short(f"it is not valid JSON ({fault} at character {dropped + error.pos + 1:,})")
    return cut_short(f"it is not valid JSON ({str(error)[:60]})")


class _Scanner:
    """A place in a stream of JSON, and the text just after it."""

    def __init__(self, stream: TextIO, start: int = 0) -> None:
        self._stream = stream
        self._text = ""
        self._position = 0
        self._dropped = 0  # characters before `_text`
        while self._dropped < start and (passed := stream.read(min(start - self._dropped, SHORT))):
            self._dropped += len(passed)

    @property
    def offset(self) -> int:
        return self._dropped + self._position

    def peek(self) -> str:
        """The next character that is no space; empty at the end."""
        start = self.offset
        while True:
            self._position = _SPACE.match(self._text, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._text) or not self._read(_READ):
                return self._text[self._position : self._position + 1]
            if self.offset - start > MAX_LINE_BYTES:
                raise _TooLong

    def value(self, longest: int = MAX_FILE_BYTES) -> Any:
        """Decode the next value. If it is too long, the place stays at its start."""
        self.peek()
        at_end = False
        while True:
            near_end = len(self._text) - _LONGEST_TOKEN
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_be_cut = error.pos >= near_end or error.msg.startswith("Unterminated")
                if at_end or not may_be_cut:
                    raise _invalid(error, self._dropped) from error
            except (ValueError, RecursionError) as error:
                raise _invalid(error) from error
            else:
                if at_end or end < near_end or not isinstance(value, int | float):
                    self._position = end
                    return value
            held = len(self._text) - self._position
            if held >= longest:
                raise _TooLong
            at_end = not self._read(max(min(3 * held, longest - held), _READ))
            if len(self._text) > 2 * SHORT:
                _check_values(self._text)

    def entries(self) -> Iterator[str]:
        """Stop before each value of the array or object that starts here, giving any key."""
        is_object = self._take("[{") == "{"
        closing = "}" if is_object else "]"
        if self.peek() == closing:
            self._position += 1
            return
        while True:
            key = ""
            if is_object:
                key = str(self.value())
                self._take(":")
            yield key
            if self._take("," + closing) == closing:
                return

    def check_end(self) -> None:
        if self.peek():
            raise cut_short(f"it is not valid JSON (more follows at character {self.offset + 1:,})")

    def _take(self, expected: str) -> str:
        character = self.peek()
        if not character or character not in expected:
            choices = " or ".join(expected)
            raise cut_short(f"it is not valid JSON (no {choices} at character {self.offset + 1:,})")
        self._position += 1
        return character

    def _read(self, characters: int) -> bool:
        more = self._stream.read(characters)
        self._dropped += self._position
        self._text = self._text[self._position :] + more
        self._position = 0
        return bool(more)
