"""A user's model keeps its meaning under condition, mask and scan."""

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import expit

import stcluster as stc
from stcluster.distributions import SpanningTreePartition
from stcluster.fits import make_fit

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

Y = np.array([4.1, 5.3, 4.8, 6.0, 5.5, 4.4])


def sample(model, *args, draws=1500, **settings):
    return stc.sample(
        model, *args, chains=1, warmup=200, draws=draws, seed=0, progress=False, **settings
    )


def normal(y=None):
    mean, sd = numpyro.sample("mean", dist.Normal(0, 10)), numpyro.sample("sd", dist.HalfNormal(9))
    with numpyro.plate("unit", len(Y)):
        numpyro.sample("y", dist.Normal(mean, sd), obs=y)


@pytest.mark.parametrize(("given", "args"), [({"sd": 0.5}, (Y,)), ({"sd": 0.5, "y": Y}, ())])
def test_a_conditioned_parameter_is_fixed_and_is_no_observation(given, args):
    model = handlers.condition(normal, given)
    fit = sample(model, *args)
    assert list(fit.log_likelihood) == list(fit.observed_data) == ["y"]
    assert fit.constant_data["sd"] == 0.5
    assert float(fit.posterior["mean"].std()) == pytest.approx(0.5 / np.sqrt(6), rel=0.1)
    after = stc.posterior_predictive(fit, model, *args, seed=0).posterior_predictive
    before = stc.prior_predictive(model, *args, seed=0).prior_predictive
    for replicated in (after, before):
        assert list(replicated) == ["y"]
        assert float(replicated["y"].var("unit", ddof=1).mean()) == pytest.approx(0.25, rel=0.1)


def walk(y=None):
    def step(last, value):
        push = numpyro.sample("push", dist.Normal(0.0, 3.0))
        return numpyro.sample("y", dist.Normal(last + push, 1.0), obs=value), None

    scan(step, numpyro.sample("start", dist.Normal(0.0, 1e-3)), y, length=len(Y))


@pytest.mark.parametrize(
    ("given", "args", "mean", "variance"),
    [
        ({}, (Y,), 0, 10),
        ({"y": Y}, (), 0, 10),
        ({"y": Y, "push": np.full(6, -2.0)}, (), -2, 1),
    ],
)
def test_replicates_under_scan_follow_each_other_and_not_the_data(given, args, mean, variance):
    with jax.enable_x64(True):
        model = handlers.condition(walk, jax.tree.map(jax.numpy.asarray, given))
    y = stc.prior_predictive(model, *args, draws=4000, seed=0).prior_predictive["y"].values[0]
    steps = np.arange(1, 7)
    np.testing.assert_allclose(y.mean(axis=0), mean * steps, atol=0.4)
    np.testing.assert_allclose(y.var(axis=0), variance * steps, rtol=0.1)


def test_a_series_that_is_conditioned_step_by_step_is_data():
    def loop():
        last = numpyro.sample("start", dist.Normal())
        for time in range(3):
            last = numpyro.sample(f"y{time}", dist.Normal(last))

    model = handlers.condition(loop, {f"y{time}": 50.0 for time in range(3)})
    replicated = stc.prior_predictive(model, seed=0).prior_predictive
    assert sorted(replicated) == ["y0", "y1", "y2"]
    assert abs(replicated["y2"].mean()) < 0.5


SEEN = np.array([True, True, False, True, False, True])


def test_missing_counts_are_imputed_from_their_predictive_law():
    counts = np.array([3, 6, 0, 4, 0, 5])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("unit", 6):
            numpyro.sample("y", dist.Poisson(rate), obs=counts, obs_mask=SEEN)

    fit = sample(model, draws=4000)
    y, rate = fit.posterior["y"].values[0], fit.posterior["rate"].values[0]
    law = stats.nbinom(20, 5 / 6)
    assert (y[:, SEEN] == counts[SEEN]).all()
    assert (y[:, ~SEEN].mean(), y[:, ~SEEN].var()) == pytest.approx(law.stats("mv"), rel=0.06)
    assert np.cov(rate, y[:, 2])[0, 1] == pytest.approx(20 / 25, rel=0.2)
    assert fit.log_likelihood["y_observed"].shape == (1, 4000, 4)
    replicated = stc.posterior_predictive(fit, model, seed=0).posterior_predictive["y_observed"]
    assert float(replicated.mean()) == pytest.approx(4, rel=0.05)


