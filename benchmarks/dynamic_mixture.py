"""ESS per CPU second on airbase_pm10: stc.models.dynamic_mixture against plain NumPyro NUTS.

The baseline is non-centred, with the labels summed out, the same priors and range, and double
precision. It is so slow that it runs fewer iterations, with the same share of warm-up. Both times
include set-up, compilation and warm-up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import cpu_seconds, data_folder, report, run_numpyro
from numpyro.infer import NUTS, init_to_value

import stcluster as stc
from stcluster.description import description_of
from stcluster.distributions.ordered import OrderedAR1
from stcluster.distributions.point_fields import Correlation, carry_over

CLUSTERS = 3
HEADLINE = ["level", "sigma2", "intercept", "beta"]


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
    field = jnp.einsum("ij,kjt->kit", factor, shocks @ carry_over(rho_field, y.shape[1]))
    fixed = intercept[:, None] + beta[:, None] * x
    logits = jnp.pad(fixed[..., None] + sd_field[:, None, None] * field, ((1, 0), (0, 0), (0, 0)))
    fits = dist.Normal(level[:, None], jnp.sqrt(sigma2)).log_prob(y)
    numpyro.factor("y", jax.nn.logsumexp(jax.nn.log_softmax(logits, axis=0) + fits, axis=0))


def baseline(panel: Any, sites: Any, model: Any, fit: Any) -> tuple[dict, Any]:
    points = sites.get_coordinates().to_numpy()
    shape = Correlation("exponential", fit.posterior.attrs["range_km"], spherical=True)
    factor = np.linalg.cholesky(shape.between(points, points) + 1e-10 * np.eye(len(points)))
    x = (sites.elevation - sites.elevation.mean()).to_numpy()
    # It starts at our posterior means, so that its short warm-up is not spent on finding them.
    means = fit.posterior.drop_vars(["label", "field_modes"], errors="ignore")
    start = {name: values.values for name, values in means.mean(["chain", "draw"]).items()}
    start["beta"] = start["beta"][:, 0]
    kernel = NUTS(non_centred, init_strategy=init_to_value(values=start))
    data = panel.pm10.values, x, factor, description_of(model).body.priors
    return run_numpyro(kernel, *data, extra_field="diverging", chains=2, length=300)


def ours(panel: Any, sites: Any) -> tuple[Any, Any]:
    model = stc.models.dynamic_mixture("pm10 ~ elevation", panel, sites, clusters=CLUSTERS)
    return model, stc.sample(model, seed=0, progress=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = data_folder("airbase_pm10")
    inputs = stc.read_panel(folder / "panel.csv"), stc.read_sites(folder / "sites.csv")
    seconds, (model, fit) = cpu_seconds(ours, *inputs)
    fast = report("stcluster", seconds, fit.posterior[HEADLINE], fit.sample_stats.diverging)
    seconds, (draws, diverging) = cpu_seconds(baseline, *inputs, model, fit)
    plain = report("NumPyro NUTS", seconds, {name: draws[name] for name in HEADLINE}, diverging)
    print(f"Ratio: {fast / plain:.1f}")
