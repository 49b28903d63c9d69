"""The search on large maps: its scores against the model's, its bookkeeping, and what it finds."""

import networkx as nx
import numpy as np
import pytest
from oracles import panel_of
from scipy import stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.samplers.partition import annealing, grafting, ledger, refinement, surrogate
from stcluster.samplers.partition.scorer import PartitionScorer

pytestmark = pytest.mark.usefixtures("double_precision")

GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
EDGES = np.array(GRAPH.edges)
TRUTH = np.arange(36) // 18 * 2 + np.arange(36) % 6 // 3
TIMES = 16
LOG_PRIOR = -5.0 * np.arange(37)


def model_of(family="poisson", formula="y ~ 1", **settings):
    rng = np.random.default_rng(0)
    curves = rng.normal(0, 0.5, (4, TIMES)).cumsum(axis=1) + np.array([-1, 1, 0.5, -0.5])[:, None]
    x, link = rng.normal(size=(36, TIMES)), rng.normal(curves[TRUTH], 0.4)
    y = link if family == "gaussian" else rng.poisson(2 * np.exp(link))
    return stc.models.spanning_tree(formula, panel_of(y=y, x=x), GRAPH, family=family, **settings)


def scorer_of(target, log_prior=LOG_PRIOR):
    return PartitionScorer(target.fit, target.surrogate, EDGES, log_prior)


@pytest.fixture(scope="module")
def counts():
    return tuned_part(model_of(latent="rw1"))


@pytest.mark.parametrize(("times", "columns"), [(9, 1), (9, 3), (0, 2), (150, 1)])
def test_the_elimination_equals_dense_algebra(times, columns):
    rng, cells = np.random.default_rng(0), times or 7
    steps = np.diff(np.eye(cells), 2, axis=0)
    covariance = np.linalg.inv(steps.T @ steps + 0.1 * np.eye(cells))
    weight, x = rng.uniform(1, 3e3, cells), rng.normal(size=(cells, columns))
    band, log_determinant = surrogate.banded_precisions(covariance[None])
    assert band.shape[1] == 3
    constant = 0.5 * (log_determinant - np.log(band[:, 0]).sum()) * (times > 0)
    by_time = np.column_stack([weight, weight[:, None] * x])[:times].ravel()
    rows = np.r_[by_time, (x.T * weight @ x).ravel()]
    total = np.repeat(rows[:, None], surrogate.NOISE_POINTS, axis=1)
    lanes = (np.repeat(a, surrogate.LANES, axis=-1) for a in (band[:times], constant))
    stand_in = surrogate.Surrogate(total[None], next(lanes), np.full(columns - 1, 0.5), next(lanes))

    marginal = np.diag(1 / weight) + 2 * x[:, :-1] @ x[:, :-1].T + covariance * (times > 0)
    expected = stats.multivariate_normal(cov=marginal).logpdf(x[:, -1])
    # Less the cells' own constants, and with the volume of a flat profile over the noise.
    expected -= 0.5 * np.log(weight / (2 * np.pi)).sum() + 0.5 * np.log(0.1)
    found = surrogate.log_marginal(stand_in, total, surrogate.scratch_for(stand_in))
    assert found == pytest.approx(expected, abs=1e-6)


def errors_of_boundary_moves(target):
    """How far the surrogate is from the Laplace fits, on the gain from moving one region."""
    scorer, errors = scorer_of(target), []
    book = scorer.ledger(TRUTH)
    for region, other in EDGES[TRUTH[EDGES[:, 0]] != TRUTH[EDGES[:, 1]]]:
        ledger.move(book, region, TRUTH[other])
        gain = scorer.score(book.label) - scorer.score(TRUTH)
        errors.append((ledger.gain(book) - gain) / (5 + abs(gain)))
        ledger.undo(book)
    return np.abs(errors)


def test_on_low_counts_the_surrogate_follows_the_model(counts):
    assert np.median(errors_of_boundary_moves(counts)) < 0.25


@pytest.mark.parametrize(
    "settings",
    [
        {"formula": "y ~ x + poly(time, 2)"},
        pytest.param({"latent": ["ar1", stc.models.seasonal(4)]}, marks=pytest.mark.slow),
    ],
)
def test_it_does_so_with_covariates_and_other_terms(settings):
    target = tuned_part(model_of("gaussian", **settings))
    assert np.median(errors_of_boundary_moves(target)) < 0.1


