"""Tempering turns itself on where chains stick, spaces its rungs, and stays exact."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from oracles import frequencies, total_variation
from scipy import stats
from scipy.special import softmax

import stcluster as stc
from stcluster.kernels.hybrid import HybridState
from stcluster.samplers import tempering
from stcluster.samplers.partition import effort
from stcluster.samplers.planning import plan
from stcluster.samplers.wrapping import describe

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")


def warmed_up(dimensions, watch, warmup=4000, is_cheap=False):
    """Each rung draws a normal of precision beta, whose energy has a known spread."""

    def explore(key, replicas, shared, ladder):
        squares = (jax.random.normal(key, (24, dimensions)) ** 2).sum(axis=1) / ladder.betas
        return (
            (replicas[0], squares, replicas[2] | (ladder.betas[1] < 1)),
            shared,
            -0.5 * squares,
            ladder.marks,
        )

    def once(state, iteration):
        state, trips = tempering.scan(jax.random.key(iteration), state, explore, 1)
        return tempering.adapt(state, watch, iteration, warmup, is_cheap)[0], trips

    start = tempering.start((jnp.arange(4), jnp.ones(4), jnp.zeros(4, bool)), None, 1, 24)
    end, trips = jax.lax.scan(once, start, jnp.arange(warmup))
    return end.kernel.ladder, trips[-1000:].mean()


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("is_cheap", [False, True])
def test_probes_that_agree_leave_one_rung(is_cheap):
    ladder, trips = warmed_up(50, lambda replica: replica[1][None] > 50, is_cheap=is_cheap)
    assert (ladder.size, ladder.betas[0], trips) == (1, 1, 0)


@pytest.mark.usefixtures("double_precision")
def test_a_cheap_ladder_stays_if_it_finds_what_the_probes_missed():
    assert warmed_up(50, lambda replica: replica[2][None], is_cheap=True)[0].size > 10


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("do_cross", [True, False])
def test_a_cheap_ladder_is_halved_only_if_the_probes_crossed_its_modes(do_cross):
    def watch(replica):
        probe, squares, is_tempered = replica
        # Half the probes are in each mode, and leave it for a tenth of the time or never.
        in_trial = (probe > 1) ^ (do_cross & (squares > 645))
        return jnp.where(is_tempered, squares > 600, in_trial)[None]

    rungs = warmed_up(600, watch, is_cheap=True)[0].size
    assert rungs == (12 if do_cross else 24)


@pytest.mark.usefixtures("double_precision")
def test_probes_that_disagree_get_a_ladder_of_equal_steps():
    ladder, trips = warmed_up(50, lambda replica: replica[0][None] > 1)
    # The energy's sd is 5 / beta, so the whole ladder is 5 log(10) = 11.5 long.
    assert 12 <= ladder.size <= 14
    steps = np.diff(np.log(ladder.betas[: ladder.size]))
    np.testing.assert_allclose(steps, np.log(0.1) / (ladder.size - 1), rtol=0.2)
    # Syed and others: 1 / (2 + 2 sum(r / (1 - r))) for refusal rates r, which are near a half.
    assert 0.025 < trips < 0.055


def allowance_after(staying, warmup, has_barriers):
    borders = (np.random.default_rng(0).random((400, 100)) > staying).cumsum(axis=0) % 2
    budget = effort.Budget(80.0, 1000.0)

    def adapt(state, iteration):
        seen = effort.Evidence(np.nan, jax.numpy.asarray(borders)[iteration], True, has_barriers)
        return effort.adapted(state, seen, iteration, warmup, budget), None

    return jax.lax.scan(adapt, effort.first_effort(100, budget), np.arange(400))[0].allowed


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    ("staying", "warmup", "factor"),
    [
        (0.5, 400, 0.25),
        (0.8, 400, 1),
        (0.87, 400, 2),
        (0.99, 400, 4),
        (1, 400, 0.25),
        (0.5, 728, 0.25),  # in the middle of warm-up it may fall, but not rise
        (0.99, 728, 1),
    ],
)
def test_effort_follows_the_borders_autocorrelation(staying, warmup, factor):
    assert allowance_after(staying, warmup, False) == pytest.approx(80 * factor, rel=0.3)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(("warmup", "most"), [(400, 1000), (728, 80)])
def test_barriers_keep_the_whole_budget_however_fast_the_borders_mix(warmup, most):
    assert allowance_after(0.5, warmup, True) == most


@pytest.mark.slow
@pytest.mark.parametrize("as_factor", [False, True])
def test_a_users_partition_crosses_its_modes(as_factor):
    y, graph = np.array([-1.0, -1.0, 0.0, 0.0, 1.0, 1.0]) + 0.001 * np.eye(6)[5], nx.path_graph(6)

    def model():
        prior = stc.distributions.SpanningTreePartition(graph, max_clusters=2)
        label = numpyro.sample("label", prior)
        with numpyro.plate("cluster", 2):
            data = dist.Normal(numpyro.sample("means", dist.Normal())[label], 0.1)
        if as_factor:
            numpyro.factor("y", data.log_prob(y).sum())
        else:
            numpyro.sample("y", data, obs=y)

    def log_marginal(members):
        return stats.multivariate_normal(cov=1 + 0.01 * np.eye(len(members))).logpdf(y[members])

    fit = stc.sample(model, chains=4, draws=10_000, seed=0, progress=False)
    is_tempered = (fit.sample_stats.rungs > 1).all("draw").values
    exact = oracles.partition_posterior(oracles.partition_prior(graph, most=2), log_marginal)
    distance = total_variation(frequencies(fit.posterior.label[is_tempered]), exact)
    print(f"Tempered chains {is_tempered}: total variation {distance:.4f}")
    assert is_tempered.sum() >= 3 and distance < 0.02 and max(exact.values()) < 0.6


THREE_GROUPS = np.array([-1.0, -1.0, 0.0, 0.001, 1.0, 1.0])


def rival_mixture(y=THREE_GROUPS):
    """Two components for three groups: the middle one joins either of the others."""
    means = numpyro.sample("means", dist.Normal().expand([2]).to_event(1))
    with numpyro.plate("unit", len(y)):
        label = numpyro.sample("label", dist.Categorical(probs=np.full(2, 0.5)))
        numpyro.sample("y", dist.Normal(means[label], 0.08), obs=y)


def rival_mixture_errors(**settings):
    """Each chain's total variation, and whether it was tempered."""
    fit = stc.sample(rival_mixture, draws=20_000, seed=0, progress=False, **settings)
    labellings = np.array(list(itertools.product(range(2), repeat=5)))
    labellings = np.pad(labellings, ((0, 0), (1, 0)))
    covariances = (labellings[:, None] == labellings[..., None]) + 0.08**2 * np.eye(6)
    exact = softmax([stats.multivariate_normal(cov=c).logpdf(THREE_GROUPS) for c in covariances])
    assert exact.max() < 0.6
    label = fit.posterior.label.values
    codes = (label != label[..., :1]) @ 2 ** np.arange(6)[::-1]
    shares = np.array([np.bincount(chain, minlength=32) / len(chain) for chain in codes])
    rungs = fit.sample_stats.get("rungs", 0 * fit.sample_stats.lp + 1)
    return shares - exact, (rungs > 1).all("draw").values


