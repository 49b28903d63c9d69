"""Checks on a finished fit, each of which names its finding and a remedy."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr

from stcluster import fits
from stcluster.fits import Fit, by_chain_and_draw, group
from stcluster.util.lazy import Entries

from .convergence import MIN_DRAWS, rhat_and_ess
from .entries import entry_name, evenly_spaced
from .partitions.borders import Borders, has_borders
from .partitions.draws import LabelKind, count_bounds, graph_edges, label_draws, label_kind
from .partitions.estimates import least_loss, partition
from .partitions.memberships import match_draws
from .partitions.score import has_score, partition_scores, score_rhat

_MIN_ESS_PER_CHAIN = 100
_MAX_RHAT = 1.05
_MAX_SPREAD = 1.25
_MAX_PARTITION_RHAT = 1.1  # of the score, and of most borders in doubt
_MAX_SHARE_UNSETTLED = 0.05
_STUCK_RHAT = 1.5  # of any one border: a large map dilutes a stuck corner in the other figures
_BORDERS_NAMED = 3
_MAX_MEMBERSHIP_GAP = 0.2
_MAX_STANDARD_ERRORS = 4
_MAX_SHARE_DISPUTED = 0.02
_BATCHES = 10  # of each chain, for the Monte Carlo error of a membership probability
_ROUND_TRIP = 2  # jumps
_MAX_SHARE_ALONE = 0.5
_MIN_THINNED_DRAWS = 100  # with fewer in each chain, some R-hat would be high by chance
_MAX_ENTRIES = 128  # checked for each variable
_MAX_REGIONS = 5000  # without a graph, the search for an estimate is too slow beyond this


class Check(Enum):
    ENOUGH_DRAWS = auto()
    RHAT = auto()
    ESS = auto()
    DIVERGENCES = auto()
    FINITE = auto()
    CLUSTER_FITS = auto()
    CHAINS_AGREE = auto()
    BORDERS = auto()
    SCORE = auto()
    RIVAL_MODES = auto()
    EMPTY_CLUSTERS = auto()
    SINGLE_REGIONS = auto()


_OF_CONVERGENCE = {
    Check.ENOUGH_DRAWS,
    Check.RHAT,
    Check.FINITE,
    Check.CHAINS_AGREE,
    Check.BORDERS,
    Check.SCORE,
    Check.RIVAL_MODES,
}


class Problem(NamedTuple):
    check: Check
    message: str  # the finding and a remedy


class _Worst(NamedTuple):
    """The entry of a variable with the worst value of a statistic."""

    figure: float
    entry: str


def find_problems(fit: Fit) -> list[Problem]:
    found = [*_divergences(fit), *_failed_fits(fit), *_mixing(fit), *_unvisited_modes(fit)]
    if _has_partition(fit):
        found += [*_label_mixing(fit), *_fragmentation(fit), *_empty_clusters(fit)]
    return found


def has_converged(problems: list[Problem]) -> bool:
    return not any(problem.check in _OF_CONVERGENCE for problem in problems)


def _divergences(fit: Fit) -> Iterator[Problem]:
    diverging = fits.optional_group(fit, "sample_stats").get("diverging")
    if diverging is None or not diverging.any():
        return
    diverging = by_chain_and_draw(diverging)
    chains = diverging["chain"].to_numpy()[diverging.any("draw").to_numpy()]
    yield Problem(
        Check.DIVERGENCES,
        f"{int(diverging.sum())} of {diverging.size} draws diverged, in "
        f"chain{'s' * (len(chains) > 1)} {', '.join(map(str, chains))}, so the posterior may be "
        "biased. Take smaller steps with a higher target, as in "
        "stc.sample(..., target_accept=0.99); if divergences remain, tighten the priors on scales.",
    )


def _failed_fits(fit: Fit) -> Iterator[Problem]:
    failures = fits.optional_group(fit, "sample_stats").get("failed_cluster_fits")
    if failures is None or not failures.any():
        return
    yield Problem(
        Check.CLUSTER_FITS,
        f"{int(failures.sum())} proposed partitions were refused because a cluster's Laplace "
        "approximation failed, so the posterior may lack them. Look for extreme values in the "
        "data, centre and scale the covariates, or narrow the priors on scales.",
    )


def _unvisited_modes(fit: Fit) -> Iterator[Problem]:
    stats = fits.optional_group(fit, "sample_stats")
    if "rival_modes" not in stats:
        return
    rivals, jumps = (by_chain_and_draw(stats[name]) for name in ("rival_modes", "jumps"))
    is_stuck = (rivals.max("draw") > 0) & (jumps.sum("draw") < _ROUND_TRIP)
    if chains := jumps["chain"].to_numpy()[is_stuck.to_numpy()].tolist():
        yield Problem(
            Check.RIVAL_MODES,
            f"Warm-up found rival modes, which chain{'s' * (len(chains) > 1)} "
            f"{', '.join(map(str, chains))} did not then pass between. The clusters' probabilities "
            f"may be wrong, even where chains agree: run {_run_longer(jumps.sizes['draw'])}, or "
            "fit fewer clusters.",
        )


def _mixing(fit: Fit) -> Iterator[Problem]:
    posterior = group(fit, "posterior")
    n_chains, n_draws = posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1)
    if n_draws < MIN_DRAWS:
        yield Problem(
            Check.ENOUGH_DRAWS,
            f"Too few draws to check convergence: {n_draws} in each chain. "
            "Use stc.sample(..., draws=1000) for results you will rely on.",
        )
        return

    not_finite, rhats, sizes = [], [], []
    for variable in _monitored(fit):
        entries, draws = _checked_entries(variable)
        finite = np.isfinite(draws).all(axis=(1, 2))
        if not finite.all():
            not_finite.append(entry_name(variable, entries[~finite][0]))
        is_thinned = draws.shape[2] < n_draws
        if finite.any() and (not is_thinned or draws.shape[2] >= _MIN_THINNED_DRAWS):
            rhat, ess = rhat_and_ess(draws[finite])
            varies = (draws[finite] != draws[finite, :1, :1]).any(axis=(1, 2))
            # Thinning caps the ESS, whatever the sampler does.
            ess = np.where(varies & (not is_thinned), ess, np.inf)
            rhats.append(_Worst(rhat.max(), entry_name(variable, entries[finite][rhat.argmax()])))
            sizes.append(_Worst(ess.min(), entry_name(variable, entries[finite][ess.argmin()])))

    min_ess = _MIN_ESS_PER_CHAIN * n_chains
    low_ess = [f"{entry} ({int(ess)})" for ess, entry in sorted(sizes) if ess < min_ess]
    high_rhat = [
        f"{entry} ({_rhat_text(rhat)})"
        for rhat, entry in sorted(rhats, reverse=True)
        if rhat > _MAX_RHAT
    ]
    longer = max(1000, 2 * n_draws)
    if not_finite:
        yield Problem(
            Check.FINITE,
            f"Some draws are NaN or infinite in {', '.join(not_finite)}. Look in the model for "
            "an overflow or a division by zero, and in the data for extreme values.",
        )
    if low_ess:
        yield Problem(
            Check.ESS,
            f"Bulk ESS is under {min_ess} ({_MIN_ESS_PER_CHAIN} for each chain) for "
            f"{', '.join(low_ess)}, so their means and intervals are imprecise. "
            f"Draw more, as in stc.sample(..., draws={longer}).",
        )
    if high_rhat:
        yield Problem(
            Check.RHAT,
            f"R-hat is over {_MAX_RHAT} for {', '.join(high_rhat)}, so sampling has not "
            f"converged. Run {_run_longer(n_draws)}.",
        )


def _monitored(fit: Fit) -> list[xr.DataArray]:
    posterior = fits.posterior_variables(fit)
    if _has_partition(fit):
        del posterior["label"]  # its values are names, not quantities
    variables = list(posterior.values())
    stats = fits.optional_group(fit, "sample_stats")
    if "lp" in stats:
        variables.append(stats["lp"])
    return [
        by_chain_and_draw(variable)
        for variable in variables
        if variable.size and variable.dtype.kind in "biuf" and "draw" in variable.dims
    ]


def _checked_entries(variable: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of the entries to check, and their draws as (entry, chain, draw)."""
    entries = evenly_spaced(math.prod(variable.shape[2:]), _MAX_ENTRIES)
    return entries, np.moveaxis(Entries(variable)(entries), -1, 0)


