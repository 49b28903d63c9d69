"""The distributed lag non-linear model, and the mixtures of Briz-Redón et al."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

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
from stcluster.zoo.regression import link_scale

from . import case_series
from .assignment import label_design
from .body import DlnmBody
from .exposures import SURFACES, AllWindows, Bases, Exposure, by_site, exposures_of, specs_as_json
from .linearization import Linearization, linearize
from .predictor import LaggedPredictor
from .priors import LABEL_SCALES, Terms, dlnm_priors, penalties_of, penalty_names
from .sweep import dlnm_sweep

MOST_WALK_STEPS = 1000
MOST_DENSE_REGIONS = 1000
DIMS = {
    "beta": ("covariate",),
    "eta": ("cluster", "term"),
    "shared_eta": ("shared_term",),
    "sd_bend": ("penalty",),
    "label_beta": ("cluster", "label_term"),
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
    basis: Bases,
    *,
    family: str = "gaussian",
    expected: str | None = None,
    trials: str | None = None,
    clusters: int = 1,
    assignment: str = "spatial",
    time_effect: str | None = "auto",
    shared: str | Sequence[str] = (),
    strata: str | Sequence[str] | None = None,
    assign_by: str | None = None,
    region_data: pd.DataFrame | None = None,
    priors: Priors = None,
) -> Model:
    """An exposure's delayed, non-linear effect, shared by all regions or by each of some clusters.

    Args:
        formula: The response and any covariates besides the cross-basis, such as ``"cases ~ 1"``.
        panel, graph: From ``read_panel`` and ``read_graph``. With no graph there is no spatial
            effect.
        basis: From ``stc.crossbasis``, or a dict of several by name. Cells whose lag window is
            incomplete are left out.
        family: ``"gaussian"``, ``"poisson"``, ``"binomial"`` or ``"negative_binomial"``.
        expected, trials: Panel variables with the population or expected counts, or the trials.
        clusters: How many different exposure-lag-response surfaces there are.
        assignment: ``"spatial"`` favours neighbours in one cluster; ``"independent"`` does not.
        time_effect: ``"rw2"``, ``"rw1"`` or None. By default ``"rw2"``, or None for one series.
        shared: The names of the bases whose surface is the same in all clusters.
        strata: For a case time series, what divides each region's periods into strata: panel
            variables, or the dates' ``"year"``, ``"month"`` and ``"weekday"``. Counts are taken
            given their stratum's total, which replaces the intercept and both effects.
        assign_by: Covariates of the regions' cluster probabilities, as in ``"imd + urban"``.
        region_data: A map or a table with a ``region`` column, for those that the panel lacks.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
    """
    rebuild = layout.rebuilder(dlnm, locals())
    exposures, stratifiers = exposures_of(basis, shared), case_series.stratifiers(strata)
    spatial = _is_spatial(clusters, assignment, graph)
    is_mapped = graph is not None and (spatial or not stratifiers)
    whole = prepare(
        formula,
        panel,
        graph if is_mapped else NO_GRAPH,
        family=family,
        expected=expected,
        trials=trials,
        exclusions=lambda *cells: AllWindows(exposures, *cells).left_out(),
    )
    check_count("clusters", clusters, 1, len(whole.regions))
    windows = AllWindows(exposures, whole.regions, whole.times, ~np.isnan(whole.recorded))
    windows.warn_of_losses(whole)
    data, matrices = _usable(whole, windows.matrices(), exposures)
    walk = _walk(data, time_effect, bool(stratifiers))
    design = np.concatenate([np.moveaxis(data.design, 2, 0), *list(matrices.values())[:-1]])
    by_stratum = case_series.checked_strata(stratifiers, data, matrices, exposures)
    labels = None if assign_by is None else label_design(assign_by, data, region_data)
    labels = labels if clusters > 1 else None

    spread, is_binomial = link_scale(data)[1], data.family.has_trials
    usable = {site: matrix[:, data.observed] for site, matrix in matrices.items()}
    is_at_means = not regression.is_users_intercept(priors)
    means = {site: columns.mean(axis=1) * is_at_means for site, columns in usable.items()}
    positions, is_large = layout.position_graph(data), len(data.regions) > MOST_DENSE_REGIONS
    modes = spectrum(positions, None, "intrinsic", is_large) if is_mapped else None
    has_levels, label_matrix = not stratifiers, labels.matrix if labels else None
    terms = Terms(has_levels, has_levels and is_mapped, walk, spatial, label_matrix)
    with jax.enable_x64(True):
        resolved = dlnm_priors(data, exposures, usable, terms, priors)
        body = DlnmBody(
            y=data.y,
            observed=data.observed,
            offset=np.zeros_like(data.y) if is_binomial else np.log(data.exposure),
            trials=data.exposure,
            cells=np.flatnonzero(data.observed),
            design=np.ascontiguousarray(design),
            basis=matrices["eta"],
            modes=modes,
            priors=resolved,
            reference=np.r_[
                regression.intercept_reference(data, priors), means.get("shared_eta", [])
            ],
            basis_reference=means["eta"],
            trend_scale=regression.FIXED_EFFECT_WIDTH * spread,
            response=data.response,
            family=data.family,
            clusters=int(clusters),
            walk=walk,
            band=band_of(modes) if modes is not None and is_large else None,
            penalties=penalties_of(exposures, resolved),
            label_design=label_matrix,
            strata=by_stratum,
        )
        linear = linearize(body, spread)
        sweep = dlnm_sweep(body, linear)
    constants = layout.panel_constants(whole).drop_vars(["edges", "position"])
    attrs = {"conditions_on": CONDITIONS, "crossbasis": specs_as_json(exposures)}
    names = by_site(exposures, [each.terms for each in exposures])
    coords: dict[str, Any] = {SURFACES[site]: own for site, own in names.items()}
    coords |= {"penalty": penalty_names(exposures)} if body.penalties else {}
    coords |= {"label_term": labels.names} if labels else {}
    own = Description(
        body,
        dims={**dict.fromkeys(body.priors, ()), **DIMS},
        coords=coords,
        constant_data=constants.assign(windows.constants()),
        attrs=attrs | {"assignment": assignment if clusters > 1 else "standard"},
        sampler=partial(mixture_sampler, sweep),
        exchangeable=clusters > 1,
        rebased=None if body.band is None else partial(_rebased, positions, linear),
        predictor=LaggedPredictor(body, whole, rebuild, exposures, data.times, stratifiers),
    )
    if by_stratum is not None:
        own = case_series.described(own, by_stratum, stratifiers, data)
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


def _usable(
    data: Observations, matrices: dict[str, np.ndarray], exposures: list[Exposure]
) -> tuple[Observations, dict[str, np.ndarray]]:
    """The data from the first time that has a response and a whole lag window to the last."""
    observed = data.observed
    is_free = by_site(exposures, [each.basis.spec.is_unpenalised for each in exposures])
    of_bases = (matrix[:, observed][is_free[site]].T for site, matrix in matrices.items())
    columns = np.column_stack([np.ones(observed.sum()), data.design[observed], *of_bases])
    lengths = np.linalg.norm(columns, axis=0)
    rank = np.linalg.matrix_rank(columns / np.where(lengths > 0, lengths, 1))
    if rank < columns.shape[1]:
        raise ValueError(
            f"The {len(columns)} usable rows, which have a response and a whole lag window, give "
            f"the intercept, covariates and cross-basis rank {rank} of {columns.shape[1]}. Check "
            "that the basis has the panel's times; shorten the lag, use fewer knots, or drop a "
            "covariate or a basis that repeats an exposure."
        )
    first, last = np.flatnonzero(observed.any(axis=0))[[0, -1]]
    span = np.s_[first : last + 1]
    by_cell = ("y", "observed", "exposure", "design", "recorded", "made_up")
    kept = replace(data, times=data.times[span], **{n: getattr(data, n)[:, span] for n in by_cell})
    return kept, {
        site: np.ascontiguousarray(np.where(observed, matrix, 0.0)[:, :, span])
        for site, matrix in matrices.items()
    }


def _is_spatial(clusters: int, assignment: str, graph: nx.Graph | None) -> bool:
    check_count("clusters", clusters, 1)
    check_choice("assignment", assignment, ("independent", "spatial"))
    if clusters > 1 and assignment == "spatial" and graph is None:
        raise ValueError("Spatial assignment needs a graph. Pass one, or assignment='independent'.")
    return clusters > 1 and assignment == "spatial"


def _walk(data: Observations, walk: str | None, has_strata: bool) -> str | None:
    if walk == "auto":
        walk = "rw2" if len(data.regions) > 1 and not has_strata else None
    check_choice("time_effect", walk, ("rw2", "rw1", None))
    if walk and has_strata:
        raise ValueError(
            "The strata take the place of the effect in time. Leave time_effect out, and put any "
            "trend within them in the formula, as in 'deaths ~ ns(day, df=4)'."
        )
    if walk and not 3 <= len(data.times) <= MOST_WALK_STEPS:
        raise ValueError(
            f"A random walk in time needs 3 to {MOST_WALK_STEPS} usable periods, and there are "
            f"{len(data.times)}. Pass time_effect=None, and for a long series put a spline in the "
            "formula, as in 'deaths ~ bs(time, df=30)'."
        )
    if walk:
        layout.warn_of_uneven_times(data.times)
    return walk
