"""The equations of the distributed lag non-linear model and of its mixtures."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float, Int

from stcluster.data.design.new_cells import NewCells
from stcluster.distributions import BYM, RW1, RW2
from stcluster.distributions.banded_bym import BandedBYM
from stcluster.distributions.bands import Band
from stcluster.distributions.family import Family
from stcluster.distributions.graphs import Spectrum
from stcluster.distributions.stratum_counts import StratumCounts, StratumShares
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import likelihood, sample_fixed_effects, standard_normal

from .exposures import SURFACES
from .priors import LABEL_SCALES, Penalties
from .strata import Strata

NOISE = ("sigma", "dispersion")
EFFECT_SCALES = ("sd_spatial", "sd_iid", "sd_time")
SLOPES = ("beta", "shared_eta")  # the sites of the design's columns, in their order
BY_REGION = ("label", "space_effect")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DlnmBody:
    """Calling it runs the NumPyro model. Data are ``(region, time)``, padded where unusable."""

    y: Float[Numbers, "region time"]
    observed: Bool[Numbers, "region time"]
    offset: Float[Numbers, "region time"]  # log expected counts, or zero
    trials: Float[Numbers, "region time"]
    cells: Int[Numbers, " cell"]  # flat positions of the usable cells
    design: Float[Numbers, "covariate region time"]  # and then the shared cross-bases
    basis: Float[Numbers, "term region time"]
    modes: Spectrum | None  # None without a field on the map
    priors: dict[str, dist.Distribution]
    reference: Float[Numbers, " covariate"]  # where the intercept's prior applies
    basis_reference: Float[Numbers, " term"]
    trend_scale: float
    response: str = field(metadata=STATIC)
    family: Family = field(metadata=STATIC)
    clusters: int = field(metadata=STATIC)
    walk: str | None = field(metadata=STATIC)
    band: Band | None = None  # in place of a large map's eigenvectors
    penalties: Penalties | None = None
    label_design: Float[Numbers, "label_term region"] | None = None
    strata: Strata | None = None

    def __call__(self) -> None:
        sites = self.outcome_prior(self.laws(self.scale_prior() | self.bend_prior()))
        if self.clusters > 1:
            logits = self.assignment_prior()
            with numpyro.plate("region", len(self.y)):
                sites["label"] = numpyro.sample("label", dist.Categorical(logits=logits))
        if self.strata is not None:
            return self._observe_strata(self.strata, sites)
        curve, trials = (a.ravel()[self.cells] for a in (self.curve(sites), self.trials))
        with numpyro.plate("cell", len(self.cells)):
            data = self.likelihood(curve, sites, trials)
            numpyro.sample(self.response, data, obs=self.y.ravel()[self.cells])

    def _observe_strata(self, strata: Strata, sites: Mapping[str, Array]) -> None:
        logits = jnp.where(strata.is_cell, self.curve(sites).ravel()[strata.cells], -jnp.inf)
        with numpyro.plate("stratum", len(logits)):
            data = StratumCounts(logits, strata.totals, sites.get("dispersion"))
            numpyro.sample(self.response, data, obs=self.y.ravel()[strata.cells] * strata.is_cell)

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        """The cells' own part has their cross-bases. A walk has the same law backwards."""
        own = dict(sites) | {n: sites[n][cells.rows] for n in BY_REGION if n in sites}
        if self.walk:
            law, series = self.effects(sites)["time_effect"], sites["time_effect"]
            series = law.continued(series, standard_normal("later", cells.ahead))
            series = law.continued(series[::-1], standard_normal("earlier", cells.behind))[::-1]
            own["time_effect"] = series[cells.behind + cells.columns]
        design = jnp.concatenate([cells.design, cells.own.get("shared_eta", cells.design[:0])])
        curve = replace(self, offset=np.zeros(()), design=design, basis=cells.own["eta"]).curve(own)
        if self.strata is not None:
            given = cells.own["stratum"], cells.own["total"], own.get("dispersion")
            return StratumShares.of(curve + jnp.log(cells.exposure), *given)
        noise = own.get("sigma"), own.get("dispersion")
        return likelihood(self.family, curve, cells.exposure, *noise)

    def scale_prior(self) -> dict[str, Any]:
        return {name: numpyro.sample(name, self.priors[name]) for name in self.among(EFFECT_SCALES)}

    def bend_prior(self) -> dict[str, Any]:
        if self.penalties is None:
            return {}
        return {"sd_bend": numpyro.sample("sd_bend", self.priors["sd_bend"].to_event(1))}

    def outcome_prior(self, laws: Mapping[str, Any]) -> dict[str, Any]:
        """Everything that the response depends on, but for the labels."""
        sites = {name: numpyro.sample(name, self.priors[name]) for name in self.among(NOISE)}
        with numpyro.plate("cluster", self.clusters):
            sites["eta"] = numpyro.sample("eta", laws["eta"])
        typical_lag_effect = jnp.mean(sites["eta"] @ self.basis_reference)
        reference, shared_reference = jnp.split(self.reference, [self.size_of("beta")])
        if "shared_eta" in laws:
            sites["shared_eta"] = numpyro.sample("shared_eta", laws["shared_eta"])
            typical_lag_effect += sites["shared_eta"] @ shared_reference
        sites |= sample_fixed_effects(self.priors, reference, typical_lag_effect)
        return sites | {
            name: numpyro.sample(name, laws[name]) for name in laws if name not in sites
        }

    def laws(self, scales: Mapping[str, Array]) -> dict[str, Any]:
        return self.surfaces(scales) | self.effects(scales)

    def surfaces(self, scales: Mapping[str, Array]) -> dict[str, Any]:
        """The priors of the cross-bases' coefficients. A penalty adds to a column's precision."""
        laws: dict[str, Any] = {name: self.priors[name] for name in self.among(tuple(SURFACES))}
        if self.penalties is not None:
            for name, penalty in self.penalties.precisions(scales["sd_bend"]).items():
                shrinkage = 1 / (1 + penalty * laws[name].scale ** 2)
                sd = laws[name].scale * jnp.sqrt(shrinkage)
                laws[name] = dist.Normal(laws[name].loc * shrinkage, sd)
        return {name: law.to_event(1) for name, law in laws.items()}

    def effects(self, scales: Mapping[str, Array]) -> dict[str, Any]:
        """The priors of the effects in space and in time."""
        effects: dict[str, Any] = {}
        if self.has_space_effect:
            effects["space_effect"] = self.bym(scales["sd_spatial"], scales["sd_iid"])
        if self.walk == "rw1":
            effects["time_effect"] = RW1(scales["sd_time"], self.y.shape[1])
        if self.walk == "rw2":
            effects["time_effect"] = RW2(scales["sd_time"], self.y.shape[1], self.trend_scale)
        return effects

    def assignment_prior(self) -> Array:
        """Each region's logits. A flat Dirichlet for each region integrates to equal ones."""
        sites: dict[str, Any] = {}
        with numpyro.plate("cluster", self.clusters):
            if self.among(LABEL_SCALES):
                spatial, iid = (numpyro.sample(name, self.priors[name]) for name in LABEL_SCALES)
                sites["label_field"] = numpyro.sample("label_field", self.bym(spatial, iid))
            for name in self.among(("label_beta",)):
                sites[name] = numpyro.sample(name, self.priors[name].to_event(1))
        return self.logits(sites).T

    def logits(self, sites: Mapping[str, Array]) -> Float[Array, "cluster region"]:
        logits = jnp.asarray(sites.get("label_field", jnp.zeros((self.clusters, len(self.y)))))
        if self.label_design is None:
            return logits
        return logits + sites["label_beta"] @ self.label_design

    def bym(self, spatial: Any, iid: Any) -> dist.Distribution:
        modes: Any = self.modes
        if self.band is None:
            return BYM(modes, spatial**2, iid**2)
        return BandedBYM(modes, self.band, spatial**2, iid**2)

    def curve(self, sites: Mapping[str, Array]) -> Array:
        """The linear predictor, offset included."""
        eta = jnp.asarray(sites["eta"])[sites.get("label", jnp.zeros(1, int))]
        curve = self.offset + sites.get("intercept", 0.0) + sites.get("time_effect", 0.0)
        if "space_effect" in sites:
            curve += sites["space_effect"][:, None]
        if len(self.design):
            curve += jnp.tensordot(self.slopes(sites), self.design, 1)
        return curve + _lag_effect(self.basis, eta)

    def slopes(self, sites: Mapping[str, Array]) -> Array:
        return jnp.concatenate([jnp.asarray(sites.get(name, jnp.zeros(0))) for name in SLOPES])

    def slope_sites(self, slopes: Any) -> dict[str, Any]:
        parts = slopes[: self.size_of("beta")], slopes[self.size_of("beta") :]
        return {name: part for name, part in zip(SLOPES, parts, strict=True) if len(part)}

    def size_of(self, site: str) -> int:
        return self.priors[site].batch_shape[0] if site in self.priors else 0

    @property
    def has_space_effect(self) -> bool:
        return "sd_spatial" in self.priors

    def likelihood(
        self, curve: Array, sites: Mapping[str, Array], trials: Numbers
    ) -> dist.Distribution:
        exposure = trials if self.family.has_trials else jnp.ones(())
        return likelihood(self.family, curve, exposure, sites.get("sigma"), sites.get("dispersion"))

    def among(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Those of ``names`` that are sites of this model."""
        return tuple(name for name in names if name in self.priors)


def _lag_effect(basis: Array, eta: Array) -> Array:
    """``eta`` has one row for all regions, or one for each."""
    if len(eta) == 1:
        return jnp.tensordot(eta[0], basis, 1)
    return (eta.T[:, :, None] * basis).sum(axis=0)
