"""CIF text to blocks and values, past the slips that real files have outside their structures."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import gemmi

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import real

Block = gemmi.cif.Block

_BLOCK_START = re.compile(r"^[ \t]*data_", re.IGNORECASE | re.MULTILINE)
_TEXT_FIELD = re.compile(r"^;.*?^;", re.MULTILINE | re.DOTALL)
_TRIPLE_QUOTED = re.compile(r"""(?<!\S)('''|\"\"\")(.*?)\1""", re.DOTALL)  # CIF 2
_DOT_IN_A_WORD = re.compile(r"\.[A-Za-z]")
_DOTTED_TAG = re.compile(r"(?m)^([ \t]*+(?:loop_[ \t]++)?_[\w-]++)\.")
_SITE_TAG = re.compile(r"(?i)_atom_site[_.](?:fract|cartn)_x")
# The rest of a loop's tags, and then nothing but question marks before the next item.
_NO_SITES = re.compile(r"(?i)(?:\s++_\S++)*+(?:(?:\s++\?)++\s*+(?:\Z|[#_]|loop_)|\s++loop_)")
_STRUCTURE_TAG = re.compile(
    r"(?i)_(cell_(length|angle|formula)|atom_sites_(cartn|fract)|atom_site_(?!aniso)|symmetry"
    r"|space_group|chemical_formula_sum)"
)
_FREE_TEXT_TAG = re.compile(r"(?i)h[-_]?m|hall|formula_sum|setting|axes")  # often left unquoted
_DECISIVE_TAG = re.compile(r"(?i)_cell_(length|angle)|_atom_sites?_|.*_xyz")
_NAMING_TAG = re.compile(r"(?i).*(h[-_]?m|hall|number)")
_QUOTES = "'\""
_MARKS = frozenset(_QUOTES + ";?.")  # a value with none of these stands for itself


def split(text: str) -> list[str]:
    """The text of each data block that has a structure, or else the whole."""
    if text.count("ata_") + text.count("ATA_") == 1:  # far quicker than the pattern
        return [text]
    blocks = list(_blocks(text))
    with_sites = [block for block in blocks if _has_sites(block)]
    if with_sites and blocks[-1] is not with_sites[-1] and _was_cut(blocks[-1]):
        with_sites.append(blocks[-1])  # so that it is reported
    return with_sites or [text]


def _blocks(text: str) -> Iterator[str]:
    fields = (field.span() for field in _TEXT_FIELD.finditer(text))
    field_start = field_end = 0
    block_start = None
    for header in _BLOCK_START.finditer(text):
        while field_end <= header.start():
            field_start, field_end = next(fields, (len(text), len(text)))
        if header.start() < field_start:  # not within quoted text
            if block_start is not None:
                yield text[block_start : header.start()]
            block_start = header.start()
    yield text[block_start:]


def _has_sites(block: str) -> bool:
    tag = _SITE_TAG.search(block)
    return tag is not None and not _NO_SITES.match(block, tag.end())


def _was_cut(block: str) -> bool:
    """A cell with no list of sites, not even an empty one, and no measurements instead."""
    return "_cell_length_a" in block and not re.search("_atom_site_|_pd_|_refln", block)


def read_block(text: str) -> Block:
    """The first block, with the dotted tags of CIF 2 and mmCIF spelled as in CIF 1."""
    if _DOT_IN_A_WORD.search(text):
        text = _DOTTED_TAG.sub(r"\1_", text)
    if text.startswith("#\\#CIF_2"):
        text = _TRIPLE_QUOTED.sub(lambda value: _one_line(value[2]), text)
    try:
        return gemmi.cif.read_string(text)[0]
    except (ValueError, RuntimeError, IndexError, TypeError):
        pass
    structure = _only_structure(text)
    try:
        return gemmi.cif.read_string(structure)[0]
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:[\d:()]+( in data_\w+)?:? ?", "", str(error))
        raise CGCNNError(
            f"is cut short or not valid CIF ({cause[:120]}). Copy or export the file again."
        ) from error


def _only_structure(text: str) -> str:
    """The items and loops that describe the structure, once each, in a block of their own."""
    has_operators = "_xyz" in text.lower()
    kept: dict[str, str] = {}
    for entry in _entries(text):
        match = re.match(r"(?i:loop_\s+)?(_\S+)\s*", entry)
        if not match or not _STRUCTURE_TAG.match(match[1]):
            continue
        tag = match[1]
        if entry.startswith("_"):
            value = " ".join(re.sub(r"(^|\s)#.*", " ", entry[match.end() :]).split())
            if value.strip(_QUOTES + " ") in ("", "?", "."):
                continue
            if _FREE_TEXT_TAG.search(tag):
                value = _one_line(value[1:-1] if value[0] == value[-1] == '"' else value)
            entry = f"{tag} {value}"
        elif all(word.startswith("_") for word in entry.split()[1:]):
            continue  # a loop with no values
        earlier = kept.setdefault(tag.lower(), entry)
        decides = _DECISIVE_TAG.match(tag) or (_NAMING_TAG.match(tag) and not has_operators)
        if decides and "".join(earlier.lower().split()) != "".join(entry.lower().split()):
            raise CGCNNError(f"gives {tag} twice, with different values. Keep one.")
    return "\n".join(["data_crystal", *kept.values(), ""])


def _entries(text: str) -> list[str]:
    """The lines of each item or loop, in ASCII and without comment lines."""
    entries: list[list[str]] = [[]]
    in_loop_header = False
    for raw in _TEXT_FIELD.sub(lambda field: _one_line(field[0][1:-1]), text).split("\n"):
        line = raw.strip().encode("ascii", "replace").decode()
        if not line or line.startswith("#"):
            continue
        is_tag = line.startswith("_")
        starts_loop = line.lower().startswith("loop_")
        if starts_loop or line.lower().startswith("data_") or (is_tag and not in_loop_header):
            entries.append([])
        in_loop_header = starts_loop or (in_loop_header and is_tag)
        entries[-1].append(line)
    return ["\n".join(lines) for lines in entries]


def _one_line(text: str) -> str:
    return "'" + " ".join(text.replace("'", " ").split()) + "'"


def tags_of(block: Block) -> list[str]:
    tags = []
    for entry in block:
        pair: Any = entry.pair
        if pair is not None:
            tags.append(pair[0])
        elif entry.loop is not None:
            tags += entry.loop.tags
    return tags


def item(block: Block, *tags: str) -> str:
    """The first of these that has a value, unquoted. Empty if none has."""
    for tag in tags:
        value = block.find_value(tag)
        if value is None:
            continue
        text = gemmi.cif.as_string(value).strip()
        if text.startswith(("''", '""')):  # CIF 2's triple quotes
            text = text.strip(_QUOTES)
        if text not in ("", "?", "."):
            return text
    return ""


def column(block: Block, tag: str) -> list[str]:
    """A tag's values, still quoted."""
    values = block.find_values(tag)
    # By index, since ending an iteration costs a C++ exception, which is slower than all the rest.
    return [values[row] for row in range(len(values))]


def columns(block: Block, tags: Sequence[str]) -> list[list[str]]:
    """`column` of each lower-case tag, but quicker for those in the same loop as the first."""
    loop = block.find_loop(tags[0]).get_loop()
    if loop is None:
        return [column(block, tag) for tag in tags]
    values = loop.values
    places = {tag.lower(): place for place, tag in enumerate(loop.tags)}
    return [
        values[places[tag] :: len(places)] if tag in places else column(block, tag) for tag in tags
    ]


def unquoted(words: list[str]) -> list[str]:
    """With `?` and `.` as empty text."""
    if _MARKS.isdisjoint("".join(words)):
        return words
    return list(map(gemmi.cif.as_string, words))


def numbers_in(words: list[str]) -> list[float]:
    """NaN where a word is no number. Uncertainties such as `(3)` are dropped."""
    values = list(map(gemmi.cif.as_number, words))
    if math.isnan(sum(values)):
        values = [
            _unusual_number(word) if math.isnan(value) else value
            for word, value in zip(words, values, strict=True)
        ]
    return values


def _unusual_number(word: str) -> float:
    """One that is quoted, is a fraction, or has a Fortran exponent or an odd uncertainty."""
    text = re.sub(r"\([\d.]*\)?$", "", word.strip(_QUOTES))
    top, _, bottom = text.partition("/")
    numerator = real(top)
    denominator = real(bottom or "1")
    return numerator / denominator if numerator is not None and denominator else math.nan
