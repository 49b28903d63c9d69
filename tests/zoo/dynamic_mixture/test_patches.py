"""Moves in a patch keep the model's own density, and go where labels change slowly."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import panel_of
from scipy import stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.zoo.dynamic_mixture.densities import exact_density
from stcluster.zoo.dynamic_mixture.patches import hmc, moves, visits

pytestmark = pytest.mark.usefixtures("double_precision")


def sweep_of(stations=45, periods=20, **settings):
    """Larger than a patch both ways, with missing cells and three stations in one place."""
    rng = np.random.default_rng(0)
    points, y = rng.uniform(0, 100, (stations, 2)), rng.normal(size=(stations, periods))
    points[:3], y[rng.uniform(size=y.shape) < 0.2] = points[0], np.nan
    table = pd.DataFrame({"region": range(stations), "x": points[:, 0], "y": points[:, 1]})
    sites, settings = stc.read_sites(table, crs="km"), {"range_km": 30, "clusters": 3} | settings
    return tuned_part(stc.models.dynamic_mixture("pm ~ 1", panel_of(pm=y), sites, **settings))


@pytest.mark.parametrize("weights", ["space_time", "space"])
def test_a_patch_sees_the_models_density_and_gradient(weights, monkeypatch):
    def any_step(key, value_and_gradient, spreads, step_size):
        change = spreads * jax.random.normal(key, spreads.shape)
        ahead, behind, zero = (value_and_gradient(s * change)[0] for s in (1 + 1e-4, 1 - 1e-4, 0))
        value, gradient = value_and_gradient(change)
        is_right = jnp.isclose((ahead - behind) / 2e-4, (gradient * change).sum(), rtol=1e-5)
        return change, jnp.where(is_right, value - zero, jnp.nan)

    cells = jnp.array([0, 10, 19, 11]), jnp.array([1, 7, 44, 2])
    monkeypatch.setattr(moves, "trajectories", any_step)
    monkeypatch.setattr(moves, "cells_to_visit", lambda *_: cells)

    @jax.jit
    def gains(sweep, start):
        tuning = visits.start_visits(sweep.coordinates.body)
        given = jax.random.key(0), sweep.coordinates, sweep.patches
        end, mean = moves.move_patches(*given, start, tuning, 0.6)
        before, after = jax.lax.map(exact_density(sweep.coordinates, 0.6), jnp.stack([start, end]))
        return 4 * mean, after - before

    sweep = sweep_of(weights=weights)
    seen, true = gains(sweep, np.random.default_rng(1).normal(size=sweep.coordinates.size))
    assert abs(true) > 1 and float(seen) == pytest.approx(float(true), abs=1e-6)


@pytest.mark.parametrize("is_corrected", [True, False])
def test_trajectories_keep_a_skewed_law_only_with_their_correction(is_corrected, monkeypatch):
    if not is_corrected:
        monkeypatch.setattr(hmc, "select", lambda _, end, start: end)

    def moved(key, start):
        density = jax.value_and_grad(lambda x: (2 * (start + x) - jnp.exp(start + x)).sum())
        return start + hmc.trajectories(key, density, jnp.array([1.0, 0.0]), 0.8)[0]

    start = np.log(np.random.default_rng(0).gamma(2, size=(40_000, 2)))
    end = np.array(jax.jit(jax.vmap(moved))(jax.random.split(jax.random.key(0), len(start)), start))
    assert (stats.kstest(np.exp(end[:, 0]), "gamma", (2,)).pvalue > 0.01) == is_corrected
    assert (end[:, 0] != start[:, 0]).mean() > 0.9 and (end[:, 1] == start[:, 1]).all()


def test_visits_go_to_labels_that_change_slowly_and_not_to_those_that_flicker():
    body, rng = sweep_of().coordinates.body, np.random.default_rng(0)
    labels = np.zeros((600, 45, 20))
    labels[:, 10:30] = rng.integers(2, size=(600, 20, 20))
    labels[:, 5] = (np.arange(600) // 100 % 2)[:, None]
    learned = jax.lax.scan(
        lambda own, label: (visits.learn(own, label, 0.8, True), None),
        visits.start_visits(body),
        labels,
    )[0]
    keys = jax.random.split(jax.random.key(0), 2000)
    regions = jax.vmap(lambda key: visits.cells_to_visit(key, body, learned)[1])(keys)
    shares = np.bincount(np.ravel(regions)) / regions.size
    assert shares[5] > 0.7 and shares.min() > 0


@pytest.mark.parametrize(
    "settings", [{"weights": "time"}, {"correlation": "matern52", "range_km": 1e4}]
)
def test_a_field_that_cannot_change_at_one_place_has_no_patches(settings):
    assert sweep_of(**settings).patches is None
