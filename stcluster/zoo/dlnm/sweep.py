"""One sweep of the DLNM's sampler: NUTS on a few blocks, and the allocation of labels."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from stcluster.samplers.blocks import BlockMoves
from stcluster.samplers.jumps.anchors import Anchors
from stcluster.util.arrays import Values

from .body import EFFECT_SCALES, DlnmBody
from .geometry import Geometry, geometry_of
from .landscape import DlnmLandscape, position_sizes
from .linearization import Equations, Linearization, equations
from .mixture import move_mixture
from .outcome import log_likelihood, move_outcome, move_scales, outcome_size
from .smoothing import move_bends
from .starts import starting_values
from .summed_labels import mixture_sizes

# Warm-up tempers the likelihood in the moves of labels, to free a start from a shallow mode.
FIRST_POWER = 0.7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DlnmSweep:
    geometry: Geometry
    for_starts: Equations
    guesses: tuple[float, float]  # the noise, and the variance of the regions' levels
    power: Array | float = 1.0
    anchors: Anchors | None = None

    most_sweeps = 8
    repeats_with_hmc = False  # three blocks would take too long to compile twice

    @property
    def block_sizes(self) -> dict[str, int]:
        body = self.geometry.body
        sizes = {
            "outcome": outcome_size(self.geometry),
            "scales": len(body.among(EFFECT_SCALES)),
            "bends": body.size_of("sd_bend"),
            "mixture": sum(mixture_sizes(self.geometry)) * (body.clusters > 1),
        }
        return {name: size for name, size in sizes.items() if size}

    @property
    def summary(self) -> str:
        has_labels = "mixture" in self.block_sizes
        labels = "allocation for label, with each region's level; " * has_labels
        return f"{labels}NUTS on the blocks {', '.join(self.block_sizes)}"

    @property
    def shape(self) -> tuple[int, int, int]:
        body = self.geometry.body
        return sum(position_sizes(self.geometry)), body.clusters, len(body.y)

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.candidates(rng, 1)[0]

    def candidates(self, rng: np.random.Generator, most: int) -> list[dict[str, Any]]:
        body, system, scales, guesses = jax.device_get(
            (self.geometry.body, self.for_starts, self.geometry.scales, self.guesses)
        )
        return starting_values(body, system, scales, guesses, rng, most)

    def landscape(self, key: Array, values: Values) -> DlnmLandscape:
        return DlnmLandscape(self.geometry, key, values)

    def __call__(self, key: Array, values: Values, nuts: BlockMoves, settled: Array) -> Values:
        values = move_outcome(self.geometry, values, nuts, self.power)
        if "scales" in self.block_sizes:
            values = move_scales(self.geometry, values, nuts)
        if "bends" in self.block_sizes:
            values = move_bends(self.geometry, values, nuts, self.power)
        if "mixture" in self.block_sizes:
            power = self.power * (FIRST_POWER + (1 - FIRST_POWER) * settled)
            values = move_mixture(self.geometry, key, values, nuts, power, self.anchors)
        return values

    def sites(self, values: Values) -> Values:
        return values

    def watched(self, values: Values) -> Array:
        return values["eta"].ravel()

    def log_likelihood(self, values: Values) -> Array:
        return log_likelihood(self.geometry)(values)


def dlnm_sweep(body: DlnmBody, linear: Linearization) -> DlnmSweep:
    for_starts = equations(body, linear.weights, linear.data, linear.level_variance)
    return DlnmSweep(geometry_of(body, linear), for_starts, (linear.noise, linear.level_variance))
