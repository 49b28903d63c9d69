"""The spanning-tree model of Zhong, Chacón-Montalván and Moraga."""

from collections.abc import Sequence

import jax
import networkx as nx
import numpy as np
import xarray as xr

from stcluster.data.design.observations import prepare
from stcluster.distributions import SpanningTreePartition
from stcluster.distributions.counts import nodes_for
from stcluster.samplers.description import Description, Model, described
from stcluster.util.messages import check_flag
from stcluster.zoo.layout import (
    panel_attrs,
    panel_constants,
    panel_coords,
    position_graph,
    warn_of_uneven_times,
    with_response,
)
from stcluster.zoo.priors import Priors, normal_summary
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH, intercept_reference, link_scale

from .body import SpanningTreeBody
from .cluster import ClusterModel, cluster_model
from .laplace import LaplaceClusters
from .priors import cluster_priors
from .terms import Term, parse_terms


def spanning_tree(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph,
    *,
    family: str = "gaussian",
    expected: str | None = None,
    trials: str | None = None,
    latent: str | Term | Sequence[str | Term] | None = None,
    cell_effect: bool | None = None,
    priors: Priors = None,
    log_penalty: float = -np.log(2),
    clusters: int | None = None,
    min_clusters: int | None = None,
    max_clusters: int | None = None,
    tree: str = "uniform",
) -> Model:
    """Contiguous clusters of regions that share a curve in time, as a NumPyro model function.

    Args:
        formula: The response and the fixed effects, such as ``"cases ~ poly(time, 3)"``.
        panel, graph: From ``read_panel`` and ``read_graph``. They are joined by region id.
        family: ``"gaussian"``, ``"poisson"``, ``"binomial"`` or ``"negative_binomial"``.
        expected, trials: Panel variables with the expected counts, or the binomial trials.
        latent: ``"iid"``, ``"rw1"``, ``"rw2"``, ``"ar1"``, ``seasonal(period)``, or a list.
        cell_effect: An independent normal effect in each cell. On by default for counts.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
        log_penalty: The log prior weight of each extra cluster, log(1 - q) in the paper.
        clusters: Fixes the number of clusters. ``min_clusters`` and ``max_clusters`` bound it.
        tree: ``"uniform"`` resamples the tree exactly; ``"mst"`` is the paper's approximate move.
    """
    data = prepare(formula, panel, graph, family=family, expected=expected, trials=trials)
    if clusters is not None:
        if min_clusters is not None or max_clusters is not None:
            raise ValueError(
                "clusters fixes the number of clusters, and min_clusters and max_clusters bound "
                "it. Give one or the other."
            )
        min_clusters = max_clusters = clusters
    check_flag("cell_effect", cell_effect, or_none=True)
    if cell_effect and family == "gaussian":
        raise ValueError(
            "A Gaussian cell effect cannot be told from the noise, sigma. Leave cell_effect unset."
        )
    has_cell_effect = family != "gaussian" if cell_effect is None else cell_effect

    with jax.enable_x64(True):
        terms = parse_terms(latent, len(data.times))
        partition = SpanningTreePartition(
            position_graph(data),
            log_penalty,
            min_clusters=min_clusters,
            max_clusters=max_clusters,
            slots=len(data.regions),
            tree=tree,
        )
        body = SpanningTreeBody(
            y=data.y,
            observed=data.observed,
            exposure=data.exposure,
            design=np.ascontiguousarray(data.design.transpose(0, 2, 1)),
            cells=np.flatnonzero(data.observed),
            partition=partition,
            priors=cluster_priors(data, terms, has_cell_effect, priors),
            reference=intercept_reference(data, priors),
            pattern_scale=FIXED_EFFECT_WIDTH * link_scale(data)[1],
            response=data.response,
            family=family,
            terms=terms,
            nodes=nodes_for(family, data.y[data.observed], data.exposure[data.observed]),
        )
        model = cluster_model(body)
        typical = [
            model.bijections[name].inv(normal_summary(body.priors[name])[0])
            for name in body.hyper_names
        ]
    if terms:
        warn_of_uneven_times(data.times)

    median, roughness = np.array(typical, float), _roughness(model, link_scale(data)[1])
    allowed = np.flatnonzero(np.isfinite(partition.log_count_probs))
    description = Description(
        body=body,
        dims=_dims(body),
        coords=panel_coords(data),
        constant_data=panel_constants(data).assign(
            min_clusters=allowed[0], max_clusters=allowed[-1]
        ),
        attrs=panel_attrs("spanning_tree", formula, data),
        clusters=LaplaceClusters(model, median, np.tile(median, (len(data.y), 1)), roughness),
        corrections=data.corrections,
    )
    return described("spanning_tree", description)


def _dims(body: SpanningTreeBody) -> dict[str, tuple[str, ...]]:
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(["label", *body.priors], ("region",))
    dims |= dict.fromkeys(["curve", *(term.name for term in body.terms)], ("region", "time"))
    dims |= {"n_clusters": (), "beta": ("region", "covariate")}
    return with_response(dims, body.response)


def _roughness(model: ClusterModel, spread: float) -> np.ndarray:
    """A first guess at each region's noise variance, never zero."""
    rows = model.rows
    usable = rows.weight[:, 2:] * rows.weight[:, 1:-1] * rows.weight[:, :-2]
    sampling = (rows.link_variance[:, 2:] + rows.link_variance[:, :-2]) / 6
    sampling += rows.link_variance[:, 1:-1] * 2 / 3
    squares = np.diff(rows.link, 2) ** 2 / 6
    weight = usable / (sampling + np.median(squares[usable > 0].tolist() or [1.0]) + 1e-300) ** 0.5
    total = weight.sum(axis=1)
    estimate = (weight * np.maximum(squares - sampling, squares / 10)).sum(1) / np.where(
        total, total, 1
    )
    return np.where(estimate > 0, estimate, (spread / 4) ** 2)
