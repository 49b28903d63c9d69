"""Give each site that NUTS does not own a kernel, and bind that kernel to the model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster import kernels
from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.partition import PartitionState, with_forest
from stcluster.kernels.tree_resampling import proposal
from stcluster.util.arrays import PyTree

from .density import Density
from .independence import every_value_is_possible, term_owners, terms
from .sites import Site

NAMED_KERNELS = {
    "continuous": ("nuts",),
    "partition": ("partition_mixture", "edge_flip", "birth_death", "boundary", "merge_split"),
    "categorical": ("collapsed", "allocation", "single_site"),
    "unbounded": (),
    "imputed": (),
}
MOST_SUMMED_VALUES = 8
Choice = str | Callable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SiteKernel:
    """``data`` is the prior for a partition kernel, and each term's label for allocation."""

    data: PyTree
    site: Site = field(metadata={"static": True})
    choice: Choice = field(metadata={"static": True})

    @property
    def name(self) -> str:
        if self.choice == "collapsed":
            return "collapsed allocation"
        return self.choice if isinstance(self.choice, str) else "the given kernel"

    def update(
        self, density: Density, key: Array, position: Array, others: dict[str, Array]
    ) -> tuple[Array, Array]:
        """The site's next value and an acceptance rate."""
        name, first = self.site.name, self.site.values.start
        current = others[name]

        def conditional(value: Array) -> Array:
            return density(position, {**others, name: jnp.asarray(value, current.dtype)})

        if not isinstance(self.choice, str):
            return self._given(key, current, conditional)
        if self.site.kind == "partition":
            return self._partition(key, current, conditional)
        state = kernels.allocation.init(current - first)
        if self.choice == "single_site":
            sweep, count = kernels.single_site.build_kernel(), len(self.site.values)
            state, _ = sweep(key, state, lambda labels: conditional(labels + first), count)
            return state.position + first, jnp.ones(())
        logits, _ = self.factorize(density, position, others)
        state, info = kernels.allocation.build_kernel()(
            key, state, logits, lambda labels: conditional(labels + first)
        )
        return state.position + first, info.acceptance_rate

    def factorize(
        self, density: Density, position: Array, others: dict[str, Array]
    ) -> tuple[Array, Array]:
        """Each label's logits, and the other terms' sum: one run of the model for each value."""
        site, size = self.site, math.prod(self.site.shape)

        def column(value: Array) -> Array:
            entries = terms(density, position, {**others, site.name: jnp.full(site.shape, value)})
            entries = jnp.where(jnp.isnan(entries), -jnp.inf, entries)
            return jax.ops.segment_sum(entries, self.data + 1, size + 1)

        # Vectorised, the work that no label enters is done once; but memory grows with the values.
        values = jnp.array(site.values)
        few = len(values) <= MOST_SUMMED_VALUES
        sums = jax.vmap(column)(values) if few else jax.lax.map(column, values)
        return sums[:, 1:].T.reshape(*site.shape, len(values)), sums[0, 0]

    def _partition(self, key: Array, labels: Array, conditional: Callable) -> tuple[Array, Array]:
        # The forest given the labels can be drawn afresh, so it need not be kept.
        prior: SpanningTreePartition = self.data
        tree_key, move_key = jax.random.split(key)
        fitting = with_forest(labels.astype(jnp.int32), prior.graph)
        forest, _ = proposal(prior.tree)(tree_key, fitting, prior.graph, prior.slots)
        module = getattr(kernels, str(self.choice))
        arguments = (
            (max(50, len(labels)), prior.tree) if module is kernels.partition_mixture else ()
        )
        state = PartitionState(*forest, conditional(labels))
        state, info = module.build_kernel(*arguments)(
            move_key, state, conditional, prior.graph, prior.log_prior
        )
        return state.position, info.acceptance_rate

    def _given(self, key: Array, value: Array, conditional: Callable) -> tuple[Array, Array]:
        def logdensity_fn(value: Array) -> Array:
            prior = self.data.log_prob(value) if self.site.kind == "partition" else 0.0
            return conditional(value) + prior

        algorithm = self.choice(logdensity_fn)  # type: ignore[operator]
        # Some of JAX's samplers accept its default kind of key alone.
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        state, info = algorithm.step(key, algorithm.init(value))
        return state.position, jnp.asarray(getattr(info, "acceptance_rate", 1.0), float)


def check_choices(sites: Mapping[str, Site], given: Mapping[str, Any] | None) -> dict[str, Choice]:
    """The user's overrides, checked. Every latent site must end up with exactly one kernel."""
    latent = {name: site for name, site in sites.items() if site.is_latent}
    if not latent:
        raise ValueError("The model has no unobserved numpyro.sample site, so nothing to sample.")
    choices = {}
    for name, choice in (given or {}).items():
        if name not in latent:
            raise ValueError(
                f"kernels names {name!r}, which is not a latent site. Choose among {list(latent)}."
            )
        if isinstance(choice, ModuleType):
            choice = choice.__name__.removeprefix("stcluster.kernels.")
        named = NAMED_KERNELS[latent[name].kind]
        if not callable(choice) and choice not in named:
            raise ValueError(
                f"kernels[{name!r}]={choice!r} cannot update this {latent[name].kind} site. Use "
                + (f"one of {named}, or " if named else "")
                + "a function from a log density to a BlackJAX algorithm."
            )
        if latent[name].kind == "imputed":
            raise ValueError(f"{name!r} is drawn exactly, and needs no kernel. Leave it out.")
        if choice != "nuts":
            choices[name] = choice
    for name, site in latent.items():
        if site.kind == "unbounded" and name not in choices:
            raise ValueError(
                f"No kernel here can update the discrete site {name!r}: it is neither one "
                "partition nor labels with a fixed, finite set of values. Sum it out, give it "
                f"such a distribution, or pass kernels={{{name!r}: lambda logdensity_fn: ...}} "
                "with a BlackJAX algorithm."
            )
    return choices


def site_kernel(
    site: Site,
    choice: Choice | None,
    prior: SpanningTreePartition | None,
    density: Density,
    point: tuple[Array, dict[str, Array]],
) -> SiteKernel:
    """The user's choice for a site, or the fastest kernel that is valid for it."""
    if (
        prior
        and choice in ("boundary", "merge_split")
        and np.isfinite(prior.log_count_probs).sum() > 1
    ):
        raise ValueError(
            f"{choice!r} never changes the number of clusters, so it cannot update {site.name!r} "
            "alone. Use 'partition_mixture', or fix the number with min_clusters and max_clusters."
        )
    if site.kind != "categorical" or choice not in (None, "allocation", "collapsed"):
        return SiteKernel(prior, site, choice or "partition_mixture")
    owners = term_owners(density, site, *point)
    if owners is not None:
        summable = density.size and len(site.values) <= MOST_SUMMED_VALUES
        summable = summable and choice is None and every_value_is_possible(density, site, *point)
        return SiteKernel(owners, site, choice or ("collapsed" if summable else "allocation"))
    if choice is not None:
        raise ValueError(
            f"The labels of {site.name!r} depend on each other, or share one term of the log "
            "density, so they cannot all be drawn at once. Use 'single_site'; or, if they are "
            "independent, write the likelihood in a plate and not as one sum."
        )
    return SiteKernel(None, site, "single_site")
