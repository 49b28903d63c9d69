"""The space-time CAR model of Mustapha et al., and its AR(1) form."""

from functools import partial
from numbers import Real

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from stcluster.data.design.observations import Observations, prepare
from stcluster.distributions.counts import nodes_for
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description
from stcluster.samplers.predictor import Predictor
from stcluster.samplers.sampler import Model
from stcluster.util.messages import check_choice, check_flag, warn_user
from stcluster.zoo import layout, regression
from stcluster.zoo.priors import Priors
from stcluster.zoo.regression import LOG_SD_WIDTH, link_scale

from .body import CarBody
from .forms import FORMS, Spatial
from .sampler import car_sampler, rebased

DIMS = {
    "beta": ("covariate",),
    "space_effect": ("region",),
    "time_effect": ("time",),
    "field": ("region", "time"),
    "curve": ("region", "time"),
}
CONDITIONS = "the spatial and temporal effects and all other parameters"


def car(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph,
    *,
    family: str = "gaussian",
    expected: str | None = None,
    trials: str | None = None,
    form: str = "anova",
    interaction: bool | None = None,
    rho_space: float | None = None,
    rho_time: float | None = None,
    priors: Priors = None,
) -> Model:
    """Covariates plus smooth random effects in space and time, as a NumPyro model function.

    Args:
        formula: The response and the covariates, such as ``"cases ~ pm10 + income"``.
        panel, graph: From ``read_panel`` and ``read_graph``. They are joined by region id.
        family: ``"gaussian"``, ``"poisson"``, ``"binomial"`` or ``"negative_binomial"``.
        expected, trials: Panel variables with the expected counts, or the binomial trials.
        form: ``"anova"`` adds a Leroux effect in space and one in time (CARBayesST's
            ``ST.CARanova``). ``"ar1"`` has a Leroux field that follows an AR(1) (``ST.CARar``).
            On one period, both are a Leroux effect in space alone, by default with no interaction.
        interaction: An independent normal effect in each cell. By default the ``"anova"`` form
            has one and ``"ar1"`` has none. A Gaussian always has one: it is the noise.
        rho_space, rho_time: Fix a dependence parameter, from 0 to 1 inclusive.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
    """
    rebuild = layout.rebuilder(car, locals())
    data = prepare(formula, panel, graph, family=family, expected=expected, trials=trials)
    check_choice("form", form, FORMS)
    check_flag("interaction", interaction, or_none=True)
    if len(data.regions) < 2:
        raise ValueError(
            "A CAR model needs two regions or more, and the panel has one. For one series, use "
            "stc.models.spanning_tree with latent=."
        )
    chosen = FORMS[form] if len(data.times) > 1 else Spatial()
    given = {"rho_space": rho_space, "rho_time": rho_time}
    fixed = {name: value for name, value in given.items() if value is not None}
    for name, value in fixed.items():
        if not isinstance(value, Real) or not 0 <= value <= 1:
            raise ValueError(f"{name}={value!r} must be a number from 0 to 1, or None to infer it.")
        if name not in chosen.rhos:
            raise ValueError(f"One period has no effect in time, and no {name}. Leave it out.")
    if not data.family.is_count and interaction is False:
        warn_user("A Gaussian's interaction is its noise, so tau2_interaction stays in the model.")
    has_interaction = chosen.has_interaction if interaction is None else interaction
    layout.warn_of_uneven_times(data.times)

    rhos = (fixed.get(name, 0.5) for name in given)
    spectra = chosen.spectra(layout.position_graph(data), len(data.times), *rhos)
    variances = list(chosen.variances)
    variances += ["tau2_interaction"] * bool(has_interaction or not data.family.is_count)
    y, exposure = data.y[data.observed], data.exposure[data.observed]
    with jax.enable_x64(True):
        body = CarBody(
            y=y,
            exposure=exposure,
            cells=np.flatnonzero(data.observed),
            design=np.ascontiguousarray(np.moveaxis(data.design, 2, 0)),
            space_modes=spectra[0],
            time_modes=spectra[1],
            priors=_priors(data, variances, [n for n in chosen.rhos if n not in fixed], priors),
            fixed={name: np.float64(value) for name, value in fixed.items()},
            reference=regression.intercept_reference(data, priors),
            response=data.response,
            family=data.family,
            form=chosen,
            nodes=nodes_for(data.family, y, exposure),
        )
    own = Description(
        body,
        dims={**dict.fromkeys(body.priors, ()), **DIMS},
        constant_data=layout.panel_constants(data),
        attrs={"conditions_on": CONDITIONS, "form": form, **fixed},
        sampler=partial(car_sampler, body, data),
        rebased=rebased,
        predictor=Predictor(body, data, rebuild),
    )
    return layout.panel_model("car", formula, data, LabelKind.NONE, own)


def _priors(
    data: Observations, variances: list[str], rhos: list[str], given: Priors
) -> dict[str, dist.Distribution]:
    spread = link_scale(data)[1]
    default = {name: dist.LogNormal(2 * np.log(spread / 4), 2 * LOG_SD_WIDTH) for name in variances}
    default |= {name: dist.Uniform(0.0, 1.0) for name in rhos}
    paper = {name: dist.InverseGamma(1.0, 0.001) for name in variances}
    return regression.regression_priors(data, given, default, paper)
