"""How the files and folders written for DFT are named, and how they lead back to their rows."""

import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.checks import checked
from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.errors import CGCNNError

# In each job's folder. VASP's restarts replace the POSCAR, and the folder may be renamed.
CANDIDATE_FILE = "candidate.cgcnn"

_LONGEST_NAME = 64
_SAFE_NAME = re.compile(r"\w([\w.@+-]*[\w@+-])?", re.ASCII)
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def file_names(id: str) -> list[str]:
    """The names that any file system and shell will take for this id, the better one first.

    The last ends in a checksum of the id, so it also differs from that of an id in another case.
    """
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", id).strip("_-")[:_LONGEST_NAME] or "crystal"
    marked = f"{readable}-{zlib.crc32(id.encode(errors='backslashreplace')):08x}"
    is_safe = _SAFE_NAME.fullmatch(id) and not _WINDOWS_DEVICE.fullmatch(id)
    return [id, marked] if is_safe and len(id) <= _LONGEST_NAME else [marked]


def candidate_text(row: Mapping[str, Any], crystal: Crystal) -> str:
    """The contents of `CANDIDATE_FILE`: a listed row, and its ordered structure."""
    structure = [crystal.cell.tolist(), crystal.positions.tolist(), crystal.numbers.tolist()]
    return json.dumps({"row": row, "candidate": structure}) + "\n"


def read_candidate(folder: Path) -> Crystal | None:
    """The crystal that a job was written for, with its id and its row's values as labels.

    None if the folder is not one of ours.
    """
    path = folder / CANDIDATE_FILE
    if not path.is_file():
        return None
    try:
        record = json.loads(path.read_bytes())
        crystal = checked(*record["candidate"])
        row = dict(record["row"])
        crystal.id = str(row.pop("id"))
    except (ValueError, KeyError, TypeError) as error:
        raise CGCNNError(
            f"{path}: is damaged. Delete it, and the run is matched by its own structure."
        ) from error
    crystal.source = str(path)
    crystal.labels = {name: value for name, value in row.items() if isinstance(value, Label)}
    return crystal
