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
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import likelihood, sample_fixed_effects, standard_normal

NOISE = ("sigma", "dispersion")
EFFECT_SCALES = ("sd_spatial", "sd_iid", "sd_time")
LABEL_SCALES = ("label_sd_spatial", "label_sd_iid")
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
    design: Float[Numbers, "covariate region time"]
    basis: Float[Numbers, "term region time"]
    modes: Spectrum | None  # None without a map
    priors: dict[str, dist.Distribution]
    reference: Float[Numbers, " covariate"]  # where the intercept's prior applies
    basis_reference: Float[Numbers, " term"]
    trend_scale: float
    response: str = field(metadata=STATIC)
    family: Family = field(metadata=STATIC)
    clusters: int = field(metadata=STATIC)
    walk: str | None = field(metadata=STATIC)
    band: Band | None = None  # in place of a large map's eigenvectors

    def __call__(self) -> None:
        sites = self.outcome_prior(self.effects(self.scale_prior()))
        if self.clusters > 1:
            logits = self.assignment_prior()
            with numpyro.plate("region", len(self.y)):
                sites["label"] = numpyro.sample("label", dist.Categorical(logits=logits))
        curve, trials = (a.ravel()[self.cells] for a in (self.curve(sites), self.trials))
        with numpyro.plate("cell", len(self.cells)):
            data = self.likelihood(curve, sites, trials)
            numpyro.sample(self.response, data, obs=self.y.ravel()[self.cells])

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        """The cells' own part is their cross-basis. A walk has the same law backwards."""
        own = dict(sites) | {n: sites[n][cells.rows] for n in BY_REGION if n in sites}
        if self.walk:
            law, series = self.effects(sites)["time_effect"], sites["time_effect"]
            series = law.continued(series, standard_normal("later", cells.ahead))
            series = law.continued(series[::-1], standard_normal("earlier", cells.behind))[::-1]
            own["time_effect"] = series[cells.behind + cells.columns]
        there = replace(self, offset=np.zeros(()), design=cells.design, basis=cells.own)
        noise = own.get("sigma"), own.get("dispersion")
        return likelihood(self.family, there.curve(own), cells.exposure, *noise)

    def scale_prior(self) -> dict[str, Any]:
        return {name: numpyro.sample(name, self.priors[name]) for name in self.among(EFFECT_SCALES)}

    def outcome_prior(self, effects: Mapping[str, Any]) -> dict[str, Any]:
        """Everything that the response depends on, but for the labels."""
        sites = {name: numpyro.sample(name, self.priors[name]) for name in self.among(NOISE)}
        with numpyro.plate("cluster", self.clusters):
            sites["eta"] = numpyro.sample("eta", self.priors["eta"].to_event(1))
        typical_lag_effect = jnp.mean(sites["eta"] @ self.basis_reference)
        sites |= sample_fixed_effects(self.priors, self.reference, typical_lag_effect)
        return sites | {name: numpyro.sample(name, d) for name, d in effects.items()}

    def effects(self, scales: Mapping[str, Array]) -> dict[str, Any]:
        """The priors of the effects in space and in time."""
        effects: dict[str, Any] = {}
        if self.modes is not None:
            effects["space_effect"] = self._bym(scales["sd_spatial"], scales["sd_iid"])
        if self.walk == "rw1":
            effects["time_effect"] = RW1(scales["sd_time"], self.y.shape[1])
        if self.walk == "rw2":
            effects["time_effect"] = RW2(scales["sd_time"], self.y.shape[1], self.trend_scale)
        return effects

    def assignment_prior(self) -> Array:
        """Each region's logits. A flat Dirichlet for each region integrates to equal ones."""
        if not self.among(LABEL_SCALES):
            return jnp.zeros((len(self.y), self.clusters))
        with numpyro.plate("cluster", self.clusters):
            spatial, iid = (numpyro.sample(name, self.priors[name]) for name in LABEL_SCALES)
            return jnp.transpose(numpyro.sample("label_field", self._bym(spatial, iid)))

    def _bym(self, spatial: Any, iid: Any) -> dist.Distribution:
        modes: Any = self.modes
        if self.band is None:
            return BYM(modes, spatial**2, iid**2)
        return BandedBYM(modes, self.band, spatial**2, iid**2)

    def curve(self, sites: Mapping[str, Array]) -> Array:
        """The linear predictor, offset included."""
        eta = jnp.asarray(sites["eta"])[sites.get("label", jnp.zeros(1, int))]
        curve = self.offset + sites["intercept"] + sites.get("time_effect", 0.0)
        if "space_effect" in sites:
            curve += sites["space_effect"][:, None]
        for column, covariate in enumerate(self.design):
            curve += sites["beta"][column] * covariate
        return curve + _lag_effect(self.basis, eta)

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
