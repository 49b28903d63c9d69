"""The spanning-tree model of Zhong, Chacón-Montalván and Moraga."""

from collections.abc import Sequence
from functools import partial

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from stcluster.data.design.observations import Observations, prepare
from stcluster.distributions import SpanningTreePartition
from stcluster.distributions.counts import nodes_for
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description
from stcluster.samplers.partition.sampler import partition_sampler
from stcluster.samplers.predictor import Predictor
from stcluster.samplers.sampler import Model, Sampler, Task
from stcluster.samplers.sites import SlotSites
from stcluster.util.messages import check_flag
from stcluster.zoo import layout, regression
from stcluster.zoo.priors import Priors, correlation_from_normal, sd_from_gamma_precision
from stcluster.zoo.regression import LOG_SD_WIDTH, link_scale

from .body import SpanningTreeBody
from .laplace import LaplaceClusters, laplace_clusters
from .stand_in import with_stand_in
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
    region_levels: bool = False,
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
        region_levels: Gives each region its own intercept, so that clusters share only a shape.
    """
    rebuild = layout.rebuilder(spanning_tree, locals())
    data = prepare(formula, panel, graph, family=family, expected=expected, trials=trials)
    if clusters is not None:
        if min_clusters is not None or max_clusters is not None:
            raise ValueError(
                "clusters fixes the number of clusters, and min_clusters and max_clusters bound "
                "it. Give one or the other."
            )
        min_clusters = max_clusters = clusters
    check_flag("cell_effect", cell_effect, or_none=True)
    check_flag("region_levels", region_levels)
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
            priors=_priors(data, terms, has_cell_effect, priors),
            reference=regression.intercept_reference(data, priors),
            pattern_scale=regression.FIXED_EFFECT_WIDTH * link_scale(data)[1],
            response=data.response,
            family=data.family,
            terms=terms,
            nodes=nodes_for(data.family, data.y[data.observed], data.exposure[data.observed]),
            region_levels=bool(region_levels),
        )
        target = laplace_clusters(body)
    if terms:
        layout.warn_of_uneven_times(data.times)

    fewest, most = np.flatnonzero(np.isfinite(partition.log_count_probs))[[0, -1]]
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(["label", *body.priors], ("region",))
    dims |= dict.fromkeys(["curve", *(term.name for term in terms)], ("region", "time"))
    shared = [name for name in body.priors if not (region_levels and name == "intercept")]
    own = Description(
        body,
        dims=dims | {"n_clusters": (), "beta": ("region", "covariate")},
        constant_data=layout.panel_constants(data).assign(
            min_clusters=fewest, max_clusters=most, log_penalty=float(log_penalty)
        ),
        attrs={"conditions_on": CONDITIONS + ", and each region's level" * region_levels},
        sampler=partial(_sampler, target),
        slots=SlotSites("label", (*shared, *(term.name for term in terms))),
        predictor=Predictor(body, data, rebuild),
    )
    return layout.panel_model("spanning_tree", formula, data, LabelKind.PARTITION, own)


def _sampler(clusters: LaplaceClusters, task: Task) -> Sampler | None:
    return None if task.changes else partition_sampler(with_stand_in(clusters), task)


def _priors(
    data: Observations, terms: tuple[Term, ...], cell_effect: bool, given: Priors
) -> dict[str, dist.Distribution]:
    default, paper, spread = {}, {}, link_scale(data)[1]

    def add_sd(name: str, range_per_unit: float, paper_rate: float) -> None:
        default[name] = dist.LogNormal(np.log(spread / 4 / range_per_unit), LOG_SD_WIDTH)
        paper[name] = sd_from_gamma_precision(1.0, paper_rate)

    if not data.family.is_count:
        add_sd("sigma", 1.0, 5e-5)
    if cell_effect:
        add_sd("cell_sd", 1.0, 5e-4)
    for term in terms:
        add_sd(f"{term.name}_sd", term.spread(len(data.times)), 1e-5)
        if term.kind == "ar1":
            default["ar1_rho"] = correlation_from_normal(0.15**-0.5)
    return regression.regression_priors(data, given, default, paper)
