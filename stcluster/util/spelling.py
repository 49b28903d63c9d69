"""One spelling for text that looks the same: in ids, in cells and in column names."""

import unicodedata
from collections.abc import Hashable, Iterable

# Soft hyphen, zero-width space, direction marks, word joiner and byte-order mark.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: str) -> str:
    """Compose accents, drop invisible marks and reduce white space to single inner spaces."""
    return unicodedata.normalize("NFC", " ".join(text.translate(_INVISIBLE).split()))


def fold(name: object) -> str:
    """The text by which names are compared when letter case does not count."""
    return tidy(str(name)).casefold()


def find_name(name: Hashable, choices: Iterable[Hashable]) -> Hashable | None:
    """The choice that is `name`, or else the only one that differs just in case and spacing."""
    choices = list(choices)
    if name in choices:
        return name
    alike = [choice for choice in choices if fold(choice) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def without_accents(text: str) -> str:
    """Lower-case text with no accents, for names that are typed both ways."""
    letters = unicodedata.normalize("NFD", text.casefold())
    bare = "".join(each for each in letters if not unicodedata.combining(each))
    return unicodedata.normalize("NFC", bare)
