"""Rank fits of the same observations by WAIC or by PSIS-LOO."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import LinearConstraint, minimize

from stcluster.fits import Fit, optional_group
from stcluster.posterior.scales import family_of
from stcluster.util.messages import check_choice, warn_user

from .criterion import waic
from .loo import LEAST_DRAWS, Loo, loo
from .matching import ScoredSite, aligned_elpd, scored_site


def compare(
    fits: Mapping[str, Fit],
    *,
    ic: Literal["waic", "loo"] = "waic",
    conditional: bool = False,
    var_name: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Tabulate the WAIC and the PSIS-LOO of several fits, best first by ``ic``.

    The other keywords are those of `waic`. Ranking by LOO warns of Pareto shapes that are too high.

    Returns:
        The columns of ``az.compare(ic="waic")`` on the log scale, then ``waic`` on the deviance
        scale and ``conditions_on``. ``elpd_diff`` is the distance from the best fit, ``dse`` its
        standard error, and ``weight`` the fit's share in the best-predicting mixture (stacking);
        these, ``se`` and ``warning`` follow ``ic``. Then ``elpd_loo``, ``p_loo``, the largest
        ``pareto_k``, and ``n_high_k``: the observations for which LOO is unreliable.

    Raises:
        ValueError: If the fits differ in their observed cells or values.
    """
    check_choice("ic", ic, ("waic", "loo"))
    # A fit is itself a mapping, of its groups.
    if not isinstance(fits, Mapping) or hasattr(fits, "attrs"):
        raise TypeError('Pass the fits by name, as in stc.compare({"car": fit, "tree": other}).')
    if len(fits) < 2:
        raise ValueError("A comparison needs two or more fits. For one, use stc.waic(fit).")
    scores, loos = {}, {}
    for name, fit in fits.items():
        try:
            scores[name] = waic(fit, conditional=conditional, var_name=var_name, seed=seed)
            loos[name] = loo(fit, conditional, var_name, seed)
        except ValueError as error:
            raise ValueError(f"In {name!r}: {error}") from error

    by_loo = pd.DataFrame([_loo_columns(each) for each in loos.values()], list(fits))
    ranked = scores if ic == "waic" else {name: _checked(name, loos[name]) for name in fits}
    elpd = _pointwise_elpd(fits, {name: each.pointwise for name, each in ranked.items()})
    _warn_of_mixed_measures(fits)
    shortfall = elpd[elpd.sum(axis=1).argmax()] - elpd

    def column(name: str) -> list:
        return [getattr(score, name) for score in scores.values()]

    table = pd.DataFrame(
        {
            "elpd_waic": column("elpd_waic"),
            "p_waic": column("p_waic"),
            "elpd_diff": shortfall.sum(axis=1),
            "weight": _stacking_weights(elpd),
            "se": np.sqrt(elpd.shape[1] * elpd.var(axis=1)),
            "dse": np.sqrt(elpd.shape[1] * shortfall.var(axis=1)),
            "warning": column("warning") if ic == "waic" else by_loo["n_high_k"] > 0,
            "scale": "log",
            "waic": column("waic"),
            "conditions_on": column("conditions_on"),
        },
        index=list(fits),
    )
    table = pd.concat([table, by_loo], axis=1).sort_values("elpd_diff", kind="stable")
    table.insert(0, "rank", range(len(table)))
    return table.rename_axis(columns="(waic: deviance scale)")


def _loo_columns(score: Loo | None) -> dict[str, float]:
    if score is None:
        return dict.fromkeys(["elpd_loo", "p_loo", "pareto_k", "n_high_k"], np.nan)
    return {
        "elpd_loo": sum(float(site.sum()) for site in score.pointwise.values()),
        "p_loo": score.p_loo,
        "pareto_k": float(score.pareto_k.max()),
        "n_high_k": score.n_unreliable,
    }


def _checked(name: str, score: Loo | None) -> Loo:
    if score is None:
        raise ValueError(
            f"LOO needs {LEAST_DRAWS} draws or more of the pointwise log likelihood, which "
            f"{name!r} does not keep. Fit it with stc.sample, and with more draws or memory_gb."
        )
    if score.n_unreliable:
        warn_user(
            f"In {name!r}, the Pareto k of {score.n_unreliable:,} of the {len(score.pareto_k):,} "
            f"observations is above {score.most_reliable_k:.2g}, so its LOO is too hopeful: those "
            "sway the fit too much to be left out by reweighting. Use stc.cross_validate."
        )
    return score


def _pointwise_elpd(fits: Mapping[str, Fit], scores: Mapping[str, xr.Dataset]) -> np.ndarray:
    """Shaped (fit, observation), with the observations in one order."""
    names = {name: sorted(map(str, score.data_vars)) for name, score in scores.items()}
    # Fits with one site each may call it what they like.
    if len({tuple(own) if len(own) > 1 else () for own in names.values()}) > 1:
        raise ValueError(f"The fits observe different sites: {names}. Choose one with var_name.")
    sites: list[list[ScoredSite]] = []
    for name, fit in fits.items():
        observed = optional_group(fit, "observed_data")
        sites.append([scored_site(name, scores[name][n], observed) for n in names[name]])
        if any(site.values is None for site in sites[-1]):
            warn_user(
                f"The fit {name!r} lacks its observed_data, so its values could not be checked "
                "against the others'. Make sure that all were fitted to the same data."
            )
    return aligned_elpd(sites)


def _warn_of_mixed_measures(fits: Mapping[str, Fit]) -> None:
    known = {name: family for name, fit in fits.items() if (family := family_of(fit))}
    densities = [name for name in known if not known[name].is_count]
    probabilities = [name for name in known if known[name].is_count]
    if densities and probabilities:
        warn_user(
            f"{densities} score a density and {probabilities} score probabilities. The two agree "
            "only where the Gaussian noise is well above one count. Prefer count families for all."
        )


def _stacking_weights(elpd: np.ndarray) -> np.ndarray:
    """The mixture of the fits' pointwise predictions that has the best mean log score."""
    # The floor keeps the score finite when the optimiser tries a weight of zero.
    relative = np.maximum(np.exp(elpd - elpd.max(axis=0)), 1e-100)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ relative
        return -np.log(mixed).mean(), -(relative / mixed).mean(axis=1)

    found = minimize(
        loss,
        np.full(len(elpd), 1 / len(elpd)),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(elpd),
        constraints=LinearConstraint(np.ones(len(elpd)), 1, 1),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return (found.x / found.x.sum()).round(9)
