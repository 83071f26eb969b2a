"""Bytes to text: compression, encodings and the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import WESTERN, CodePage, guess_code_page
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LINE_BYTES

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
HEAD = 2**15  # bytes from which a file's format is told
BLOCK = 2**22  # bytes read at a time from a long file

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_PACKED_STARTS = tuple(_UNPACKERS)
_LONGEST_START = max(map(len, _PACKED_STARTS))
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# UTF-16 with no mark shows in its first bytes: every other one is zero in Latin text.
_UTF16_SAMPLE = 64
_UTF16_ZEROS = 0.7
_SCANNED_BLOCKS = 64  # for text that is not UTF-8: the first 256 MB
_STREAM_BUFFER = 2**16
# What word processors and web pages put in place of plain characters.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " ", "\u2212": "-", "\u2013": "-"}
    | {"\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\ufeff": "", "\u200b": ""}
)
_DECIMAL = re.compile(r"[-+]?(\d++\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SERIAL_NUMBER = re.compile(r"0\d+|\d{19,}", re.ASCII)
# With a point, as Fortran always writes one: `3d5` is an electron configuration.
_FORTRAN_DECIMAL = re.compile(r"([-+]?(?:\d+\.\d*|\.\d+))[dD]([-+]?\d+)", re.ASCII)


@dataclass(frozen=True, slots=True)
class VirtualFile:
    """A file that is not on disk: one in an archive, or the text in a table's cell."""

    name: str  # without its folders
    open: Callable[[], BinaryIO]  # its bytes from the start, in a stream that can seek

    @classmethod
    def of(cls, name: str, data: bytes) -> "VirtualFile":
        return cls(name, partial(io.BytesIO, data))


InputFile = Path | VirtualFile


def without_packing(name: str) -> str:
    """A file's name without `.gz` or the like."""
    return name.rpartition(".")[0] if name.lower().endswith(PACKED_SUFFIXES) else name


def suffix_of(file: InputFile) -> str:
    """In lower case and under any `.gz`, such as `.cif`."""
    return os.path.splitext(without_packing(file.name))[1].lower()  # noqa: PTH122 (pathlib is slow)


def is_packed(start: bytes) -> bool:
    """Whether a file that starts so is compressed."""
    return start.startswith(_PACKED_STARTS)


def open_unpacked(file: InputFile) -> BinaryIO:
    """The file's bytes, unpacked if its first ones say that it is packed."""
    with ExitStack() as stack:
        raw = file.open() if isinstance(file, VirtualFile) else io.BufferedReader(io.FileIO(file))
        stack.enter_context(raw)
        start = raw.read(_LONGEST_START)
        if is_packed(start):
            unpack = next(_UNPACKERS[magic] for magic in _UNPACKERS if start.startswith(magic))
            return cast(BinaryIO, unpack(file.open() if isinstance(file, VirtualFile) else file))
        raw.seek(0)
        stack.pop_all()
        return raw


def read_head(file: InputFile) -> bytes:
    """The first `HEAD` bytes after unpacking. Fewer are the whole file."""
    with open_unpacked(file) as stream:
        return stream.read(HEAD)


def check_size(file: InputFile) -> None:
    """Refuse a file that is too large to be read whole, without holding it."""
    with open_unpacked(file) as stream:
        size = 0
        while block := stream.read(BLOCK):
            size += len(block)
            if size > MAX_FILE_BYTES:
                raise too_large()


def read_bytes(file: InputFile) -> bytes:
    with open_unpacked(file) as stream:
        data = stream.read(BLOCK)
        if len(data) == BLOCK:
            check_size(file)
            data += stream.read()
    return data


def code_page_of(data: bytes) -> CodePage | None:
    """The guess behind `decode`, for text that is not Unicode."""
    return None if declared_encoding(data) else guess_code_page(data)


