"""CIF text to blocks and values, past the slips that real files have outside their structures."""

import math
import re

import gemmi

from ase_cgcnn.errors import CGCNNError

_NEEDED = re.compile(
    r"_(cell[_.](length|angle|formula)|atom_sites?[_.](?!aniso)|symmetry|space_group"
    r"|chemical_formula[_.]sum|atom_type[_.]symbol)",
    re.IGNORECASE,
)
_BLOCK_START = re.compile(r"^[ \t]*data_", re.IGNORECASE | re.MULTILINE)
_TEXT_FIELD = re.compile(r"^;.*?^;", re.MULTILINE | re.DOTALL)


def split(text: str) -> list[str]:
    """The text of each data block that has a structure, or else the whole."""
    starts = (
        [found.start() for found in _BLOCK_START.finditer(text)] if text.count("ata_") != 1 else []
    )
    if len(starts) < 2:
        return [text]
    quoted = [field.span() for field in _TEXT_FIELD.finditer(text)]
    blocks, begun, field = [], starts[0], 0
    for start in starts[1:]:
        while field < len(quoted) and quoted[field][1] <= start:
            field += 1
        if field == len(quoted) or start < quoted[field][0]:
            blocks.append(text[begun:start])
            begun = start
    blocks.append(text[begun:])
    with_sites = [b for b in blocks if re.search(r"(?i)_atom_site[_.](fract|cartn)_x", b)]
    # A last block with a cell and no sites was cut short, and must be reported.
    if with_sites and blocks[-1] is not with_sites[-1] and "_cell_length_a" in blocks[-1]:
        with_sites.append(blocks[-1])
    return with_sites or [text]


def read_block(text: str) -> gemmi.cif.Block:
    if "_cell.length_a" in text:  # the dotted names of CIF 2 and mmCIF
        text = re.sub(r"(?m)^(\s*_\w+)\.", r"\1_", text)
    try:
        return gemmi.cif.read_string(text)[0]
    except (ValueError, RuntimeError, IndexError):
        pass
    try:
        return gemmi.cif.read_string(_only_structure(text))[0]
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:[\d:()]+( in data_\w+)?:? ?", "", str(error))
        raise CGCNNError(
            f"is cut short or not valid CIF ({cause[:120]}). Copy or export the file again."
        ) from error


def _only_structure(text: str) -> str:
    """The items and loops that describe the structure, in a block of their own."""
    entries: list[list[str]] = [[]]
    in_header = False
    for raw in _TEXT_FIELD.sub(_as_one_line, text).split("\n"):
        line = raw.strip().encode("ascii", "replace").decode()
        if not line or line.startswith("#"):
            continue
        starts_loop = line.lower().startswith("loop_")
        if starts_loop or line.lower().startswith("data_") or (line[0] == "_" and not in_header):
            entries.append([])
        in_header = starts_loop or (in_header and line[0] == "_")
        entries[-1].append(line)

    kept: dict[str, str] = {}
    for lines in entries:
        entry = "\n".join(lines)
        tag = re.match(r"(?i:loop_\s+)?(_\S+)\s*", entry)
        if not tag or not _NEEDED.match(tag[1]):
            continue
        value = entry[tag.end() :]
        if entry[0] == "_" and re.search("(?i)h-m|hall|formula_sum|setting", tag[1]):
            entry = f'{tag[1]} "{" ".join(value.split()).strip(chr(34) + chr(39)) or "?"}"'
        if kept.setdefault(tag[1].lower(), entry).split() != entry.split():
            raise CGCNNError(f"gives {tag[1]} twice, with different values. Keep one.")
    return "\n".join(["data_crystal", *kept.values(), ""])


def _as_one_line(field: re.Match[str]) -> str:
    return "'" + " ".join(field.group()[1:-1].replace("'", " ").split()) + "'"


def item(block: gemmi.cif.Block, *tags: str) -> str:
    """The first of these that has a value, unquoted."""
    for tag in tags:
        value = block.find_value(tag)
        if value is not None and not gemmi.cif.is_null(value):
            return gemmi.cif.as_string(value).strip()
    return ""


def column(block: gemmi.cif.Block, tag: str) -> list[str]:
    """A tag's values, still quoted."""
    found = block.find_values(tag)
    # By index, since ending an iteration costs a C++ exception, which is slower than all the rest.
    return [found[row] for row in range(len(found))]


def columns(block: gemmi.cif.Block, tags: list[str]) -> list[list[str]]:
    """`column` of each tag, but quicker for those in the same loop as the first."""
    loop = block.find_loop(tags[0]).get_loop()
    values, places = (loop.values, {t: at for at, t in enumerate(loop.tags)}) if loop else ([], {})
    return [values[places[t] :: len(places)] if t in places else column(block, t) for t in tags]


def numbers_in(words: list[str]) -> list[float]:
    """NaN where a word is no number. Uncertainties such as `(3)` are dropped."""
    values = list(map(gemmi.cif.as_number, words))
    if math.isnan(sum(values)):
        values = [
            _unusual_number(w) if math.isnan(v) else v for w, v in zip(words, values, strict=True)
        ]
    return values


def _unusual_number(word: str) -> float:
    text = re.sub(r"\([\d.]*\)$", "", word.strip("'\"")).lower().replace("d", "e")
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        return math.nan
