"""Cell effects, fitted risks and their maps."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from fake_fits import fake_car_fit, fake_fit
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

import stcluster as stc
from stcluster.distributions.family import FAMILIES
from stcluster.figures.surfaces import fitted_quantity
from stcluster.posterior.cell_effects import draw_cell_effects

pytestmark = pytest.mark.filterwarnings("error")

DISPERSION = 2.5


def effect_cdf(family, count, exposure, curve, sd):
    """A grid of cell effects, and their distribution function given the count."""
    grid = np.unique([np.linspace(-7 * sd, 7 * sd, 20_001), np.linspace(-15, 15, 20_001)])
    mean = exposure * np.exp(np.minimum(curve + grid, 100))
    likelihood = {
        "poisson": stats.poisson(mean),
        "binomial": stats.binom(exposure, expit(curve + grid)),
        "negative_binomial": stats.nbinom(DISPERSION, DISPERSION / (DISPERSION + mean)),
    }[family]
    log_density = likelihood.logpmf(count) + stats.norm.logpdf(grid, scale=sd)
    cdf = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return grid, cdf / cdf[-1]


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize(
    ("count", "exposure", "curve", "sd"),
    [
        (4, 10, -1, 0.3),
        (0, 10, 0, 5),
        (0, 3, 2, 300),
        (10, 10, -3, 8),
        (900, 2000, -9, 1),
        (1, 500, 6, 2),
        (7, 10, 0, 1e-6),
    ],
)
def test_cell_effects_follow_their_exact_distribution(family, count, exposure, curve, sd):
    dispersion = DISPERSION if family == "negative_binomial" else None
    draws = draw_cell_effects(
        np.random.default_rng(0),
        FAMILIES[family],
        count,
        exposure,
        np.full(30_000, curve),
        sd,
        dispersion,
    )
    uniform = np.interp(draws, *effect_cdf(family, count, exposure, curve, sd))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_fitted_risk_has_each_region_s_cell_effect_and_the_prior_in_missing_cells():
    shape, sds = (2, 15_000, 2), [0.2, 0.8]
    fit = fake_fit(
        curve=np.full((*shape, 2), 0.1),
        cell_sd=np.broadcast_to(sds, shape),
        constants={"response": [[9, np.nan], [2, np.nan]], "exposure": [[5, np.nan], [5, 5]]},
    )
    risk = stc.fitted_risk(fit, prob=0.8)
    for region, (count, sd) in enumerate(zip([9, 2], sds, strict=True)):
        grid, cdf = effect_cdf("poisson", count, 5, 0.1, sd)
        seen, missing = (risk.isel(region=region, time=time) for time in (0, 1))
        assert seen["mean"] == pytest.approx(np.exp(0.1 + grid[1:]) @ np.diff(cdf), rel=0.01)
        assert seen["exceedance"] == pytest.approx(1 - np.interp(-0.1, grid, cdf), abs=0.01)
        prior = stats.lognorm(sd, scale=np.exp(0.1))
        summary = [missing[name] for name in ("mean", "lower", "upper", "exceedance")]
        np.testing.assert_allclose(summary, [prior.mean(), *prior.interval(0.8), prior.sf(1)], 0.03)
    assert risk.identical(stc.fitted_risk(fit, prob=0.8))


def test_a_gaussian_s_noise_is_left_out_and_its_threshold_has_no_default():
    curve = np.arange(4.0).reshape(1, 4, 1, 1)
    fit = fake_car_fit(
        np.ones((1, 1)), family="gaussian", curve=curve, tau2_interaction=np.full((1, 4), 100.0)
    )
    assert "exceedance" not in stc.fitted_risk(fit)
    risk = stc.fitted_risk(fit.sel(chain=0), threshold=2.5)
    assert (risk["mean"].item(), risk["exceedance"].item()) == (1.5, 0.25)


def test_bad_input_to_fitted_risk_is_explained():
    draws = {"curve": np.full((1, 2, 1, 1), np.nan), "tau2_interaction": np.ones((1, 2))}
    fit = fake_car_fit(np.ones((1, 1)), 5, family="binomial", **draws)
    with pytest.raises(ValueError, match="between 0 and 1"):
        stc.fitted_risk(fit, threshold=20)
    with pytest.raises(ValueError, match="Select with lists"):
        stc.fitted_risk(fit.sel(time=0))
    with pytest.raises(ValueError, match="not finite"), np.errstate(invalid="ignore"):
        stc.fitted_risk(fit)


@pytest.fixture
def strip():
    """Three squares, listed in the reverse of the fit's order."""
    boxes = [shapely.box(x, 0, x + 1, 1) for x in (2, 1, 0)]
    yield gpd.GeoDataFrame({"region": list("cba")}, geometry=boxes)
    plt.close("all")


