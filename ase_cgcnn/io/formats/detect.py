"""Which format a file is in: by its content first, since names often mislead or say nothing."""

import re
from pathlib import Path

from ase_cgcnn.io.formats import poscar, through_ase
from ase_cgcnn.io.text import PACKED_SUFFIXES, decode, plain

SUFFIXES = {
    ".cif": "cif",
    ".mcif": "cif",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".vasp": "poscar",
    ".poscar": "poscar",
    ".contcar": "poscar",
    ".res": "shelx",
    ".ins": "shelx",
    ".pwi": "espresso",
    ".traj": "traj",
}
# Files with these names are structures only if their content shows it.
_COMMON = re.compile(
    r"\.(md|txt|rst|log|out|err|in|dat|data|csv|tsv|xlsx?|json|jsonl|ya?ml|toml|ini|cfg|py|sh|ipynb"
    r"|html?|pdf|png|jpe?g|svg|gif|zip|tar|h5|hdf5|safetensors|pth?|pkl|npy|npz|db|docx?|com|nc)"
)
_NUMBER = r"[-+]?[\d.][\d.eEdD+-]*"


def unpacked_name(path: Path) -> Path:
    return path.parent / path.stem if path.suffix.lower() in PACKED_SUFFIXES else path


def stem(path: Path) -> str:
    """The name without its format's suffix. `POSCAR.1` keeps its number."""
    name = unpacked_name(path)
    numbered = name.stem in ("POSCAR", "CONTCAR") and name.suffix.lower() not in SUFFIXES
    return name.name if numbered else name.stem


def detect(path: Path, start: bytes, named: bool = False) -> str | None:
    """Our name for the format, or ASE's. None for a file that is plainly not a structure.

    `start` is from `read_head`. A file that the user `named` gets the benefit of any doubt.
    """
    name = unpacked_name(path)
    suffix = name.suffix.lower()
    if start.startswith(b"SQLite format 3"):
        return "db" if b"CREATE TABLE systems" in start or suffix == ".db" else None
    if start.startswith(b"- of UlmASE-Trajectory"):
        return "traj"
    if suffix == ".cif" and b"_cell_length_a" in start:
        return "cif"
    if suffix in (".md", ".rst", ".py", ".sh", ".ipynb", ".html", ".h5", ".safetensors"):
        return None  # may quote a structure, but is none
    text = plain(decode(start))
    by_content = _by_content(text, suffix)
    if by_content or suffix in SUFFIXES:
        return by_content or SUFFIXES[suffix]
    if re.search("POSCAR|CONTCAR", name.name.upper()) and not _COMMON.fullmatch(suffix):
        return "poscar"
    by_ase = through_ase.format_of(path, suffix)
    if by_ase and not named and _COMMON.fullmatch(suffix):
        from ase.io.formats import ioformats

        known = ioformats[by_ase]
        by_name = any(name.match(pattern) for pattern in known.globs if pattern[:2] != "*.")
        return by_ase if by_name or known.match_magic(start) else None
    return None if by_ase in ("cif", "vasp") else by_ase


def _by_content(text: str, suffix: str) -> str | None:
    if re.match(r'\s*(\{\s*"|\[\s*\{)', text):
        if re.match(r'\s*\{\s*"\d+":\s*\{', text) and '"numbers"' in text and '"sites"' not in text:
            return "json"
        if '"sites"' not in text and '"lattice"' not in text:
            return None
        one_a_line = suffix == ".jsonl" or re.match(r'\s*\{.*\}[ \t]*\n\s*\{"', text)
        return "json-lines" if one_a_line else "pymatgen"
    if re.search(r"(?im)^[ \t]*_(cell[_.]length_a|atom_site[_.]fract_x)\b", text):
        return "cif"
    if re.match(rf"\s*\d+[ \t]*\n.*\n[ \t]*[A-Za-z]\w*([ \t]+{_NUMBER}){{3}}", text):
        return "extxyz"
    if re.match(r"\s*\d+[ \t]*\n.*(Lattice|Properties)=", text):
        return "extxyz"
    if re.search(r"(?im)^[ \t]*&system\b", text):
        return "espresso"
    if re.search(r"(?im)^CELL[ \t]+\d", text) and re.search(r"(?im)^SFAC[ \t]", text):
        return "shelx"
    if re.search(r"(?m)^[ \t]*lattice_vector[ \t]", text):
        return "aims"
    rows = poscar.significant_lines(text)[1][:9]
    if (
        len(rows) > 6
        and re.fullmatch(_NUMBER, rows[0][0])
        and all(len(row) == 3 and all(re.fullmatch(_NUMBER, w) for w in row) for row in rows[1:4])
        and any(re.match("(?i)dir|cart|sel|[dc]$", row[0]) for row in rows[5:])
    ):
        return "vasp-xdatcar" if re.search(r"(?i)direct configuration=", text) else "poscar"
    # A long header can push a CIF's cell out of sight.
    return "cif" if re.match(r"(?i)(\s*#.*\n)*+\s*data_\S*\s+(#|_|loop_)", text) else None
