"""One way to build and read a fit: InferenceData on ArviZ 0.x, a DataTree on ArviZ 1.x."""

import sys
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions
import xarray as xr

from stcluster.util.lazy import arranged
from stcluster.util.messages import unknown_name

# ArviZ 1.x loads NumPyro lazily. If it is imported first, numpyro.distributions is executed
# twice and loses this submodule, which numpyro.factor looks up.
numpyro.distributions.distribution = sys.modules["numpyro.distributions.distribution"]

# The class depends on the installed ArviZ, so a type checker cannot know it.
Fit: TypeAlias = Any

# Groups of a fit too large to keep every draw of every cell.
THINNED = "posterior_thinned"
MOMENTS = "log_likelihood_moments"
# Groups that stc.predict adds.
PREDICTIONS, PREDICTED_CELLS = "predictions", "predictions_constant_data"
# An attribute of a posterior that is stored by cluster: how many draws its budget holds by cell.
MOST_REPLICATES = "most_replicates"

# NumPyro's scopes put "/" in site names, but in a DataTree and in NetCDF it separates groups.
_SLASH_STAND_IN = "\N{DIVISION SLASH}"


def arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 on import; both are supported here.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as az
    return az


def make_fit(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None) -> Fit:
    """Wrap named datasets in the container that the installed ArviZ works on."""
    az = arviz()
    if az.__version__.startswith("0."):
        datasets: dict[str, Any] = dict(groups)
        fit: Fit = az.InferenceData(**datasets)
    else:
        fit = xr.DataTree.from_dict({name: without_slashes(data) for name, data in groups.items()})
    fit.attrs = dict(attrs or {})
    return fit


def group_names(fit: Fit) -> list[str]:
    """The names of a fit's groups."""
    if isinstance(fit, xr.DataTree):
        return list(fit.children)
    if type(fit).__name__ == "InferenceData":
        return list(fit.groups())
    raise TypeError(
        f"Expected a fit, as stc.sample or stc.load returns, but got {type(fit).__name__}."
    )


def group(fit: Fit, name: str) -> xr.Dataset:
    """One group of a fit, such as ``"posterior"``, as a plain Dataset."""
    names = group_names(fit)
    if name not in names:
        raise ValueError(
            f"The fit has no {name!r} group; it has {names}. "
            "Pass the whole result of stc.sample or stc.load."
        )
    node = fit[name]
    if isinstance(node, xr.DataTree):
        return _replace_in_names(node.to_dataset(), _SLASH_STAND_IN, "/")
    return node


def without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset under names that a DataTree accepts. `group` restores them."""
    return _replace_in_names(dataset, "/", _SLASH_STAND_IN)


def _replace_in_names(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: str(name).replace(old, new) for name in names if old in str(name)})


def optional_group(fit: Fit, name: str) -> xr.Dataset:
    """Like `group`, but empty when the fit lacks the group."""
    return group(fit, name) if name in group_names(fit) else xr.Dataset()


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """The variable with ``chain`` and ``draw`` first, restored if a selection dropped them."""
    return arranged(variable, list(dict.fromkeys(["chain", "draw", *variable.dims])))


def posterior_variables(fit: Fit) -> dict[Hashable, xr.DataArray]:
    """Every posterior variable by name, thinned or not, each with all the draws that it has."""
    groups = (group(fit, "posterior"), optional_group(fit, THINNED))
    return {name: values for data in groups for name, values in data.data_vars.items()}


def posterior_with_fields(fit: Fit) -> xr.Dataset:
    """The whole posterior on the draws that all its variables have, to combine them by draw."""
    posterior, thinned = group(fit, "posterior"), optional_group(fit, THINNED)
    if not thinned.data_vars:
        return posterior
    posterior, thinned = (
        data if "draw" in data.dims else data.expand_dims("draw") for data in (posterior, thinned)
    )
    is_common = np.isin(thinned["draw"], posterior["draw"])
    if not is_common.any():
        raise ValueError(
            f"None of the selected draws has {list(thinned.data_vars)}, which were thinned. "
            "Select a longer range of draws, with fit.sel(draw=slice(...))."
        )
    if not is_common.all():
        thinned = thinned.isel(draw=is_common)
    return posterior.sel(draw=thinned["draw"]).assign(thinned.data_vars)


def posterior_variable(fit: Fit, name: str) -> xr.DataArray:
    """A posterior variable with dims ``(chain, draw, ...)``.

    A large field may have fewer draws than the rest: see `posterior_with_fields`.
    """
    variables = posterior_variables(fit)
    if name not in variables:
        raise ValueError(
            f"This needs the posterior variable {name!r}, but the fit has only "
            f"{list(variables)}. Pass the fit of a model that records {name!r}."
        )
    is_thinned = name not in group(fit, "posterior")
    variable = by_chain_and_draw((posterior_with_fields(fit) if is_thinned else variables)[name])
    if variable.size == 0:
        raise ValueError(f"The fit holds no draws of {name!r}. Select at least one draw.")
    return variable


def with_dims(variable: xr.DataArray, *dims: str) -> xr.DataArray:
    """The variable with exactly these dims, of length one where a selection dropped them."""
    return arranged(variable, dims)


def drawn_variables(fit: Fit, wanted: Iterable[Hashable] = ()) -> dict[Hashable, xr.DataArray]:
    """The posterior's variables and the sample stats, checked to include those ``wanted``."""
    found = {**optional_group(fit, "sample_stats").data_vars, **posterior_variables(fit)}
    for name in set(wanted) - set(found):
        raise ValueError(unknown_name(f"The fit has no variable {name!r}", name, found))
    return found
