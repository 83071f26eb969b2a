"""The files in a zip or tar archive, as streams. Nothing is unpacked to disk."""

import bz2
import copy
import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Self, cast

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import CodePage, guess_code_page
from ase_cgcnn.io.text import (
    BLOCK,
    InputFile,
    VirtualFile,
    cut_short,
    is_packed,
    open_unpacked,
    read_bytes,
    read_head,
)
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LINE_BYTES

# Whatever is inside an archive may unpack to this many times its size, and always to this much.
# Folders of CIFs reach about 40.
_MOST_PACKING = 200
_ALWAYS_ALLOWED = 2 * MAX_FILE_BYTES
_MEMBER_COST = 1024  # bytes counted for each file, so that there cannot be billions of empty ones
_IN_MEMORY = 2**22  # bytes: a larger file is streamed from the archive
_DEEPEST = 3  # archives within each other

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
UNREAD_PACKINGS = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"(\xb5/\xfd": "Zstandard"}

_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_ZIPPED_DOCUMENTS = (
    *(".xlsx", ".xlsm", ".docx", ".pptx", ".ods", ".odt", ".odp", ".numbers", ".epub"),
    *(".pt", ".pth", ".ckpt", ".model", ".keras", ".npz", ".whl", ".jar", ".egg"),
)
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED = 0x1  # among a zip member's flags
_UTF8_NAME = 0x800
# Bytes asked for at a time. zipfile unpacks all that it reads of LZMA, which can be 7,000 times as
# much, and our stream of bzip2 cannot seek.
_READ_STEPS = {zipfile.ZIP_LZMA: 4096, zipfile.ZIP_BZIP2: BLOCK}
_TAR_MARK = slice(257, 262)
_MOST_CURSORS = 4
_ENDLESS = 2**62

# How zipfile, tarfile and the unpackers meet bytes that make no sense.
DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error),
    *(EOFError, OSError, ValueError, OverflowError, IndexError, RecursionError),
    NotImplementedError,
)


class UnpackLimit:
    """How much may still be unpacked from one archive or Parquet file, and all inside it."""

    def __init__(self, archive_size: int) -> None:
        self._allowed = max(_ALWAYS_ALLOWED, _MOST_PACKING * archive_size)
        self._spent = 0
        self.depth = 0

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > self._allowed:
            raise CGCNNError(
                f"unpacks to more than its limit of {self._allowed >> 20:,} MB, over "
                f"{_MOST_PACKING} times its size. If you trust it, unpack it to a folder or a CSV."
            )


@dataclass(frozen=True)
class ArchivedFile:
    """One file of an archive, not yet read."""

    name: str  # its path within the archive, with no `..` and no leading slash
    size: int
    reader: "_Cursors | None"  # None for a link or a device
    start: int = 0  # of its bytes in `reader`


def is_archive(name: str, head: bytes) -> bool:
    if head.startswith(_ZIP_STARTS):
        return not name.lower().endswith(_ZIPPED_DOCUMENTS)
    return head[_TAR_MARK] == b"ustar" and b"\0" in head[: _TAR_MARK.start]


