"""What warm-up learns from its jumps: which modes deserve a visit, and how long a bridge is.

None of it bears on the chain's target, and all is fixed before the first draw that is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .anchors import MOST_ANCHORS, Anchors, no_anchors

STAGES_A_NAT = 0.3  # of the gap between two modes, which gives the most jumps for the work
USUAL_LOSS = 1 / STAGES_A_NAT
LEAST_STAGES, MOST_STAGES = 8, 200
FIRST_GAP, FIRST_STEP_SIZE = 50.0, 0.25
UNKNOWN = 1e-3  # the precision of a mass that no jump has measured
DOUBTED = 0.2  # and about that of one jump
NEGLIGIBLE = -7.0  # nats from the heaviest mode. Lighter ones are proposed as often as this.
LEAST_RIVAL = 0.02  # of the heaviest mode's mass
LEAST_TRIES = 2  # of a route, since the first is too short to tell much but its length
MOST_SURGE = 6.0  # times the budget, may be spent while the chain is in a light mode


class Itinerary(NamedTuple):
    log_mass: Float[Array, " anchor"]
    precision: Float[Array, " anchor"]  # of that estimate
    gaps: Float[Array, "anchor anchor"]
    tries: Float[Array, "anchor anchor"]
    landings: Float[Array, "anchor 2"]  # of jumps to it: how many ended there, and all

    @property
    def stages(self) -> Array:
        return jnp.clip(jnp.ceil(STAGES_A_NAT * self.gaps), LEAST_STAGES, MOST_STAGES).astype(int)

    def hope(self, is_used: Array) -> Array:
        """How much heavier than the heaviest mode each may be, in nats."""
        return self.from_heaviest(is_used) + 2 * self.precision**-0.5

    def from_heaviest(self, is_used: Array) -> Array:
        """An anchor that jumps seldom end near is no mode, and its mass is another's."""
        log_mass = self.log_mass + jnp.log((self.landings[:, 0] + 1) / (self.landings[:, 1] + 1))
        heaviest = jnp.argmax(jnp.where(is_used, log_mass - 2 * self.precision**-0.5, -jnp.inf))
        return jnp.where(is_used, log_mass - log_mass[heaviest], -jnp.inf)

    def rivals(self, is_used: Array) -> Array:
        is_weighed = is_used & (self.precision > UNKNOWN)
        return jnp.maximum((self.from_heaviest(is_weighed) > jnp.log(LEAST_RIVAL)).sum() - 1, 0)

    def shares(self, is_used: Array) -> Array:
        """Each mode's hoped-for share of the posterior."""
        masses = is_used * jnp.exp(jnp.clip(self.hope(is_used), NEGLIGIBLE, 0.0))
        return masses / jnp.where(is_used.any(), masses.sum(), 1.0)

    def proposals(self, is_used: Array, budget: Array) -> Array:
        """The chance of trying a jump from each row to each, for ``budget`` stages on average.

        A mode is proposed in proportion to its share, so that both ways succeed equally often.
        """
        shares, others = self.shares(is_used), is_used[:, None] * (1 - jnp.eye(MOST_ANCHORS))
        chances = others * shares * self.stages**-0.5
        chances *= budget / jnp.maximum(shares @ (chances * self.stages).sum(axis=1), 1e-6)
        surge = (chances * self.stages).sum(axis=1) / (MOST_SURGE * budget)
        excess = jnp.maximum(jnp.maximum(chances.sum(axis=1), surge), 1.0)
        return chances / jnp.maximum(excess, excess[:, None])

    def trials(self, is_used: Array, budget: Array) -> Array:
        """Warm-up's least chances, so that no mode is written off on one poor bridge."""
        is_due = (self.tries < LEAST_TRIES) & is_used & is_used[:, None]
        return (
            is_due
            * (1 - jnp.eye(MOST_ANCHORS))
            * jnp.minimum(budget / self.stages, 1)
            / len(is_used)
        )

    def forgetting(self, row: Array, like: Array) -> "Itinerary":
        """A new mode takes the row. Until a jump weighs it, it counts as much as another."""
        is_hit = jnp.arange(MOST_ANCHORS) == row
        is_pair = is_hit | is_hit[:, None]
        return Itinerary(
            jnp.where(is_hit, self.log_mass[like], self.log_mass),
            jnp.where(is_hit & (row != like), UNKNOWN, self.precision),
            jnp.where(is_pair, FIRST_GAP, self.gaps),
            jnp.where(is_pair, 0.0, self.tries),
            self.landings.at[row].set(0.0),
        )

    def doubted(self) -> "Itinerary":
        """The same estimates, but worth about one jump each."""
        landings = self.landings / jnp.maximum(self.landings[:, 1:], 1.0)
        precision, tries = jnp.minimum(self.precision, DOUBTED), jnp.minimum(self.tries, 1.0)
        return Itinerary(self.log_mass, precision, self.gaps, tries, landings)

    def landed(self, target: Array, is_there: Array) -> "Itinerary":
        return self._replace(landings=self.landings.at[target].add(jnp.array([is_there, 1.0])))

    def after(self, origin: Array, target: Array, log_weight: Array, gap: Array) -> "Itinerary":
        """A bridge's log weight is short of the log ratio of masses by half its variance.

        That is about the gap for each stage, or as little as half of it where the gap is wild.
        A bridge that was too short for its gap may be out by all of its excess loss.
        """
        pair = jnp.stack([origin, target])
        loss = jnp.maximum(gap, 0.0) / self.stages[origin, target]
        measured = log_weight + (loss + jnp.minimum(loss, USUAL_LOSS)) / 2
        surprise = measured - jnp.diff(self.log_mass[pair])
        variances = 1 / self.precision[pair]
        noise = 1 + 2 * loss + jnp.maximum(loss - USUAL_LOSS, 0.0) ** 2
        shift = jnp.array([-1, 1]) * variances / (variances.sum() + noise) * surprise
        tries = self.tries.at[pair, pair[::-1]].add(1)
        change = (gap - self.gaps[origin, target]) / tries[origin, target]
        return Itinerary(
            self.log_mass.at[pair].add(shift),
            self.precision.at[pair].add(1 / (noise + variances[::-1])),
            self.gaps.at[pair, pair[::-1]].add(change),
            tries,
            self.landings,
        )


class Modes(NamedTuple):
    anchors: Anchors
    itinerary: Itinerary
    step_size: Array


def first_modes(coordinates: int, clusters: int, units: int) -> Modes:
    """Masses are measured from the first row's."""
    precision = jnp.full(MOST_ANCHORS, UNKNOWN).at[0].set(1.0)
    pairs = jnp.zeros((MOST_ANCHORS, MOST_ANCHORS))
    itinerary = Itinerary(pairs[0], precision, pairs + FIRST_GAP, pairs, pairs[:, :2])
    return Modes(no_anchors(coordinates, clusters, units), itinerary, jnp.array(FIRST_STEP_SIZE))