def _has_partition(fit: Fit) -> bool:
    """Whether ``label`` holds clusters; a user's model may use the name for something else."""
    label = group(fit, "posterior").get("label")
    return label is not None and label.dtype.kind in "biu" and label.size > 0


def label_checks(fit: Fit) -> list[Check]:
    """The checks of how the labels mix that `find_problems` can make on this fit."""
    if not _has_partition(fit):
        return []
    n_chains, n_draws, *shape = by_chain_and_draw(group(fit, "posterior")["label"]).shape
    if n_draws < MIN_DRAWS:
        return []
    between_chains = [Check.CHAINS_AGREE] * (n_chains > 1)
    if has_borders(fit):
        return [*between_chains, Check.BORDERS, *[Check.SCORE] * has_score(fit)]
    can_match = label_kind(fit).is_numbered or (len(shape) == 1 and shape[0] <= _MAX_REGIONS)
    return between_chains if can_match else []


def _label_mixing(fit: Fit) -> Iterator[Problem]:
    checks, label = label_checks(fit), by_chain_and_draw(group(fit, "posterior")["label"])
    if Check.BORDERS in checks:
        borders, remedy = Borders.of(fit), _run_longer(label.sizes["draw"])
        if Check.CHAINS_AGREE in checks:
            yield from _wide_spread(borders, remedy)
        yield from _unsettled_borders(borders, remedy)
        if Check.SCORE in checks:
            yield from _unsettled_score(partition_scores(fit, borders), remedy)
    elif Check.CHAINS_AGREE in checks:
        yield from _different_memberships(fit, label)


