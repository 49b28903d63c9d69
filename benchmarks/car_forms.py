"""Each CAR form on glasgow_respiratory with default settings, against plain NumPyro NUTS.

The baseline samples the same model function, with any labels summed out. ESS is the least over the
coefficients and the fitted curve. Both times include set-up, compilation and warm-up.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from car import COVARIATES, read
from common import Row, alone, cpu_seconds, measurable, row_of, two_chains
from numpyro import handlers
from numpyro.infer import NUTS

import stcluster as stc
from stcluster.samplers.description import description_of

sys.path.append(str(Path(__file__).parents[1] / "models"))
from car_forms_study import FORMS
from study import mixing

COMPARED, LENGTH = ("intercept", "beta", "curve"), 2000


def build(name: str) -> Any:
    formula, counts = f"observed ~ {' + '.join(COVARIATES)}", {"expected": "expected"}
    return stc.models.car(formula, *read(), family="poisson", **counts, **FORMS[name])


def summed_out(body: Any) -> Callable[[], None]:
    """Its ``curve`` lacks the classes' part."""
    *smooth, classes = body.form.terms
    without = replace(body, form=replace(body.form, terms=tuple(smooth)))

    def model() -> None:
        with handlers.trace() as trace, handlers.block(hide=[body.response]):
            without()
        hyper = {**body.fixed, **{name: site["value"] for name, site in trace.items()}}
        prior, shape = classes.prior(body.structure, hyper), hyper["curve"].shape
        by_region = classes.dims["label"] == ("region",)
        first, fits = prior.base_dist.logits if by_region else prior.first, []
        for number in range(len(first)):
            label = jnp.full(prior.shape(), number)
            curve = hyper["curve"] + classes.curve(label, body.structure, hyper)
            law = body.likelihood(curve.ravel(), hyper, body.exposure)
            fits.append(law.log_prob(body.y).reshape(shape))
        if by_region:
            joint = jnp.stack(fits).sum(axis=2).T + jax.nn.log_softmax(first)
            numpyro.factor("data", jax.nn.logsumexp(joint, axis=1).sum())
        else:
            numpyro.factor("data", prior.filtered(jnp.moveaxis(jnp.stack(fits), 2, 0))[0])

    return model


def ours(name: str) -> Row:
    seconds, fit = cpu_seconds(lambda: stc.sample(build(name), seed=0, progress=False))
    print(f"{name}: {mixing(fit)}; WAIC {stc.waic(fit).waic:.0f}")
    return row_of("stcluster", seconds, fit.posterior[list(COMPARED)], fit.sample_stats.diverging)


def baseline(name: str) -> Row:
    building, model = cpu_seconds(build, name)
    body = description_of(model).body
    seconds, draws, diverging = two_chains(
        NUTS(summed_out(body) if "label" in body.form.dims else model), LENGTH
    )
    compared = {site: draws[site] for site in COMPARED}
    return measurable(row_of("NumPyro's NUTS", building + seconds, compared, diverging))


def main() -> None:
    lines = ["| form | our ESS | CPU s | NUTS's ESS | CPU s | ratio |", "| --- " * 6 + "|"]
    for name in FORMS:
        rows = [alone(sampler, name) for sampler in (ours, baseline)]
        costs = " | ".join(f"{row.ess:,.0f} | {row.seconds:,.0f}" for row in rows)
        mark = " TOO SHORT" * ("TOO SHORT" in rows[1].sampler)
        lines.append(f"| {name} | {costs} | **{rows[0].speed / rows[1].speed:.1f}**{mark} |")
    print("\n".join(lines))
