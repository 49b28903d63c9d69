"""Values that stand for no value, and zeros that have no row."""

import re

import numpy as np

from stcluster.util.messages import warn_user

_CODE = re.compile(r"-?(?:9{2,}8?(?:\.9+)?|8{3,}|7{3,}|3276[78]|65535)|-9|-1")
_EXTREMES = 3


def warn_of_missing_codes(values: np.ndarray, name: str) -> None:
    """Notice a number such as -999 or 9999 that lies far from all the others."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = np.unique(np.r_[distinct[:_EXTREMES], distinct[-_EXTREMES:]])
    is_code = np.isin(distinct, [value for value in ends if _CODE.fullmatch(f"{value:.7g}")])
    rest = distinct[~is_code]
    if len(rest) < 2:
        return
    suspects = zip(distinct[is_code], counts[is_code], strict=True)
    found = [(value, count) for value, count in suspects if _stands_apart(value, count, rest)]
    if found:
        codes = ", ".join(f"{value:.7g}" for value, _ in found)
        warn_user(
            f"{name!r} holds {codes} in {sum(count for _, count in found):,} cells, and otherwise "
            f"runs from {rest[0]:.4g} to {rest[-1]:.4g}. If that is a code for no value, read the "
            f"panel with missing=[{codes}]."
        )


def _stands_apart(value: float, count: int, rest: np.ndarray) -> bool:
    if value > 0:
        return value > 2 * rest[-1] and (count > 1 or value >= 999)
    if value < -9:
        return value < 2 * rest[0]
    # -1 and -9 are also temperatures, which leave no such gap below zero.
    is_measured = len(rest) > 10 and (value == -9 or (rest % 1 != 0).any())
    return rest[0] >= 0 and count > 1 and is_measured


def warn_of_absent_zeros(counts: np.ndarray, name: str) -> None:
    """Notice counts that are often 1 and never 0, in a panel with cells that have no count."""
    absent, ones, twos = (int(each.sum()) for each in (np.isnan(counts), counts == 1, counts == 2))
    # Chao's lower bound on the number of zeros that go with these ones and twos.
    likely_zeros = ones * (ones - 1) / (2 * (twos + 1))
    if absent and likely_zeros >= 3 and not (counts == 0).any():
        warn_user(
            f"{name!r} is 1 in {ones:,} cells and never 0, and {absent:,} of {counts.size:,} cells "
            "have no count. If those are zeros, as in a tally of cases, leaving them out "
            f"overstates the rate: set panel[{name!r}] = panel[{name!r}].fillna(0)."
        )
