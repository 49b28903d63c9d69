"""The spanning-tree model as a NumPyro function, its Laplace marginal, and its input checks."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import oracles
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import compute_log_probs
from oracles import make_graph, panel_of
from scipy import special, stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.kernels.members import Members
from stcluster.zoo.priors import sd_from_gamma_precision
from stcluster.zoo.spanning_tree.marginal import FINE_TOLERANCE

RNG = np.random.default_rng(0)
GRAPH = make_graph()
Y = RNG.poisson(6.0, (6, 9)).astype(float)
Y[1, 2] = np.nan
PANEL = panel_of(y=Y, size=30.0, x=RNG.normal(3.0, 1.0, Y.shape))
EVERY_TERM = ["iid", "rw1", "rw2", "ar1", stc.models.seasonal(3)]
FAMILIES = {
    "gaussian": {"latent": EVERY_TERM},
    "poisson": {"expected": "size", "latent": "ar1", "priors": "paper"},
    "binomial": {"trials": "size", "cell_effect": False},
    "negative_binomial": {"latent": "rw2", "priors": {"beta": dist.StudentT(3.0, 0.0, 1.0)}},
}


def build(family, formula="y ~ x + time", **keywords):
    return stc.models.spanning_tree(formula, PANEL, GRAPH, family=family, **keywords)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_that_the_kernel_uses_is_the_model_functions(family):
    model = build(family, **FAMILIES[family])
    target = tuned_part(model)
    labels, rng = np.array([0, 0, 0, 3, 3, 5]), np.random.default_rng(1)
    parameters = 0.3 * rng.normal(size=(6, target.num_parameters))[labels]
    thetas, fields = np.split(parameters, [target.num_hyperparameters], axis=1)

    values = {
        **jax.jit(jax.vmap(target.model.sites))(
            *np.split(parameters, [target.num_hyperparameters], 1)
        ),
        "label": labels,
    }
    log_probs = jax.jit(lambda v: compute_log_probs(model, (), {}, v, sum_log_prob=False)[0])(
        values
    )
    cluster_density = jax.jit(type(target.model).logdensity)
    for first in np.unique(labels):
        expected = log_probs["y"][labels[np.nonzero(~np.isnan(Y))[0]] == first].sum()
        expected += sum(log_probs[name][first] for name in values if name != "label")
        # Jacobians of the hyperparameters, and the priors of the zero-sum terms' spare levels.
        for name in target.model.body.hyper_names:
            value = values[name][first]
            expected += np.log((1 - value**2) / 2 if name.endswith("rho") else value)
        for term, series in zip(
            target.model.body.terms, target.model.series(fields[first]), strict=True
        ):
            if term.sums_to_zero:
                expected += stats.norm.logpdf(series.sum() / 3, 0, values[f"{term.name}_sd"][first])
        found = cluster_density(
            target.model,
            Members.of(np.flatnonzero(labels == first), 6),
            thetas[first],
            fields[first],
        )
        assert float(found) == pytest.approx(float(expected), abs=1e-5)


def test_numpyros_own_tools_work_on_it():
    model = build("poisson", latent="rw1", clusters=3)
    draws = Predictive(model, num_samples=50)(jax.random.key(0))
    assert draws["curve"].shape == (50, 6, 9)
    assert (draws["n_clusters"] == 3).all()
    assert set(oracles.frequencies(draws["label"])) <= set(oracles.partition_prior(GRAPH))
    parents = get_model_relations(model)["sample_sample"]
    assert {"label", "intercept", "beta", "rw1"} <= set(parents["curve"])


def gaussian_series(scale=1.0, shift=0.0):
    rng = np.random.default_rng(2)
    y = np.sin(np.arange(20) / 3) + rng.normal(0, 0.3, (6, 20))
    return panel_of(y=shift + scale * y)


def test_log_marginal_is_close_to_numerical_integration():
    panel = gaussian_series()
    priors = {
        "intercept": dist.Normal(0.0, 2.0),
        "sigma": dist.LogNormal(-1.0, 1.0),
        "rw1_sd": dist.LogNormal(-1.0, 1.0),
    }
    model = stc.models.spanning_tree("y ~ 1", panel, GRAPH, latent="rw1", priors=priors)
    steps, (grid, log_weight) = (
        np.diff(np.eye(20), axis=0),
        oracles.lognormal_grid(np.exp(-1), 1, 201),
    )

    def exact(members):
        y, terms = panel.y.values[list(members)], []
        for walk_sd, weight in zip(grid[::4], special.log_softmax(log_weight[::4]), strict=True):
            curve = 4 + walk_sd**2 * np.linalg.pinv(steps.T @ steps)
            variances, axes = np.linalg.eigh(np.tile(curve, (len(y), len(y))))
            scale = np.sqrt(np.abs(variances) + grid[:, None] ** 2)
            terms.append(stats.norm.logpdf(y.ravel() @ axes, 0, scale).sum(1) + log_weight + weight)
        return special.logsumexp(terms)

    for labels in [(0, 0, 0, 0, 0, 0), (0, 0, 0, 1, 1, 2)]:
        expected = sum(map(exact, oracles.clusters_of(labels)))
        assert stc.log_marginal(model, labels) == pytest.approx(
            expected, abs=0.15 * len(set(labels))
        )

    by_id = pd.Series(list("aaabbc")).sample(frac=1, random_state=0)
    assert stc.log_marginal(model, by_id) == pytest.approx(stc.log_marginal(model, labels))
    with pytest.raises(ValueError, match="model's 6 regions"):
        stc.log_marginal(model, [0, 1])


def test_a_change_of_units_does_not_change_the_evidence_for_a_partition():
    def evidence(panel):
        model = stc.models.spanning_tree("y ~ time", panel, GRAPH, latent="rw2")
        return stc.log_marginal(model, [0, 0, 0, 1, 1, 2]) - stc.log_marginal(model, [0] * 6)

    rescaled = gaussian_series(1e-3, 50.0)
    rescaled = rescaled.assign_coords(time=2000 + rescaled.time / 12)
    assert evidence(rescaled) == pytest.approx(evidence(gaussian_series()), abs=0.01)


def test_log_marginal_matches_r_inla(shared):
    folder = shared / "data" / "sfclust_binomial"
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    reference = pd.read_csv(shared / "reference" / "sfclust_binomial_marginals.csv")
    wide = 1e3

    @functools.cache
    def target(size):
        # INLA's polynomials have unit norm over the cluster, ours over all 100 regions.
        priors = {
            "intercept": dist.Normal(0.0, wide),
            "beta": dist.Normal(0.0, np.sqrt(1000 * 100 / size)),
            "cell_sd": sd_from_gamma_precision(1.0, 5e-5),
        }
        model = stc.models.spanning_tree(
            "cases ~ poly(time, 2)",
            panel,
            graph,
            family="binomial",
            trials="population",
            priors=priors,
        )
        return tuned_part(model)

    errors = []
    for _, row in reference.iterrows():
        labels = row[panel.region.values.astype(str)].to_numpy()
        with jax.enable_x64(True):
            lists = [np.flatnonzero(labels == c) for c in np.unique(labels)]
            ours = sum(target(len(nodes)).fit(nodes, FINE_TOLERANCE)[0] for nodes in lists)
        flat_intercepts = -len(lists) * stats.norm.logpdf(0, 0, wide)
        errors.append((ours + flat_intercepts - row.log_marginal) / len(lists))
    print(f"Error for each cluster against R-INLA: {min(errors):.3f} to {max(errors):.3f}")
    assert len(errors) == 16
    assert np.abs(errors).max() < 0.5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"latent": "ar2"}, "seasonal"),
        ({"latent": ["rw1", "rw1"]}, "repeats"),
        ({"latent": stc.models.seasonal(12)}, "at least 12 time steps"),
        ({"clusters": 3, "max_clusters": 4}, "one or the other"),
        ({"cell_effect": True}, "cannot be told from the noise"),
        ({"priors": {"sigm": dist.HalfNormal(1.0)}}, "Did you mean 'sigma'"),
        ({"priors": {"sigma": dist.Normal(0.0, 1.0)}}, "lies in"),
        ({"priors": {"sigma": 0.5}}, "NumPyro distribution"),
        ({"priors": {"beta": dist.HalfNormal(1.0)}}, "whole real line"),
        ({"priors": {"beta": dist.Normal(np.zeros(3), 1.0)}}, r"batch shape \(\) or \(2,\)"),
        (
            {"priors": {"intercept": dist.ImproperUniform(dist.constraints.real, (), ())}},
            "improper",
        ),
        ({"priors": "inla"}, "'paper'"),
    ],
)
def test_bad_settings_are_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        build("gaussian", **keywords)


def test_a_response_named_like_a_site_is_refused():
    with pytest.raises(ValueError, match="Rename it"):
        stc.models.spanning_tree("curve ~ 1", PANEL.rename(y="curve"), GRAPH)


def test_a_gap_in_time_under_a_latent_term_is_pointed_out():
    with pytest.warns(UserWarning, match="from 2 to 6"):
        stc.models.spanning_tree("y ~ 1", PANEL.drop_sel(time=[3, 4, 5]), GRAPH, latent="rw1")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_degenerate_series_still_have_a_finite_marginal(family):
    steps = np.arange(9.0)
    y = np.array([0 * steps, 0 * steps + 5, steps, 1e6 * (steps == 4), steps * np.nan, 1e7 + steps])
    model = stc.models.spanning_tree(
        "y ~ time", panel_of(y=y), GRAPH, family=family, latent=["rw2", "ar1"]
    )
    for labels in [range(6), [0] * 6, [0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 1, 0]]:
        assert np.isfinite(stc.log_marginal(model, list(labels)))


@pytest.mark.usefixtures("double_precision")
def test_a_cluster_of_nearly_all_zeros_has_a_sane_marginal():
    """With too little curvature for zeros, Newton's method runs off to a huge cell_sd."""
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(rng.normal(np.linspace(-7, -1, 24), 2.0, (36, 24))))
    path = make_graph([(i, i + 1) for i in range(35)], 36)
    model = stc.models.spanning_tree("y ~ 1", panel_of(y=y), path, family="poisson", latent="rw1")
    saturated = stats.poisson.logpmf(y, y).sum()
    assert 5 * saturated < stc.log_marginal(model, [0] * 36) < saturated
    assert tuned_part(model).fit(np.arange(36))[1] < np.log(3.5)
