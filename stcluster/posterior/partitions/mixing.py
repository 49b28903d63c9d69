"""How well the chains of a contiguous partition mix, in one Dataset."""

import numpy as np
import xarray as xr

from stcluster.fits import Fit, optional_group
from stcluster.posterior.convergence import MIN_DRAWS, indicator_ess

from .borders import Borders
from .draws import label_draws
from .score import has_score, partition_scores, score_rhat


def partition_mixing(fit: Fit) -> xr.Dataset:
    """Measure how well the chains explore the partitions of a map.

    Args:
        fit: Of a spanning-tree model, or of your own whose ``label`` is a `SpanningTreePartition`.

    Returns:
        ``between_chains`` and ``within_chains``: on how many borders two draws differ on average,
        if they come from two chains or from one. ``spread`` is their ratio, and is 1 for chains
        that mix. It is NaN for one chain, and where ``within_chains`` is under 1.

        Over ``border``, whose coordinates are ``region`` and ``other_region``: the
        ``probability`` that it parts two clusters, the ``rhat`` and ``ess`` of that indicator,
        and ``in_doubt``, for a probability from 0.05 to 0.95. ``ess_10th_percentile`` is over the
        borders in doubt, and is NaN if there are none.

        If the fit records them: ``score``, each draw's log marginal likelihood plus log prior,
        with its ``score_rhat``; the total of ``round_trips`` through the tempering ladder; and
        the most ``rungs`` of any chain. On a large map only evenly spaced draws have a score.
    """
    borders, label = Borders.of(fit), label_draws(fit)
    if label.sizes["draw"] < MIN_DRAWS:
        raise ValueError(
            f"Mixing cannot be measured on {label.sizes['draw']} draws in each chain. "
            f"Pass a fit with {MIN_DRAWS} or more."
        )
    ess, in_doubt = indicator_ess(borders.parted), borders.in_doubt
    mixing = xr.Dataset(
        {
            "spread": borders.spread,
            "between_chains": borders.between_chains,
            "within_chains": borders.within_chains,
            "probability": ("border", borders.probability),
            "in_doubt": ("border", in_doubt),
            "rhat": ("border", borders.rhat),
            "ess": ("border", ess),
            "ess_10th_percentile": np.percentile(ess[in_doubt], 10) if in_doubt.any() else np.nan,
        },
        {
            "region": ("border", borders.regions[:, 0]),
            "other_region": ("border", borders.regions[:, 1]),
        },
    )
    if has_score(fit):
        scores = partition_scores(fit, borders)
        mixing["score"] = xr.DataArray(scores, [(d, label[d].to_numpy()) for d in label.dims[:2]])
        mixing["score_rhat"] = score_rhat(scores)
    stats = optional_group(fit, "sample_stats")
    if "round_trips" in stats:
        mixing["round_trips"] = float(stats["round_trips"].sum())
    if "rungs" in stats:
        mixing["rungs"] = int(stats["rungs"].fillna(0).max())
    return mixing