def test_it_does_not_flatter_a_region_whose_outbreaks_no_curve_can_follow():
    rng = np.random.default_rng(0)
    rate, noise = np.where(np.arange(36) < 6, [[0.1], [5.0]], [[5.0], [0.5]])[..., None]
    y = rng.poisson(np.minimum(rate * np.exp(rng.normal(0, noise, (36, TIMES))), 3000))
    latent = stc.models.seasonal(4)
    model = stc.models.spanning_tree("y ~ 1", panel_of(y=y), GRAPH, family="poisson", latent=latent)
    scorer, labels = scorer_of(tuned_part(model)), np.minimum(np.arange(36), 6)
    book = scorer.ledger(labels)
    assert abs(book.kept_value.sum() + LOG_PRIOR[7] - scorer.score(labels)) < 25


def test_a_hot_walk_keeps_clusters_whole_and_its_books_right(counts):
    book = scorer_of(counts).ledger(TRUTH)
    walker = annealing.new_walker(book, np.random.default_rng(0))
    annealing.walk(book, walker, np.arange(36), 3000, 30.0, 30.0)
    slots, codes = np.unique(book.label, return_inverse=True)
    assert stc.ari(codes, TRUTH) < 0.8
    assert book.counts[ledger.CLUSTERS] == len(slots)
    for slot in slots:
        part = GRAPH.subgraph(np.flatnonzero(book.label == slot))
        assert nx.is_connected(part)
        assert (book.sizes[slot], book.inner[slot]) == (len(part), part.number_of_edges())
        total = book.surrogate.statistics[list(part)].sum(axis=0)
        np.testing.assert_allclose(book.kept_statistics[slot], total, atol=1e-6)


@pytest.mark.parametrize("most", [36, 3])
def test_it_finds_the_clusters_from_one_and_respects_a_bound(counts, most):
    log_prior = np.where(np.arange(37) <= most, LOG_PRIOR, -np.inf)
    rng = np.random.default_rng(0)
    found = refinement.refine(scorer_of(counts, log_prior), 0 * TRUTH, rng)
    assert stc.ari(found, TRUTH) > 0.9 if most == 36 else found.max() + 1 == most


def test_grafting_takes_a_rivals_good_clusters_and_leaves_its_bad_ones(counts):
    scorer, rng = scorer_of(counts), np.random.default_rng(0)
    upper_merged, lower_merged = np.maximum(TRUTH, 1), np.minimum(TRUTH, 2)
    found = grafting.graft(scorer, upper_merged, lower_merged, rng)
    assert stc.ari(found, TRUTH) > 0.9
    assert scorer.score(found) > max(scorer.score(upper_merged), scorer.score(lower_merged))
    assert len(set(scorer.pieces(found))) == len(set(found))


def test_a_cluster_of_nearly_all_zeros_has_a_sane_marginal():
    """With too little curvature for zeros, Newton's method runs off to a huge cell_sd."""
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(rng.normal(np.linspace(-7, -1, TIMES), 2.0, (36, TIMES))))
    model = stc.models.spanning_tree(
        "y ~ 1", panel_of(y=y, x=y), GRAPH, family="poisson", latent="rw1"
    )
    saturated = stats.poisson.logpmf(y, y).sum()
    assert 5 * saturated < stc.log_marginal(model, 0 * TRUTH) < saturated
    assert tuned_part(model).fit(TRUTH >= 0)[1] < np.log(3.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")
def test_a_large_map_with_an_island_is_fitted():
    rng, graph = (
        np.random.default_rng(0),
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 14)),
    )
    graph.add_node(210)
    truth = np.arange(211) // 70
    y = rng.normal(rng.normal(size=(4, 8))[truth], 0.5)
    with pytest.warns(UserWarning, match="components"):
        model = stc.models.spanning_tree("y ~ 1", panel_of(y=y), graph, latent="iid")
    fit = stc.sample(model, chains=2, warmup=30, draws=30, seed=0, progress=False)
    assert stc.ari(stc.partition(fit).values, truth) > 0.95
