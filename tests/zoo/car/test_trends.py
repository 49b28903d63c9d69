"""The classes of trends against enumeration."""

import itertools

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from gaussian_cases import leroux, pinned, prior_as_fit, summing_to_zero
from oracles import panel_of
from scipy import special, stats

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers import tempering
from stcluster.samplers.description import description_of
from stcluster.zoo.car.coordinates import car_coordinates
from stcluster.zoo.car.terms.trends import Trends

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

GRAPH, LINE = nx.path_graph(3), np.array([-1.5, -0.5, 0.5, 1.5]) / 4
Y = np.outer([1.2, 0.2, -0.9], LINE) + np.random.default_rng(0).normal(0, 0.3, (3, 4))
VARIANCES = {"tau2_space": 0.3, "tau2_interaction": 0.16}


def exact_labels():
    """With the weights integrated out in closed form, and the two rates on a grid."""
    space = 0.3 * summing_to_zero(leroux(nx.laplacian_matrix(GRAPH).toarray(), 0.5))
    law = stats.multivariate_normal(cov=1 + np.kron(space, np.ones((4, 4))) + 0.16 * np.eye(12))
    rates = stats.halfnorm.ppf((np.arange(100) + 0.5) / 100)
    slopes = np.array([(0, up, -down) for up in rates for down in rates])
    scores = []
    for labels in itertools.product(range(3), repeat=3):
        means = (slopes[:, labels, None] * LINE).reshape(len(slopes), -1)
        prior = special.gammaln(1 + np.bincount(labels, minlength=3)).sum()
        scores.append(prior + special.logsumexp(law.logpdf(Y.ravel() - means)))
    return special.softmax(scores)


@pytest.mark.parametrize(
    "way",
    [
        pytest.param("plain", marks=pytest.mark.thorough),
        pytest.param("conditioned", marks=pytest.mark.slow),
        pytest.param("tempered", marks=pytest.mark.slow),
        pytest.param("broken", marks=pytest.mark.slow),
    ],
)
def test_the_labels_match_enumeration(way, recompiled):
    if way == "tempered":
        recompiled.setattr(tempering, "_agree", lambda *shares: np.False_)
    if way == "broken":
        right = Trends.summed_out
        recompiled.setattr(Trends, "summed_out", lambda self, p, fits: right(self, p, 0.5 * fits))
    priors = {"intercept": dist.Normal(), "trend_rate": dist.HalfNormal(1.0)}
    if way != "conditioned":
        priors |= {name: pinned(value) for name, value in VARIANCES.items()}
    model = stc.models.car(
        "y ~ 1", panel_of(y=Y), GRAPH, form="trends", rho_space=0.5, priors=priors
    )
    if way == "conditioned":
        model = numpyro.handlers.condition(model, VARIANCES)
    fit = stc.sample(model, chains=2, warmup=500, draws=15_000, seed=0, progress=False)
    assert "sweeps" in group(fit, "sample_stats")
    assert way != "tempered" or (group(fit, "sample_stats").rungs > 1).all()
    codes = group(fit, "posterior").label.values.reshape(-1, 3).astype(int) @ [9, 3, 1]
    distance = np.abs(np.bincount(codes, minlength=27) / len(codes) - exact_labels()).sum() / 2
    print(f"{way}: total variation {distance:.3f}")
    assert distance > 0.03 if way == "broken" else distance < 0.02


def test_each_class_has_its_shape_and_goes_on_in_its_last_direction():
    panel = panel_of(y=np.random.default_rng(0).normal(size=(3, 9)))
    classes = ["peak", "constant", "monotone_falling", "trough"]
    model = stc.models.car(
        "y ~ 1", panel.head(time=7), GRAPH, form="trends", classes=classes, changepoint=2
    )
    fit = prior_as_fit(model, 20)
    posterior = group(fit, "posterior")
    signs = np.array([[1, 1, *[-1] * 6], [0] * 8, [-1] * 8, [-1, -1, *[1] * 6]])
    assert posterior["shape"].values.tolist() == classes
    assert (np.sign(posterior.trend.diff("time")) == signs[:, :6]).all()
    np.testing.assert_allclose(posterior.trend.mean("time"), 0, atol=1e-6)
    means = group(stc.predict(fit, model, panel), "predictions").y_mean
    np.testing.assert_array_equal(np.sign(means.diff("time").round(9)), signs[posterior.label])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"classes": 3}, "is a list from"),
        ({"classes": ["rising", "raising"]}, "'rising'"),
        ({"classes": ["rising"]}, "two shapes or more"),
        ({"changepoint": 1}, "Add such a class"),
        ({"classes": ["peak", "trough"], "changepoint": 3}, "neither the first nor"),
        ({"form": "anova", "classes": ["rising"]}, 'belong to form="trends"'),
    ],
)
def test_bad_classes_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        stc.models.car("y ~ 1", panel_of(y=Y), GRAPH, **{"form": "trends"} | settings)


@pytest.mark.usefixtures("double_precision")
def test_the_weights_total_is_a_coordinate_of_its_own_and_volumes_are_kept():
    def log_weights(position):
        return jax.numpy.log(coordinates(position)[0]["class_weight"])

    model = stc.models.car("y ~ 1", panel_of(y=Y), GRAPH, form="trends")
    coordinates = car_coordinates(*description_of(model).sampler.args)
    position = np.random.default_rng(0).normal(size=coordinates.size)
    slopes = jax.jit(jax.jacfwd(log_weights))(position)[:, :3]
    np.testing.assert_allclose(slopes[:, 0], slopes[0, 0])
    assert abs(np.linalg.det(slopes)) == pytest.approx(1)
