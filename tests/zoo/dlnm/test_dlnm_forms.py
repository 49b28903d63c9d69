"""Several bases, penalties and covariates of the clusters, against dense algebra."""

import itertools

import arviz as az
import car_forms
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from oracles import frequencies, label_prior, panel_of, total_variation
from scipy import special, stats
from test_building_blocks import icar
from test_dlnm import GRAPH, LINEAR, X, Y
from tiny_models import tuned_part

import stcluster as stc
from stcluster.zoo.dlnm import smoothing, summed_labels
from stcluster.zoo.dlnm.outcome import outcome_density

pytestmark = pytest.mark.filterwarnings(
    "ignore::stcluster.SamplingWarning", "ignore:The graph has 3 connected"
)

PENALISED = {"argvar": {"fun": "ps", "df": 3}}


def test_a_penalised_basis_is_orthonormal_and_its_roughness_is_its_curvature():
    x = pd.Series(np.random.default_rng(0).uniform(3, 13, 200), name="x")
    spec = stc.crossbasis(x, lag=(2, 22), argvar={"fun": "ps"}).spec
    at = np.linspace(x.min(), x.max(), 4001), np.linspace(1, np.sqrt(21), 4001) ** 2 + 1
    for basis, grid, size in zip((spec.exposure_basis, spec.lag_basis), at, (9, 10), strict=True):
        columns = basis(grid)
        np.testing.assert_allclose(columns.T @ columns / 4001, np.eye(size), atol=0.02)
        bends = np.diff(columns, 2, axis=0)
        gram = bends.T @ bends / (bends[:, size - 8] ** 2).sum()
        np.testing.assert_allclose(np.diag(gram), basis.roughness, rtol=0.02, atol=1e-6)
    beyond = spec.exposure_basis(x.max() + np.arange(3.0))
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-9)
    assert spec.is_unpenalised.sum() == 2 and spec == type(spec).from_json(spec.to_json())


def full_model(**changes):
    rng = np.random.default_rng(0)
    columns = dict(zip("xzw", rng.normal(size=(3, 7, 12)), strict=True))
    panel = panel_of(y=rng.poisson(5, (7, 12)), u=rng.normal(size=(7, 1)), **columns)
    bases = {
        "first": stc.crossbasis(panel.x, lag=3, **PENALISED),
        "second": stc.crossbasis(panel.z, lag=1, **PENALISED),
    }
    settings = {"formula": "y ~ w", "panel": panel, "graph": car_forms.GRAPH, "basis": bases}
    settings |= {"family": "poisson", "clusters": 2, "shared": "second", "assign_by": "u"}
    return stc.models.dlnm(**settings | {"time_effect": None} | changes), panel, bases


@pytest.mark.usefixtures("double_precision")
def test_the_density_is_that_of_dense_algebra():
    scales = ["sd_spatial", "sd_iid", "label_sd_spatial", "label_sd_iid", "sd_bend"]
    slopes = ["intercept", "beta", "eta", "shared_eta", "label_beta"]
    priors = dict.fromkeys(scales, dist.HalfNormal(2.0)) | dict.fromkeys(slopes, dist.Normal(0, 3))
    model, panel, bases = full_model(priors=priors)
    v = tuned_part(model).start(np.random.default_rng(0))
    v["label"] = np.arange(7) % 2

    def bym(value, spatial, iid):
        covariance = spatial**2 * car_forms.INTRINSIC + iid**2 * np.eye(7)
        return stats.multivariate_normal.logpdf(value, cov=covariance)

    first, second = (each.matrix.values[:, 3:] for each in bases.values())
    link = v["intercept"] + v["space_effect"][:, None] + v["beta"] * panel.w.values[:, 3:]
    link += np.einsum("rtk,rk->rt", first, v["eta"][v["label"]]) + second @ v["shared_eta"]
    total = stats.poisson.logpmf(panel.y[:, 3:], np.exp(link)).sum()
    total += sum(stats.halfnorm.logpdf(v[name], scale=2).sum() for name in scales)
    total += sum(
        stats.norm.logpdf(v[n], scale=3).sum() for n in ("intercept", "beta", "label_beta")
    )
    of_x, of_lag = bases["first"].spec.exposure_basis, bases["first"].spec.lag_basis
    bends = (
        np.kron(np.diag(of_x.roughness), np.eye(4)),
        np.kron(np.eye(3), np.diag(of_lag.roughness)),
    )
    precision = np.eye(12) / 9 + bends[0] / v["sd_bend"][0] ** 2 + bends[1] / v["sd_bend"][1] ** 2
    total += stats.multivariate_normal.logpdf(v["eta"], cov=np.linalg.inv(precision)).sum()
    precisions = 1 / 9 + np.repeat(of_x.roughness, 2) / v["sd_bend"][2] ** 2
    total += stats.norm.logpdf(v["shared_eta"], scale=precisions**-0.5).sum()
    total += bym(v["space_effect"], v["sd_spatial"], v["sd_iid"])
    total += sum(map(bym, v["label_field"], v["label_sd_spatial"], v["label_sd_iid"]))
    u = panel.u.values[:, 0]
    logits = v["label_field"] + v["label_beta"][:, :1] + v["label_beta"][:, 1:] * (u - u.mean())
    total += special.log_softmax(logits, axis=0)[v["label"], range(7)].sum()
    assert float(jax.jit(lambda v: log_density(model, (), {}, v)[0])(v)) == pytest.approx(total)


