"""Tell whether a zoo model is the one that a fit was made with."""

import numpy as np
import xarray as xr

from stcluster.fits import Fit, group, optional_group
from stcluster.old_fits import refuse_wrong_model
from stcluster.samplers.description import Description

_ATTRS = {"model": "model", "family": "family", "crossbasis": "cross-basis", "strata": "strata"}
# These leave the likelihood as it is, but not the way in which latent terms go on.
_PRIOR_ATTRS = ("form", "effects", "rho_space", "rho_time", "weights")
_CONSTANTS = {
    "exposure": "expected counts or trials",
    "basis_exposure": "exposures",
    "exposure_history": "exposures",
    "site_x": "sites",
    "site_y": "sites",
}


def other_inputs(fit: Fit, description: Description) -> list[str]:
    """What the model has other than the fit, apart from the observations."""
    attrs, own = group(fit, "posterior").attrs, description.attrs
    refuse_wrong_model(attrs.get("wrong_model"))
    if "model" not in attrs or "model" not in own:
        return []
    others = [meaning for name, meaning in _ATTRS.items() if attrs.get(name) != own.get(name)]
    if "design_digest" in attrs:
        if abs(attrs["design_digest"] - own["design_digest"]) > 1e-6:
            others.append("covariates")
    else:
        refuse_wrong_model("; ".join(description.corrections))
    constants = optional_group(fit, "constant_data")
    for name in map(str, description.constant_data):
        # Those of a second exposure, and so on, end in its number.
        if (meaning := _CONSTANTS.get(name.rstrip("_0123456789"))) and name in constants:
            others += [meaning] * _differ(constants[name], description.constant_data[name])
    return list(dict.fromkeys(others))


def other_laws(fit: Fit, description: Description) -> list[str]:
    """The same for what only predictions depend on."""
    attrs, own = group(fit, "posterior").attrs, description.attrs
    others = [name for name in _PRIOR_ATTRS if attrs.get(name) != own.get(name)]
    # Version 0.1 kept no digest of the design.
    terms = np.atleast_1d(group(fit, "posterior").coords.get("covariate", []))
    others += ["covariates"] * (set(terms) != set(description.coords["covariate"]))
    fitted, given = optional_group(fit, "constant_data"), description.constant_data
    if "response" in fitted and _differ(fitted["response"], given["response"]):
        others.append("observations")
    if "edges" in fitted and "edges" in given:
        others += ["graph"] * (not np.array_equal(fitted["edges"], given["edges"]))
    return others


def _differ(fitted: xr.DataArray, own: xr.DataArray) -> bool:
    if fitted.dims != own.dims:
        return False
    fitted, own = xr.align(fitted, own, join="inner")
    return not np.allclose(fitted, own, rtol=1e-6, atol=0, equal_nan=True)