def find_code_page(file: InputFile) -> CodePage | None:
    """As `code_page_of`, for a table, which can be ASCII for thousands of rows."""
    if declared_encoding(read_head(file)):
        return None
    with open_unpacked(file) as stream:
        for _ in range(_SCANNED_BLOCKS):
            block = stream.read(BLOCK) + stream.readline(BLOCK)
            if not block.isascii():
                return guess_code_page(block)
    return None


def encoding_of(data: bytes) -> str:
    """The codec for a file that is, or starts with, these bytes."""
    return declared_encoding(data) or _codec(guess_code_page(data))


def _codec(page: CodePage | None) -> str:
    # Western bytes are left to the error handler, since files mix them with UTF-8.
    return "utf-8" if page is None or page is WESTERN else page.codec


def declared_encoding(data: bytes) -> str | None:
    """The form of Unicode that the first bytes show, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:_UTF16_SAMPLE:2]
    odd = data[1:_UTF16_SAMPLE:2]
    if odd and odd.count(0) > _UTF16_ZEROS * len(odd) and not even.count(0):
        return "utf-16-le"
    if odd and even.count(0) > _UTF16_ZEROS * len(even) and not odd.count(0):
        return "utf-16-be"
    return None


def _as_western(error: UnicodeError) -> tuple[str, int]:
    failed = cast(UnicodeDecodeError, error)
    return failed.object[failed.start : failed.end].decode(WESTERN.codec, "replace"), failed.end


_AS_WESTERN = "ase-cgcnn-western"
codecs.register_error(_AS_WESTERN, _as_western)


def decode(data: bytes) -> str:
    """Text with `\\n` line ends. Bytes that fit no guess are taken as Windows-1252."""
    text = data.decode(encoding_of(data), _AS_WESTERN)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\x00")


def plain(text: str) -> str:
    """With ASCII for typographic spaces, dashes and quotes."""
    return text if text.isascii() else text.translate(_PLAIN)


class _ShortLines(io.RawIOBase):
    """A stream that fails before a line can fill the memory."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._line_length = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._stream.read(len(buffer))
        if b"\n" in block or b"\r" in block:
            self._line_length = 0
        else:
            self._line_length += len(block)
        if self._line_length > MAX_LINE_BYTES:
            raise CGCNNError(
                f"has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                "Check that it is a structure file."
            )
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        self._stream.close()
        super().close()


def open_lines(file: InputFile, page: CodePage | None = None) -> io.TextIOWrapper:
    """The file as a stream of lines. Its head decides the encoding, unless `page` is given."""
    stream = io.BufferedReader(_ShortLines(open_unpacked(file)), _STREAM_BUFFER)
    encoding = _codec(page) if page else encoding_of(stream.peek(HEAD)[:HEAD])
    return io.TextIOWrapper(stream, encoding, _AS_WESTERN)


def open_text(file: InputFile, head: bytes) -> io.TextIOWrapper:
    """As `open_lines`, for a reader that takes a bounded piece at a time and not lines."""
    return io.TextIOWrapper(open_unpacked(file), encoding_of(head), _AS_WESTERN)


def as_number(text: str) -> float | None:
    """The finite value of a decimal number such as `-1.5e3` or `5.2D+00`, else None."""
    if _DECIMAL.fullmatch(text):
        value = float(text)
    elif fortran := _FORTRAN_DECIMAL.fullmatch(text):
        value = float(f"{fortran[1]}e{fortran[2]}")
    else:
        return None
    return value if math.isfinite(value) else None


def is_serial_number(text: str) -> bool:
    """Whether these digits name something, as `007` does, and would be spoilt as a number."""
    return bool(_SERIAL_NUMBER.fullmatch(text))


def too_large() -> CGCNNError:
    return CGCNNError(
        f"is larger than the limit of {MAX_FILE_BYTES >> 20} MB after unpacking. Split it, or "
        "keep many crystals as extxyz, JSON Lines or an ASE database, which have no such limit."
    )


def cut_short(missing: str) -> CGCNNError:
    return CGCNNError(f"is cut short or damaged: {missing}. Copy or write the file again.")
