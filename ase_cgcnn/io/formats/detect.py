"""Which format a file is in: by its content first, since names often mislead or say nothing."""

import re
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import Any

from ase_cgcnn.io.formats import unread
from ase_cgcnn.io.text import InputFile, decode, plain, without_packing

SUFFIXES = {
    ".cif": "cif",
    ".mcif": "cif",
    ".mmcif": "cif",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".vasp": "poscar",
    ".poscar": "poscar",
    ".contcar": "poscar",
    ".res": "shelx",
    ".ins": "shelx",
    ".shelx": "shelx",
    ".pwi": "espresso",
    ".pwo": "espresso-out",
    ".cell": "castep-cell",
    ".castep": "castep-castep",
    ".abi": "abinit-in",
    ".pdb": "pdb",
    ".axsf": "xsf",
    ".traj": "traj",
    ".aselmdb": "aselmdb",
}
# These may quote a structure, but are none.
_DOCUMENTS = (".md", ".rst", ".py", ".sh", ".ipynb", ".html", ".h5", ".safetensors")
# Unless one of our own signatures matches, these are no structures.
_NOT_FOR_ASE = re.compile(r"\.(csv|tsv|xlsx?|png|jpe?g|svg|gif|pdf|ya?ml|toml|np[yz]|docx?|html?)")
# Files with these suffixes are structures only if their content or their whole name shows it.
_COMMON = re.compile(
    r"\.(txt|log|out|err|in|dat|data|json|jsonl|ini|cfg|xsd|restart|xml|zip|tar|hdf5|pth?|pkl|db"
    r"|com|nc|arc|car)"
)
_NUMBER = r"[-+]?[\d.][\d.eEdD+-]*+"
_POSITION = rf"(?:[ \t]+{_NUMBER}){{3}}"
_LINE_END = r"[ \t]*+(?:[^\s\d.+-].*+)?\n\s*+"  # with any remark
_VECTOR = rf"{_NUMBER}(?:[ \t]*+{_NUMBER}){{2}}{_LINE_END}"
_VASP_HEADER = (
    rf"\A(?:[ \t]*+\n){{0,9}}?.*+\n\s*+{_NUMBER}.*+\n\s*+(?:{_VECTOR}){{3}}"
    r"(?:.*+\n){1,5}?[ \t]*+(?i:dir|cart|sel|[dc]$)"
)

# The first that matches decides. Outputs come first, since many echo their input.
_SIGNATURES = {
    "cif": r"(?im)^[ \t]*_(cell[_.]length_a|atom_site[_.]fract_x)\b",
    "extxyz": rf"\A\s*+\d+[ \t]*\n(.*(Lattice|Properties)=|.*\n[ \t]*[A-Za-z]\w*{_POSITION})",
    "espresso-out": r"(?m)^[ \t]*Program PWSCF",
    "vasp-out": r"(?m)^[ \t]POTCAR:[ \t]",
    "vasp-xml": r"\A\s*+(<\?xml.*?\?>\s*+)?<modeling>",
    "abinit-out": r"(?m)^\.Version \S+ of ABINIT",
    "castep-castep": r"(?m)^[ \t]*\|.*CASTEP version",
    "aims-output": r"Invoking FHI-aims \.\.\.",
    "onetep-out": r"Linear-Scaling Ab Initio Total Energy Program",
    "lammps-dump-text": r"(?m)^ITEM: TIMESTEP",
    "espresso": r"(?ims)\A(?=.*^[ \t]*[&$]system\b).*\b(nat|ibrav)\s*=",
    "shelx": r"(?ims)\A(?=.*^[ \t]*CELL[ \t]+[\d.]).*^[ \t]*SFAC[ \t]",
    "aims": r"(?m)^[ \t]*lattice_vector[ \t]",
    # ONETEP's blocks look like CASTEP's, but its lengths are in bohr.
    "onetep-in": r"(?im)^[ \t]*%[ \t]*block[ \t]+species[ \t]*$",
    "castep-cell": r"(?im)^[ \t]*%[ \t]*block[ \t]+positions_(frac|abs)",
    "cp2k": r"(?im)^[ \t]*&SUBSYS\b",
    "abinit-in": r"(?im)^[^#!\n]*?\bznucl\d*[\s=]+\d",
    "pdb": r"(?m)^CRYST1 +\d",
    "xsd": r"<XSD\b",
    "car": r"\A\s*+!BIOSYM archive",
    "xsf": r"(?m)^[ \t]*PRIM(VEC|COORD)\b",
    "lammps-data": r"(?ms)\A(?=.*^[ \t]*\d+[ \t]+atoms\b).*[\d.][ \t]++(xlo[ \t]+xhi|avec)\b",
    "gaussian-in": rf"(?im)^[ \t]*TV{_POSITION}",
    "cfg": r"(?m)^Number of particles *=",
    "struct": r"LATTICE,NONEQUIV\. ?ATOMS",
    "vasp-xdatcar": rf"(?m){_VASP_HEADER}.*configuration",
    "poscar": rf"(?m){_VASP_HEADER}",
}
_LONG_CIF_HEADER = re.compile(r"(?i)(\s*+#.*\n)*+\s*+data_\S*\s+(#|_|loop_)")
# ASE's names for formats that are read here.
_OWN_READERS = {
    "vasp": "poscar",
    "res": "shelx",
    "xyz": "extxyz",
    "espresso-in": "espresso",
    "proteindatabank": "pdb",
    "cp2k-restart": "cp2k",
    "dmol-car": "car",
    "dmol-arc": "car",
}
# The first two unpickle, and the others would connect to a server.
_NEVER = ("trj", "bundletrajectory", "mysql", "postgresql")
# ASE's signatures for these also match files that hold no structure.
_LOOSE_SIGNATURES = ("espresso-in", "abinit-in", "xsf")


