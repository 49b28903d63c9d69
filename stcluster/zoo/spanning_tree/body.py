"""The equations of the spanning-tree model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float, Int

from stcluster.data.design.new_cells import NewCells
from stcluster.distributions import SpanningTreePartition
from stcluster.distributions.family import Family
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import (
    FIXED_EFFECTS,
    likelihood,
    sample_fixed_effects,
    standard_normal,
)

from .terms import Term

NOISE = ("sigma", "dispersion", "cell_sd")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpanningTreeBody:
    """Calling it runs the NumPyro model. Data are ``(region, time)``, padded where missing."""

    y: Float[Numbers, "region time"]
    observed: Bool[Numbers, "region time"]
    exposure: Float[Numbers, "region time"]
    design: Float[Numbers, "region covariate time"]
    cells: Int[Numbers, " cell"]  # flat positions of the observed cells
    partition: SpanningTreePartition
    priors: dict[str, dist.Distribution]
    reference: Float[Numbers, " covariate"]  # where the intercept's prior applies
    pattern_scale: float
    response: str = field(metadata=STATIC)
    family: Family = field(metadata=STATIC)
    terms: tuple[Term, ...] = field(metadata=STATIC)
    nodes: int = field(metadata=STATIC)
    region_levels: bool = field(default=False, metadata=STATIC)

    def __call__(self) -> None:
        label = numpyro.sample("label", self.partition)
        with numpyro.plate("cluster", self.partition.slots):
            clusters = self.cluster_prior()
        own = {name: jnp.asarray(value)[label] for name, value in clusters.items()}
        if self.region_levels:
            own["intercept"] = self.own_intercepts(own)

        numpyro.deterministic("n_clusters", self.partition.count(label))
        curve = numpyro.deterministic("curve", self.curve(own, self.design))

        region, time = jnp.divmod(self.cells, self.num_times)
        noise = {name: own[name][region] for name in self.noise_names}
        data = self.likelihood(curve[region, time], noise, self.exposure.ravel()[self.cells])
        with numpyro.plate("cell", len(self.cells)):
            numpyro.sample(self.response, data, obs=self.y.ravel()[self.cells])

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        """From one draw's sites, by region. The regions of a cluster go forward together."""
        own = dict(sites)
        for term in self.terms:
            shocks = standard_normal(f"{term.name}_shocks", len(self.y), cells.ahead)
            law = term.distribution(sites, self.num_times, self.pattern_scale)
            series = law.continued(sites[term.name], shocks[sites["label"]])
            own[term.name] = series[:, cells.columns]
        own = {name: value[cells.rows] for name, value in own.items()}
        noise = {name: own[name][:, None] for name in self.noise_names}
        curve = self.curve(own, jnp.swapaxes(cells.design, 0, 1))
        return self.likelihood(curve, noise, cells.exposure)

    def cluster_prior(self) -> dict[str, Array]:
        """The sites of one cluster."""
        sites = {name: numpyro.sample(name, self.priors[name]) for name in self.hyper_names}
        if not self.region_levels:
            sites |= sample_fixed_effects(self.priors, self.reference)
        elif "beta" in self.priors:
            sites["beta"] = numpyro.sample("beta", self.priors["beta"].to_event(1))
        for term in self.terms:
            effect = term.distribution(sites, self.num_times, self.pattern_scale)
            sites[term.name] = numpyro.sample(term.name, effect)
        return sites  # type: ignore[return-value]

    def own_intercepts(self, sites: Mapping[str, Array]) -> Array:
        """The prior is that of a curve's mean over time, so no level says anything of a shape."""
        shapes = self.curve({**sites, "intercept": jnp.zeros(())}, self.design)
        shift = dist.transforms.AffineTransform(-shapes.mean(axis=1), 1.0)
        with numpyro.plate("region", len(self.y)):
            prior = self.priors["intercept"].expand((len(self.y),))
            return jnp.asarray(
                numpyro.sample("intercept", dist.TransformedDistribution(prior, shift))
            )

    def curve(self, sites: Mapping[str, Array], design: Array) -> Array:
        """intercept + beta · x + the latent terms, for the regions whose design is given."""
        curve = sites["intercept"][..., None] + jnp.zeros(design.shape[::2])
        for column in range(design.shape[1]):
            curve += sites["beta"][..., column, None] * design[:, column]
        return sum((sites[term.name] for term in self.terms), curve)

    def likelihood(
        self, curve: Array, noise: Mapping[str, Array], exposure: Numbers
    ) -> dist.Distribution:
        sd = noise.get("sigma", noise.get("cell_sd"))
        return likelihood(self.family, curve, exposure, sd, noise.get("dispersion"), self.nodes)

    @property
    def num_times(self) -> int:
        return self.y.shape[1]

    @property
    def noise_names(self) -> tuple[str, ...]:
        return tuple(name for name in NOISE if name in self.priors)

    @property
    def hyper_names(self) -> tuple[str, ...]:
        """The likelihood's hyperparameters first, then those of the latent terms."""
        return self.noise_names + tuple(sorted(set(self.priors) - {*NOISE, *FIXED_EFFECTS}))