def _run_longer(n_draws: int) -> str:
    longer = max(1000, 2 * n_draws)
    return f"longer, as in stc.sample(..., warmup={2 * longer}, draws={longer})"


def _wide_spread(borders: Borders, longer: str) -> Iterator[Problem]:
    between, within, spread = borders.between_chains, borders.within_chains, borders.spread
    if np.isnan(spread):
        # A quarter of a border more, as the limit on the ratio allows where that takes over.
        is_wide, finding = between - within > _MAX_SPREAD - 1, ""
    else:
        is_wide, finding = spread > _MAX_SPREAD, f", a spread of {spread:.2f} (over {_MAX_SPREAD})"
    if is_wide:
        yield Problem(
            Check.CHAINS_AGREE,
            f"Chains disagree on the partition: draws from two chains differ on {between:.1f} "
            f"borders and draws from one on {within:.1f}{finding}. They may be stuck in different "
            f"modes: run {longer}.",
        )


def _unsettled_borders(borders: Borders, longer: str) -> Iterator[Problem]:
    rhat, in_doubt = borders.rhat, borders.in_doubt
    unsettled = (in_doubt & (rhat > _MAX_PARTITION_RHAT)) | (rhat > _STUCK_RHAT)
    # Among many rare borders, a few come into doubt by one long visit, and count for little.
    doubt = borders.probability * (1 - borders.probability)
    is_widespread = all(
        weight[unsettled].sum() > _MAX_SHARE_UNSETTLED * weight.sum()
        for weight in (in_doubt, doubt)
    )
    if not (is_widespread or (rhat > _STUCK_RHAT).any()):
        return
    worst = np.flatnonzero(unsettled)[np.argsort(-rhat[unsettled], kind="stable")[:_BORDERS_NAMED]]
    named = [
        f"between {a} and {b} ({_rhat_text(value)})"
        for (a, b), value in zip(borders.regions[worst], rhat[worst], strict=True)
    ]
    yield Problem(
        Check.BORDERS,
        f"Some borders have not settled: R-hat is over {_MAX_PARTITION_RHAT} for "
        f"{unsettled.sum()} of the {(in_doubt | unsettled).sum()} in doubt, and is worst "
        f"{', '.join(named)}. Their probabilities cannot be trusted: run {longer}. "
        "stc.partition_mixing(fit) has every border's R-hat.",
    )


def _unsettled_score(scores: np.ndarray, longer: str) -> Iterator[Problem]:
    if (rhat := score_rhat(scores)) > _MAX_PARTITION_RHAT:
        yield Problem(
            Check.SCORE,
            f"The partition's score has not settled: its R-hat is over {_MAX_PARTITION_RHAT} "
            f"({_rhat_text(rhat)}). Chains are still finding better partitions, or some are stuck "
            f"among worse ones: run {longer}.",
        )


def _rhat_text(rhat: float) -> str:
    return f"{rhat:.3f}" if np.isfinite(rhat) else "stuck at different values"