class Archive:
    """An open zip or tar. Go through `names` once, and then through `entries`."""

    def __init__(self, file: InputFile, head: bytes, limit: UnpackLimit) -> None:
        if limit.depth >= _DEEPEST:
            raise CGCNNError(
                f"is an archive within {_DEEPEST} others, which is the limit. Unpack those first."
            )
        self._file = file
        self._limit = limit
        self._bytes = _Cursors(partial(open_unpacked, file))
        self._is_zip = head.startswith(_ZIP_STARTS)
        self._zip: zipfile.ZipFile | None = None
        self.code_page: CodePage | None = None  # of a zip's names, if it had to be guessed

    def __enter__(self) -> Self:
        self._limit.depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._limit.depth -= 1
        self._bytes.close()

    def names(self) -> Iterator[str]:
        """Of every file. A bomb or a wrong checksum is refused here, before anything is read."""
        # What a cut tar still holds is sound; `entries` gives it, and then the error.
        with suppress(_CutTar):
            for entry in self._listed(check_end=True):
                self._limit.spend(entry.size + _MEMBER_COST)
                yield entry.name

    def entries(self) -> Iterator[ArchivedFile]:
        return self._listed(check_end=False)

    def member(self, entry: ArchivedFile) -> tuple[VirtualFile, int]:
        """The entry's file, and its size once unpacked."""
        reader = cast(_Cursors, entry.reader)
        name = entry.name.rpartition("/")[2]
        if entry.size < _IN_MEMORY:
            member = VirtualFile.of(name, reader.read(entry.start, entry.size, exactly=True))
        else:
            member = VirtualFile(name, partial(_buffered, reader, entry.start, entry.size))
        with member.open() as stream:
            if not is_packed(stream.read(tarfile.BLOCKSIZE)):
                return member, entry.size
        return member, self._unpacked_size(member)

    def _unpacked_size(self, file: InputFile) -> int:
        size = 0
        with open_unpacked(file) as stream:
            while block := stream.read(BLOCK):
                size += len(block)
                self._limit.spend(len(block))
        return size

    def _listed(self, check_end: bool) -> Iterator[ArchivedFile]:
        with _damage_reported():
            yield from self._zip_entries() if self._is_zip else self._tar_entries(check_end)

    def _zip_entries(self) -> Iterator[ArchivedFile]:
        if self._zip is None:
            self._zip = zipfile.ZipFile(self._zip_stream())
        infos = self._zip.infolist()
        unmarked = [info for info in infos if not _has_unicode_name(info)]
        self.code_page = guess_code_page(b"\n".join(map(_name_bytes, unmarked)))
        for info in infos:
            if info.flag_bits & _ENCRYPTED:
                raise CGCNNError("is protected by a password. Unpack it, and give the folder.")
            if info.compress_type not in _ZIP_METHODS:
                raise CGCNNError(
                    "is packed by a method that is not read, such as Deflate64. "
                    "Unpack it, and give the folder."
                )
            name = info.filename
            if not _has_unicode_name(info):
                codec = self.code_page.codec if self.code_page else "utf-8"
                name = _name_bytes(info).decode(codec, "replace")
            if not name.endswith(("/", "\\")):
                step = _READ_STEPS.get(info.compress_type)
                reader = _Cursors(partial(_open_zipped, self._zip, info), step)
                yield ArchivedFile(_harmless(name), info.file_size, reader)

    def _zip_stream(self) -> Any:
        """A zip on disk is as large as it looks. Any other has the size of its index bounded."""
        if not isinstance(self._file, VirtualFile):
            with self._file.open("rb") as raw:
                if not is_packed(raw.read(tarfile.BLOCKSIZE)):
                    size = raw.seek(0, io.SEEK_END)
                    return _Window(self._bytes, 0, size, longest_read=_ENDLESS)
        return _Window(self._bytes, 0, self._unpacked_size(self._file))

    def _tar_entries(self, check_end: bool) -> Iterator[ArchivedFile]:
        window = _Window(self._bytes, 0, _ENDLESS)
        try:
            archive = tarfile.TarFile(fileobj=cast(Any, window))
            while info := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                if info.size < 0:
                    raise tarfile.ReadError("negative size")
                if not info.isdir():
                    reader = self._bytes if info.isreg() and not info.issparse() else None
                    yield ArchivedFile(_harmless(info.name), info.size, reader, info.offset_data)
                elif check_end:
                    self._limit.spend(_MEMBER_COST)
        except (EOFError, tarfile.ReadError) as error:
            if isinstance(error, EOFError) or "end of data" in str(error):
                raise _CutTar from error
            raise
        # tarfile takes a cut or garbled header for the end.
        if window.last_read != bytes(tarfile.BLOCKSIZE):
            raise _CutTar
        while check_end and (rest := window.read(BLOCK)):  # the packing's checksum comes last
            self._limit.spend(len(rest))


class _CutTar(CGCNNError):
    def __init__(self) -> None:
        super().__init__(str(cut_short("the archive breaks off, and later files are lost")))


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except CGCNNError:
        raise
    except DAMAGE as error:
        raise cut_short(f"it cannot be unpacked ({str(error)[:60]})") from error


def _harmless(name: str) -> str:
    parts = name.replace("\\", "/").split("/")
    return "/".join(part for part in parts if part not in ("", ".", "..")) or "unnamed"


def _has_unicode_name(info: zipfile.ZipInfo) -> bool:
    """Since Python 3.12, zipfile takes the name from Info-ZIP's Unicode field if there is one."""
    is_replaced = info.filename != zipfile.ZipInfo(info.orig_filename).filename
    return is_replaced or bool(info.flag_bits & _UTF8_NAME)


