"""A guess at the code page of text that is not Unicode.

General detectors need paragraphs, and a table of labels may have two such words. So each page is
scored here by how unlikely its reading is, from the number of characters in everyday use.
"""

import codecs
import math
import re
from contextlib import suppress
from dataclasses import dataclass

_WORD = re.compile(rb"[\x40-\x7e]{0,20}[\x80-\xff][\x40-\xff]{0,200}")
_WORDS_SCORED = 100
_RARE = math.log(2_000_000)  # the cost of a character that is seldom written
_ASCII = math.log(26)
_LATIN_ACCENTED = math.log(60)
_CYRILLIC_SMALL = math.log(33)
_KANA = math.log(170)
_ODD_NEIGHBOUR = 4.0  # added for two accents in a row, or for Cyrillic beside a Latin letter


@dataclass(frozen=True)
class CodePage:
    """An encoding of text from before Unicode."""

    codec: str
    title: str
    rarity: float  # the cost of choosing it at all, which decides where there is little text
    # For a double-byte page: the national standard lists its common characters first, as these.
    common: range = range(0)
    common_count: int = 0


WESTERN = CodePage("cp1252", "Western (Windows-1252)", 0)
_PAGES = (
    WESTERN,
    CodePage("cp1251", "Cyrillic (Windows-1251)", 2),
    CodePage("koi8_r", "Cyrillic (KOI8-R)", 6),
    CodePage("cp866", "Cyrillic (DOS 866)", 6),
    CodePage("gb18030", "Chinese (GBK)", 1, range(0xB0A1, 0xD7FA), 3755),
    CodePage("cp950", "Chinese (Big5)", 2, range(0xA440, 0xC67F), 5401),
    CodePage("cp932", "Japanese (Shift JIS)", 2, range(0x889F, 0x9873), 2965),
    CodePage("euc_jp", "Japanese (EUC-JP)", 6, range(0xB0A1, 0xCFD4), 2965),
    CodePage("cp949", "Korean (EUC-KR)", 3, range(0xB0A1, 0xC8FF), 2350),
)
_EUC_CODECS = ("gb18030", "cp949")  # their extensions put rare characters below this second byte:
_EUC_LOWEST = 0xA1


def guess_code_page(data: bytes) -> CodePage | None:
    """None for UTF-8. If only a few bytes are not UTF-8, they are taken as Western."""
    with suppress(UnicodeDecodeError):
        codecs.utf_8_decode(data, "strict", False)  # `data` may end within a character
        return None
    if b"\0" in data:  # not text
        return WESTERN
    unicode_words = 0
    other_words = []
    for word in dict.fromkeys(_words(data)):
        try:
            word.decode()
            unicode_words += 1
        except UnicodeDecodeError:
            other_words.append(word)
    if unicode_words >= max(len(other_words), 2):
        return WESTERN
    sample = other_words[:_WORDS_SCORED]
    return min(_PAGES, key=lambda page: page.rarity + sum(_cost(word, page) for word in sample))


def guess_note(source: object, page: CodePage) -> str:
    return (
        f"{source}: is not UTF-8, and was read as {page.title}. "
        "If its text looks wrong, save it as UTF-8."
    )


def _words(data: bytes) -> list[bytes]:
    lines = (line for line in data.split(b"\n") if not line.isascii())
    return [word for line in lines for word in _WORD.findall(line)]


def _cost(word: bytes, page: CodePage) -> float:
    """The negative log-likelihood of this reading."""
    cost = 0.0
    previous = " "
    for character in word.decode(page.codec, "replace"):
        if character == "\ufffd":
            cost += 2 * _RARE
        elif character.isascii():
            cost += _ASCII
        elif page.common:
            cost += _double_byte_cost(character, page)
        else:
            cost += _single_byte_cost(character, page)
        if not page.common and _are_odd_neighbours(previous, character, page):
            cost += _ODD_NEIGHBOUR
        previous = character
    return cost


def _double_byte_cost(character: str, page: CodePage) -> float:
    if "\u3041" <= character <= "\u30fc" and page.title.startswith("Japanese"):
        return _KANA
    code = int.from_bytes(character.encode(page.codec, "replace"))
    is_extension = page.codec in _EUC_CODECS and code % 256 < _EUC_LOWEST
    is_full_width = "\uff01" <= character <= "\uff5e" or "\u3000" <= character <= "\u3011"
    if is_full_width or (code in page.common and not is_extension):
        return math.log(page.common_count)
    return _RARE


def _single_byte_cost(character: str, page: CodePage) -> float:
    if page is WESTERN:
        is_usual = character.isalpha() or character in "°±²³·×–—‘’“”€\xa0"
        return _LATIN_ACCENTED if is_usual else _RARE / 2
    if "а" <= character.lower() <= "џ":
        return _CYRILLIC_SMALL if character.islower() else 2 * _CYRILLIC_SMALL
    return _RARE


def _are_odd_neighbours(first: str, second: str, page: CodePage) -> bool:
    if page is WESTERN:
        return not first.isascii() and not second.isascii()
    return first.isalpha() and second.isalpha() and first.isascii() != second.isascii()
