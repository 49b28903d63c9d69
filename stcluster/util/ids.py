"""Region ids: one spelling for each, one order, and the join between two sources."""

import re
from collections import Counter
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
import pandas as pd

from .messages import show_values, warn_user
from .spelling import tidy, without_accents

# Only text that survives a round trip through int64, so that '01001' stays text.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# What spreadsheets make of a code: 11001.0, and ="01001" to guard a leading zero.
_DRESSED_CODE = re.compile(r'([0-9]+)[.,]0{1,2}|="([0-9]+)"')
_ROUNDED_CODE = re.compile(r"[1-9](?:[.,][0-9]+)?E\+[0-9]{2}")


def id_key(region_id: object) -> str:
    """The text by which ids are compared: 1, 1.0 and ' 1.0' give '1'; a missing id gives ''."""
    if isinstance(region_id, bytes):
        region_id = region_id.decode()
    if isinstance(region_id, str):
        text = tidy(region_id)
        code = _DRESSED_CODE.fullmatch(text)
        return code[1] or code[2] if code else text
    if pd.isna(region_id) is True:
        return ""
    if isinstance(region_id, float | np.floating) and float(region_id).is_integer():
        return str(int(region_id))
    return str(region_id)


def clean_ids(ids: Iterable[object], *, infer_integers: bool = False) -> np.ndarray:
    """Give ids one type: int64 if all are whole numbers, otherwise text.

    Text such as '12' counts as a number only with `infer_integers`, which is for CSV files.
    """
    ids = list(ids)
    keys = [id_key(region_id) for region_id in ids]
    may_be_numbers = infer_integers or not any(isinstance(each, str | bytes) for each in ids)
    if may_be_numbers and all(_INTEGER.fullmatch(key) for key in set(keys)):
        return np.array([int(key) for key in keys], dtype=np.int64)
    return np.array(keys, dtype=str)


def sorted_unique_ids(ids: np.ndarray) -> np.ndarray:
    """Sort the result of `clean_ids`, putting 2 before 10 whether they are numbers or text."""
    unique = np.unique(ids)
    if all(_INTEGER.fullmatch(str(region_id)) for region_id in unique):
        return unique[np.argsort(unique.astype(np.int64))]
    return unique


def warn_of_doubtful_ids(ids: np.ndarray, column: str) -> None:
    """Warn of distinct ids that are probably one region, and of codes that have lost digits."""
    if ids.dtype.kind != "U":
        return
    keys = ids.tolist()
    if rounded := [key for key in keys if _ROUNDED_CODE.fullmatch(key)]:
        warn_user(
            f"A spreadsheet has rounded some ids in {column!r}: {show_values(rounded)}. Export "
            "them again from the original, with the column formatted as text."
        )
    bare = {key: normalize("NFKC", key).casefold().lstrip("0").rstrip(".") for key in keys}
    uses = Counter(bare.values())
    if alike := sorted((key for key in keys if uses[bare[key]] > 1), key=bare.__getitem__):
        warn_user(
            f"Some ids in {column!r} differ only by leading zeros, a full stop or letter case, and "
            f"are read as different regions: {show_values(alike, limit=6)}. Spell each one way."
        )


def require_unique_ids(ids: Iterable[object], *, source: str, remedy: str) -> None:
    """Raise a ValueError that shows the ids which occur more than once in `source`."""
    repeated = [key for key, count in Counter(map(id_key, ids)).items() if count > 1]
    if repeated:
        raise ValueError(f"Duplicate region ids in {source}: {show_values(repeated)}. {remedy}")


def match_ids(
    wanted: Iterable[object], available: Iterable[object], wanted_name: str, available_name: str
) -> np.ndarray:
    """Find the position in `available` of each id in `wanted`.

    The names, such as "the panel" and "the map", are for the ValueError raised when an id of
    `wanted` has no match or an id of `available` is repeated. `available` may have extra ids.
    """
    wanted, available = list(wanted), list(available)
    require_unique_ids(available, source=available_name, remedy="Keep one entry for each region.")
    position = {id_key(region_id): index for index, region_id in enumerate(available)}
    keys = [id_key(region_id) for region_id in wanted]
    unmatched = [each for each, key in zip(wanted, keys, strict=True) if key not in position]
    if not unmatched:
        return np.array([position[key] for key in keys], dtype=np.int64)

    used = set(keys)
    spare = [region_id for region_id in available if id_key(region_id) not in used]
    lines = [
        f"The region ids of {wanted_name} do not match those of {available_name}.",
        f"Only in {wanted_name}: {show_values(unmatched)}",
        f"Only in {available_name}: {show_values(spare) or 'none'}",
        _mismatch_remedy(unmatched, spare, wanted_name, available_name),
    ]
    raise ValueError("\n".join(lines))


def _mismatch_remedy(
    unmatched: list[object], spare: list[object], wanted_name: str, available_name: str
) -> str:
    left, right = set(map(id_key, unmatched)), set(map(id_key, spare))
    if {key.lstrip("0") for key in left} & {key.lstrip("0") for key in right}:
        return (
            "Some differ only by leading zeros: read the ids as text, or restore the zeros "
            "with .astype(str).str.zfill(width)."
        )
    if {key.casefold() for key in left} & {key.casefold() for key in right}:
        return "Some differ only by upper and lower case: spell them the same way in both."
    if set(map(without_accents, left)) & set(map(without_accents, right)):
        return (
            "Some differ only by accents: spell them the same way in both, and if a file's "
            "accents look garbled, read it with encoding=."
        )
    if {key.partition(" ")[0] for key in left} & right:
        return (
            f"Those of {wanted_name} are codes followed by names: keep the codes, as with "
            "panel.assign_coords(region=[name.split()[0] for name in panel.region.values])."
        )
    return (
        f"Use the same ids in both, add these regions to {available_name}, "
        f"or drop them from {wanted_name}."
    )