def assert_blocks_target_the_model(model):
    """In value and in slope, with the labels and the scales held."""
    sweep = tuned_part(model)
    first, second = (sweep.start(np.random.default_rng(seed)) for seed in (0, 1))
    held = {name: value for name, value in first.items() if name.startswith(("label", "sd_"))}
    second |= {name: second[name] + 0.02 for name in second if name.endswith("eta")}

    @jax.jit
    @jax.value_and_grad
    def gap(free):
        assumed = outcome_density(sweep.geometry, held)(free | held)
        idle = 0.0 if sweep.geometry.body.strata is None else -0.5 * free["intercept"] ** 2
        return log_density(model, (), {}, free | held)[0] + idle - assumed

    first, second = (gap({n: v[n] for n in v if n not in held}) for v in (first, second))
    assert float(first[0]) == pytest.approx(float(second[0]), abs=1e-6)
    assert all(np.abs(slope).max() < 1e-5 for slope in first[1].values())


@pytest.mark.usefixtures("double_precision")
def test_the_outcome_block_targets_the_model():
    assert_blocks_target_the_model(full_model()[0])


Z, U = np.random.default_rng(5).normal(size=(5, 6)), np.array([1.0, 0.5, -1.0, 0.0, -0.5])
SCALES = {"sigma": (0.45, 0.3), "sd_spatial": (0.5, 0.3), "sd_iid": (0.3, 0.3)}
SCALES["sd_bend"] = 0.3, 1.5


def exact(bases):
    """The partitions' probabilities, and the mean of log(sd_bend)."""
    y, (own, shared) = Y[:, 1:].ravel(), (b.matrix.values[:, 1:].reshape(25, -1) for b in bases)
    rules = [np.polynomial.hermite_e.hermegauss(n) for n in (7, 5, 5, 21)]
    points, weights = (
        np.array(list(itertools.product(*part))) for part in zip(*rules, strict=True)
    )
    medians, widths = np.transpose(list(SCALES.values()))
    scales, seen = medians * np.exp(widths * points), ~np.isnan(y)
    parts = [np.eye(25), np.kron(icar(GRAPH), np.ones((5, 5))), np.kron(np.eye(5), np.ones((5, 5)))]
    base = 1.5**2 + np.tensordot(scales[:, :3] ** 2, parts, 1) + 0.2**2 * shared @ shared.T
    variances = 1 / (0.4**-2 + bases[0].spec.penalties["exposure"] / scales[:, 3:] ** 2)
    within, scores = own * variances[:, None] @ own.T, {}
    for z, prior in label_prior(U).items():
        together = np.kron(np.equal.outer(z, z), np.ones((5, 5)))
        covariance = (base + together * within)[:, seen][:, :, seen]
        quadratic = np.linalg.solve(covariance, y[seen][:, None])[..., 0] @ y[seen]
        log_likelihood = -0.5 * (quadratic + np.linalg.slogdet(covariance)[1])
        scores[z] = np.log(prior * weights.prod(axis=1)) + log_likelihood
    mass = special.softmax(list(scores.values()))
    return dict(zip(scores, mass.sum(axis=1), strict=True)), mass.sum(0) @ np.log(scales[:, 3])


