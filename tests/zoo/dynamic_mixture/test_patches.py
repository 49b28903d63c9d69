"""Moves in a patch keep the model's own density, and go where labels change slowly."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import panel_of
from scipy import special, stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.zoo.dynamic_mixture.densities import exact_density
from stcluster.zoo.dynamic_mixture.patches import hmc, likelihood, moves, visits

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
    def any_step(key, patch, spreads, step_size):
        change = spreads * jax.random.normal(key, spreads.shape)
        ahead, behind, value, zero = (patch.logdensity(s * change) for s in (1.0001, 0.9999, 1, 0))
        gradient = patch.leapfrog(jnp.ones_like(change), 1, change, 0 * change)[1]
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

    # One cell, whose logit is its first mode, and whose value favours the second cluster.
    first, grid = np.eye(1, likelihood.STATIONS)[None], np.linspace(-8, 8, 4001)
    fits, modes = np.vstack([0 * first, 6 * first]), np.eye(likelihood.STATIONS)

    def moved(key, start):
        at, in_time = start * first, jnp.full((1, 1, 1), 3.0)
        patch = likelihood.Patch(3 * at - 4, fits, in_time, modes, modes, at)
        return (at + hmc.trajectories(key, patch, first, 0.9)[0]).ravel()

    upper = special.expit(3 * grid - 4)
    shares = np.cumsum(stats.norm.pdf(grid) * (1 - upper + np.exp(6) * upper))
    shares, grid = shares / shares[-1], grid + 0.002
    start = np.interp(np.random.default_rng(0).uniform(size=40_000), shares, grid)
    end = np.array(jax.jit(jax.vmap(moved))(jax.random.split(jax.random.key(0), len(start)), start))
    p_value = stats.kstest(np.interp(end[:, 0], grid, shares), "uniform").pvalue
    assert (p_value > 0.01) == is_corrected
    assert (end[:, 0] != start).mean() > 0.9 and not end[:, 1:].any()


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
