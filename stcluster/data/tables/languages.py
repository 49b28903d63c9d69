"""The names of months and of units of time in other languages, from Babel's locales."""

import functools
import itertools
import re

import pandas as pd

from stcluster.util.spelling import without_accents

from .numerals import matches, with_entries

_LANGUAGES = (
    "en pt es es_PE fr de de_AT it nl ca gl eu ro sv da nb fi is et lv lt pl cs sk sl hr sr "
    "sr_Latn bs mk bg ru uk el hu sq tr id ms sw af cy ga fil"
)
ENGLISH_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_WORD = re.compile(r"[^\W\d_]{3,}")
# Joining words, the endings of ordinals, weekdays, and the Russian for "year".
_FILLER = re.compile(r" (?:del?|of) |(?<=\d)\.?(?:st|[nr]d|th|er|[ºª])\b|^\w{3,6}day,? | \u0433\.$")
_EAST_ASIAN_MARKS = re.compile("[年月日년월일] ?")
_UNITS = ("year", "quarter", "month", "week", "day")
_SHORT_UNITS = {"yr": "year", "qtr": "quarter", "wk": "week", "kw": "week", "isoweek": "week"}
_EPI_WEEKS = re.compile(r"(?:epi|mmwr)[ _.]?week|semana[ _.]epi\w*|^se$")


def in_english(text: pd.Series) -> pd.Series:
    """Lower-case times with the names of months and units in English."""
    has_digit = matches(text, r".*\d.*")
    has_word = matches(text, r".*(?:\pL{3}|[^ -~]).*") & (has_digit == has_digit.any())
    if not has_word.any():
        return text
    entries = [_FILLER.sub(" ", without_accents(entry)) for entry in text[has_word]]
    words = {word for entry in entries for word in _WORD.findall(entry)}
    # One such word among other kinds of names, as in 'out_2020', is no month.
    months = _months_among(words, least=1 if has_word.all() and len(words) == 1 else 2)
    if not has_digit.any():
        months = {word: f"month {ENGLISH_MONTHS.index(name) + 1}" for word, name in months.items()}
    known = {word: _unit_words().get(word, word) for word in words - months.keys()} | months
    translated = (
        _WORD.sub(lambda word: known.get(word[0], word[0]), _EAST_ASIAN_MARKS.sub("-", entry))
        for entry in entries
    )
    return with_entries(text, has_word, [entry.strip(".- ") for entry in translated])


def unit_named(name: str) -> str | None:
    """The unit of time that a column's name tells: 'epi-week', or one from 'year' to 'day'."""
    name = without_accents(name)
    if _EPI_WEEKS.search(name):
        return "epi-week"
    words = re.findall(r"[^\W\d_]+", name)
    # The first word tells, as in 'week of year' and 'Month Code'.
    return next(filter(None, map(_unit_words().get, words)), None)


def _months_among(words: set[str], least: int) -> dict[str, str]:
    """The English for the words that are months, in the language that knows the most of them."""
    english = _reading(words, "en")[1]
    if not words - english.keys() - {"week", "day", "month", "year"}:
        return english
    readings = [_reading(words, language) for language in _LANGUAGES.split()]
    score, best = max(readings, key=lambda reading: reading[0])
    if len(best) <= len(english) or len(best) < least:
        return english
    for other in (months for each, months in readings if each == score):
        if other.keys() == best.keys() and other != best:
            word = min(word for word in best if best[word] != other[word])
            raise ValueError(
                f"The month {word!r} is {best[word].title()} in one language and "
                f"{other[word].title()} in another. Write the months as numbers, as in 2021-03."
            )
    return best


def _reading(words: set[str], language: str) -> tuple[tuple[int, int], dict[str, str]]:
    """How many words a language knows, how many of them as it spells them, and their English."""
    names = _month_names(language)
    months = {word: names[word] for word in words if word in names}
    return (len(months), len(words & {name for _, name in _spellings(language)})), months


@functools.cache
def _month_names(language: str) -> dict[str, str]:
    """Each name, and each start of one that has three letters or more and fits one month."""
    meanings: dict[str, set[int]] = {"mrz": {3}, "maerz": {3}} if language == "de" else {}
    for number, name in _spellings(language):
        for end in range(3, len(name) + 1):
            meanings.setdefault(name[:end], set()).add(number)
    return {
        name: ENGLISH_MONTHS[min(each) - 1] for name, each in meanings.items() if len(each) == 1
    }


@functools.cache
def _spellings(language: str) -> list[tuple[int, str]]:
    from babel import Locale  # Most tables name no month.

    months = Locale.parse(language).months
    return [
        (number, word)
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in months[context][width].items()
        for word in _WORD.findall(without_accents(name))
    ]


@functools.cache
def _unit_words() -> dict[str, str]:
    from babel.units import format_unit

    words = dict(_SHORT_UNITS)
    for language, unit in itertools.product(_LANGUAGES.split(), _UNITS):
        one = format_unit(1, f"duration-{unit}", "long", locale=language)
        words = dict.fromkeys(_WORD.findall(without_accents(one)), unit) | words
    return words
