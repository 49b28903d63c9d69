"""A jump is in detailed balance between any anchors, on a mixture that can be sampled exactly."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from stcluster.kernels.choices import select
from stcluster.samplers.jumps import anchors, attempts, bridge, itinerary, jump

pytestmark = pytest.mark.usefixtures("double_precision")

CLUSTERS, Y, DRAWS = 3, np.array([-0.6, 0.1, 0.9]), 100_000


class Mixture(NamedTuple):
    """Y has unit noise about its clusters' means, which are standard normal."""

    values: dict

    @property
    def reach(self):
        return jnp.ones(CLUSTERS)

    def landscape(self, key, values):
        return Mixture(values)

    def position_of(self, key, values):
        return values["mean"]

    def density(self, position):
        """Only roughly, as the jump must make up for."""
        return 0.8 * self._exact(position), None

    def precision(self, membership):
        return jnp.diag((1 + membership.sum(axis=1)) ** 2 / 2)

    def reordered(self, vector, order):
        return vector[order]

    def settle(self, key, start, end):
        label = jax.random.categorical(key, -0.5 * (Y[:, None] - end) ** 2)
        return {"mean": end, "label": label}, self._exact(end) - self._exact(start)

    def _exact(self, mean):
        return jax.nn.logsumexp(-0.5 * (Y[:, None] - mean) ** 2, axis=1).sum() - 0.5 * mean @ mean


def exact_draws(rng):
    labellings = np.array(list(itertools.product(range(CLUSTERS), repeat=len(Y))))
    covariances = np.eye(len(Y)) + (labellings[:, None] == labellings[..., None])
    scores = [stats.multivariate_normal.logpdf(Y, cov=each) for each in covariances]
    label = rng.choice(labellings, DRAWS, p=special.softmax(scores))
    members = np.eye(CLUSTERS)[label]
    precision = 1 + members.sum(axis=1)
    return {"mean": rng.normal(Y @ members / precision, precision**-0.5), "label": label}


def three_modes(rng):
    """All together, all apart, and the last alone, with errors and unequal weights."""
    modes = itinerary.first_modes(CLUSTERS, CLUSTERS, len(Y))
    hard = np.eye(CLUSTERS)[np.resize([[0, 0, 0], [2, 1, 0], [1, 1, 2]], (8, 3))].transpose(0, 2, 1)
    membership = special.softmax(3 * hard + rng.normal(0, 0.3, hard.shape), axis=1)
    centre = membership @ Y / 2 + rng.normal(0, 0.2, (8, CLUSTERS))
    rows = anchors.Anchor(centre, np.ones_like(centre), membership, np.zeros(8))
    learnt = modes.itinerary._replace(
        log_mass=-0.3 * np.arange(8), precision=np.full(8, 100.0), gaps=np.zeros((8, 8))
    )
    modes = modes._replace(
        anchors=anchors.Anchors(rows, 1.0 * (np.arange(8) < 3)), itinerary=learnt
    )
    return jax.tree.map(jnp.asarray, modes)


def crossing_with(**changes):
    return lambda *arguments: bridge.cross(*arguments)._replace(**changes)


FAULTS = {
    "work": (jump, "cross", crossing_with(log_weight=0.0)),
    "correction": (jump, "cross", crossing_with(change=0.0)),
    "Jacobian": (jump, "_log_jacobian", lambda *_: 0.0),
    "empty clusters": (jump, "gammaln", lambda _: 0.0),
    "way back": (attempts, "travel", lambda *a: jump.travel(*a)._replace(can_return=True)),
    "return odds": (attempts, "_return_odds", lambda *_: 1.0),
}


@pytest.mark.parametrize(
    "fault", [None, *(pytest.param(name, marks=pytest.mark.thorough) for name in FAULTS)]
)
def test_as_many_draws_jump_each_way_unless_a_term_is_dropped(fault, monkeypatch):
    monkeypatch.setattr(itinerary, "LEAST_STAGES", 2)
    if fault:
        monkeypatch.setattr(*FAULTS[fault])
    rng = np.random.default_rng(0)
    modes = three_modes(rng)

    def kind(values):
        is_far = values["mean"] @ values["mean"] > 3
        return 2 * anchors.locate(modes.anchors, values["label"])[0] + is_far

    def once(key, values):
        new = attempts._try_one(key, Mixture(values), values, modes, False)[0]
        return kind(values), kind(new)

    keys = jax.random.split(jax.random.key(0), DRAWS)
    moves = jax.jit(lambda *rows: jax.lax.map(lambda row: once(*row), rows))(keys, exact_draws(rng))
    flows = np.zeros((6, 6))
    np.add.at(flows, moves, 1)
    np.fill_diagonal(flows, 0)
    by_anchor = flows.reshape(3, 2, 3, 2).sum(axis=(1, 3))
    imbalance = max(((f - f.T) / np.sqrt(f + f.T + 1)).max() for f in (flows, by_anchor))
    print(f"{fault}: {flows.sum():.0f} jumps, out of balance by {imbalance:.1f} standard errors")
    assert flows.sum() > 1000
    assert imbalance > 5 if fault else imbalance < 3.5


def test_warm_up_weighs_a_mode_again_that_one_bridge_wrote_off():
    modes = three_modes(np.random.default_rng(0))
    misled = modes.itinerary._replace(
        log_mass=jnp.array([0.0, 0.0, -30.0, 0, 0, 0, 0, 0]),
        precision=jnp.full(8, 0.02),
        tries=jnp.ones((8, 8)),
    )
    start = {"mean": jnp.zeros(CLUSTERS), "label": jnp.zeros(len(Y), int)}

    def warmed(key):
        def step(index, old):
            own_key = jax.random.fold_in(key, index)
            return attempts._try_one(own_key, Mixture(old[0]), *old, True)[:2]

        end = jax.lax.fori_loop(0, 150, step, (start, modes._replace(itinerary=misled)))[1]
        return end.itinerary.from_heaviest(end.anchors.is_used)[2]

    found = jax.jit(lambda keys: jax.lax.map(warmed, keys))(jax.random.split(jax.random.key(0), 20))
    assert found.min() > itinerary.NEGLIGIBLE


@pytest.mark.parametrize("reverses", [True, False])
def test_a_long_bridge_weighs_its_ends_only_if_refusals_reverse_the_momentum(reverses, monkeypatch):
    if not reverses:
        monkeypatch.setattr(bridge, "select", lambda c, new, old: select(c, new, (old[0], -old[1])))

    def log_densities(x):
        return jnp.stack([-0.5 * x @ x, -0.5 * ((x - 1) ** 2).sum() / 0.4**2])

    def once(key):
        def evaluate(x):
            return bridge.State(x, log_densities(x), jax.jacobian(log_densities)(x))

        start_key, key = jax.random.split(key)
        return bridge.cross(key, evaluate, jax.random.normal(start_key, (1,)), 12, 0.6).log_weight

    weights = np.exp(jax.jit(jax.vmap(once))(jax.random.split(jax.random.key(0), 10**6)))
    error = abs(weights.mean() - 0.4) / stats.sem(weights)
    print(f"{error:.1f} standard errors")
    assert error < 3.5 if reverses else error > 5
