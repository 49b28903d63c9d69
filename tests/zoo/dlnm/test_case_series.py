"""Counts given their stratum's total, against SciPy's laws and sums over a grid."""

import car_forms
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import compute_log_probs
from oracles import frequencies, label_prior, panel_of, total_variation
from scipy import special, stats
from test_building_blocks import icar
from test_dlnm import GRAPH
from test_dlnm_forms import U, assert_blocks_target_the_model
from tiny_models import tuned_part

import stcluster as stc
from stcluster.distributions.stratum_counts import StratumCounts, StratumShares
from stcluster.zoo.dlnm import stratum_fits
from stcluster.zoo.dlnm.region_fits import region_fits
from stcluster.zoo.dlnm.strata import stratum_numbers

pytestmark = pytest.mark.filterwarnings(
    "ignore::stcluster.SamplingWarning", "ignore:The graph has 3 connected"
)

FAMILIES = ["poisson", "negative_binomial"]
RNG = np.random.default_rng(0)
X, W, SIZE = RNG.normal(size=(7, 10)), RNG.normal(size=(7, 10)), RNG.uniform(1, 2, (7, 10))
BLOCK = np.array([0, 0, 0, 1, 0, 1, 1, 2, 2, 1])
Y = RNG.negative_binomial(2, 2 / (2 + 2 * np.exp(np.linspace(-0.4, 0.4, 7)[:, None] * X))) * 1.0
Y[1, BLOCK == 2], Y[2, 5] = 0, np.nan
PANEL = panel_of(y=Y, x=X, w=W, size=SIZE, block=BLOCK)


def series(**changes):
    basis = stc.crossbasis(PANEL.x, lag=0, argvar={"fun": "lin"})
    settings = {"formula": "y ~ w", "panel": PANEL, "graph": car_forms.GRAPH, "basis": basis}
    settings |= {"family": "poisson", "expected": "size", "clusters": 2, "strata": "block"}
    return stc.models.dlnm(**settings | changes)


def law(total, weights, dispersion):
    shares = weights / weights.sum(axis=-1, keepdims=True)
    if dispersion is None:
        return stats.multinomial(total, shares)
    return stats.dirichlet_multinomial(dispersion * shares.shape[-1] * shares, total)


def strata(regions=7):
    for region, block in np.ndindex(regions, 3):
        cells = (block == BLOCK) & ~np.isnan(Y[region])
        if Y[region, cells].sum():
            yield region, cells, Y[region, cells].astype(int)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("family", FAMILIES)
def test_each_stratum_is_scored_by_its_law(family):
    model = series(family=family)
    v = tuned_part(model).start(np.random.default_rng(0))
    weights = SIZE * np.exp(v["beta"] * W + v["eta"][v["label"]] * X)
    expected = [law(y.sum(), weights[i, t], v.get("dispersion")).logpmf(y) for i, t, y in strata()]
    found = jax.jit(lambda v: compute_log_probs(model, (), {}, v, sum_log_prob=False)[0])(v)
    np.testing.assert_allclose(found["y"], expected, atol=1e-8)
    assert not {"intercept", "space_effect", "time_effect"} & set(found)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(("family", "pure_jax"), [("poisson", "1"), ("negative_binomial", "0")])
def test_the_outcome_block_targets_the_model(family, pure_jax, monkeypatch):
    monkeypatch.setenv("STCLUSTER_PURE_JAX", pure_jax)
    assert_blocks_target_the_model(series(family=family))


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(("times", "tolerance"), [(1, 1e-4), (1e5, 1e-6)])
def test_rough_fits_with_held_slopes_are_the_exact_ones_at_any_size(times, tolerance):
    sweep = tuned_part(series(family="negative_binomial", panel=PANEL.assign(y=times * PANEL.y)))
    values = sweep.start(np.random.default_rng(0)) | {"beta": np.array([0.7])}

    @jax.jit
    def gap(geometry):
        rough = geometry.holding_slopes(values).in_precision(np.float32)
        return region_fits(rough, 1.0)(values, 0.0)[0] - region_fits(geometry, 1.0)(values, 0.0)[0]

    assert np.abs(gap(sweep.geometry)).max() < tolerance


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("dispersion", [None, 0.7])
def test_both_ways_of_drawing_have_the_laws_moments(dispersion):
    logits, draws = np.log([0.2, 0.5, 0.3]), 40_000
    exact = law(9, np.exp(logits), dispersion)
    whole = StratumCounts(np.append(logits, -np.inf), 9, dispersion)
    padded = np.asarray(whole.sample(jax.random.key(0), (draws,)))
    cells = StratumShares.of(
        np.insert(logits, 1, 5.0), np.array([1, 0, 1, 1]), np.array([9, 4, 9, 9]), dispersion
    )
    many = jax.tree.map(lambda part: np.broadcast_to(part, (draws, 4)), cells)
    on_host = many.draw_on_host(np.random.default_rng(0))
    assert not padded[:, 3].any() and (on_host[:, 1] == 4).all()
    np.testing.assert_allclose(np.delete(cells.variance, 1), np.diag(exact.cov()))
    for found in (padded[:, :3], np.delete(on_host, 1, axis=1)):
        np.testing.assert_allclose(found.mean(axis=0), exact.mean(), rtol=0.02)
        np.testing.assert_allclose(np.cov(found.T), exact.cov(), rtol=0.06)


