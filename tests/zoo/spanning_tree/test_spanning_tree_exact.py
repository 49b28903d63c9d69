"""stc.sample on the spanning-tree model, against enumeration of every partition."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from oracles import frequencies, make_graph, panel_of, total_variation
from scipy import special, stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.kernels.subtrees import correction, hybrid, moves, patches, rivals
from stcluster.samplers import tempering
from stcluster.samplers.partition import effort, exploring, large_maps, replicas
from stcluster.zoo.spanning_tree.stand_in import StandIn, with_stand_in

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

GRAPH = make_graph()
COUNTS = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 3], [2, 7, 0], [4, 9, 2], [0, 1, np.nan]])
SERIES = np.array(
    [
        [0.1, 0.3, 1.2],
        [0.4, 0.2, 0.9],
        [0.9, 1.1, 1.0],
        [1.8, 1.2, 0.6],
        [1.5, 1.4, 0.1],
        [1.0, np.nan, 0.4],
    ]
)


def poisson_model():
    priors = {"intercept": dist.Normal(0.0, 1.5), "cell_sd": dist.LogNormal(np.log(0.7), 0.5)}
    return stc.models.spanning_tree(
        "y ~ 1", panel_of(y=COUNTS), GRAPH, family="poisson", priors=priors
    )


@cache
def poisson_grid():
    """The log prior on a grid of (intercept, cell sd), and each region's log likelihood there."""
    level = np.linspace(-9, 7, 161)
    sd, log_weight = oracles.lognormal_grid(0.7, 0.5, 21)
    log_prior = special.log_softmax(-0.5 * (level / 1.5) ** 2)[:, None] + log_weight
    cell = {y: np.log(oracles.poisson_lognormal(y, level[:, None], sd) + 1e-300) for y in range(10)}
    regions = np.array([sum(cell[y] for y in row[~np.isnan(row)]) for row in COUNTS])
    return level, sd, log_prior, regions


@cache
def poisson_posterior():
    *_, log_prior, regions = poisson_grid()
    return oracles.partition_posterior(
        oracles.partition_prior(GRAPH), lambda c: special.logsumexp(log_prior + regions[c].sum(0))
    )


def gaussian_model(series):
    priors = {
        "intercept": dist.Normal(0.5, 1.0),
        "beta": dist.Normal(0.0, 0.5),
        "sigma": dist.LogNormal(np.log(0.4), 0.6),
        "rw1_sd": dist.LogNormal(np.log(0.3), 0.8),
    }
    return stc.models.spanning_tree(
        "y ~ time", panel_of(y=series), GRAPH, latent="rw1", priors=priors
    )


def gaussian_marginal(members):
    times, steps = np.arange(3), np.diff(np.eye(3), axis=0)
    y = SERIES[members].ravel()
    seen = ~np.isnan(y)
    terms = []
    for walk_sd, walk_weight in zip(*oracles.lognormal_grid(0.3, 0.8, 15), strict=True):
        curve = 1 + 0.25 * np.outer(times, times) + walk_sd**2 * np.linalg.pinv(steps.T @ steps)
        variances, axes = np.linalg.eigh(np.tile(curve, (len(members),) * 2)[np.ix_(seen, seen)])
        sigma, weight = oracles.lognormal_grid(0.4, 0.6)
        scale = np.sqrt(variances + sigma[:, None] ** 2)
        terms.append(
            stats.norm.logpdf((y[seen] - 0.5) @ axes, 0, scale).sum(1) + weight + walk_weight
        )
    return special.logsumexp(terms)


def draw(model, draws=25_000):
    return stc.sample(model, chains=2, warmup=500, draws=draws, seed=0, progress=False)


@pytest.mark.thorough
def test_gaussian_data():
    prior = oracles.partition_prior(GRAPH)
    fit = draw(gaussian_model(SERIES))
    exact = oracles.partition_posterior(prior, gaussian_marginal)
    distance = total_variation(frequencies(fit.posterior.label), exact)
    print(f"Gaussian data: total variation {distance:.4f}")
    assert distance < 0.02
    assert total_variation(prior, exact) > 0.3
    assert (fit.sample_stats.rungs == 1).all()


@pytest.mark.slow
@pytest.mark.usefixtures("double_precision")
def test_the_exact_chain_alone_by_blackjaxs_protocol():
    target = jax.device_put(with_stand_in(tuned_part(gaussian_model(SERIES))))
    space = jax.device_put(exploring.space_of(target.model.body.partition))
    surrogate = target.surrogate(target.first_curves, 0 * target.first_curves)
    scores = exploring.first_scores(surrogate, 6)

    def algorithm(is_first):
        tuning = hybrid.Tuning(0.5, is_first, jnp.bool_(True), num_windows=jnp.int32(2))
        return hybrid.as_top_level_api(target, scores, space, tuning)

    def once(state, index):
        state, _ = algorithm(index == 0).step(jax.random.fold_in(jax.random.key(0), index), state)
        return state, state.position

    drawn = jax.lax.scan(once, algorithm(True).init(np.zeros(6)), jnp.arange(100_000))[1]
    exact = oracles.partition_posterior(oracles.partition_prior(GRAPH), gaussian_marginal)
    assert total_variation(frequencies(np.asarray(drawn)), exact) < 0.02


@pytest.mark.slow
def test_the_prior():
    # A single observation has the same marginal likelihood under every partition.
    series = np.full((6, 3), np.nan)
    series[2, 1] = 0.7
    model = stc.models.spanning_tree("y ~ 1", panel_of(y=series), GRAPH)
    drawn = frequencies(draw(model, 100_000).posterior.label)
    distance = total_variation(drawn, oracles.partition_prior(GRAPH))
    print(f"The prior: total variation {distance:.4f}")
    assert distance < 0.02


