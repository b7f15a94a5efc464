"""Which spellings of a name or of a level mean the same."""

import re
import unicodedata


def tidy(text: str) -> str:
    """Without stray or repeated spaces, and with one form for each accented letter."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def fold(name: str) -> str:
    """The key by which columns' names are matched."""
    return tidy(name).casefold()


def level_key(word: str, any_case: bool = False) -> str:
    """The key that is shared by spellings which differ only in case, or in a spreadsheet's .0.

    A single letter is a code, whose case counts unless `any_case` is given.
    """
    return without_point(word.casefold()) if any_case or len(word) > 1 else word


def without_point(word: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", word)