SPACE, TIME = np.array([-0.5, 0, 0.5]), np.linspace(-0.2, 0.2, 20)
WEEKS = pd.date_range("2020-01-06", periods=20, freq="7D")


def smooth_fit(family="poisson", **draws):
    draws["curve"] = np.tile(SPACE[:, None] + TIME, (1, 4, 1, 1))
    return fake_car_fit(
        np.ones((3, 20)), 2, family=family, regions=list("abc"), time=WEEKS, **draws
    )


def fills_from_west_to_east(ax):
    shapes = ax.collections[0]
    return shapes.get_facecolor()[np.argsort([p.vertices[:, 0].min() for p in shapes.get_paths()])]


@pytest.mark.parametrize(
    "draws",
    [
        {"space_effect": np.tile(SPACE, (1, 4, 1)), "time_effect": np.tile(TIME, (1, 4, 1))},
        {"field": SPACE[:, None] + TIME + np.arange(4.0).reshape(1, 4, 1, 1)},
    ],
)
def test_both_forms_show_the_same_effects(strip, draws):
    figure = stc.plot.effects(smooth_fit(**draws), strip)
    figure.canvas.draw()
    expected = plt.get_cmap("RdBu_r")([0.0, 0.5, 1.0])
    np.testing.assert_allclose(fills_from_west_to_east(figure.axes[0]), expected, atol=0.02)
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_ydata(), TIME, atol=1e-12)


def test_risk_maps_show_the_chosen_times_on_one_scale(strip):
    assert len(stc.plot.risk_maps(smooth_fit(), strip).axes) == 12 + 1
    times = ["2020-01-06", "2020-05-18"]
    figure = stc.plot.risk_maps(smooth_fit(), strip, show="exceedance", times=times)
    figure.canvas.draw()
    for ax, time, above in zip(figure.axes, times, ([0.0, 0, 1], [0.0, 1, 1]), strict=False):
        assert ax.get_title() == time
        np.testing.assert_allclose(fills_from_west_to_east(ax), plt.get_cmap("RdBu_r")(above))


@pytest.mark.parametrize(("exposure", "name"), [(2, "relative risk"), (1, "rate"), (9000, "rate")])
def test_a_count_over_a_population_is_called_a_rate(exposure, name):
    fit = fake_car_fit(np.ones((3, 20)), exposure, curve=np.zeros((1, 4, 3, 20)))
    assert fitted_quantity(fit) == name


def test_bad_input_to_the_maps_is_explained(strip):
    with pytest.raises(ValueError, match="neither 'space_effect'"):
        stc.plot.effects(smooth_fit(), strip)
    with pytest.raises(ValueError, match=r"1999\. Choose from '2020-01-06'"):
        stc.plot.risk_maps(smooth_fit(), strip, times=1999)
    with pytest.raises(ValueError, match="Pass threshold="):
        stc.plot.risk_maps(smooth_fit("binomial"), strip, show="exceedance")
    with pytest.raises(ValueError, match="show='median' is unknown"):
        stc.plot.risk_maps(smooth_fit(), strip, show="median")
