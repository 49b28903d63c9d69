"""Regions grouped by the shape of their trend, after Napier and others (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from stcluster.util.messages import check_choice

from .term import ClassTerm, Hyper, Priors, Structure

# Each class's direction in its successive stretches of time.
SHAPES = {
    "constant": (),
    "rising": (1,),
    "falling": (-1,),
    "peak": (1, -1),
    "trough": (-1, 1),
    "monotone_rising": (1, 1, 1),
    "monotone_falling": (-1, -1, -1),
}
USUAL_CLASSES = ("constant", "rising", "falling")


@dataclass(frozen=True)
class Trends(ClassTerm):
    """Each is centred in time, so that a region's level says nothing of its class."""

    classes: tuple[str, ...]
    turn: float  # the position of peaks and troughs among the periods
    regions: int

    relative = ("class_weight",)
    attrs: ClassVar = {"cluster_meanings": "fixed"}
    dims: ClassVar = {
        "label": ("region",),
        "trend": ("cluster", "time"),
        "trend_rate": ("stretch",),
        **dict.fromkeys(["class_weight", "class_share"], ("cluster",)),
    }

    @classmethod
    def of(cls, classes: Any, turn: int | None, regions: int, periods: int) -> "Trends":
        classes = USUAL_CLASSES if classes is None else classes
        if isinstance(classes, str) or not isinstance(classes, Sequence):
            raise ValueError(f'For form="trends", classes= is a list from {list(SHAPES)}.')
        for name in classes:
            check_choice("class", name, SHAPES)
        if len(set(classes)) < max(len(classes), 2):
            raise ValueError(f"classes={classes!r} must name two shapes or more, each once.")
        stretches = [len(SHAPES[name]) for name in classes]
        if periods <= max(stretches):
            raise ValueError(f"These classes need {max(stretches) + 1} periods. Use simpler ones.")
        if turn is not None and not (2 in stretches and 0 < turn < periods - 1):
            raise ValueError(
                "changepoint= is the period of a 'peak' or a 'trough', and neither the first nor "
                "the last. Add such a class, choose another period, or leave it out."
            )
        return cls(tuple(classes), (periods - 1) / 2 if turn is None else turn, regions)

    @property
    def coords(self) -> dict[str, Any]:
        names = [f"{c} {part + 1}" for c in self.classes for part in range(len(SHAPES[c]))]
        return {"stretch": np.array(names), "shape": ("cluster", np.array(self.classes))}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return {
            "trend_rate": dist.HalfNormal(spread).expand([len(self.coords["stretch"])]),
            "class_weight": dist.Gamma(1.0, 1.0).expand([len(self.classes)]),
        }

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return dist.Categorical(logits=jnp.log(hyper["class_weight"])).expand([self.regions])

    def _trends(self, rates: Any, periods: int, ahead: int) -> Array:
        steps, members, ramps = np.arange(periods + ahead), [], []
        for number, name in enumerate(self.classes):
            signs = SHAPES[name]
            ends = np.linspace(0, periods - 1, len(signs) + 1)
            ends[1:-1] = self.turn if len(signs) == 2 else ends[1:-1]
            ends[-1] = np.inf
            ramps += [s * steps.clip(*ends[i : i + 2]) / periods for i, s in enumerate(signs)]
            members += [number] * len(signs)
        centred = np.array(ramps) - np.array(ramps)[:, :periods].mean(axis=1, keepdims=True)
        return (np.eye(len(self.classes))[:, members] * rates) @ jnp.asarray(centred)

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return self.continued(value, structure, hyper, 0)

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        return self._trends(hyper["trend_rate"], structure.periods, ahead)[value]

    def derived(self, value: Array, structure: Structure, hyper: Hyper) -> dict[str, Array]:
        weights = jnp.asarray(hyper["class_weight"])
        return {"trend": self.courses(structure, hyper), "class_share": weights / weights.sum()}

    def courses(self, structure: Structure, hyper: Hyper) -> Array:
        return self._trends(hyper["trend_rate"], structure.periods, 0)

    def summed_out(self, prior: Any, fits: Array) -> Array:
        return jax.nn.logsumexp(_joint(prior, fits), axis=0).sum()

    def drawn(self, key: Array, prior: Any, fits: Array) -> Array:
        return jax.random.categorical(key, _joint(prior, fits), axis=0)


def _joint(prior: Any, fits: Array) -> Array:
    return jax.nn.log_softmax(prior.base_dist.logits)[:, None] + fits.sum(axis=0)
