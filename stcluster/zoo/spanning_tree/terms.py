"""The latent terms that a cluster's curve can be made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import AR1, RW1, RW2, Seasonal
from stcluster.zoo.regression import walk_spread

NAMED_TERMS = ("iid", "rw1", "rw2", "ar1")


@dataclass(frozen=True)
class Term:
    """A latent term. ``name`` is also its site, and the prefix of its hyperparameters' sites."""

    kind: str
    name: str
    period: int = 0

    @property
    def sums_to_zero(self) -> bool:
        return self.kind in ("rw1", "rw2")

    def distribution(
        self, hyper: Mapping[str, Array], num_steps: int, pattern_scale: Array | float
    ) -> dist.Distribution:
        sd = hyper[f"{self.name}_sd"]
        match self.kind:
            case "iid":
                return AR1(sd, 0.0, num_steps)
            case "ar1":
                return AR1(sd, hyper[f"{self.name}_rho"], num_steps)
            case "rw1":
                return RW1(sd, num_steps)
            case "rw2":
                return RW2(sd, num_steps, pattern_scale)
        return Seasonal(sd, num_steps, self.period, pattern_scale)

    def spread(self, num_steps: int) -> float:
        """Roughly how far the term ranges when its ``_sd`` is 1, to put priors on one scale."""
        if self.sums_to_zero:
            return walk_spread(self.kind, num_steps)
        return float(np.sqrt(max(num_steps / self.period / 3, 1.0))) if self.period else 1.0


def seasonal(period: int) -> Term:
    """A latent term that repeats every ``period`` time steps and may drift between cycles.

    >>> latent = ["rw1", seasonal(12)]
    """
    if not isinstance(period, int | np.integer) or period < 2:
        raise ValueError(
            f"A season's period must be a whole number of time steps, 2 or more, not {period!r}. "
            "Use 12 for monthly data or 52 for weekly."
        )
    return Term("seasonal", "seasonal", int(period))


def parse_terms(
    latent: str | Term | Sequence[str | Term] | None, num_steps: int
) -> tuple[Term, ...]:
    if latent is None:
        return ()
    terms = []
    for item in latent if isinstance(latent, list | tuple) else [latent]:
        if not isinstance(item, Term) and item not in NAMED_TERMS:
            raise ValueError(
                f"latent={item!r} is unknown. Use None, one of {NAMED_TERMS}, "
                "stc.models.seasonal(period), or a list of these."
            )
        terms.append(item if isinstance(item, Term) else Term(str(item), str(item)))
    if len(set(terms)) < len(terms):
        raise ValueError(f"latent={latent!r} repeats a term. Name each one once.")
    if sum(term.kind == "seasonal" for term in terms) > 1:
        terms = [Term(t.kind, f"seasonal{t.period}", t.period) if t.period else t for t in terms]
    for term in terms:
        # Building the distribution checks that the series is long enough for it.
        unit = {f"{term.name}_sd": jnp.ones(()), f"{term.name}_rho": jnp.zeros(())}
        term.distribution(unit, num_steps, jnp.ones(()))
    return tuple(terms)
