import numpy as np
import pytest
from dlnm_reference import CASES, Reference
from fake_fits import fake_dlnm_fit, fake_fit
from numpy.testing import assert_allclose

import stcluster as stc

pytestmark = pytest.mark.filterwarnings("error")

SIMULATED = stc.models.simulate_dlnm(seed=0, side=3, periods=30, clusters=2, lag=3)
CASES_SEEN = SIMULATED.panel["cases"].to_numpy().astype(float)
RNG = np.random.default_rng(0)
ETA = RNG.normal(0, 0.2, (2, 3, 2, 9))
LABEL = RNG.integers(2, size=(2, 3, 9))


def mixture(**options):
    return fake_dlnm_fit(SIMULATED.basis, ETA, LABEL, **{"response": CASES_SEEN, **options})


@pytest.mark.parametrize("case", CASES)
def test_predictions_and_attributable_cases_match_r(shared, case):
    reference = Reference(shared, case)
    spec = reference.spec
    eta = reference.table("coef")["coef"].to_numpy()[None, None, None, 1:]
    fit = fake_dlnm_fit(reference.basis, eta, response=reference.data["death"].to_numpy())
    risk = stc.relative_risk(fit, at=spec["at"], reference=spec["cen"]).squeeze()
    surface = reference.table("pred_lag").pivot(columns="lag", values="rr")
    assert_allclose(risk["surface"], surface, rtol=1e-11)
    assert_allclose(risk["overall"], reference.table("pred_overall")["rr"], rtol=1e-11)

    cen = spec["cen"]
    ranges = {"total": None, "below_cen": (-np.inf, cen), "above_cen": (cen, np.inf)}
    for direction, key in (("back", "back"), ("forward", "forw")):
        for part, expected in spec["attributable"][key].items():
            found = stc.attributable(fit, reference=cen, direction=direction, range=ranges[part])
            for name, value in expected.items():
                assert_allclose([found[name].item(), found[f"total_{name}"].item()], value, 1e-10)


def test_a_linear_unconstrained_lag_model_has_its_coefficients_as_slopes():
    options = {"argvar": {"fun": "lin"}, "arglag": {"fun": "integer"}}
    basis = stc.crossbasis(SIMULATED.panel["exposure"], lag=2, **options)
    slopes = np.array([0.1, 0.2, -0.05])
    for family, quantity, to_scale in [
        ("poisson", "relative risk", np.exp),
        ("binomial", "odds ratio", np.exp),
        ("gaussian", "difference", np.asarray),
    ]:
        fit = fake_dlnm_fit(basis, slopes[None, None, None], family=family)
        risk = stc.relative_risk(fit, at=17, reference=15, lags=[0, 2]).squeeze()
        assert_allclose(risk["surface"], to_scale(2 * slopes[[0, 2]]))
        assert_allclose(risk["overall"], to_scale(0.5))
        assert risk["least_risk_exposure"] == basis.exposure.min()
        assert risk.attrs["quantity"] == quantity


def test_defaults_and_the_least_risk():
    risk = stc.relative_risk(mixture(), scale="link")
    assert risk.attrs["reference"] == np.quantile(SIMULATED.basis.exposure, 0.05)
    assert_allclose(risk["surface"].sum("lag"), risk["overall"], atol=1e-12)
    step = np.diff(risk["exposure"])[0]
    assert_allclose(risk["least_risk_exposure"], risk["overall"].idxmin("exposure"), atol=step)
    least = stc.relative_risk(mixture().sel(chain=0), least_between=(14, 16))["least_risk_exposure"]
    assert least.shape == (1, 3, 2) and least.min() >= 14 and least.max() <= 16


@pytest.mark.parametrize("direction", ["back", "forward"])
def test_attributable_cases_follow_each_draws_labels(direction):
    cases = CASES_SEEN.copy()
    cases[2, 10] = np.nan
    fit, exposure = mixture(response=cases), SIMULATED.basis.exposure.to_numpy()
    number, counted = np.zeros((2, 2))
    for region, cluster in enumerate(LABEL[1, 2]):
        risk = stc.relative_risk(fit, at=exposure[region], reference=12)
        surface = risk["surface"][1, 2, cluster].to_numpy()
        for start in range(27):
            if direction == "back":
                ratio = np.prod([surface[start + 3 - lag, lag] for lag in range(4)])
                seen = cases[region, start + 3]
            else:
                ratio, seen = surface[start].prod(), cases[region, start : start + 4].mean()
            number[cluster] += np.nan_to_num(seen) * (1 - 1 / ratio)
            counted[cluster] += np.nan_to_num(seen)
    found = stc.attributable(fit, reference=12, direction=direction).isel(chain=1, draw=2)
    assert_allclose(found["fraction"], number / counted)
    assert_allclose(found["total_number"], number.sum() / counted.sum() * np.nansum(cases))
    assert_allclose(found["number"].sum(), found["total_number"])


def test_a_saved_fit_gives_the_same_answers(tmp_path):
    stc.save(mixture(), tmp_path / "fit.nc")
    assert stc.relative_risk(stc.load(tmp_path / "fit.nc")).identical(stc.relative_risk(mixture()))


def test_doubtful_answers_come_with_a_warning():
    for options in ({"at": [15, 99]}, {"reference": 99}, {"least_between": (15, 99)}):
        with pytest.warns(UserWarning, match="99.0, outside the range of 'exposure'") as caught:
            stc.relative_risk(mixture(), **options)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="Odds ratios.*50%"):
        stc.attributable(mixture(family="binomial", trials=2 * CASES_SEEN), reference=12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: stc.relative_risk(fit, lags=[4]), "from 0 to 3"),
        (lambda fit: stc.relative_risk(fit, at=[np.nan]), "finite numbers"),
        (lambda fit: stc.relative_risk(fake_fit([[[0, 1]]])), "fit of stc.models.dlnm"),
        (lambda fit: stc.attributable(fit, reference=12, direction="forw"), "'forward'"),
        (lambda fit: stc.attributable(fit, reference=12, range=(3, 1)), "lower and an upper"),
        (lambda fit: stc.attributable(fit.sel(cluster=[1]), reference=12), "lacks some clusters"),
        (lambda fit: stc.attributable(mixture(family="gaussian"), reference=12), "no cases"),
        (stc.fitted_risk, "stc.relative_risk"),
        (stc.cluster_curves, "stc.relative_risk"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(mixture())
