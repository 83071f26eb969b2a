"""Bytes to text: compression, encodings and the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, BinaryIO, cast

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LINE_BYTES

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
HEAD = 2**15
_BLOCK = 2**22
# What word processors and web pages put in place of plain characters.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " ", "\u2212": "-", "\u2013": "-"}
    | {"\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\ufeff": "", "\u200b": ""}
)
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|\*\^)(?=[-+]?\d)")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    failed = cast(UnicodeDecodeError, error)
    return failed.object[failed.start : failed.end].decode("cp1252", "replace"), failed.end


_WESTERN = "ase-cgcnn-western"
codecs.register_error(_WESTERN, _as_western)


@dataclass(frozen=True, slots=True)
class Member:
    """A file that is not on disk: one in an archive, or the text in a table's cell."""

    name: str  # without its folders
    open: Callable[[], BinaryIO]  # its bytes from the start, in a stream that can seek

    @property
    def stem(self) -> str:
        return PurePath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePath(self.name).suffix


InputFile = Path | Member


def without_packing(name: str) -> str:
    """A file's name without `.gz` or the like."""
    return name.rpartition(".")[0] if name.lower().endswith(PACKED_SUFFIXES) else name


def open_unpacked(path: InputFile) -> BinaryIO:
    """The file's bytes, unpacked if its first ones say that it is packed."""
    with ExitStack() as stack:
        file = path.open() if isinstance(path, Member) else io.BufferedReader(io.FileIO(path))
        stack.enter_context(file)
        start = file.read(6)
        file.seek(0)
        for magic, unpack in _UNPACKERS.items():
            if start.startswith(magic):
                return cast(BinaryIO, unpack(path.open() if isinstance(path, Member) else path))
        stack.pop_all()
        return file


def read_head(path: InputFile) -> bytes:
    """The first `HEAD` bytes after unpacking. Fewer are the whole file."""
    with open_unpacked(path) as file:
        return file.read(HEAD)


def check_size(path: InputFile) -> None:
    with open_unpacked(path) as file:
        size = 0
        while block := file.read(_BLOCK):
            size += len(block)
            if size > MAX_FILE_BYTES:
                raise too_large()


def too_large() -> CGCNNError:
    return CGCNNError(
        f"is larger than the limit of {MAX_FILE_BYTES >> 20} MB after unpacking. Split it, or "
        "keep many crystals as extxyz, JSON Lines or an ASE database, which have no such limit."
    )


def read_bytes(path: InputFile) -> bytes:
    with open_unpacked(path) as file:
        data = file.read(_BLOCK)
        if len(data) == _BLOCK:
            check_size(path)  # before any of it is held
            data += file.read()
    return data


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:64:2], start[1:64:2]
    if odd and odd.count(0) > 0.7 * len(odd) and not even.count(0):
        return "utf-16-le"
    if odd and even.count(0) > 0.7 * len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Text with `\\n` line ends. Bytes that are not UTF-8 are taken as Windows-1252."""
    text = data.decode(encoding_of(data), _WESTERN)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\x00")


def plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


class _ShortLines(io.RawIOBase):
    """A stream that fails before a line can fill the memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._line = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._file.read(len(buffer))
        self._line = 0 if b"\n" in block or b"\r" in block else self._line + len(block)
        if self._line > MAX_LINE_BYTES:
            raise CGCNNError(
                f"has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                "Check that it is a structure file."
            )
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        self._file.close()
        super().close()


def open_lines(path: InputFile) -> io.TextIOWrapper:
    """The file as a stream of lines, decoded as `decode` does."""
    stream = io.BufferedReader(_ShortLines(open_unpacked(path)), 2**16)
    return io.TextIOWrapper(stream, encoding_of(stream.peek(64)), _WESTERN)


def as_number(text: str) -> float | None:
    """The finite value of a plain decimal number, else None."""
    if _DECIMAL.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    return None


def numbers(words: list[str], what: str) -> list[float]:
    """Each word's value, Fortran exponents included."""
    try:
        return [float(word) for word in words]
    except ValueError:
        values = [as_number(_FORTRAN.sub("e", word)) for word in words]
    if None in values:
        word = words[values.index(None)]
        hint = "Write decimals with a point." if "," in word else "Correct it."
        raise CGCNNError(f"{word[:40]!r} in {what} is not a number. {hint}")
    return cast(list[float], values)


def cut_short(missing: str) -> CGCNNError:
    return CGCNNError(f"is cut short or damaged: {missing}. Copy or write the file again.")
