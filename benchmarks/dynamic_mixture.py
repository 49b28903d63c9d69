"""ESS per CPU second on airbase_pm10: stc.models.dynamic_mixture against plain NumPyro NUTS.

The baseline is non-centred, with the labels summed out, the same priors and range, and double
precision. A whole run of it takes hours, so it is handed what a long warm-up would find: one of our
draws, and our posterior variances as its mass matrix. It is charged twice its sampling time, as if
warm-up were no dearer than sampling. Our time includes set-up, compilation and warm-up.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import Row, alone, cpu_seconds, row_of, short_run
from numpyro.infer import NUTS, init_to_value
from pm10 import CLUSTERS, HEADLINE, model_of, read

import stcluster as stc
from stcluster.distributions.ordered import OrderedAR1
from stcluster.distributions.point_fields import Correlation, carry_over
from stcluster.fits import posterior_with_fields
from stcluster.samplers.chains import shared_copy
from stcluster.samplers.description import description_of
from stcluster.util.compilation import compiled
from stcluster.zoo.dynamic_mixture.densities import exact_density, rough_density

WARMUP, DRAWS = 100, 200
SAVED_FIT = Path("study-output", "airbase.nc")  # for the baseline's start, and to read afterwards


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


def ours() -> Row:
    inputs = read()
    seconds, fit = cpu_seconds(lambda: stc.sample(model_of(*inputs), seed=0, progress=False))
    row = row_of("stcluster", seconds, fit.posterior[HEADLINE], fit.sample_stats.diverging)
    SAVED_FIT.parent.mkdir(exist_ok=True)
    stc.save(fit, SAVED_FIT)
    return row


def baseline() -> Row:
    (panel, sites), fit = read(), stc.load(SAVED_FIT)
    body, points = description_of(model_of(panel, sites)).body, sites.get_coordinates().to_numpy()
    shape = Correlation("exponential", fit.posterior.attrs["range_km"], spherical=True)
    factor = np.linalg.cholesky(shape.between(points, points) + 1e-10 * np.eye(len(points)))
    x = (sites.elevation - sites.elevation.mean()).to_numpy()

    first_chain = posterior_with_fields(fit).isel(chain=0).drop_vars("label")
    draws = {name: values.values for name, values in first_chain.items()}
    draws["beta"] = draws["beta"][..., 0]
    draws["shocks"] = np.linalg.solve(factor, body.space.loadings) @ draws.pop("field_modes")
    supports = {name: prior.support for name, prior in body.priors.items()}
    supports |= {"level": OrderedAR1.support, "shocks": dist.constraints.real}
    free = (dist.biject_to(supports[name]).inv(draws[name]) for name in sorted(draws))
    kernel = NUTS(
        lambda: non_centred(panel.pm10.values, x, factor, body.priors),
        init_strategy=init_to_value(values={name: values[-1] for name, values in draws.items()}),
        inverse_mass_matrix=np.concatenate([np.var(values, axis=0).ravel() for values in free]),
        adapt_mass_matrix=False,
        step_size=0.01,
    )
    seconds, draws, diverging = short_run(kernel, WARMUP, DRAWS)
    return row_of("NumPyro's NUTS", 2 * seconds, {n: draws[n] for n in HEADLINE}, diverging)


def cost_of_double_precision() -> float:
    """What one of our gradients would take wholly in double precision, over what it takes."""
    sweep = description_of(model_of(*read())).sampler.args[0]
    body = replace(sweep.coordinates.body, space=sweep.coordinates.body.space.for_gradients())
    sweep = shared_copy(replace(sweep, coordinates=replace(sweep.coordinates, body=body)))
    position = np.random.default_rng(0).normal(size=sweep.coordinates.size)

    def seconds(density: Callable) -> float:
        gradient = compiled(lambda sweep, at: jax.grad(density(sweep))(at))
        times = [cpu_seconds(lambda: np.asarray(gradient(sweep, position)))[0] for _ in range(500)]
        return float(np.median(times))

    exact = seconds(lambda own: exact_density(own.coordinates))
    return exact / seconds(lambda own: rough_density(own.coordinates, own.single, own.centre, 1.0))


def compare() -> list[Row]:
    factor = alone(cost_of_double_precision)
    rows = [alone(ours), alone(baseline)]
    ratio = rows[0].speed / factor / rows[1].speed
    print(f"Double precision would cost us {factor:.2f} times as much, for a ratio of {ratio:.1f}.")
    return rows
