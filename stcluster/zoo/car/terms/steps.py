"""Step changes in risk between ordered classes, after Lee and Lawson (2016)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions.markov import MarkovLabels
from stcluster.util.messages import check_count

from .term import ClassTerm, Hyper, Priors, Structure

USUAL_CLASSES, MOST_CLASSES = 3, 7


@dataclass(frozen=True)
class Steps(ClassTerm):
    """The middle class, or the mean of the middle two, is at the intercept."""

    classes: int
    regions: int

    dims: ClassVar = {"label": ("region", "time"), "level": ("cluster", "time"), "step": ("rise",)}

    @classmethod
    def of(cls, classes: Any, regions: int) -> "Steps":
        classes = USUAL_CLASSES if classes is None else classes
        check_count("classes", classes, 2, MOST_CLASSES)
        return cls(int(classes), regions)

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        steps = dist.HalfNormal(spread).expand([self.classes - 1])
        return {"step": steps, "step_penalty": dist.Uniform(1.0, 10.0)}

    @property
    def domains(self) -> Priors:
        return {"step_penalty": dist.Exponential()}

    def prior(self, structure: Structure, hyper: Hyper) -> MarkovLabels:
        classes, penalty = np.arange(self.classes), hyper["step_penalty"]
        from_middle, jumps = (classes - classes.mean()) ** 2, (classes[:, None] - classes) ** 2
        first, moves = (
            jax.nn.log_softmax(-penalty * c) for c in (from_middle, jumps + from_middle)
        )
        return MarkovLabels(first, moves, (self.regions, structure.periods))

    def _levels(self, hyper: Hyper) -> Array:
        levels = jnp.pad(jnp.cumsum(hyper["step"]), (1, 0))
        return levels - (levels[self.classes // 2] + levels[(self.classes - 1) // 2]) / 2

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return self._levels(hyper)[value]

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        if ahead:
            key: Any = numpyro.prng_key()
            value = self.prior(structure, hyper).continued(key, value, ahead)
        return self.curve(value, structure, hyper)

    def derived(self, value: Array, structure: Structure, hyper: Hyper) -> dict[str, Array]:
        return {"level": self.courses(structure, hyper)}

    def courses(self, structure: Structure, hyper: Hyper) -> Array:
        return jnp.tile(self._levels(hyper)[:, None], structure.periods)

    def summed_out(self, prior: MarkovLabels, fits: Array) -> Array:
        return prior.filtered(fits)[0]

    def drawn(self, key: Array, prior: MarkovLabels, fits: Array) -> Array:
        return prior.sample_given(key, fits)
