"""Lifted valleys, on two wells whose masses are known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released
from jax.scipy.stats import norm

import stcluster as stc
from stcluster.samplers import tempered_sweeps, valleys
from stcluster.samplers.chains import without_weak_types
from stcluster.samplers.lifted_sweeps import LiftedSweeps
from stcluster.samplers.sweep_sampler import SweepSampler

pytestmark = pytest.mark.usefixtures("double_precision")

RIVAL, APART, WARMUP = 0.25, 6.5, 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoWells:
    """A random walk of short steps, which friction makes of a large model's trajectories too."""

    lift: object = None

    most_sweeps, repeats_with_hmc = 16, False
    block_sizes = {}  # noqa: RUF012

    def levels(self, values):
        return values["x"][None]

    def watched(self, values):
        return values["x"]

    def __call__(self, key, values, nuts, settled):
        def density(x):
            wells = jnp.log((1 - RIVAL) * norm.pdf(x[0]) + RIVAL * norm.pdf(x[0], APART))
            return wells + (self.lift(x[None]) if self.lift else 0.0)

        step_key, accept_key = jax.random.split(key)
        old, new = values["x"], values["x"] + 0.5 * jax.random.normal(step_key, (1,))
        is_kept = density(old) - density(new) < jax.random.exponential(accept_key)
        return values | {"x": jnp.where(is_kept, new, old)}


def run(kind, draws=3000, chains=8):
    """The draws and the sweeps that each took. Half the chains start in each well."""
    sampler = kind(None, TwoWells(), 0.9, 10)

    def chain(key, state):
        def step(state, iteration):
            state, stats = sampler.step(
                jax.random.fold_in(key, iteration), state, iteration, WARMUP
            )
            return state, (state.values["x"][0], stats["sweeps"])

        return jax.lax.scan(step, state, jnp.arange(WARMUP + draws, dtype=jnp.int32))[1]

    starts = [sampler.start_at({"x": np.array([APART * (c % 2)])}) for c in range(chains)]
    states = without_weak_types(jax.tree.map(lambda *rows: np.stack(rows), *starts))
    found = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains), states)
    return [np.asarray(each)[:, WARMUP:] for each in found]


def crossings_a_sweep(x, sweeps):
    sides = [row[(row < 1) | (row > APART - 1)] > APART / 2 for row in x]
    return sum(np.diff(side).sum() for side in sides) / sweeps.sum()


def test_the_draws_have_the_right_law_and_cross_far_more_often():
    x, sweeps = run(LiftedSweeps)
    assert (x > APART / 2).mean() == pytest.approx(RIVAL, abs=0.03)
    assert x[x < APART / 2].std() == pytest.approx(1, abs=0.03)
    assert (np.abs(x - APART / 2) < 1).mean() == pytest.approx(
        float(norm.sf(APART / 2 - 1)), rel=0.3
    )
    assert crossings_a_sweep(x, sweeps) > 8 * crossings_a_sweep(*run(SweepSampler))


def test_the_law_is_wrong_if_every_state_is_kept(monkeypatch):
    monkeypatch.setattr(LiftedSweeps, "_is_kept", lambda *_: jnp.array(True))
    assert (np.abs(run(LiftedSweeps, draws=500)[0] - APART / 2) < 1).mean() > 0.05


def test_only_the_ground_between_peaks_is_filled():
    grid = valleys.GRID
    bell = -0.5 * (grid / 2) ** 2
    ground = np.stack([bell, np.logaddexp(bell, -1 - 0.5 * ((grid - 12) / 2) ** 2)])
    single, double = np.asarray(valleys._filled(ground))
    assert single.max() < 0.01 and double[(grid < 0) | (grid > 13)].max() < 0.01
    assert double[grid == 6] > 3


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")
def test_a_checkpoint_of_format_1_goes_on_without_any(tmp_path, monkeypatch):
    monkeypatch.setattr(tempered_sweeps, "MOST_LABELS", 0)
    path = released.checkpoint("dynamic_mixture", tmp_path)
    fit = stc.sample(
        released.model("dynamic_mixture"), draws=8, checkpoint=path, **released.SETTINGS
    )
    before = released.fit("dynamic_mixture", tmp_path).posterior.level
    np.testing.assert_allclose(fit.posterior.level[:, : released.SAVED_DRAWS], before)
    assert np.isfinite(fit.posterior.level).all()
