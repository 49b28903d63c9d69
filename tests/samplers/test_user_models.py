"""stc.sample on models that a user wrote, against exact answers."""

import itertools

import arviz as az
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs
from oracles import frequencies, make_graph, total_variation
from scipy import special, stats

import stcluster as stc
from stcluster import kernels
from stcluster.distributions import BYM2, RW1, SpanningTreePartition
from stcluster.util.compilation import compiled

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

Y = np.array([-1.4, -0.9, 0.1, 0.6, 1.3, 2.0])
CENTRES = np.array([-1.0, 1.0])
LABELINGS = np.array(list(itertools.product(range(2), repeat=6)))


def sample(model, *args, draws=10_000, **keywords):
    return stc.sample(
        model, *args, chains=2, warmup=500, draws=draws, seed=0, progress=False, **keywords
    )


def labeling_frequencies(draws):
    return np.bincount(
        np.reshape(np.asarray(draws), (-1, 6)) @ 2 ** np.arange(5, -1, -1), minlength=64
    ) / (np.size(draws) / 6)


def distance(draws, log_joint):
    return np.abs(labeling_frequencies(draws) - special.softmax(log_joint)).sum() / 2


def run_many(algorithm, position):
    def chain(key):
        _, positions = blackjax.util.run_inference_algorithm(
            key, algorithm, 2500, initial_position=position, transform=lambda s, _: s.position
        )
        return jax.tree.map(lambda draws: draws[500:], positions)

    return compiled(jax.vmap(chain))(jax.random.split(jax.random.key(0), 256))


def mixture(y):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.array([2.0, 1.0])))
    with numpyro.plate("component", 2):
        means = numpyro.sample("means", dist.Normal(CENTRES, 0.7))
    with numpyro.plate("unit", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(means[z], 0.8), obs=y)


def exact_mixture():
    """The log joint of each labelling with the parameters integrated out, and the means' means."""
    log_joint, means = [], []
    for z in LABELINGS:
        design = np.eye(2)[z]
        covariance = 0.49 * design @ design.T + 0.64 * np.eye(6)
        evidence = stats.multivariate_normal(CENTRES[z], covariance).logpdf(Y)
        log_joint.append(evidence + special.betaln(2 + 6 - z.sum(), 1 + z.sum()))
        means.append(CENTRES + 0.49 * design.T @ np.linalg.solve(covariance, Y - CENTRES[z]))
    return np.array(log_joint), special.softmax(log_joint) @ np.array(means)


@pytest.mark.parametrize(
    ("given", "chosen"), [(None, "collapsed allocation"), ({"z": "allocation"}, "allocation")]
)
def test_a_mixture_matches_enumeration(given, chosen):
    fit = sample(mixture, Y, draws=20_000, coords={"unit": list("abcdef")}, kernels=given)
    log_joint, means = exact_mixture()
    print(f"Mixture: total variation {distance(fit.posterior.z, log_joint):.4f}")
    assert fit.posterior.attrs["kernels"].startswith(f"{chosen} for z; NUTS for weights, means")
    assert ("rungs" in fit.sample_stats) == (given is None)
    assert distance(fit.posterior.z, log_joint) < 0.02
    np.testing.assert_allclose(fit.posterior.means.mean(["chain", "draw"]), means, atol=0.02)
    np.testing.assert_allclose(fit.sample_stats.z_acceptance_rate, 1.0)
    assert fit.log_likelihood.y.unit.values.tolist() == list("abcdef")


@pytest.mark.thorough
def test_our_kernel_runs_inside_numpyros_gibbs():
    sampler = Gibbs([stc.gibbs_block(mixture, "z", Y), (NUTS(mixture), None)])
    mcmc = MCMC(sampler, num_warmup=500, num_samples=40_000, progress_bar=False)
    mcmc.run(jax.random.key(0), Y)
    assert distance(mcmc.get_samples()["z"], exact_mixture()[0]) < 0.02


@pytest.mark.thorough
def test_a_model_can_alternate_with_numpyro_in_single_precision():
    centres, y = CENTRES.copy(), Y[:2].copy()

    def model():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("mean", dist.Normal(centres, 1.0)), 1.0), obs=y
        )

    for _ in range(2):
        mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        assert mcmc.get_samples()["mean"].dtype == np.float32
        draws = sample(model, draws=2000).posterior["mean"]
        assert draws.dtype == np.float64
        np.testing.assert_allclose(draws.mean(["chain", "draw"]), (centres + y) / 2, atol=0.05)


def hidden_markov():
    def step(previous, y):
        z = numpyro.sample("z", dist.Bernoulli(jnp.where(previous == 1, 0.85, 0.15)))
        numpyro.sample("y", dist.Normal(jnp.asarray(CENTRES)[z], 1.0), obs=y)
        return z, None

    scan(step, jnp.array(0), jnp.asarray(Y))


