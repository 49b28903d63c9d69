"""The equations of the dynamic mixture."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float

from stcluster.data.design.new_cells import NewCells
from stcluster.distributions.mixtures import summed_out
from stcluster.distributions.ordered import OrderedAR1, UnorderedAR1
from stcluster.distributions.point_fields import PointField, carry_over
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import standard_normal

from .responses import OWN_SITES, Response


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
    others: tuple[Response, ...] = ()
    predicted: int = field(default=0, metadata=STATIC)  # the position of a response

    @property
    def responses(self) -> tuple[Response, ...]:
        return Response(self.y, self.observed, self.cells, self.response, ""), *self.others

    def __call__(self) -> None:
        sites = self.parameters()
        logits, (times, regions) = self.logits(sites), self.y.shape
        with numpyro.plate("region", regions, dim=-2), numpyro.plate("time", times, dim=-1):
            label = numpyro.sample("label", dist.Categorical(logits=logits.T))
        for each in self.responses:
            (region, time), level = each.cells, sites[f"level{each.ending}"]
            mean = jnp.take_along_axis(level, label, axis=0)[region, time]
            # A label belongs to one cell alone, so the fit's log likelihood sums it out, given
            # what else was measured there.
            rest = sum(
                self.fits_of(other, sites) for other in self.responses if other.name != each.name
            )
            infer = {
                "log_likelihood": summed_out(logits + rest, self.fits_of(each, sites))[time, region]
            }
            with numpyro.plate(f"cell{each.ending}", len(time)):
                data = _likelihood(each, mean, sites)
                numpyro.sample(each.name, data, obs=each.y[time, region], infer=infer)

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        """The cells' own part is the field at their stations, whose first modes are the fit's, and
        which cells are the fit's own. Those keep their label, and the others draw one.
        """
        (space, is_fitted), response = cells.own, self.responses[self.predicted]
        level, times = sites[f"level{response.ending}"], len(self.y) + cells.ahead
        if cells.ahead:
            rho, tau2 = (sites[name + response.ending] for name in ("rho_level", "tau2_level"))
            start = rho * level[:, -1], jnp.sqrt(tau2)
            later = _level_prior(response, rho, tau2, *start, cells.ahead)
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
        return _likelihood(response, level[label, cells.columns], sites)

    def parameters(self) -> dict[str, Any]:
        priors, sites = self.priors, dict[str, Any]()
        for each in self.responses:
            noise, *of_states, level = (name + each.ending for name in OWN_SITES)
            sites[noise], first = numpyro.sample(noise, priors[noise]), priors[level]
            with numpyro.plate("cluster", self.clusters):
                rho, tau2 = (numpyro.sample(name, priors[name]) for name in of_states)
            states = _level_prior(each, rho, tau2, first.loc, first.scale, len(self.y))
            sites[level] = numpyro.sample(level, states)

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

    def fits(self, sites: Mapping[str, Array]) -> Array:
        """Each cell's log likelihood in each cluster, as ``(cluster, time, region)``."""
        return reduce(jnp.add, (self.fits_of(each, sites) for each in self.responses))

    def fits_of(self, response: Response, sites: Mapping[str, Array]) -> Array:
        law = _likelihood(response, sites[f"level{response.ending}"][..., None], sites)
        return jnp.where(response.observed, law.log_prob(response.y), 0.0)

    @property
    def modes_shape(self) -> tuple[int, int, int]:
        """``(contrast, mode, time)``, with one time if the field does not change."""
        steps = len(self.y) if "rho_field" in self.priors else 1
        return self.clusters - 1, 0 if self.space is None else self.space.size, steps


def _likelihood(response: Response, mean: Array, sites: Mapping[str, Array]) -> dist.Distribution:
    return dist.Normal(mean, jnp.sqrt(sites[f"sigma2{response.ending}"]))


def _level_prior(response: Response, rho: Any, tau2: Any, *first_and_steps: Any) -> OrderedAR1:
    law = UnorderedAR1 if response.ending else OrderedAR1
    return law(rho, jnp.sqrt(tau2), *first_and_steps)
