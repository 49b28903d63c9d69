"""The localised form's sweep: NUTS with each region's chain of classes summed out, then those."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import compute_log_probs

from stcluster.distributions.markov import MarkovLabels
from stcluster.samplers.blocks import BlockMoves
from stcluster.util.arrays import Values

from .coordinates import CarCoordinates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalisedSweep:
    coordinates: CarCoordinates
    power: Array | float = 1.0

    most_sweeps = 8
    repeats_with_hmc = False
    summary = "NUTS with label summed out; a backward draw of label"

    @property
    def block_sizes(self) -> dict[str, int]:
        return {"parameters": self.coordinates.size}

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        label = np.zeros(self.coordinates.body.design.shape[1:], np.int8)
        return {"position": rng.uniform(-2, 2, self.coordinates.size), "label": label}

    def __call__(self, key: Array, values: Values, nuts: BlockMoves, settled: Array) -> Values:
        def logdensity(position: Array) -> Array:
            log_prior, chain, fits = self._parts(position)
            return log_prior + chain.filtered(self.power * fits)[0]

        position = nuts("parameters", logdensity, values["position"], early_depth=6)
        _, chain, fits = self._parts(position)
        label = chain.sample_given(key, self.power * fits)
        return {"position": position, "label": label.astype(jnp.int8)}

    def _parts(self, position: Array) -> tuple[Array, MarkovLabels, Array]:
        """The position's log prior, the labels' prior, and the (time, class, region) fits."""
        body, (values, log_jacobian) = self.coordinates.body, self.coordinates(position)
        *smooth, steps = body.form.terms
        without = replace(body, form=replace(body.form, terms=tuple(smooth)))
        log_probs, trace = compute_log_probs(without, (), {}, values)
        del log_probs[body.response]
        hyper, curve = {**body.fixed, **values}, trace["curve"]["value"]
        curves = curve.ravel()[body.cells] + steps.levels(hyper)[:, None]  # type: ignore[attr-defined]
        fits = body.likelihood(curves, hyper, body.exposure).log_prob(body.y)
        if len(body.cells) < curve.size:
            fits = jnp.zeros((len(fits), curve.size)).at[:, body.cells].set(fits)
        by_time = jnp.moveaxis(fits.reshape(-1, *curve.shape), 2, 0)
        return sum(log_probs.values(), log_jacobian), steps.prior(body.structure, hyper), by_time

    def sites(self, values: Values) -> Values:
        return {**self.coordinates(values["position"])[0], "label": values["label"]}

    def watched(self, values: Values) -> Array:
        return values["position"][: len(self.coordinates.typical)]

    def log_likelihood(self, values: Values) -> Array:
        fits = self._parts(values["position"])[2]
        return jnp.take_along_axis(fits, values["label"].T[:, None], axis=1).sum()
