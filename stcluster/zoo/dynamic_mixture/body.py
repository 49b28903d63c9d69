"""The equations of the dynamic mixture."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float

from stcluster.data.design.new_cells import NewCells
from stcluster.distributions.mixtures import summed_out
from stcluster.distributions.ordered import OrderedAR1
from stcluster.distributions.point_fields import PointField, carry_over
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import standard_normal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicBody:
    """Calling it runs the NumPyro model. A contrast is a cluster's logit less the first one's.

    Regions come last in the data, where a CPU can vectorise over them, but not in the sites.
    """

    y: Float[Numbers, "time region"]  # padded where missing
    observed: Bool[Numbers, "time region"]
    cells: tuple  # the region and the time of each observed cell
    design: Float[Numbers, "covariate time region"]
    space: PointField | None  # None if the weights have no field
    priors: dict[str, dist.Distribution]
    reference: Float[Numbers, " covariate"]  # where the intercept's prior applies
    response: str = field(metadata=STATIC)
    clusters: int = field(metadata=STATIC)

    def __call__(self) -> None:
        sites = self.parameters()
        logits, (times, regions), (region, time) = self.logits(sites), self.y.shape, self.cells
        with numpyro.plate("region", regions, dim=-2), numpyro.plate("time", times, dim=-1):
            label = numpyro.sample("label", dist.Categorical(logits=logits.T))
        mean = jnp.take_along_axis(sites["level"], label, axis=0)[region, time]
        # A label belongs to one observation alone, so the fit's log likelihood sums it out.
        infer = {"log_likelihood": summed_out(logits, self.fits(sites))[time, region]}
        with numpyro.plate("cell", len(time)):
            data = self.likelihood(mean, sites)
            numpyro.sample(self.response, data, obs=self.y[time, region], infer=infer)

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        """The cells' own part is the field at their stations, whose first modes are the fit's, and
        which cells are the fit's own. Those keep their label, and the others draw one.
        """
        (space, is_fitted), level, times = cells.own, sites["level"], len(self.y) + cells.ahead
        if cells.ahead:
            rho, scale = sites["rho_level"], jnp.sqrt(sites["tau2_level"])
            later = OrderedAR1(rho, scale, rho * level[:, -1], scale, cells.ahead)
            level = jnp.hstack([level, jnp.asarray(numpyro.sample("later_levels", later))])
        design = jnp.zeros((len(self.design), times, len(cells.rows)))
        design = design.at[:, cells.columns].set(cells.design.mT)
        there = replace(self, y=jnp.zeros(design.shape[1:]), design=design, space=space)
        if space is not None:
            known, modes = sites["field_modes"], standard_normal("modes", *there.modes_shape)
            sites = {**sites, "field_modes": jax.lax.dynamic_update_slice(modes, known, (0, 0, 0))}
        weights = dist.Categorical(logits=there.logits(sites)[:, cells.columns].T)
        fitted = sites["label"][cells.rows][:, jnp.minimum(cells.columns, len(self.y) - 1)]
        label = jnp.where(is_fitted, fitted, jnp.asarray(numpyro.sample("new_label", weights)))
        return self.likelihood(level[label, cells.columns], sites)

    def parameters(self) -> dict[str, Any]:
        priors, first = self.priors, self.priors["level"]
        sites = {"sigma2": numpyro.sample("sigma2", priors["sigma2"])}
        with numpyro.plate("cluster", self.clusters):
            rho, tau2 = (numpyro.sample(name, priors[name]) for name in ("rho_level", "tau2_level"))
        states = OrderedAR1(rho, jnp.sqrt(tau2), first.loc, first.scale, len(self.y))
        sites["level"] = numpyro.sample("level", states)

        with numpyro.plate("contrast", self.clusters - 1):
            intercept = priors["intercept"].expand([self.clusters - 1])
            if "beta" in priors:
                sites["beta"] = numpyro.sample("beta", priors["beta"].to_event(1))
                shift = dist.transforms.AffineTransform(-sites["beta"] @ self.reference, 1.0)
                intercept = dist.TransformedDistribution(intercept, shift)
            sites["intercept"] = numpyro.sample("intercept", intercept)
            for name in ("rho_field", "sd_field"):
                if name in priors:
                    sites[name] = numpyro.sample(name, priors[name])
            if self.space is not None:
                innovations = dist.Normal().expand(self.modes_shape[1:]).to_event(2)
                sites["field_modes"] = numpyro.sample("field_modes", innovations)
        return sites

    def logits(self, sites: Mapping[str, Array]) -> Array:
        """``(cluster, time, region)``. The first cluster's are zero."""
        contrasts = jnp.zeros_like(self.y) + sites["intercept"][:, None, None]
        for column, covariate in enumerate(self.design):
            contrasts += sites["beta"][:, column, None, None] * covariate
        if self.space is not None:
            modes = sites["sd_field"][:, None, None] * sites["field_modes"].mT
            if "rho_field" in sites:
                modes = carry_over(sites["rho_field"], modes)
            contrasts += self.space(modes)
        return jnp.concatenate([jnp.zeros_like(contrasts[:1]), contrasts])

    def likelihood(self, mean: Array, sites: Mapping[str, Array]) -> dist.Distribution:
        return dist.Normal(mean, jnp.sqrt(sites["sigma2"]))

    def fits(self, sites: Mapping[str, Array]) -> Array:
        """Each cell's log likelihood in each cluster, as ``(cluster, time, region)``."""
        fits = self.likelihood(sites["level"][..., None], sites).log_prob(self.y)
        return jnp.where(self.observed, fits, 0.0)

    @property
    def modes_shape(self) -> tuple[int, int, int]:
        """``(contrast, mode, time)``, with one time if the field does not change."""
        steps = len(self.y) if "rho_field" in self.priors else 1
        return self.clusters - 1, 0 if self.space is None else self.space.size, steps
