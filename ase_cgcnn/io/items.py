"""What reading yields beside crystals."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Skipped:
    """A file in a folder or an archive that is plainly not a structure."""

    source: str


@dataclass(frozen=True, slots=True)
class Note:
    """Something that the user should know about a whole file."""

    text: str