@pytest.mark.slow
def test_low_poisson_counts_with_a_cell_effect():
    posterior = draw(poisson_model()).posterior
    distance = total_variation(frequencies(posterior.label), poisson_posterior())
    print(f"Poisson counts: total variation {distance:.4f}")
    assert distance < 0.02

    # The parameters too, averaged over the partitions.
    level, sd, log_prior, regions = poisson_grid()
    means = np.zeros((2, 6))
    for partition, probability in poisson_posterior().items():
        for members in map(list, oracles.clusters_of(partition)):
            weight = probability * special.softmax(log_prior + regions[members].sum(0))
            means[:, members] += np.array([[weight.sum(1) @ level], [weight.sum(0) @ sd]])
    np.testing.assert_allclose(posterior.intercept.mean(["chain", "draw"]), means[0], atol=0.025)
    np.testing.assert_allclose(posterior.cell_sd.mean(["chain", "draw"]), means[1], atol=0.015)


def walk_model():
    priors = {
        "intercept": dist.Normal(0.0, 1.5),
        "cell_sd": dist.LogNormal(np.log(0.7), 0.5),
        "rw1_sd": dist.LogNormal(np.log(0.6), 0.3),
    }
    return stc.models.spanning_tree(
        "y ~ 1", panel_of(y=COUNTS), GRAPH, family="poisson", latent="rw1", priors=priors
    )


@cache
def walk_posterior():
    """On a grid of the curve's three values, of which the mean and the steps are independent."""
    values, (sd, sd_weight) = np.linspace(-7, 5, 61), oracles.lognormal_grid(0.7, 0.5, 15)
    curves = np.stack(np.meshgrid(values, values, values, indexing="ij"), axis=-1)
    steps = sum(
        np.exp(weight) * stats.norm.pdf(np.diff(curves), 0, scale).prod(axis=-1)
        for scale, weight in zip(*oracles.lognormal_grid(0.6, 0.3, 15), strict=True)
    )
    prior = steps * stats.norm.pdf(curves.mean(axis=-1), 0, 1.5)
    cell = {y: oracles.poisson_lognormal(y, values[:, None], sd) for y in range(10)}

    def log_marginal(members):
        ones = np.ones((len(values), len(sd)))
        times = [math.prod((cell[y] for y in ys if y >= 0), start=ones) for ys in COUNTS[members].T]
        total = np.einsum("abc,as,bs,cs,s", prior, *times, np.exp(sd_weight), optimize=True)
        return np.log(total / prior.sum())

    return oracles.partition_posterior(oracles.partition_prior(GRAPH), log_marginal)


CASES = {
    "Gaussian": (
        lambda: gaussian_model(SERIES),
        lambda: oracles.partition_posterior(oracles.partition_prior(GRAPH), gaussian_marginal),
    ),
    "counts": (walk_model, walk_posterior),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["native", "jax"])
@pytest.mark.parametrize("tempered", [False, True, "in patches"])
@pytest.mark.parametrize("case", CASES)
def test_each_form_tempered_and_not(case, tempered, form, recompiled):
    recompiled.setattr(tempering, "_agree", lambda *shares: np.bool_(not tempered))
    if tempered == "in patches":
        recompiled.setattr(large_maps, "LEAST_REGIONS", 1)
        recompiled.setattr(large_maps, "MEAN_MOVES", 100)
        recompiled.setattr(rivals, "LEAST_NODES", 1)
        recompiled.setattr(patches, "SIZES", (1, 4))
        recompiled.setattr(patches, "STEPS", (1, 3))
        recompiled.setattr(large_maps, "BUDGET", effort.Budget(20.0, 10.0))
    elif tempered:
        recompiled.setattr(replicas, "SCANS_PER_ROUND", 1)
    if form == "jax":
        recompiled.setenv("STCLUSTER_PURE_JAX", "1")
        recompiled.setattr(effort, "LEAST", 4.0)  # its moves are slow
        for explorer in replicas, large_maps:
            recompiled.setattr(explorer, "BUDGET", effort.Budget(4.0, 4.0))
    model, exact = (make() for make in CASES[case])
    fit = draw(model, 20_000)
    distance = total_variation(frequencies(fit.posterior.label), exact)
    print(f"{case}, {form}, tempered={tempered}: total variation {distance:.4f}")
    assert distance < 0.02
    assert ((fit.sample_stats.rungs > 1) == (tempered is True)).all()
    assert not tempered or fit.sample_stats.round_trips.sum() > 100


@pytest.mark.slow
def test_it_fails_without_a_hastings_term(recompiled):
    recompiled.setattr(moves, "BIRTH_LOG_HASTINGS", 0.0)
    drawn = frequencies(draw(poisson_model(), 5000).posterior.label)
    distance = total_variation(drawn, poisson_posterior())
    print(f"No Hastings term: total variation {distance:.4f}")
    assert distance > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False])
def test_the_correction_repairs_a_bad_approximation(corrected, recompiled):
    honest, judge = StandIn.surrogate, correction.correct

    def biased(self, *moments):
        surrogate = honest(self, *moments)
        return surrogate._replace(noise_prior=surrogate.noise_prior + 0.5)

    recompiled.setattr(StandIn, "surrogate", biased)
    if not corrected:
        place = "stcluster.kernels.subtrees.hybrid.correct"
        recompiled.setattr(place, lambda *given: judge(*given[:-2], np.inf, given[-1]))
    drawn = frequencies(draw(poisson_model()).posterior.label)
    distance = total_variation(drawn, poisson_posterior())
    print(f"Biased marginals, corrected={corrected}: total variation {distance:.4f}")
    assert distance < 0.02 if corrected else distance > 0.1
