"""Jumps between a DLNM mixture's modes: their density, and their weights against exact sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from oracles import panel_of
from scipy import optimize, special
from test_dlnm import GRAPH, LINEAR, X, Y, label_error
from tiny_models import tuned_part

import stcluster as stc
from stcluster.samplers import tempered_sweeps
from stcluster.samplers.description import description_of
from stcluster.samplers.jumps import anchors, attempts, bridge, itinerary, jump, scouting, search
from stcluster.samplers.planning import plan
from stcluster.zoo.dlnm import cell_sums, cells, starts

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")


def model_with_a_covariate(family, graph, assignment):
    panel = panel_of(y=np.round(np.exp(1 + Y)), x=X, z=X[::-1], size=30.0)
    given = {"gaussian": {}, "binomial": {"trials": "size"}}.get(family, {"expected": "size"})
    given |= {"family": family, "clusters": 3, "assignment": assignment}
    return stc.models.dlnm("y ~ z", panel, graph, stc.crossbasis(panel.x, **LINEAR), **given)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(("family", "pure_jax"), [("gaussian", "0"), ("negative_binomial", "1")])
def test_without_a_map_the_density_is_the_models_summed_over_labels(family, pure_jax, monkeypatch):
    monkeypatch.setenv("STCLUSTER_PURE_JAX", pure_jax)
    monkeypatch.setattr(cell_sums, "LANES", 4)  # for a second batch, mostly empty
    monkeypatch.setattr(cells, "MOST_ROUNDED", 0)
    model = model_with_a_covariate(family, None, "independent")
    sweep, rng = tuned_part(model), np.random.default_rng(0)
    values, labellings = sweep.start(rng), np.array(list(np.ndindex(*[3] * 5)))

    @jax.jit
    @jax.value_and_grad
    def gap(position, sweep):
        sites = values | sweep.geometry.sites_of(position)
        each = jax.vmap(lambda z: log_density(model, (), {}, sites | {"label": z})[0])(labellings)
        assumed = sweep.landscape(jax.random.key(0), values).density(position)[0]
        return jax.nn.logsumexp(each) - assumed

    start = sweep.geometry.coefficients_of(values)
    first, second = (gap(start + rng.normal(0, 0.1, start.shape), sweep) for _ in range(2))
    assert float(first[0]) == pytest.approx(float(second[0]), abs=1e-7)
    assert np.abs(first[1]).max() < 1e-6


@pytest.mark.usefixtures("double_precision", "either_fields")
def test_with_a_map_the_density_has_its_slopes_and_ignores_the_clusters_order():
    sweep = tuned_part(model_with_a_covariate("poisson", GRAPH, "spatial"))
    rng, key = np.random.default_rng(0), jax.random.key(0)
    values, direction = sweep.start(rng), rng.normal(size=sweep.shape[0])

    @jax.jit
    def along(step, order, sweep):
        landscape = sweep.landscape(key, values)

        def density(step):
            position = landscape.position_of(key, values) + step * direction
            return landscape.density(landscape.reordered(position, order))[0]

        return jax.value_and_grad(density)(step)

    below, (value, slope), above = (along(s, np.arange(3), sweep) for s in (0.049, 0.05, 0.051))
    assert float(slope) == pytest.approx(float(above[0] - below[0]) / 0.002, rel=1e-3)
    assert float(along(0.05, np.array([2, 0, 1]), sweep)[0]) == pytest.approx(float(value))


def misled_scout(key, *arguments):
    found, keys = scouting.scout(key, *arguments), jax.random.split(key)
    centre = found.centre + 0.15 * jax.random.normal(keys[0], found.centre.shape)
    membership = jax.nn.softmax(2 * jax.random.normal(keys[1], found.membership.shape), axis=0)
    return found._replace(centre=centre, membership=membership)


def without_work(*arguments):
    return bridge.cross(*arguments)._replace(log_weight=jnp.zeros(()))


def always_returning(*arguments):
    return jump.travel(*arguments)._replace(can_return=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("either_fields", "broken"),
    [("modes", None), ("banded", None), ("modes", "work and way back")],
    indirect=["either_fields"],
)
@pytest.mark.usefixtures("either_fields")
def test_labels_match_brute_force_only_if_the_jumps_are_whole(broken, recompiled):
    """Five regions have one mode, but a jump must be exact between any anchors."""
    recompiled.setattr(tempered_sweeps, "MOST_LABELS", 0)
    recompiled.setattr(search, "scout", misled_scout)
    recompiled.setattr(search, "SCOUT_EVERY", 150)
    recompiled.setattr(anchors, "LEAST_DISTANCE", -np.inf)
    recompiled.setattr(itinerary, "MOST_STAGES", 3)
    recompiled.setattr(attempts, "BUDGET", 30.0)
    if broken:
        recompiled.setattr(attempts, "travel", always_returning)
        recompiled.setattr(jump, "cross", without_work)
    error = label_error("spatial", lambda stats: stats.jumps.mean() > 0.02)
    assert error > 0.04 if broken else error < 0.02


GROUP = np.repeat([0, 1, 2], [12, 16, 20])
RIVALS = GROUP == 0, GROUP == 2  # who is alone, in the two maps with any probability
SHARE, SIGMA, ETA_SD = 0.7, dist.LogNormal(0.0, 0.5), 2.0


def log_marginal(y, matrix, alone):
    """The coefficients are integrated by algebra, and sigma on a grid."""
    by_cluster = [(matrix * side[:, None, None]).reshape(y.size, -1) for side in (alone, ~alone)]
    design = ETA_SD * np.hstack([np.ones((y.size, 1)), *by_cluster])
    vectors, singular, _ = np.linalg.svd(design, full_matrices=False)
    along, sigma = vectors.T @ y.ravel(), np.linspace(0.2, 3, 3000)
    variances = singular**2 + sigma[:, None] ** 2
    terms = ((y**2).sum() - along @ along) / sigma**2 + (along**2 / variances).sum(axis=1)
    terms += np.log(variances).sum(axis=1) + 2 * (y.size - len(along)) * np.log(sigma)
    return special.logsumexp(np.asarray(SIGMA.log_prob(sigma)) - terms / 2)


def three_groups_in_two_clusters():
    """The middle group's slope is set so that it joins the last with probability SHARE."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, len(GROUP), 41))
    x *= np.array([1.5, 1.0, 1.0])[GROUP, None]
    basis = stc.crossbasis(panel_of(x=x).x, **LINEAR)

    def response(slope):
        return np.array([-1.5, slope, 1.5])[GROUP, None] * x + 0.3 * noise

    def odds(slope):
        given = response(slope)[:, 1:], basis.matrix.values[:, 1:]
        return log_marginal(*given, RIVALS[0]) - log_marginal(*given, RIVALS[1])

    slope = optimize.brentq(lambda slope: odds(slope) - special.logit(SHARE), -0.5, 0.5)
    priors = dict.fromkeys(["intercept", "eta"], dist.Normal(0.0, ETA_SD)) | {"sigma": SIGMA}
    settings = {"clusters": 2, "assignment": "independent", "time_effect": None, "priors": priors}
    return stc.models.dlnm("y ~ 1", panel_of(y=response(slope)), None, basis, **settings)


