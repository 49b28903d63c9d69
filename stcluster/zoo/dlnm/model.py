"""The distributed lag non-linear model, and the mixtures of Briz-Redón et al."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from stcluster.data.design.cross_basis import CrossBasis
from stcluster.data.design.observations import NO_GRAPH, Observations, prepare
from stcluster.distributions.bands import band_of
from stcluster.distributions.graphs import spectrum
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Model
from stcluster.samplers.tempered_sweeps import mixture_sampler
from stcluster.util.messages import check_choice, check_count
from stcluster.zoo import layout, regression
from stcluster.zoo.priors import Priors
from stcluster.zoo.regression import LOG_SD_WIDTH, link_scale

from .body import LABEL_SCALES, DlnmBody
from .linearization import Linearization, linearize
from .predictor import LaggedPredictor
from .sweep import dlnm_sweep
from .windows import Windows

MOST_WALK_STEPS = 1000
MOST_DENSE_REGIONS = 1000
DIMS = {
    "beta": ("covariate",),
    "eta": ("cluster", "term"),
    "label": ("region",),
    "space_effect": ("region",),
    "time_effect": ("time",),
    "label_field": ("cluster", "region"),
    **dict.fromkeys(LABEL_SCALES, ("cluster",)),
}
CONDITIONS = "each region's cluster, the spatial and temporal effects and all other parameters"


def dlnm(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph | None,
    basis: CrossBasis,
    *,
    family: str = "gaussian",
    expected: str | None = None,
    trials: str | None = None,
    clusters: int = 1,
    assignment: str = "spatial",
    time_effect: str | None = "auto",
    priors: Priors = None,
) -> Model:
    """An exposure's delayed, non-linear effect, shared by all regions or by each of some clusters.

    Args:
        formula: The response and any covariates besides the cross-basis, such as ``"cases ~ 1"``.
        panel, graph: From ``read_panel`` and ``read_graph``. With no graph there is no spatial
            effect.
        basis: From ``stc.crossbasis``. Cells whose lag window is incomplete are left out.
        family: ``"gaussian"``, ``"poisson"``, ``"binomial"`` or ``"negative_binomial"``.
        expected, trials: Panel variables with the population or expected counts, or the trials.
        clusters: How many different exposure-lag-response surfaces there are.
        assignment: ``"spatial"`` favours neighbours in one cluster; ``"independent"`` does not.
        time_effect: ``"rw2"``, ``"rw1"`` or None. By default ``"rw2"``, or None for one series.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
    """
    rebuild = layout.rebuilder(dlnm, locals())
    if not isinstance(basis, CrossBasis):
        raise TypeError(
            "basis must come from stc.crossbasis, as in crossbasis(panel['pm10'], lag=8)."
        )
    whole = prepare(
        formula,
        panel,
        NO_GRAPH if graph is None else graph,
        family=family,
        expected=expected,
        trials=trials,
        exclusions=lambda *cells: Windows(basis, *cells).left_out(),
    )
    windows = Windows(basis, whole.regions, whole.times, ~np.isnan(whole.recorded))
    windows.warn_of_losses(whole.left_out, whole.response)
    data, matrix = _usable(whole, windows.matrix())
    walk = ("rw2" if len(data.regions) > 1 else None) if time_effect == "auto" else time_effect
    _check_settings(data, graph, clusters, assignment, walk)
    if walk:
        layout.warn_of_uneven_times(data.times)

    spread, is_binomial = link_scale(data)[1], data.family.has_trials
    usable, spatial = matrix[:, data.observed], clusters > 1 and assignment == "spatial"
    positions, is_large = layout.position_graph(data), len(data.regions) > MOST_DENSE_REGIONS
    modes = None if graph is None else spectrum(positions, None, "intrinsic", is_large)
    with jax.enable_x64(True):
        body = DlnmBody(
            y=data.y,
            observed=data.observed,
            offset=np.zeros_like(data.y) if is_binomial else np.log(data.exposure),
            trials=data.exposure,
            cells=np.flatnonzero(data.observed),
            design=np.ascontiguousarray(np.moveaxis(data.design, 2, 0)),
            basis=matrix,
            modes=modes,
            priors=_priors(data, usable, graph is not None, walk, spatial, priors),
            reference=regression.intercept_reference(data, priors),
            basis_reference=usable.mean(axis=1) * (not regression.is_users_intercept(priors)),
            trend_scale=regression.FIXED_EFFECT_WIDTH * spread,
            response=data.response,
            family=data.family,
            clusters=int(clusters),
            walk=walk,
            band=band_of(modes) if modes is not None and is_large else None,
        )
        linear = linearize(body, spread)
        sweep = dlnm_sweep(body, linear)
    constants = layout.panel_constants(whole).drop_vars(["edges", "position"])
    attrs = {"conditions_on": CONDITIONS, "crossbasis": basis.spec.to_json()}
    own = Description(
        body,
        dims={**dict.fromkeys(body.priors, ()), **DIMS},
        coords={"term": basis.matrix["term"].values},
        constant_data=constants.assign(windows.constants()),
        attrs=attrs | {"assignment": assignment if clusters > 1 else "standard"},
        sampler=partial(mixture_sampler, sweep),
        exchangeable=clusters > 1,
        rebased=None if body.band is None else partial(_rebased, positions, linear),
        predictor=LaggedPredictor(body, whole, rebuild, basis, data.times),
    )
    return layout.panel_model("dlnm", formula, data, LabelKind.COMPONENTS, own)


def _rebased(
    graph: nx.Graph, linear: Linearization, description: Description, saved: Mapping[str, Any]
) -> Description:
    """A checkpoint of version 0.1 goes on in its eigenvectors, however large its map."""
    if not any(path.endswith(".eigenvectors") for path in saved):
        return description
    body: Any = description.body
    body = replace(body, modes=spectrum(graph, None, "intrinsic"), band=None)
    return replace(
        description, body=body, sampler=partial(mixture_sampler, dlnm_sweep(body, linear))
    )


def _usable(data: Observations, matrix: np.ndarray) -> tuple[Observations, np.ndarray]:
    """The data from the first time that has a response and a whole lag window to the last."""
    observed = data.observed
    columns = np.c_[np.ones(observed.sum()), data.design[observed], matrix[:, observed].T]
    lengths = np.linalg.norm(columns, axis=0)
    rank = np.linalg.matrix_rank(columns / np.where(lengths > 0, lengths, 1))
    if rank < columns.shape[1]:
        raise ValueError(
            f"The {len(columns)} usable rows, which have a response and a whole lag window, give "
            f"the intercept, covariates and cross-basis rank {rank} of {columns.shape[1]}. Check "
            "that the basis has the panel's times; shorten the lag, use fewer knots, or drop a "
            "covariate that repeats the exposure."
        )
    first, last = np.flatnonzero(observed.any(axis=0))[[0, -1]]
    span = np.s_[first : last + 1]
    by_cell = ("y", "observed", "exposure", "design", "recorded", "made_up")
    kept = replace(data, times=data.times[span], **{n: getattr(data, n)[:, span] for n in by_cell})
    return kept, np.ascontiguousarray(np.where(observed, matrix, 0.0)[:, :, span])


def _check_settings(
    data: Observations, graph: nx.Graph | None, clusters: int, assignment: str, walk: str | None
) -> None:
    check_count("clusters", clusters, 1, len(data.regions))
    check_choice("assignment", assignment, ("independent", "spatial"))
    if clusters > 1 and assignment == "spatial" and graph is None:
        raise ValueError("Spatial assignment needs a graph. Pass one, or assignment='independent'.")
    check_choice("time_effect", walk, ("rw2", "rw1", None))
    if walk and not 3 <= len(data.times) <= MOST_WALK_STEPS:
        raise ValueError(
            f"A random walk in time needs 3 to {MOST_WALK_STEPS} usable periods, and there are "
            f"{len(data.times)}. Pass time_effect=None, and for a long series put a spline in the "
            "formula, as in 'deaths ~ bs(time, df=30)'."
        )


def _priors(
    data: Observations,
    basis: np.ndarray,
    has_map: bool,
    walk: str | None,
    spatial: bool,
    given: Priors,
) -> dict[str, dist.Distribution]:
    spread = link_scale(data)[1]
    ranges = {} if data.family.is_count else {"sigma": 1.0}
    ranges |= {"sd_spatial": 1.0, "sd_iid": 1.0} if has_map else {}
    ranges |= {"sd_time": regression.walk_spread(walk, len(data.times))} if walk else {}
    default = {n: dist.LogNormal(np.log(spread / 4 / r), LOG_SD_WIDTH) for n, r in ranges.items()}
    default["eta"] = dist.Normal(0.0, spread / basis.std(axis=1))
    default |= dict.fromkeys(LABEL_SCALES * spatial, dist.HalfNormal(1.0))
    paper = {name: dist.Uniform(0.0, 10.0) for name in ranges if name != "sigma"}
    paper |= dict.fromkeys(["intercept", "eta"], dist.Normal(0.0, 10.0))
    paper["dispersion"] = dist.Gamma(0.001, 0.001)
    return regression.regression_priors(data, given, default, paper)