def potts():
    z = numpyro.sample("z", dist.Categorical(jnp.full(2, 0.5)).expand([6]).to_event(1))
    numpyro.factor("neighbours", 0.8 * jnp.array([z[a] == z[b] for a, b in oracles.EDGES]))
    numpyro.sample("y", dist.Normal(jnp.asarray(CENTRES)[z], 1.0), obs=Y)


def fit_of_labelings():
    return stats.norm.logpdf(Y, CENTRES[LABELINGS]).sum(1)


def potts_log_joint():
    return fit_of_labelings() + 0.8 * sum(
        LABELINGS[:, a] == LABELINGS[:, b] for a, b in oracles.EDGES
    )


def test_a_hidden_markov_chain_is_updated_one_label_at_a_time():
    fit = sample(hidden_markov, draws=20_000)
    stays = np.diff(LABELINGS, prepend=0) == 0
    assert fit.posterior.attrs["kernels"].startswith("single_site for z; tempering")
    assert (
        distance(fit.posterior.z, fit_of_labelings() + np.log(np.where(stays, 0.85, 0.15)).sum(1))
        < 0.02
    )


def test_a_potts_field_is_too_and_allocation_is_refused():
    fit = sample(potts, draws=40_000)
    assert fit.posterior.attrs["kernels"].startswith("single_site for z; tempering")
    assert distance(fit.posterior.z, potts_log_joint()) < 0.02
    with pytest.raises(ValueError, match="depend on each other"):
        sample(potts, kernels={"z": kernels.allocation})


@pytest.mark.parametrize("checked", [True, False])
def test_allocation_of_dependent_labels_is_right_only_with_its_check(checked):
    table = jnp.asarray(potts_log_joint())
    logdensity_fn = (lambda z: table[z @ 2 ** jnp.arange(5, -1, -1)]) if checked else None
    algorithm = kernels.allocation.as_top_level_api(
        0.5 * stats.norm.logpdf(Y[:, None], CENTRES), logdensity_fn
    )
    z = run_many(algorithm, jnp.zeros(6, int))
    assert (distance(z, potts_log_joint()) < 0.02) == checked


@pytest.mark.parametrize("checked", [True, False])
@pytest.mark.thorough
def test_collapsed_nuts_on_a_wrong_factorization_is_right_only_with_its_check(checked):
    table = jnp.asarray(potts_log_joint())

    def joint(x, z):
        return table[z @ 2 ** jnp.arange(5, -1, -1)] - 0.5 * ((x - 0.3) ** 2).sum()

    algorithm = kernels.collapsed.as_top_level_api(
        lambda x: (0.5 * jnp.asarray(stats.norm.logpdf(Y[:, None], CENTRES)), -0.5 * (x**2).sum()),
        0.9,
        jnp.ones(1),
        joint if checked else None,
    )
    x, z = run_many(algorithm, (jnp.zeros(1), jnp.zeros(6, int)))
    assert (distance(z, potts_log_joint()) < 0.02) == checked
    assert (abs(x.mean() - 0.3) < 0.03) == checked


def test_two_label_sites_match_enumeration():
    def model():
        level = numpyro.sample("level", dist.Normal())
        wide = numpyro.sample("wide", dist.Bernoulli(0.4))
        with numpyro.plate("unit", 6):
            z = numpyro.sample("z", dist.Bernoulli(0.5))
            numpyro.sample("y", dist.Normal(level + 2.0 * z - 1, 0.5 + wide), obs=Y)

    log_joint = np.array(
        [
            stats.multivariate_normal(Y, 1 + sd**2 * np.eye(6)).logpdf(CENTRES[LABELINGS])
            + np.log(p)
            for sd, p in [(0.5, 0.6), (1.5, 0.4)]
        ]
    )
    posterior = sample(model, draws=40_000).posterior
    assert posterior.attrs["kernels"].startswith("allocation for wide; collapsed allocation for z")
    assert distance(posterior.z, special.logsumexp(log_joint, axis=0)) < 0.02
    assert posterior.wide.mean() == pytest.approx(special.softmax(log_joint)[1].sum(), abs=0.015)


def test_labels_of_groups_with_a_support_that_depends_on_them():
    group = np.array([0, 0, 1, 1, 2, 2])

    def model():
        with numpyro.plate("group", 3):
            z = numpyro.sample("z", dist.DiscreteUniform(1, 2))
            level = numpyro.sample("level", dist.Uniform(0.0, 1.0 * z))
        numpyro.sample("y", dist.Normal(level[group], 1.0), obs=Y)

    fit = sample(model)
    means = Y.reshape(3, 2).mean(1)
    mass = [
        (stats.norm.cdf(z, means, 0.5**0.5) - stats.norm.cdf(0, means, 0.5**0.5)) / z
        for z in (1, 2)
    ]
    assert fit.posterior.attrs["kernels"].startswith("collapsed allocation")
    np.testing.assert_allclose(
        (fit.posterior.z == 2).mean(["chain", "draw"]), mass[1] / sum(mass), atol=0.02
    )