def _different_memberships(fit: Fit, label: xr.DataArray) -> Iterator[Problem]:
    """Point estimates of doubtful labels differ by chance, so a mixture's probabilities count."""
    labels = label.to_numpy()
    if label_kind(fit).is_numbered:
        estimate = partition(fit).to_numpy()
        at_estimate = labels == estimate
    else:
        estimate = least_loss(fit)
        renamed, paired = match_draws(labels, estimate)
        at_estimate = paired & (renamed == estimate)
    batches = np.array_split(at_estimate, min(_BATCHES, label.sizes["draw"]), axis=1)
    means = np.array([batch.mean(axis=1) for batch in batches])
    share, variance = at_estimate.mean(axis=1), means.var(axis=0, ddof=1) / len(means)

    chains, pairs = label["chain"].to_numpy(), []
    for a, b in combinations(range(len(chains)), 2):
        noise = _MAX_STANDARD_ERRORS * np.sqrt(variance[a] + variance[b])
        disputed = np.abs(share[a] - share[b]) > np.maximum(noise, _MAX_MEMBERSHIP_GAP)
        if disputed.mean() > _MAX_SHARE_DISPUTED:
            pairs.append((int(disputed.sum()), chains[a], chains[b]))
    if not pairs:
        return
    units = f"{estimate.size} {'regions' if estimate.ndim == 1 else 'cells'}"
    apart = [f"{a} and {b} ({n} of {units})" for n, a, b in sorted(pairs)[::-1]]
    yield Problem(
        Check.CHAINS_AGREE,
        "Chains disagree on the partition: membership probabilities differ by over "
        f"{_MAX_MEMBERSHIP_GAP}, and beyond Monte Carlo error, between chains {_first(apart)}. "
        f"They may be stuck in different modes: run {_run_longer(label.sizes['draw'])}, "
        "or fit fewer clusters.",
    )


def _first(pairs: list[str]) -> str:
    return ", ".join(pairs[:6]) + (f", and {len(pairs) - 6} more pairs" if len(pairs) > 6 else "")


def _empty_clusters(fit: Fit) -> Iterator[Problem]:
    # That no region is in a class which was defined beforehand is a result, and no fault.
    are_defined = group(fit, "posterior").attrs.get("cluster_meanings") == "fixed"
    if are_defined or label_kind(fit) is not LabelKind.COMPONENTS:
        return
    labels, n_clusters = label_draws(fit).to_numpy(), group(fit, "posterior").sizes["cluster"]
    empty = [c for c in range(n_clusters) if (labels == c).any(axis=-1).mean() < 0.5]
    if not empty:
        return
    yield Problem(
        Check.EMPTY_CLUSTERS,
        f"Some clusters are empty in most draws: {', '.join(map(str, empty))}. Their values come "
        f"from the prior, not the data. Fit clusters={max(1, n_clusters - len(empty))} instead.",
    )


def _fragmentation(fit: Fit) -> Iterator[Problem]:
    if label_kind(fit) is not LabelKind.PARTITION:
        return
    label = label_draws(fit)
    n_regions = label.shape[-1]
    ordered = np.sort(label.to_numpy().reshape(-1, n_regions), axis=1)
    changes = np.pad(np.diff(ordered, axis=1) != 0, ((0, 0), (1, 1)), constant_values=True)
    n_alone = int(np.median((changes[:, :-1] & changes[:, 1:]).sum(axis=1)))
    n_clusters = int(np.median(changes.sum(axis=1) - 1))

    # Neither islands nor a count held up by the user's bound would respond to the remedy.
    edges = graph_edges(fit)
    n_islands = 0 if edges is None else n_regions - len(np.unique(edges))
    at_lower_bound = n_clusters <= count_bounds(fit)[0]
    if at_lower_bound or n_alone - n_islands <= _MAX_SHARE_ALONE * (n_regions - n_islands):
        return
    yield Problem(
        Check.SINGLE_REGIONS,
        f"Most regions are clusters of their own: {n_alone} of {n_regions} in a typical draw. "
        "Long or precise series tell even similar regions apart. For broader clusters, make each "
        "extra one cost more, as in stc.models.spanning_tree(..., log_penalty=-50), or set "
        "max_clusters= there, or use a stiffer curve (fewer terms in the formula or in latent=).",
    )
