"""A large map's fields, against dense algebra on small ones."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import released
from oracles import make_graph
from scipy import special, stats
from test_building_blocks import icar
from tiny_models import tuned_part

import stcluster as stc
from stcluster.distributions.banded_bym import BandedBYM
from stcluster.distributions.bands import band_of
from stcluster.distributions.graphs import spectrum
from stcluster.fits import group
from stcluster.zoo.dlnm.banded_fields import BandedFields

pytestmark = pytest.mark.usefixtures("banded", "double_precision")

GRAPHS = {
    "connected": make_graph([(0, 3), (3, 1), (0, 1), (1, 5), (5, 2), (2, 6), (5, 6), (6, 4)], 7),
    "with an island": make_graph([(0, 3), (3, 1), (0, 1), (1, 5), (2, 6)], 7),
}
SCALES = np.float64(0.8), np.float64(0.3)
KEYS = jax.random.split(jax.random.key(0), 40_000)
on_each_graph = pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)


def hessian(function):
    return jax.jacrev(jax.grad(function))


def fields_of(graph):
    modes = spectrum(graph, None, "intrinsic", may_be_sparse=True)
    assert modes.eigenvectors is None
    return jax.tree.map(jnp.asarray, BandedFields(modes, band_of(modes)))


def covariance_of(graph, spatial, iid):
    return spatial**2 * icar(graph) + iid**2 * np.eye(len(graph))


def prior_draws(graph):
    law = stats.multivariate_normal(cov=covariance_of(graph, *SCALES))
    return law.rvs(len(KEYS), random_state=0)


@on_each_graph
@pytest.mark.parametrize("pure_jax", ["0", "1"])
def test_the_law_its_gradient_and_its_draws_are_those_of_bym(graph, pure_jax, recompiled):
    recompiled.setenv("STCLUSTER_PURE_JAX", pure_jax)
    fields, values = fields_of(graph), np.random.default_rng(0).normal(size=(3, 2, 7))
    variances = np.array([0.7, 1e-6]), np.array([0.1, 2.0])

    def densities(law):
        def total(values, *variances):
            return law(*variances).log_prob(values) @ np.array([1.0, 2.0]) @ np.arange(1.0, 4)

        return jax.tree.leaves(jax.jit(jax.value_and_grad(total, (0, 1, 2)))(values, *variances))

    ours = densities(lambda *variances: BandedBYM(*fields, *variances))
    dense = densities(lambda *variances: stc.distributions.BYM(graph, *variances))
    for found, expected in zip(ours, dense, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    draws = BandedBYM(*fields, *np.square(SCALES)).sample(KEYS[0], (len(KEYS),))
    np.testing.assert_allclose(np.cov(draws.T), covariance_of(graph, *SCALES), atol=0.03)
    precision = np.linalg.inv(covariance_of(graph, *SCALES))
    np.testing.assert_allclose(fields.gram(SCALES, np.eye(7)), precision, atol=1e-10)


@on_each_graph
def test_a_split_has_independent_parts_and_its_steps_follow_their_prior(graph):
    fields = fields_of(graph)
    splits = jax.jit(jax.vmap(fields.split, (0, 0, None)))(KEYS, prior_draws(graph), SCALES)
    noise, levels = splits.noise[0], fields.modes.levels
    assert (noise > SCALES[1] ** 2) == nx.is_connected(graph)
    varying = np.eye(7) - levels @ levels.T
    smooth = varying @ (covariance_of(graph, *SCALES) - noise * np.eye(7)) @ varying
    expected = np.block([[smooth, np.zeros((7, 7))], [np.zeros((7, 7)), noise * np.eye(7)]])
    found = np.cov(np.hstack([splits.smooth, splits.own]).T)
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((found - expected) / scale / scale[:, None], 0, atol=0.025)

    def decoded(split, step):
        return fields.decoder(split, 0.6, float)(step, np.zeros((2, 0)), None)

    # With its prior as the target, a step's precision and mean must undo the draw of the split.
    first = jax.tree.map(lambda rows: rows[0], splits)
    of_smooth, of_prior = jax.jit(jax.jacrev(decoded, 1))(first, np.zeros(7))
    covariance = np.linalg.inv(-jax.jit(hessian(lambda s: decoded(first, s)[1]))(np.zeros(7)))
    np.testing.assert_allclose(of_smooth[0] @ covariance @ of_smooth[0].T, smooth, atol=1e-10)
    np.testing.assert_allclose(of_smooth[0] @ covariance @ of_prior, -first.smooth, atol=1e-10)
    slope = jax.grad(lambda split, step: decoded(split, step)[1], 1)
    offsets = jax.jit(jax.vmap(slope, (0, None)))(splits, np.zeros(7)) @ np.linalg.cholesky(
        covariance
    )
    np.testing.assert_allclose(np.cov(offsets.T), np.eye(7), atol=0.03)


@on_each_graph
def test_a_label_fields_coordinates_give_it_back_and_follow_their_prior(graph):
    fields, draws, scales = fields_of(graph), prior_draws(graph), tuple(np.array(SCALES)[:, None])
    of_draws = jax.vmap(fields.label_coordinates, (0, 0, None))
    coordinates = jax.jit(of_draws)(KEYS, draws[:, None], scales)
    split = fields.split(KEYS[0], draws[0], SCALES)

    def decoded(point):
        return fields.decoder(split, 0.6, float)(np.zeros(7), point, scales)

    np.testing.assert_allclose(decoded(coordinates[0])[0][1], draws[0], atol=1e-10)
    precision = -jax.jit(hessian(lambda point: decoded(point[None])[1]))(np.zeros(14))
    whitened = coordinates[:, 0] @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(14), atol=0.03)


@on_each_graph
@pytest.mark.parametrize("is_broken", [False, True])
def test_labels_in_turn_keep_the_prior_of_effects_that_move_with_them(graph, is_broken):
    """A label lowers its region's effect, and the sum of the two has a normal likelihood."""
    fields, rng = fields_of(graph), np.random.default_rng(0)
    shifts, data = rng.normal(0, 0.6, 7), rng.normal(0, 0.6, 7)
    labellings = np.array(list(itertools.product(range(2), repeat=7)))
    law = stats.multivariate_normal(cov=covariance_of(graph, *SCALES))
    exact = special.softmax(law.logpdf(data - labellings * shifts))
    stiffness = fields.stiffness(SCALES)[:, None] * (not is_broken)

    def step(label, key):
        changes = (label[:, None] - np.arange(2)) * shifts[:, None]
        choice_key, key = jax.random.split(key)
        scores = jax.random.gumbel(choice_key, (7, 2)) - 0.5 * stiffness * changes**2
        label = fields.in_turn(key, data - label * shifts, SCALES, changes, scores)
        return label, label

    draws = np.asarray(jax.lax.scan(step, jnp.zeros(7, int), KEYS)[1])
    together = (labellings.T * exact) @ labellings
    assert (np.abs(draws.T @ draws / len(draws) - together).max() > 0.01) == is_broken


def test_a_large_map_holds_nothing_the_size_of_its_square():
    data = stc.models.simulate_dlnm(seed=0)
    sweep = tuned_part(stc.models.dlnm("cases ~ 1", data.panel, data.graph, data.basis, clusters=2))
    size = len(data.graph)
    assert all(sum(n >= size - 1 for n in np.shape(a)) < 2 for a in jax.tree.leaves(sweep))


@pytest.mark.filterwarnings("ignore")
def test_a_format_1_checkpoint_of_a_large_map_is_extended(tmp_path):
    settings = {**released.SETTINGS, "checkpoint": released.checkpoint("dlnm", tmp_path)}
    fit, saved = (
        stc.sample(released.model("dlnm"), draws=9, **settings),
        released.fit("dlnm", tmp_path),
    )
    old, new = (group(each, "posterior")["intercept"] for each in (saved, fit))
    np.testing.assert_array_equal(new[:, : released.SAVED_DRAWS], old)
    assert len(np.unique(new)) == 18
