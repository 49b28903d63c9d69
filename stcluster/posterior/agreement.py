"""How closely two partitions agree."""

import numpy as np
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from stcluster.data.ids import match_ids
from stcluster.posterior.labels import Labels, ids_and_values

_FIRST, _SECOND = "the first partition", "the second partition"


def ari(a: Labels, b: Labels) -> float:
    """The adjusted Rand index: 1 for equal partitions, near 0 for unrelated ones.

    Regions are joined by id when both partitions carry ids, and by position otherwise.

    >>> ari([0, 0, 1, 1], ["x", "x", "y", "y"])
    1.0
    """
    return float(adjusted_rand_score(*_paired(a, b)))


def nid(a: Labels, b: Labels) -> float:
    """The normalised information distance: 0 for equal partitions, 1 for independent ones.

    It is one minus the mutual information over the mean of the two entropies. Regions are
    joined as in `ari`.

    >>> nid([0, 0, 1, 1], [0, 1, 0, 1])
    1.0
    """
    shared = normalized_mutual_info_score(*_paired(a, b), average_method="arithmetic")
    return max(0.0, 1.0 - float(shared))


def _paired(a: Labels, b: Labels) -> tuple[np.ndarray, np.ndarray]:
    a_ids, a_values = ids_and_values(a, _FIRST)
    b_ids, b_values = ids_and_values(b, _SECOND)
    if a_ids is not None and b_ids is not None:
        match_ids(b_ids, a_ids, wanted_name=_SECOND, available_name=_FIRST)
        b_values = b_values[match_ids(a_ids, b_ids, wanted_name=_FIRST, available_name=_SECOND)]
    if len(a_values) != len(b_values):
        raise ValueError(
            f"The partitions have {len(a_values)} and {len(b_values)} regions. "
            "Compare partitions of the same regions."
        )
    return a_values, b_values