@pytest.mark.slow
def test_a_users_mixture_crosses_its_modes_only_if_it_is_tempered():
    errors, is_tempered = rival_mixture_errors()
    distance = np.abs(errors[is_tempered].mean(axis=0)).sum() / 2
    print(f"Tempered chains {is_tempered}: total variation {distance:.4f}")
    assert is_tempered.sum() >= 3 and distance < 0.02
    errors, is_tempered = rival_mixture_errors(kernels={"label": "collapsed"})
    assert not is_tempered.any() and (np.abs(errors).sum(axis=1) / 2 > 0.4).all()


@pytest.mark.parametrize(("y", "has_rivals"), [(THREE_GROUPS, True), (THREE_GROUPS > 0.5, False)])
def test_a_users_mixture_gets_a_ladder_for_rival_groupings_but_not_for_other_names(y, has_rivals):
    fit = stc.sample(rival_mixture, 1.0 * y, warmup=300, draws=5, seed=0, progress=False)
    assert (fit.sample_stats.rungs > 1).any() == has_rivals


@pytest.mark.usefixtures("double_precision")
def test_a_rung_tempers_the_energy_and_leaves_priors_and_jacobians_alone():
    def model():
        label = numpyro.sample("label", stc.distributions.SpanningTreePartition(nx.path_graph(2)))
        sigma = numpyro.sample("sigma", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(label, sigma), obs=np.array([0.5, 2.0]))
        numpyro.factor("tilt", -sigma)

    tempered = plan(describe(model, (), {}), None, 0.9, 10)
    at, density = (
        (jnp.log(jnp.array([2.0])), {"label": jnp.array([0, 1])}),
        tempered.sampler.density,
    )
    energy = stats.norm.logpdf([0.5, 2.0], [0, 1], 2).sum() - 2
    assert tempered._energy(HybridState(at, None, None)) == pytest.approx(energy)
    assert density(*at) - replace(density, beta=0.25)(*at) == pytest.approx(0.75 * energy)