def stem(file: InputFile) -> str:
    """The name without its format's suffix. `POSCAR.1` keeps its number."""
    name = PurePath(without_packing(file.name))
    numbered = name.stem in ("POSCAR", "CONTCAR") and name.suffix.lower() not in SUFFIXES
    return name.name if numbered else name.stem


def detect(file: InputFile, head: bytes, named: bool = False) -> str | None:
    """Our name for the format, or ASE's. None for a file that is plainly not a structure.

    Args:
        file: Only its name is used.
        head: Its first bytes, from `read_head`.
        named: Whether the user gave it by name. Only then is a format that we know and do not
            read returned, so that it can be refused with the way out.
    """
    name = without_packing(file.name)
    suffix = name[name.rfind(".") :].lower() if "." in name else ""  # pathlib is slow
    if suffix == ".cif" and b"_cell_length_a" in head:
        return "cif"
    if head.startswith(b"SQLite format 3"):
        return "db" if b"CREATE TABLE systems" in head or suffix == ".db" else None
    if head.startswith(b"- of UlmASE-Trajectory"):
        return "traj"
    if suffix in _DOCUMENTS:
        return None
    text = plain(decode(head))
    if re.match(r'\s*+(\{\s*"|\[\s*\{)', text) and suffix not in (".cjson", ".nomad-json"):
        is_ase_database = re.match(r'\s*\{\s*"\d+":\s*\{', text) and '"numbers"' in text
        return "json" if is_ase_database else None  # other JSON is read as a table
    if kind := _by_content(text):
        return "vasp-xdatcar" if kind == "poscar" and "XDATCAR" in name else kind
    if kind := unread.recognise(text, suffix):
        return kind if named else None
    if suffix in SUFFIXES:
        return SUFFIXES[suffix]
    if _NOT_FOR_ASE.fullmatch(suffix) or name.upper().startswith(("README", "LICENSE")):
        return None  # without the half second that importing ASE's readers takes
    if name == "geometry.in":
        return "aims"
    if re.search("POSCAR|CONTCAR", name.upper()) and not _COMMON.fullmatch(suffix):
        return "poscar"
    kind = _by_ase(name, suffix, head)
    return _OWN_READERS.get(kind, kind) if kind else None


def _by_content(text: str) -> str | None:
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text):
            return kind
    return "cif" if _LONG_CIF_HEADER.match(text) else None  # it can push the cell out of sight


def _by_ase(name: str, suffix: str, head: bytes) -> str | None:
    """By the names, signatures and suffixes that ASE knows, in that order."""
    from ase.io.formats import ioformats

    is_common = _COMMON.fullmatch(suffix) is not None

    def has_name(known: Any) -> bool:
        # A plot or a log is often named after the file that it came from.
        globs = [glob for glob in known.globs if not is_common or not glob.endswith("*")]
        return any(fnmatchcase(name, glob) for glob in globs)

    def has_signature(known: Any) -> bool:
        return known.name not in _LOOSE_SIGNATURES and known.match_magic(head)

    def has_suffix(known: Any) -> bool:
        return not is_common and suffix[1:] in (known.name, *known.extensions)

    for matches in (has_name, has_signature, has_suffix):
        for known in ioformats.values():
            if known.name not in _NEVER and matches(known) and known.can_read:
                return known.name
    return None