def _name_bytes(info: zipfile.ZipInfo) -> bytes:
    return info.orig_filename.encode("cp437")  # as zipfile decoded it


def _open_zipped(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> BinaryIO:
    if info.compress_type != zipfile.ZIP_BZIP2:
        return cast(BinaryIO, archive.open(info))
    # zipfile would unpack gigabytes in one step, so `bz2` is given the bytes as they are stored.
    stored = copy.copy(info)
    stored.compress_type = zipfile.ZIP_STORED
    stored.file_size = info.compress_size
    del stored.CRC  # of the unpacked bytes; bzip2 has its own
    return cast(BinaryIO, bz2.open(archive.open(stored)))


class _Cursors:
    """Bytes at any offset of a stream that is slow to go back in.

    Readers look at a file's head before they read it. With a few streams that each only go
    forward, a packed tar is unpacked a few times in all, and not once for each of its files.
    """

    def __init__(self, open: Callable[[], BinaryIO], step: int | None = None) -> None:
        self._open = open
        self._step = step  # bytes to ask for at a time, where that must be bounded
        self._streams: list[BinaryIO] = []

    def read(self, offset: int, size: int, exactly: bool = False) -> bytes:
        """Fewer than `size` bytes mean the end, or are an error if `exactly`."""
        if not exactly:
            return self._read(offset, size)
        with _damage_reported():
            data = self._read(offset, size)
            if len(data) < size:
                raise EOFError("it ends early")
        return data

    def close(self) -> None:
        while self._streams:
            self._streams.pop().close()

    def _read(self, offset: int, size: int) -> bytes:
        stream = self._nearest_before(offset)
        if self._step is None:
            stream.seek(offset)
            return stream.read(size)
        while stream.tell() < offset and stream.read(min(offset - stream.tell(), self._step)):
            pass
        steps = range(0, size, self._step)
        return b"".join(stream.read(min(self._step, size - done)) for done in steps)

    def _nearest_before(self, offset: int) -> BinaryIO:
        behind = [stream for stream in self._streams if stream.tell() <= offset]
        if behind:
            return max(behind, key=lambda stream: stream.tell())
        if len(self._streams) >= _MOST_CURSORS:
            self._streams.pop(0).close()
        self._streams.append(self._open())
        return self._streams[-1]


class _Window(io.RawIOBase):
    """A stretch of those bytes, as a file of its own."""

    def __init__(
        self,
        cursors: _Cursors,
        start: int,
        size: int,
        longest_read: int = MAX_LINE_BYTES,  # zipfile and tarfile take an index in one read
    ) -> None:
        self._cursors = cursors
        self._start = start
        self._size = size
        self._longest_read = longest_read
        self._position = 0
        self.last_read = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if origin + offset < 0:
            raise OSError("it points before its start")
        self._position = origin + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._size - self._position, 0)
        size = left if size is None or size < 0 else min(size, left)
        if size > self._longest_read:
            raise CGCNNError(
                f"has an index beyond the limit of {MAX_LINE_BYTES >> 20} MB. "
                "Unpack it, and give the folder."
            )
        is_sized = self._size != _ENDLESS
        self.last_read = self._cursors.read(self._start + self._position, size, exactly=is_sized)
        self._position += len(self.last_read)
        return self.last_read

    def readall(self) -> bytes:
        return b"".join(iter(partial(self.read, BLOCK), b""))

    def readinto(self, buffer: Any) -> int:
        data = self.read(min(len(buffer), BLOCK))
        buffer[: len(data)] = data
        return len(data)


def _buffered(cursors: _Cursors, start: int, size: int) -> BinaryIO:
    return io.BufferedReader(_Window(cursors, start, size), 2**16)


def find_members(path: Path, name: str) -> dict[str, VirtualFile]:
    """The files of this name in the archive at `path`, by their path in it. None in other files."""
    if not path.name.lower().endswith(ARCHIVE_SUFFIXES):
        return {}
    members = {}
    with (
        suppress(*DAMAGE),  # reading its crystals reports that
        Archive(path, read_head(path), UnpackLimit(path.stat().st_size)) as archive,
    ):
        wanted = {inner for inner in archive.names() if inner.rpartition("/")[2] == name}
        for entry in archive.entries() if wanted else ():
            if entry.name in wanted and entry.reader:
                member, _ = archive.member(entry)
                members[entry.name] = VirtualFile.of(name, read_bytes(member))
    return members
