"""One sweep of the dynamic mixture's sampler: the whole, some patches, and then the labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels import allocation, routines
from stcluster.kernels.choices import select
from stcluster.samplers.blocks import BlockMoves
from stcluster.samplers.valleys import MOST_RUNS
from stcluster.util.arrays import Values

from .body import DynamicBody
from .coordinates import DynamicCoordinates, dynamic_coordinates
from .densities import Density, exact_density, in_single_precision, rough_density
from .patches.moves import Patches, move_patches, patches_of
from .patches.visits import ACCEPTANCE, learn, start_visits
from .starts import starting_position
from .swaps import try_swap

EARLY_DEPTH = 5
SETTLED_ENOUGH = 0.5  # for changes of label to be more than the way in from the start
MANY_COORDINATES = 4000
MOST_EFFICIENT_ACCEPTANCE = 0.65  # of HMC in many dimensions


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicSweep:
    """Beside the sites, a chain's values hold the ``position`` from which they are computed."""

    coordinates: DynamicCoordinates
    single: DynamicBody  # in single precision, with the response and covariates standardised
    centre: float  # of the response
    patches: Patches | None
    power: Array | float = 1.0
    lift: Callable[[Array], Array] | None = None

    most_sweeps = 16
    repeats_with_hmc = True

    @property
    def is_large(self) -> bool:
        return self.coordinates.size > MANY_COORDINATES

    @property
    def summary(self) -> str:
        whole = "HMC" if self.is_large else "NUTS"
        parts = ", and HMC in patches" if self.patches else ""
        return f"{whole} with label summed out{parts}; allocation for label"

    @property
    def block_sizes(self) -> dict[str, int]:
        return {"parameters": self.coordinates.size}

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        coordinates = jax.device_get(self.coordinates)
        label = np.zeros(coordinates.body.y.T.shape, np.int8)
        values = {"position": starting_position(coordinates, rng), "label": label}
        return values | ({"visits": start_visits(coordinates.body)} if self.patches else {})

    def __call__(self, key: Array, values: dict, nuts: BlockMoves, settled: Array) -> Values:
        label_key, accept_key, patch_key = jax.random.split(key, 3)
        values = values | self._move_whole(accept_key, values["position"], nuts)
        if self.coordinates.body.others:
            swap_key = jax.random.fold_in(accept_key, 1)
            exact = self._lifted(exact_density(self.coordinates, self.power))
            values["position"] = try_swap(swap_key, self.coordinates, values["position"], exact)
        if nuts.uses_hmc:  # no later sweep reads the labels
            return values
        if self.patches is None:
            return values | self._allocate(label_key, values)

        position, visits = values["position"], values["visits"]
        given = patch_key, self.coordinates, self.patches, position, visits, self.power

        def stay() -> tuple[Array, Array]:
            return position, jnp.asarray(ACCEPTANCE, float)

        # An accelerator would take as long over a patch as over the whole map.
        move = partial(routines.on_cpu, partial(move_patches, *given), stay)
        values["position"], accepted = jax.lax.cond(settled > SETTLED_ENOUGH, move, stay)
        values |= self._allocate(label_key, values)
        learned = learn(visits, values["label"], accepted, settled > SETTLED_ENOUGH)
        values["visits"] = select(nuts.iteration < nuts.warmup, learned, visits)
        return values

    def _move_whole(self, key: Array, start: Array, nuts: BlockMoves) -> Values:
        """NUTS is reversible under the rough density, so Metropolis-Hastings makes it exact."""
        rough = rough_density(self.coordinates, self.single, self.centre, self.power)
        exact = exact_density(self.coordinates, self.power)
        tuning = self.coordinates.inverse_mass_factor, EARLY_DEPTH
        end = nuts(
            "parameters",
            self._lifted(rough),
            start,
            *tuning,
            retarget=self.target,
            is_nearly_normal=self.is_large,
        )
        new, old = jax.lax.map(lambda at: exact(at) - rough(at), jnp.stack([end, start]))
        is_kept = jnp.log(jax.random.uniform(key)) < new - old
        return {"position": jnp.where(is_kept, end, start), "kept": is_kept}

    def _lifted(self, density: Density) -> Density:
        if (lift := self.lift) is None:
            return density
        return lambda position: density(position) + lift(self.levels({"position": position}))

    def _allocate(self, key: Array, values: Values) -> Values:
        body, sites = self.coordinates.body, self.coordinates(values["position"])[0]
        joint = body.logits(sites) + self.power * body.fits(sites)
        labels, _ = allocation.build_kernel()(key, allocation.init(values["label"]), joint.T)
        return {"label": labels.position.astype(jnp.int8)}

    def target(self, asked: Array) -> Array:
        """A large field's energy error is a sum of many small ones, and no sign of divergence."""
        times = np.clip(self.coordinates.size / MANY_COORDINATES, 1, 4)
        return jnp.maximum(asked**times, jnp.minimum(asked, MOST_EFFICIENT_ACCEPTANCE))

    def sites(self, values: Values) -> Values:
        return {**self.coordinates(values["position"])[0], "label": values["label"]}

    def levels(self, values: Values) -> Array:
        return self.coordinates.levels(values["position"])[0]

    def watched(self, values: Values) -> Array:
        """Rival groupings last many periods, and show in a run of levels before they do in one."""
        level = self.levels(values)
        width = max(level.shape[1] // MOST_RUNS, 1)
        runs = jax.vmap(partial(jnp.convolve, v=jnp.full(width, width**-0.5), mode="same"))(level)
        return ((level + runs) / 2).ravel()

    def log_likelihood(self, values: Values) -> Array:
        fits = self.coordinates.body.fits(self.coordinates(values["position"])[0])
        return jnp.take_along_axis(fits, values["label"].T[None], axis=0).sum()


def dynamic_sweep(body: DynamicBody) -> DynamicSweep:
    coordinates = dynamic_coordinates(body)
    return DynamicSweep(coordinates, *in_single_precision(coordinates), patches_of(body.space))