def test_latent_counts_start_where_the_data_allow():
    def model():
        with numpyro.plate("site", 40):
            size = numpyro.sample("size", dist.DiscreteUniform(0, 12))
            numpyro.sample("y", dist.Binomial(size, 0.7), obs=np.full(40, 7))

    weights = stats.binom.pmf(7, np.arange(13), 0.7)
    found = sample(model, draws=500).posterior["size"].mean()
    assert found == pytest.approx(weights @ np.arange(13) / weights.sum(), abs=0.03)


@pytest.mark.thorough
def test_a_partition_with_the_users_own_likelihood():
    graph = make_graph()

    def model():
        label = numpyro.sample("label", SpanningTreePartition(graph, max_clusters=4))
        with numpyro.plate("cluster", 4):
            means = numpyro.sample("means", dist.Normal(0.0, 1.2))
        numpyro.sample("y", dist.Normal(means[label], 0.7), obs=Y)

    def marginal(members):
        return stats.multivariate_normal(cov=0.49 * np.eye(len(members)) + 1.44).logpdf(Y[members])

    fit = sample(model, draws=25_000)
    exact = oracles.partition_posterior(oracles.partition_prior(graph, most=4), marginal)
    assert total_variation(frequencies(fit.posterior.label), exact) < 0.02
    with pytest.raises(ValueError, match="never changes the number of clusters"):
        sample(model, kernels={"label": "boundary"})


def test_the_blocks_compose_into_a_model_with_no_discrete_site():
    graph, y = make_graph(), np.outer(Y, [1.0, 0.5, 0.0, 0.8])

    def model(y, *, noise):
        space = numpyro.sample("space", BYM2(graph, 0.7, 1.0))
        trend = numpyro.sample("trend", RW1(0.5, 4))
        numpyro.sample("y", dist.Normal(space[:, None] + trend, noise), obs=y)

    fit = sample(model, y, draws=3000, model_kwargs={"noise": 0.5}, dims={"space": ["region"]})
    steps = np.diff(np.eye(4), axis=0)
    precision = np.linalg.inv(0.25 * np.linalg.pinv(steps.T @ steps) + 1.0) + 6 / 0.25 * np.eye(4)
    exact = np.linalg.solve(precision, (y - y.mean()).sum(0) / 0.25)
    np.testing.assert_allclose(fit.posterior.trend.mean(["chain", "draw"]), exact, atol=0.015)
    assert fit.posterior.space.dims == ("chain", "draw", "region")
    assert az.ess(fit, var_names=["space"]).space.min() > 1000


def count_model():
    count = numpyro.sample("count", dist.Poisson(4.0))
    numpyro.sample("y", dist.Normal(count, 2.0), obs=7.0)


def test_an_unbounded_count_needs_a_kernel_and_accepts_the_users():
    with pytest.raises(ValueError, match="No kernel here can update the discrete site 'count'"):
        sample(count_model)
    fit = sample(
        count_model, kernels={"count": lambda fn: kernels.single_site.as_top_level_api(fn, 30)}
    )
    weights = stats.poisson.pmf(np.arange(30), 4) * stats.norm.pdf(7, np.arange(30), 2)
    assert fit.posterior["count"].mean() == pytest.approx(
        weights @ np.arange(30) / weights.sum(), abs=0.04
    )


def test_divergences_are_reported_and_so_are_the_kernels(capsys):
    def funnel():
        width = numpyro.sample("width", dist.LogNormal(0.0, 4.0))
        numpyro.sample("x", dist.Normal(0.0, width).expand([5]))

    with pytest.warns(stc.SamplingWarning, match="diverged"):
        stc.sample(funnel, warmup=200, draws=500, seed=0, target_accept=0.5)
    assert "Kernels: NUTS for width, x" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((Y,), {"kernels": {"label": "allocation"}}, "not a latent site"),
        ((Y,), {"kernels": {"z": "nuts"}}, "cannot update this categorical site"),
        ((Y,), {"coords": {"unit": [1, 2]}}, "do not fit their dims and coords"),
        ((Y,), {"target_accept": 90}, "between 0 and 1"),
        ((Y,), {"draws": 0}, "whole number"),
    ],
)
def test_bad_settings_are_explained(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        sample(mixture, *arguments, **keywords)


def test_data_that_no_parameter_can_explain_names_the_site():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=np.nan)

    with pytest.raises(ValueError, match=r"log probability of \['y'\]"):
        sample(model)


def test_batched_linear_algebra_in_several_chains_finishes():
    def model():
        with numpyro.plate("group", 12):
            scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.3))
            covariance = scale[:, None, None] * np.eye(50) + 0.1
            numpyro.sample(
                "y", dist.MultivariateNormal(0.0, covariance), obs=np.tile([1.0, -1.0], (12, 25))
            )

    fit = stc.sample(model, chains=4, warmup=60, draws=20, seed=0, progress=False)
    assert fit.posterior.scale.mean() == pytest.approx(1.0, abs=0.1)
