"""The space-time CAR model of Mustapha et al., and its other forms."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from stcluster.data.design.observations import Observations, prepare
from stcluster.distributions.counts import nodes_for
from stcluster.posterior.cell_joins import chosen_times
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description
from stcluster.samplers.predictor import Predictor
from stcluster.samplers.sampler import Model
from stcluster.util.messages import show_values, warn_user
from stcluster.zoo import layout, regression
from stcluster.zoo.priors import Priors, require_unbounded
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH, link_scale

from .body import CarBody
from .forms import Form, form_of
from .sampler import car_sampler, rebased
from .terms.term import Structure, variance_prior

DIMS = {"beta": ("covariate",), "curve": ("region", "time")}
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
    interaction: bool | str | None = None,
    space_effect: str = "leroux",
    time_effect: str = "leroux",
    classes: Sequence[str] | int | None = None,
    changepoint: Any = None,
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
        form: ``"anova"`` adds an effect in space and one in time. ``"linear"`` gives each region
            a line. ``"ar1"`` and ``"ar2"`` have a field that follows an autoregression.
            ``"separate"`` has a map with its own variance in each period. ``"trends"`` groups
            regions by the shape of their trend, and ``"localised"`` adds step changes to
            ``"ar1"``. On one period, each of the others is an effect in space alone, by default
            with no interaction.
        interaction: ``True`` or ``"I"`` for an independent normal effect in each cell, which
            only ``"anova"`` has by default; a Gaussian always has one, as its noise. That form
            also takes Knorr-Held's ``"II"``, ``"III"`` and ``"IV"``.
        space_effect: ``"leroux"``, or ``"bym2"`` in ``"anova"``, ``"linear"`` and ``"trends"``.
        time_effect: ``"leroux"``, or ``"rw1"`` or ``"rw2"`` in ``"anova"`` and ``"separate"``.
        classes: The shapes of ``"trends"``; by default constant, rising and falling. Or the
            number of levels of ``"localised"``; by default 3.
        changepoint: The period of a peak or a trough among those; by default the middle.
        rho_space, rho_time: Fix a dependence parameter, from 0 to 1 inclusive.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
    """
    rebuild = layout.rebuilder(car, locals())
    data = prepare(formula, panel, graph, family=family, expected=expected, trials=trials)
    if len(data.regions) < 2:
        raise ValueError(
            "A CAR model needs two regions or more, and the panel has one. For one series, use "
            "stc.models.spanning_tree with latent=."
        )
    turn = (
        None
        if changepoint is None
        else int(chosen_times(pd.Index(data.times), [changepoint], 1)[0])
    )
    chosen = form_of(form, interaction, space_effect, time_effect, classes, turn, data.y.shape)
    fixed = _fixed({"rho_space": rho_space, "rho_time": rho_time}, time_effect, len(data.times))
    fixed = {"rho_space": 1.0} | fixed if form == "localised" else fixed
    if not data.family.is_count and interaction is False:
        warn_user("A Gaussian's interaction is its noise, so tau2_interaction stays in the model.")
    layout.warn_of_uneven_times(data.times)

    spectra: dict = {"time_modes": None} | chosen.spectra(
        layout.position_graph(data), len(data.times), fixed
    )
    spread = link_scale(data)[1]
    constants = fixed | (
        {"trend_scale": FIXED_EFFECT_WIDTH * spread} if time_effect == "rw2" else {}
    )
    y, exposure = data.y[data.observed], data.exposure[data.observed]
    with jax.enable_x64(True):
        body = CarBody(
            y=y,
            exposure=exposure,
            cells=np.flatnonzero(data.observed),
            design=np.ascontiguousarray(np.moveaxis(data.design, 2, 0)),
            **spectra,
            priors=_priors(data, chosen, Structure(len(data.times), {}, **spectra), fixed, priors),
            fixed={name: np.float64(value) for name, value in constants.items()},
            reference=regression.intercept_reference(data, priors),
            response=data.response,
            family=data.family,
            form=chosen,
            nodes=nodes_for(data.family, y, exposure),
        )
    own = Description(
        body,
        dims={**dict.fromkeys(body.priors, ()), **DIMS, **chosen.dims},
        coords=chosen.coords,
        constant_data=layout.panel_constants(data),
        attrs={"conditions_on": CONDITIONS, "form": form, **chosen.attrs, **fixed},
        sampler=partial(car_sampler, body, data),
        rebased=rebased,
        predictor=Predictor(body, data, rebuild),
    )
    kinds = LabelKind.NONE, LabelKind.COMPONENTS, LabelKind.COMPONENTS_BY_TIME
    labels = kinds[len(chosen.dims.get("label", ()))]
    return layout.panel_model("car", formula, data, labels, own)


def _fixed(given: dict[str, float | None], time_effect: str, periods: int) -> dict[str, float]:
    fixed = {name: value for name, value in given.items() if value is not None}
    for name, value in fixed.items():
        if not isinstance(value, Real) or not 0 <= value <= 1:
            raise ValueError(f"{name}={value!r} must be a number from 0 to 1, or None to infer it.")
    if time_effect == "rw1" and periods > 1 and fixed.setdefault("rho_time", 1.0) != 1:
        raise ValueError('time_effect="rw1" means rho_time=1. Give only one of them.')
    return fixed


def _priors(
    data: Observations, form: Form, structure: Structure, fixed: dict[str, float], given: Priors
) -> dict[str, dist.Distribution]:
    spread, default = link_scale(data)[1], dict[str, dist.Distribution]()
    for term in form.terms:
        default |= term.default_priors(structure, spread)
        default |= {
            n: d for n, d in term.domains.items() if isinstance(given, Mapping) and n in given
        }
    if form.has_cell_effect or not data.family.is_count:
        default["tau2_interaction"] = variance_prior(spread)
    for name in fixed:
        if default.pop(name, None) is None:
            raise ValueError(
                f"This model has no {name}, but only {show_values(default)}. Leave it out."
            )
    paper = {name: dist.InverseGamma(1.0, 0.001) for name in default if name.startswith("tau2")}
    priors = regression.regression_priors(data, given, default, paper)
    require_unbounded(priors, ("slope",))
    return priors | {
        n: priors[n].expand(p.batch_shape) for n, p in default.items() if p.batch_shape
    }