def test_a_missing_covariate_is_informed_by_its_outcome():
    def model():
        with numpyro.plate("unit", 6):
            x = numpyro.sample("x", dist.Normal(), obs=np.where(SEEN, 1.0, np.nan), obs_mask=SEEN)
            numpyro.sample("y", dist.Normal(x), obs=Y)

    x = sample(model).posterior["x"].values[0][:, ~SEEN]
    np.testing.assert_allclose(x.mean(axis=0), Y[~SEEN] / 2, atol=0.08)
    np.testing.assert_allclose(x.var(axis=0), 0.5, rtol=0.15)


def test_labels_over_region_and_time_follow_their_prior_where_masked_and_keep_their_values():
    y = np.array([[-2.0, 0.3, 9.0], [0.4, 2.0, -0.2]])
    seen = y < 9

    def model():
        with numpyro.plate("time", 3), numpyro.plate("region", 2), handlers.mask(mask=seen):
            label = numpyro.sample("label", dist.Bernoulli(0.2))
            numpyro.sample("y", dist.Normal(2.0 * label - 1), obs=y)

    fit = sample(model, draws=4000, coords={"region": ["a", "b"]})
    exact = expit(np.log(0.25) + 2 * y * seen)
    shares, labels = stc.membership(fit), stc.partition(fit)
    np.testing.assert_allclose(shares.sel(cluster=1), exact, atol=0.03)
    assert labels.dims == ("region", "time")
    assert labels.sel(region="b").values.tolist() == [0, 1, 0]
    assert stc.entropy(fit).shape == (2, 3)


def test_components_that_trade_places_are_matched_with_a_warning():
    labels = np.repeat([[[0, 0, 1, 1, 1]], [[1, 1, 0, 0, 0]]], 50, axis=1)
    attrs = {"labels": "unmatched components", "components": 2}
    posterior = xr.Dataset({"label": (("chain", "draw", "unit"), labels)}, attrs=attrs)
    with pytest.warns(UserWarning, match="trade places"):
        shares = stc.membership(make_fit({"posterior": posterior}))
    assert shares.max("cluster").values.tolist() == [1] * 5


@pytest.mark.thorough
def test_a_partition_keeps_its_ids_and_its_graph():
    graph, order = nx.path_graph(["w", "x", "y", "z"]), ["z", "x", "w", "y"]

    def model():
        label = numpyro.sample("label", SpanningTreePartition(graph, max_clusters=2, regions=order))
        numpyro.sample("obs", dist.Normal(3.0 * label).to_event(1), obs=np.array([3.0, 0, 0, 3]))

    fit = sample(model, draws=100)
    assert stc.partition(fit).to_series().to_dict() == {"z": 0, "x": 1, "w": 1, "y": 0}
    pairs = np.array(order)[fit.constant_data["edges"].values]
    assert set(map(frozenset, pairs)) == set(map(frozenset, graph.edges))
    assert fit.constant_data["max_clusters"] == 2


@pytest.mark.thorough
def test_a_gibbs_loop_of_ones_own_is_exact_with_refresh(double_precision):
    """Two regions, and a level whose mean is 3 if they are apart. The labels keep their prior."""
    prior = SpanningTreePartition(nx.path_graph(2), np.log(0.25))
    kernel = stc.kernels.partition_mixture.build_kernel(num_moves=10)

    def run(refresh):
        def sweep(state, key):
            level_key, move_key = jax.random.split(key)
            level = 3.0 * (prior.count(state.position) - 1) + 4 * jax.random.normal(level_key)

            def loglikelihood(labels):
                return dist.Normal(3.0 * (prior.count(labels) - 1), 4).log_prob(level)

            state = refresh(state, loglikelihood)
            state, info = kernel(move_key, state, loglikelihood, prior.graph, prior.log_prior)
            return state, info.num_clusters

        start = stc.kernels.partition_mixture.init(np.zeros(2), lambda _: 0.0, prior.graph)
        return jax.lax.scan(sweep, start, jax.random.split(jax.random.key(0), 60_000))[1].mean()

    assert run(stc.kernels.refresh) == pytest.approx(1.2, abs=0.015)
    assert run(lambda state, _: state) != pytest.approx(1.2, abs=0.015)
