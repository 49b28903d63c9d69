"""ESS per CPU second: stc.models.dynamic_mixture against plain NumPyro NUTS.

Both fit some of airbase_pm10's stations: on all, the baseline takes hours. It is non-centred,
with the labels summed out and the same priors and range, and starts from one of our draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import Row, alone, cpu_seconds, measurable, row_of, two_chains
from numpyro.infer import NUTS, init_to_value
from pm10 import CLUSTERS, HEADLINE, model_of, read

import stcluster as stc
from stcluster.distributions.ordered import OrderedAR1
from stcluster.distributions.point_fields import Correlation, carry_over
from stcluster.fits import posterior_with_fields
from stcluster.samplers.description import description_of

EVERY, LENGTH = 5, 1500  # of the stations; and the baseline's draws in a chain


def non_centred(y: Any, x: Any, factor: Any, priors: dict) -> None:
    def sample(name: str, size: int) -> Any:
        return numpyro.sample(name, priors[name].expand([size]))

    sigma2, first = numpyro.sample("sigma2", priors["sigma2"]), priors["level"]
    rho, scale = sample("rho_level", CLUSTERS), jnp.sqrt(sample("tau2_level", CLUSTERS))
    level = numpyro.sample("level", OrderedAR1(rho, scale, first.loc, first.scale, y.shape[1]))
    intercept, beta, rho_field, sd_field = (
        sample(name, CLUSTERS - 1) for name in ("intercept", "beta", "rho_field", "sd_field")
    )
    shocks = numpyro.sample("shocks", dist.Normal().expand([CLUSTERS - 1, *y.shape]))
    field = jnp.einsum("ij,ktj->kit", factor, carry_over(rho_field, shocks.mT))
    fixed = intercept[:, None] + beta[:, None] * x
    logits = jnp.pad(fixed[..., None] + sd_field[:, None, None] * field, ((1, 0), (0, 0), (0, 0)))
    fits = dist.Normal(level[:, None], jnp.sqrt(sigma2)).log_prob(y)
    numpyro.factor("y", jax.nn.logsumexp(jax.nn.log_softmax(logits, axis=0) + fits, axis=0))


def some_stations() -> tuple[Any, Any]:
    panel, sites = read()
    panel = panel.isel(region=slice(None, None, EVERY))
    return panel, sites.loc[panel.region.values]


def ours() -> tuple[Row, Any]:
    inputs = some_stations()
    seconds, fit = cpu_seconds(lambda: stc.sample(model_of(*inputs), seed=0, progress=False))
    row = row_of("stcluster", seconds, fit.posterior[HEADLINE], fit.sample_stats.diverging)
    draw = posterior_with_fields(fit).isel(chain=0, draw=-1).drop_vars("label")
    return row, draw.assign_attrs(fit.posterior.attrs)


def baseline(draw: Any) -> Row:
    panel, sites = some_stations()
    body, points = description_of(model_of(panel, sites)).body, sites.get_coordinates().to_numpy()
    shape = Correlation("exponential", draw.attrs["range_km"], spherical=True)
    factor = np.linalg.cholesky(shape.between(points, points) + 1e-10 * np.eye(len(points)))
    x = (sites.elevation - sites.elevation.mean()).to_numpy()

    start = {name: values.values for name, values in draw.items()}
    start["beta"] = start["beta"][..., 0]
    start["shocks"] = np.linalg.solve(factor, body.space.loadings) @ start.pop("field_modes")
    kernel = NUTS(
        lambda: non_centred(panel.pm10.values, x, factor, body.priors),
        init_strategy=init_to_value(values=start),
    )
    seconds, draws, diverging = two_chains(kernel, LENGTH)
    return measurable(row_of("NumPyro's NUTS", seconds, {n: draws[n] for n in HEADLINE}, diverging))


def compare() -> list[Row]:
    row, draw = alone(ours)
    return [row, alone(baseline, draw)]