def exact_partitions():
    eta, (z, weights) = np.linspace(-3, 3, 121), np.polynomial.hermite_e.hermegauss(15)
    fits = np.zeros((5, len(z), len(eta)))
    for i, t, y in strata(5):
        rates = SIZE[i, t] * np.exp(eta[:, None] * X[i, t])
        fits[i] += [law(y.sum(), rates, 2 * np.exp(0.7 * each)).logpmf(y) for each in z]
    scores = {}
    for labels, prior in label_prior(U, in_space=icar(GRAPH)).items():
        own = (fits[np.equal(labels, k)].sum(axis=0) - 0.5 * (eta / 0.6) ** 2 for k in range(2))
        given_dispersion = sum(special.logsumexp(each, axis=-1) for each in own)
        scores[labels] = np.log(prior) + special.logsumexp(given_dispersion, b=weights)
    return dict(zip(scores, special.softmax(list(scores.values())), strict=True))


@pytest.mark.parametrize(
    ("either_fields", "is_broken"),
    [
        pytest.param("modes", False, marks=pytest.mark.thorough),
        pytest.param("banded", False, marks=pytest.mark.slow),
        pytest.param("modes", True, marks=pytest.mark.slow),
    ],
    indirect=["either_fields"],
)
@pytest.mark.usefixtures("either_fields")
def test_labels_match_the_model_with_all_else_summed_out(is_broken, recompiled):
    if is_broken:
        recompiled.setattr(stratum_fits, "overdispersion", lambda count, whole, share: 0 * share)
    panel = PANEL.isel(region=slice(5)).assign(u=("region", U))
    priors = {"eta": dist.Normal(0.0, 0.6), "label_beta": dist.Normal(0.0, 1.5)}
    priors["dispersion"] = dist.LogNormal(np.log(2), 0.7)
    settings = {"family": "negative_binomial", "assign_by": "u", "priors": priors}
    model = series(formula="y ~ 1", panel=panel, graph=GRAPH, **settings)
    fit = stc.sample(model, chains=2, warmup=500, draws=20_000, seed=0, progress=False)
    error = total_variation(frequencies(fit.posterior.label), exact_partitions())
    print(f"Total variation {error:.4f}")
    assert error > 0.05 if is_broken else error < 0.02


@pytest.mark.thorough
def test_predictions_share_out_each_stratums_total():
    model = series(family="negative_binomial", clusters=1)
    fit = stc.sample(model, chains=1, warmup=50, draws=60, seed=0, progress=False)
    assert stc.waic(fit).n_data_points == len(list(strata()))
    assert stc.posterior_predictive(fit, model).posterior_predictive.y.dims[2] == "stratum"
    assert np.isfinite(stc.residual_checks(fit, model).to_numpy()).all()
    with pytest.raises(ValueError, match="stratum's total"):
        stc.predict(fit, model)
    with pytest.raises(ValueError, match="ic='loo'"):
        stc.cross_validate(model)
    changed = PANEL.assign(x=PANEL.x / 2).drop_vars("y")
    found = stc.predict(fit, model, changed, incomplete="blank", seed=0).predictions.isel(chain=0)
    beta, eta = fit.posterior.beta.values[0], fit.posterior.eta.values[0, :, 0]
    for i, t, y in strata():
        assert (found.y.values[:, i, t].sum(axis=1) == y.sum()).all()
        shares = special.softmax(np.log(SIZE[i, t]) + beta * W[i, t] + eta * X[i, t] / 2, axis=1)
        np.testing.assert_allclose(found.y_mean.values[:, i, t], y.sum() * shares, rtol=1e-5)
    assert not found.y.values[:, 1, BLOCK == 2].any() and found.y[:, 2, 5].isnull().all()


def test_strata_can_come_from_the_dates():
    days = pd.to_datetime(["2020-01-06", "2020-01-07", "2020-01-13", "2020-02-03", "2021-01-04"])
    panel = panel_of(y=np.ones((2, 5))).assign_coords(time=days)
    found = stratum_numbers(["year", "month", "weekday"], panel, np.arange(2))
    assert found.tolist() == [[0, 1, 0, 2, 3], [4, 5, 4, 6, 7]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strata": "month"}, "'month', which is no column"),
        ({"strata": "x"}, "No stratum has a case and two"),
        ({"strata": 3}, "takes names"),
        ({"formula": "y ~ block"}, "'block' is constant"),
        ({"formula": "y ~ w + I(w + block)"}, "follows from the earlier"),
        ({"family": "gaussian", "expected": None}, "family='poisson'"),
        ({"time_effect": "rw1"}, "take the place"),
        ({"priors": {"intercept": dist.Normal()}}, "not a site"),
        ({"panel": PANEL.assign(block=PANEL.block.where(PANEL.time != 3))}, "is missing where"),
    ],
)
def test_bad_settings_are_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        series(**changes)
