"""The spanning-tree model of Zhong, Chacón-Montalván and Moraga."""

from collections.abc import Sequence
from functools import partial

import jax
import networkx as nx
import numpy as np
import xarray as xr

from stcluster.data.design.observations import prepare
from stcluster.distributions import SpanningTreePartition
from stcluster.distributions.counts import nodes_for
from stcluster.posterior.partitions.kinds import LabelKind
from stcluster.samplers.description import Description, described
from stcluster.samplers.partition.sampler import partition_sampler
from stcluster.samplers.sampler import Model
from stcluster.samplers.sites import SlotSites
from stcluster.util.messages import check_flag
from stcluster.zoo import layout
from stcluster.zoo.priors import Priors
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH, intercept_reference, link_scale

from .body import SpanningTreeBody
from .laplace import laplace_clusters
from .priors import cluster_priors
from .terms import Term, parse_terms

CONDITIONS = "the partition and each cluster's curve and noise parameters"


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
    if cell_effect and not data.family.is_count:
        raise ValueError(
            "A Gaussian cell effect cannot be told from the noise, sigma. Leave cell_effect unset."
        )
    has_cell_effect = data.family.is_count if cell_effect is None else cell_effect

    with jax.enable_x64(True):
        terms = parse_terms(latent, len(data.times))
        partition = SpanningTreePartition(
            layout.position_graph(data),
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
            family=data.family,
            terms=terms,
            nodes=nodes_for(data.family, data.y[data.observed], data.exposure[data.observed]),
        )
        target = laplace_clusters(body)
    if terms:
        layout.warn_of_uneven_times(data.times)

    allowed = np.flatnonzero(np.isfinite(partition.log_count_probs))
    description = Description(
        body=body,
        dims=_dims(body),
        coords=layout.panel_coords(data),
        constant_data=layout.panel_constants(data).assign(
            min_clusters=allowed[0], max_clusters=allowed[-1]
        ),
        attrs=layout.panel_attrs("spanning_tree", formula, data, LabelKind.PARTITION, CONDITIONS),
        sampler=partial(partition_sampler, target),
        slots=SlotSites("label", (*body.priors, *(term.name for term in terms))),
        corrections=data.corrections,
    )
    return described("spanning_tree", description)


def _dims(body: SpanningTreeBody) -> dict[str, tuple[str, ...]]:
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(["label", *body.priors], ("region",))
    dims |= dict.fromkeys(["curve", *(term.name for term in body.terms)], ("region", "time"))
    dims |= {"n_clusters": (), "beta": ("region", "covariate")}
    return layout.with_response(dims, body.response)