@pytest.mark.usefixtures("double_precision")
def test_a_large_maps_chains_start_in_different_modes(monkeypatch):
    monkeypatch.setattr(tempered_sweeps, "MOST_LABELS", 0)
    monkeypatch.setattr(starts, "REFINEMENTS", 0)
    sampler = plan(description_of(three_groups_in_two_clusters()), None, 0.9, 10)
    labels = [sampler.start(jax.random.key(seed)).search.base["label"] for seed in range(6)]
    assert len({tuple(label == label[0]) for label in labels}) > 1


def shares_of_the_first_map(**settings):
    fit = stc.sample(three_groups_in_two_clusters(), seed=0, progress=False, **settings)
    label = fit.posterior.label.values
    sides = label[..., :1] == label
    is_first = (sides == RIVALS[0]).all(axis=-1)
    assert (is_first | (sides != RIVALS[1]).all(axis=-1)).mean() > 0.99
    print(f"The first map's share, by chain: {is_first.mean(axis=1)}")
    return is_first.mean(axis=1)


@pytest.mark.thorough
@pytest.mark.parametrize("most_labels", [0, 100], ids=["alone", "on a ladder"])
def test_each_chain_weighs_two_maps_that_no_sweep_passes_between(most_labels, monkeypatch):
    monkeypatch.setattr(tempered_sweeps, "MOST_LABELS", most_labels)
    shares = shares_of_the_first_map(chains=2, warmup=400, draws=2000)
    np.testing.assert_allclose(shares, SHARE, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [(attempts, "BUDGET", 1e-9), (jump, "cross", without_work)], ids=["jumps", "work"]
)
def test_those_weights_are_wrong_without(fault, recompiled):
    recompiled.setattr(tempered_sweeps, "MOST_LABELS", 0)
    recompiled.setattr(*fault)
    shares = shares_of_the_first_map(chains=2, warmup=400, draws=2000)
    assert np.abs(shares - SHARE).min() > 0.06
