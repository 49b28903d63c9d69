"""From a model to the engine that samples it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stcluster.distributions import SpanningTreePartition

from .density import Density
from .description import Description
from .keys import chain_keys
from .partition.sampler import ClusterEngine
from .sampler import Engine
from .site_sampler import HybridEngine
from .sites import Site, find_sites
from .starts import random_start
from .sweep_sampler import BlockEngine
from .updates import Choice, SiteKernel, check_choices, site_kernel


def plan(
    description: Description,
    kernels: Mapping[str, Any] | None,
    target_accept: float,
    max_tree_depth: int,
) -> tuple[Engine, dict[str, Site]]:
    """Pick a kernel from the distribution at each discrete site, and give the rest to NUTS."""
    sites, partitions = find_sites(description.body)
    choices = check_choices(sites, kernels)
    if description.clusters is not None and not choices:
        ((name, prior),) = partitions.items()
        target = description.clusters.calibrated()
        return ClusterEngine(
            description.body, target, prior, target_accept, max_tree_depth, name
        ), sites

    if description.sweep is not None and not choices:
        return BlockEngine(
            description.body, description.sweep, target_accept, max_tree_depth
        ), sites

    density, site_kernels = assign_kernels(description, sites, partitions, choices)
    by_region = None if description.clusters is None else next(iter(partitions))
    return HybridEngine(density, site_kernels, target_accept, max_tree_depth, by_region), sites


def assign_kernels(
    description: Description,
    sites: Mapping[str, Site],
    partitions: Mapping[str, SpanningTreePartition],
    choices: Mapping[str, Choice],
) -> tuple[Density, tuple[SiteKernel, ...]]:
    for_nuts = tuple(s for s in sites.values() if s.kind == "continuous" and s.name not in choices)
    rest = [s for s in sites.values() if s.is_latent and s.kind != "imputed" and s not in for_nuts]
    coordinates = None if choices else description.coordinates
    density = Density(description.body, coordinates, tuple(sites.values()), for_nuts)
    if not rest:
        return density, ()
    point = random_start(density, chain_keys(0, 0)[0]).position
    found = [
        site_kernel(site, choices.get(site.name), partitions.get(site.name), density, point)
        for site in rest
    ]
    # NUTS can sum out one site. The one with the most labels gains most.
    summable = [k for k in found if k.choice == "collapsed" and density.size]
    summed = max(summable, key=lambda k: math.prod(k.site.shape), default=None)
    return density, tuple(
        replace(k, choice="allocation") if k.choice == "collapsed" and k is not summed else k
        for k in found
    )