@pytest.mark.parametrize(
    "broken",
    [
        pytest.param(None, marks=pytest.mark.thorough),
        pytest.param("Jacobian", marks=pytest.mark.slow),
        pytest.param("covariate", marks=pytest.mark.slow),
    ],
)
def test_labels_and_smoothness_match_the_model_with_all_else_summed_out(broken, recompiled):
    if broken == "Jacobian":
        recompiled.setattr(smoothing, "_log_determinant", lambda factor: 0.0)
    if broken == "covariate":
        recompiled.setattr(summed_labels.DlnmBody, "logits", lambda *_: np.zeros((2, 5)))
    panel = panel_of(y=Y, x=X, z=Z, u=U[:, None])
    bases = {"x": stc.crossbasis(panel.x, **LINEAR | PENALISED)}
    bases["z"] = stc.crossbasis(panel.z, **LINEAR)
    priors = {n: dist.LogNormal(np.log(median), width) for n, (median, width) in SCALES.items()}
    widths = {"intercept": 1.5, "eta": 0.4, "shared_eta": 0.2, "label_beta": 1.5}
    priors |= {name: dist.Normal(0.0, width) for name, width in widths.items()}
    settings = {"clusters": 2, "assignment": "independent", "time_effect": None, "priors": priors}
    model = stc.models.dlnm("y ~ 1", panel, GRAPH, bases, shared="z", assign_by="u", **settings)
    fit = stc.sample(model, chains=2, warmup=500, draws=20_000, seed=0, progress=False)

    partitions, log_bend = exact(list(bases.values()))
    error = total_variation(frequencies(fit.posterior.label), partitions)
    draws = np.log(fit.posterior.sd_bend.values[..., 0])
    errors = abs(draws.mean() - log_bend) / az.mcse(draws).item()
    print(f"Total variation {error:.4f}; log(sd_bend) is {errors:.1f} Monte Carlo errors off")
    assert (error < 0.02 and errors < 4) if broken is None else (error > 0.05 or errors > 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shared": "secnd"}, "no basis.*second"),
        ({"shared": ["first", "second"]}, "every basis"),
        ({"assign_by": "w"}, "changes over time"),
        ({"assign_by": "wealth"}, "region_data="),
        ({"priors": {"eta": dist.StudentT(3)}}, "must be a Normal"),
        (
            {"assign_by": "v", "region_data": pd.DataFrame({"region": range(6), "v": range(6)})},
            "region_data",
        ),
    ],
)
def test_bad_settings_are_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        full_model(**changes)


def test_the_regions_data_are_joined_by_id():
    table = pd.DataFrame({"region": range(7), "v": np.arange(7.0) ** 2})[::-1]
    for given in (table, table.set_index("region")):
        body = tuned_part(full_model(assign_by="~ v", region_data=given)[0]).geometry.body
        np.testing.assert_allclose(body.label_design[1], np.arange(7) ** 2 - 13)


@pytest.mark.thorough
def test_summaries_and_predictions_take_each_exposure_by_name():
    model, panel, bases = full_model()
    fit = stc.sample(model, chains=1, warmup=50, draws=20, seed=0, progress=False)
    draws = fit.posterior.isel(chain=0)
    with pytest.raises(ValueError, match="exposure='first'"):
        stc.relative_risk(fit)
    for name, eta in (("first", draws.eta.values), ("second", draws.shared_eta.values[:, None])):
        risk = stc.relative_risk(fit, exposure=name, at=[1.0], reference=0.0, scale="link")
        expected = eta @ bases[name].spec.cumulative_contrast(np.ones(1), 0.0).T
        np.testing.assert_allclose(risk.overall[0], expected, rtol=1e-5)
        assert stc.attributable(fit, exposure=name, reference=0.0).number.sizes["cluster"] == 2
    table = stc.rate_ratios(fit, {"u": 2}, reference={"second": 0.0})
    odds = np.exp(2 * draws.label_beta.sel(label_term="u").diff("cluster"))
    assert table.estimate["assignment: u", 1] == pytest.approx(np.median(odds), rel=1e-5)
    assert table.reference["second"].item() == 0

    base, changed = (
        stc.predict(fit, model, each, seed=0).predictions.y_mean.values[0]
        for each in (panel, panel.assign(z=panel.z / 2))
    )
    spec = bases["second"].spec
    rows = spec.evaluate(panel.z.values / 2, np.arange(12)) - bases["second"].matrix.values
    effect = np.einsum("rtk,dk->drt", rows[:, 3:], draws.shared_eta)
    np.testing.assert_allclose(np.log(changed / base), effect, atol=1e-5)
