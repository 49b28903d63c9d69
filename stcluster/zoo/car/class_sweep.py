"""The sweep of the forms with classes: NUTS with the labels summed out, and then the labels."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import compute_log_probs

from stcluster.samplers.blocks import BlockMoves
from stcluster.util.arrays import Values

from .coordinates import CarCoordinates
from .terms.term import ClassTerm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClassSweep:
    coordinates: CarCoordinates
    power: Array | float = 1.0

    most_sweeps = 8
    repeats_with_hmc = False
    summary = "NUTS with label summed out; an exact draw of label"

    @property
    def block_sizes(self) -> dict[str, int]:
        return {"parameters": self.coordinates.size}

    @property
    def _classes(self) -> ClassTerm:
        return self.coordinates.body.form.terms[-1]  # type: ignore[return-value]

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        cells = self.coordinates.body.design.shape[1:]
        label = np.zeros(cells[: len(self._classes.dims["label"])], np.int8)
        return {"position": rng.uniform(-2, 2, self.coordinates.size), "label": label}

    def __call__(self, key: Array, values: Values, nuts: BlockMoves, settled: Array) -> Values:
        def logdensity(position: Array) -> Array:
            log_prior, labels, fits = self._parts(position)
            return log_prior + self._classes.summed_out(labels, self.power * fits)

        position = nuts("parameters", logdensity, values["position"], early_depth=6)
        _, labels, fits = self._parts(position)
        label = self._classes.drawn(key, labels, self.power * fits)
        return {"position": position, "label": label.astype(jnp.int8)}

    def _parts(self, position: Array) -> tuple[Array, Any, Array]:
        """The position's log prior, the labels' prior, and the (time, class, region) fits."""
        body, (values, log_jacobian) = self.coordinates.body, self.coordinates(position)
        without = replace(body, form=replace(body.form, terms=body.form.terms[:-1]))
        log_probs, trace = compute_log_probs(without, (), {}, values)
        del log_probs[body.response]
        hyper, curve = {**body.fixed, **values}, trace["curve"]["value"]
        curves = curve + self._classes.courses(body.structure, hyper)[:, None]
        curves, has_blanks = curves.reshape(len(curves), -1), len(body.cells) < curve.size
        seen = curves[:, body.cells] if has_blanks else curves
        fits = body.likelihood(seen, hyper, body.exposure).log_prob(body.y)
        if has_blanks:
            fits = jnp.zeros((len(fits), curve.size)).at[:, body.cells].set(fits)
        by_time = jnp.moveaxis(fits.reshape(-1, *curve.shape), 2, 0)
        labels = self._classes.prior(body.structure, hyper)
        return sum(log_probs.values(), log_jacobian), labels, by_time

    def sites(self, values: Values) -> Values:
        return {**self.coordinates(values["position"])[0], "label": values["label"]}

    def watched(self, values: Values) -> Array:
        return values["position"][: len(self.coordinates.typical)]

    def log_likelihood(self, values: Values) -> Array:
        fits = self._parts(values["position"])[2]
        label = jnp.atleast_2d(values["label"].T)
        return jnp.take_along_axis(fits, label[:, None], axis=1).sum()
