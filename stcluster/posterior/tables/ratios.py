"""Each covariate's effect, for a stated increase in it."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from stcluster.distributions.family import Family
from stcluster.fits import Fit, posterior_variable, posterior_variables, with_dims
from stcluster.posterior.partitions.labels import fit_labels
from stcluster.posterior.scales import family_of
from stcluster.util.messages import unknown_name

from .estimates import effect_columns


def zoo_family(fit: Fit) -> Family:
    if (family := family_of(fit)) is None:
        raise ValueError("This needs the fit of a model from stc.models. Use az.summary instead.")
    return family


def covariates_of(fit: Fit) -> list[str]:
    if "beta" not in posterior_variables(fit):
        return []
    return np.atleast_1d(posterior_variable(fit, "beta")["covariate"]).astype(str).tolist()


def check_increments(increments: Mapping[str, float], names: list[str]) -> None:
    if not isinstance(increments, Mapping):
        raise ValueError(f'Give the increments by name, as in {{"pm10": 10}}, not {increments!r}.')
    for name, step in increments.items():
        if name not in names:
            raise ValueError(unknown_name(f"The model has no term {name!r}", name, names))
        if isinstance(step, bool) or not (isinstance(step, Real) and 0 < abs(step) < np.inf):
            raise ValueError(f"The increment of {name!r} must be a number other than 0: {step!r}.")


def covariate_rows(fit: Fit, increments: Mapping[str, float], prob: float) -> Iterator[dict]:
    family, names = zoo_family(fit), covariates_of(fit)
    if not names:
        return
    beta = posterior_variable(fit, "beta")
    is_odds = "contrast" in beta.dims
    measure = "odds ratio" if is_odds else family.effect_measure
    for cluster, draws in _by_cluster(fit, beta):
        for name, own in zip(names, draws.reshape(-1, len(names)).T, strict=True):
            step = increments.get(name, 1.0)
            row = {"term": name, **cluster, "increment": float(step), "measure": measure}
            yield row | effect_columns(step * own, is_odds or family.is_count, prob)


def _by_cluster(fit: Fit, beta: xr.DataArray) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """A contiguous cluster's coefficient is, in each draw, the mean of its regions'."""
    if "region" in beta.dims:
        labels = fit_labels(fit, None)
        beta = with_dims(beta, "chain", "draw", "region", "covariate")
        for cluster in np.unique(labels):
            yield {"cluster": int(cluster)}, beta[:, :, labels == cluster].to_numpy().mean(axis=2)
    elif "contrast" in beta.dims:
        for cluster in beta["contrast"].to_numpy():
            yield {"cluster": int(cluster)}, beta.sel(contrast=cluster).to_numpy()
    else:
        yield {}, beta.to_numpy()
