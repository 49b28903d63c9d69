"""The dynamic mixture: exact answers on a tiny problem, and behaviour on simulated stations."""

import itertools

import geopandas as gpd
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from oracles import panel_of, total_variation
from scipy import special, stats
from scipy.spatial.distance import cdist
from tiny_models import tuned_part

import stcluster as stc
from stcluster.samplers import lifted_sweeps, sweep_sampler, tempered_sweeps, tempering, valleys
from stcluster.samplers.description import description_of
from stcluster.zoo.dynamic_mixture import densities, sweep

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

POINTS = np.array([[0.0, 0.0], [30.0, 0.0], [90.0, 40.0]])
HEIGHT = np.array([-1.0, 0.2, 0.8])
Y = np.array([[-0.6, -0.2], [0.1, np.nan], [1.2, 0.7]])
PRIORS = {
    "level": dist.Normal(0.0, 1.0),
    "sigma2": dist.LogNormal(np.log(0.4), 0.5),
    "rho_level": dist.Uniform(0.5, 1.0),
    "tau2_level": dist.LogNormal(np.log(0.3), 0.5),
    "intercept": dist.Normal(0.0, 1.0),
    "beta": dist.Normal(0.0, 1.0),
}


def sites_at(points, **columns):
    table = pd.DataFrame({"region": np.arange(len(points)), "x": points[:, 0], "y": points[:, 1]})
    return stc.read_sites(table.assign(**columns), crs="km")


def tiny_model(clusters=2, **settings):
    panel, sites = panel_of(pm=Y), sites_at(POINTS, height=HEIGHT)
    settings = {"range_km": 60.0, "priors": PRIORS, **settings}
    return stc.models.dynamic_mixture("pm ~ height", panel, sites, clusters=clusters, **settings)


NEW_POINT, NEW_HEIGHT = [20.0, 10.0], 0.5


@pytest.fixture(scope="module")
def brute_force():
    """All 64 labellings, weighted over draws from the prior. The fourth place is a new site."""
    rng, draws = np.random.default_rng(0), 400_000
    level, loc, scale = np.zeros((draws, 2, 2)), np.zeros((2, draws)), np.ones((2, draws))
    for time in range(2):
        low = level[:, 0, time] = rng.normal(loc[0], scale[0])
        tail = rng.uniform(size=draws) * special.ndtr((loc[1] - low) / scale[1])
        level[:, 1, time] = loc[1] - scale[1] * special.ndtri(np.maximum(tail, 1e-300))
        loc = rng.uniform(0.5, 1, (2, draws)) * level[:, :, time].T
        scale = rng.lognormal(np.log(0.3), 0.5, (2, draws)) ** 0.5
    places = np.vstack([POINTS, NEW_POINT])
    field = np.linalg.cholesky(np.exp(-cdist(places, places) / 60)) @ rng.normal(size=(draws, 4, 2))
    field[..., 1] += rng.uniform(-1, 1, (draws, 1)) * field[..., 0]
    intercept, beta, sd = rng.normal(size=(3, draws, 1, 1))
    upper = special.expit(intercept + beta * np.r_[HEIGHT, NEW_HEIGHT][:, None] + 2 * sd * field)
    sigma = rng.lognormal(np.log(0.4), 0.5, (draws, 1, 1, 1)) ** 0.5
    fits = np.where(np.isnan(Y), 1.0, stats.norm.pdf(np.nan_to_num(Y), level[:, :, None], sigma))
    cells = (np.stack([1 - upper, upper], 1)[:, :, :3] * fits).reshape(draws, 2, 6)
    weight = cells.sum(1).prod(1)
    halves = [
        np.array([cells[:, z, part].prod(1) for z in itertools.product(range(2), repeat=3)])
        for part in ([0, 1, 2], [3, 4, 5])
    ]
    joint = (halves[0] @ halves[1].T).ravel() / weight.sum()
    means = {"level": level, "sigma2": sigma.ravel() ** 2, "new": upper[:, 3]}
    labellings = dict(zip(itertools.product(range(2), repeat=6), joint, strict=True))
    return labellings, {name: np.average(v, 0, weight) for name, v in means.items()}


def tiny_fit(**settings):
    return stc.sample(tiny_model(), chains=2, warmup=500, draws=30_000, seed=0, **settings)


def label_error(fit, exact):
    drawn, counts = np.unique(fit.posterior.label.values.reshape(-1, 6), axis=0, return_counts=True)
    found = dict(zip(map(tuple, drawn.tolist()), counts / counts.sum(), strict=True))
    error = total_variation(found, exact)
    print(f"Total variation {error:.4f}")
    return error


@pytest.fixture(scope="module")
def fit():
    return tiny_fit(progress=False)


def test_labels_levels_and_noise_match_brute_force(fit, brute_force):
    assert label_error(fit, brute_force[0]) < 0.02
    for name in ("level", "sigma2"):
        mean = fit.posterior[name].mean(["chain", "draw"])
        np.testing.assert_allclose(mean, brute_force[1][name], atol=0.02)
    assert fit.sample_stats.correction_accepted.mean() > 0.99
    assert (fit.sample_stats.rungs == 1).all()
    assert fit.posterior.level.dims == ("chain", "draw", "cluster", "time")


@pytest.mark.slow
def test_the_general_sampler_agrees(brute_force):
    assert label_error(tiny_fit(kernels={"label": "allocation"}), brute_force[0]) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("swaps", ["right", "always"])
def test_a_ladder_matches_brute_force_only_with_its_swaps_term(swaps, brute_force, recompiled):
    recompiled.setattr(tempering, "_agree", lambda *shares: np.False_)
    if swaps == "always":
        recompiled.setattr(sweep.DynamicSweep, "log_likelihood", lambda *_: 0.0)
    fit = tiny_fit()
    assert (fit.sample_stats.rungs > 1).all() and fit.sample_stats.round_trips.sum() > 100
    error = label_error(fit, brute_force[0])
    assert error < 0.02 if swaps == "right" else error > 0.05


@pytest.mark.slow
def test_it_fails_if_the_weights_are_not_normalised(brute_force, recompiled):
    recompiled.setenv("STCLUSTER_PURE_JAX", "1")
    recompiled.setattr(densities, "summed_out", lambda a, b: jax.nn.logsumexp(a + b, 0) - a.max(0))
    assert label_error(tiny_fit(), brute_force[0]) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("pure_jax", ["0", "1"])
def test_a_large_fields_hmc_matches_brute_force(pure_jax, brute_force, recompiled):
    recompiled.setenv("STCLUSTER_PURE_JAX", pure_jax)
    recompiled.setattr(sweep, "MANY_COORDINATES", 10)
    assert label_error(tiny_fit(), brute_force[0]) < 0.02


@pytest.mark.slow
def test_sweeps_with_plain_hmc_match_brute_force(brute_force, recompiled):
    recompiled.setattr(sweep_sampler, "sweeps_per_draw", lambda pace, most: jax.numpy.int32(4))
    assert label_error(tiny_fit(), brute_force[0]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("thinning", ["right", "none"])
def test_a_lifted_density_matches_brute_force_only_when_thinned(thinning, brute_force, recompiled):
    recompiled.setattr(tempered_sweeps, "MOST_LABELS", 0)
    recompiled.setattr(lifted_sweeps, "SLOW_PACE", 1)
    recompiled.setattr(valleys, "_filled", lambda ground: 0 * ground + 2.0 * (valleys.GRID > 0.5))
    if thinning == "none":
        recompiled.setattr(lifted_sweeps.LiftedSweeps, "_is_kept", lambda *_: True)
    error = label_error(tiny_fit(), brute_force[0])
    assert error < 0.02 if thinning == "right" else error > 0.05


@pytest.mark.slow
def test_a_poor_rough_density_is_corrected_over_several_sweeps(brute_force, recompiled):
    def biased(coordinates, *_):
        exact = densities.exact_density(coordinates)
        return lambda position: exact(position) + 0.7 * coordinates(position)[0]["level"][0, 0]

    recompiled.setattr(sweep, "rough_density", biased)
    recompiled.setattr(sweep_sampler, "sweeps_per_draw", lambda pace, most: jax.numpy.int32(3))
    fit = tiny_fit()
    assert (fit.sample_stats.sweeps == 3).all()
    np.testing.assert_allclose(
        fit.posterior.level.mean(["chain", "draw"]), brute_force[1]["level"], atol=0.02
    )


def test_membership_at_a_new_site_matches_brute_force(fit, brute_force, tmp_path):
    stc.save(fit.isel(draw=slice(0, None, 10)), tmp_path / "fit.nc")
    copies = sites_at(np.array([NEW_POINT] * 20), height=NEW_HEIGHT)
    found = stc.membership_at(stc.load(tmp_path / "fit.nc"), copies)
    np.testing.assert_allclose(
        found.sel(cluster=1).mean("region"), brute_force[1]["new"], atol=0.03
    )
    by_time = panel_of(height=np.full((20, 2), NEW_HEIGHT))
    again = stc.membership_at(fit.isel(draw=slice(0, None, 10)), copies[["geometry"]], by_time)
    np.testing.assert_allclose(again, found)
    with pytest.raises(ValueError, match="needs 'height' at every new site"):
        stc.membership_at(fit, copies[["geometry"]])
    with pytest.raises(ValueError, match="all the fit's times"):
        stc.membership_at(fit.isel(time=[1]), copies)
    with pytest.raises(ValueError, match="cannot be converted"):
        stc.membership_at(fit, copies.set_crs(4326, allow_override=True))


def test_the_log_likelihood_sums_out_the_labels_of_observed_cells(fit):
    draw = fit.posterior.isel(chain=0, draw=5)
    modes = draw.field_modes.values[0]
    series = np.column_stack([modes[:, 0], float(draw.rho_field[0]) * modes[:, 0] + modes[:, 1]])
    field = np.exp(-cdist(POINTS, fit.constant_data.knots) / 60)
    field = float(draw.sd_field[0]) * field @ fit.constant_data.knot_projection.values @ series
    upper = special.expit(float(draw.intercept[0]) + draw.beta.item() * HEIGHT[:, None] + field)
    low, high = stats.norm.pdf(Y, draw.level.values[:, None], float(draw.sigma2) ** 0.5)
    expected = np.log((1 - upper) * low + upper * high)[~np.isnan(Y)]
    np.testing.assert_allclose(fit.log_likelihood.pm[0, 5], expected)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("weights", ["space_time", "space", "time", "constant"])
def test_nuts_targets_the_model_function_with_its_labels_summed_out(weights):
    model = tiny_model(3, weights=weights, priors=None)
    sampler = tuned_part(model)
    labels = np.array(list(itertools.product(range(3), repeat=6))).reshape(-1, 3, 2)

    def flat(position):
        return jax.flatten_util.ravel_pytree(sampler.coordinates(position)[0])[0]

    @jax.jit
    def gap(position):
        values = sampler.coordinates(position)[0]
        joint = jax.vmap(lambda z: log_density(model, (), {}, values | {"label": z})[0])(labels)
        volume = jax.numpy.linalg.slogdet(jax.jacrev(flat)(position))[1]
        return (
            jax.nn.logsumexp(joint)
            + volume
            - densities.exact_density(sampler.coordinates)(position)
        )

    first, second = np.random.default_rng(0).normal(size=(2, sampler.coordinates.size))
    assert float(gap(first)) == pytest.approx(float(gap(second)), abs=1e-7)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("weights", ["space_time", "space", "time", "constant"])
def test_the_routine_has_the_gradient_of_whole_arrays_at_any_power(weights, monkeypatch):
    data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=20, periods=7)
    panel = data.panel.assign(y=data.panel.y.where(data.panel.y > -1), x=np.sin(data.panel.y))
    own = tuned_part(
        stc.models.dynamic_mixture(
            "y ~ x", panel, data.sites, clusters=3, weights=weights, range_km=1
        )
    )
    points = np.random.default_rng(0).normal(size=(2, own.coordinates.size))

    def gain_and_gradients(density):
        values, gradients = jax.jit(jax.vmap(lambda at: jax.value_and_grad(density())(at)))(points)
        return np.r_[np.diff(values), np.ravel(gradients)]

    def rough():
        return densities.rough_density(own.coordinates, own.single, own.centre, 0.6)

    native, native_rough = map(
        gain_and_gradients, (lambda: densities.exact_density(own.coordinates, 0.6), rough)
    )
    monkeypatch.setenv("STCLUSTER_PURE_JAX", "1")
    whole = gain_and_gradients(lambda: densities.exact_density(own.coordinates, 0.6))
    np.testing.assert_allclose(native, whole, rtol=1e-8, atol=1e-8)
    for rounded in (native_rough, gain_and_gradients(rough)):
        np.testing.assert_allclose(rounded, whole, rtol=1e-3, atol=1e-2)


@pytest.mark.usefixtures("double_precision")
def test_single_precision_keeps_the_digits_of_data_that_are_far_from_zero():
    data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=20, periods=7)
    panel = data.panel.assign(y=data.panel.y + 1e6, x=np.sin(data.panel.y) + 1e6)
    own = tuned_part(stc.models.dynamic_mixture("y ~ x", panel, data.sites, clusters=3, range_km=1))
    rough = densities.rough_density(own.coordinates, own.single, own.centre, 1.0)
    gap = jax.jit(lambda at: rough(at) - densities.exact_density(own.coordinates)(at))
    assert abs(gap(own.start(np.random.default_rng(0))["position"])) < 1e-3


def test_numpyro_can_draw_from_the_model():
    draws = Predictive(tiny_model(3), num_samples=20)(jax.random.key(0))
    assert draws["label"].shape == (20, 3, 2)
    assert (np.diff(draws["level"], axis=1) > 0).all()


@pytest.mark.thorough
def test_other_units_give_the_same_clusters():
    data = stc.models.simulate_dynamic_mixture(seed=0, clusters=3, n_sites=40, periods=6)
    fits = [
        stc.sample(
            stc.models.dynamic_mixture("y ~ 1", (data.panel + 20) * unit, data.sites, clusters=3),
            chains=2,
            warmup=300,
            draws=400,
            seed=0,
            progress=False,
        )
        for unit in (1.0, 1e-3)
    ]
    first, second = map(stc.membership, fits)
    assert abs(first - second).mean() < 0.01
    assert (stc.partition(fits[1]) == data.truth.label).mean() > 0.85


def test_projected_metres_and_degrees_give_the_same_field():
    lon, lat = np.random.default_rng(0).uniform([[8], [48]], [[10], [50]], (2, 3))
    degrees = gpd.GeoDataFrame(
        {"region": range(3)}, geometry=gpd.points_from_xy(lon, lat), crs=4326
    )
    covariances = []
    for sites in (degrees, degrees.to_crs(25832).iloc[::-1]):
        model = stc.models.dynamic_mixture("y ~ 1", panel_of(y=Y), sites, clusters=2, range_km=80)
        loadings = description_of(model).body.space.loadings
        covariances.append(loadings @ loadings.T)
    np.testing.assert_allclose(*covariances, atol=0.003)
    assert 0.05 < covariances[0].min() < 0.9


def test_a_site_with_no_rows_stays_with_its_covariates():
    sites = sites_at(np.vstack([POINTS, NEW_POINT]), height=[*HEIGHT, NEW_HEIGHT])
    with pytest.warns(UserWarning, match="no rows for 1 of the sites: 3"):
        model = stc.models.dynamic_mixture(
            "y ~ height", panel_of(y=Y), sites, clusters=2, range_km=50
        )
    assert description_of(model).body.design[0, :, 3].tolist() == [NEW_HEIGHT] * 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"clusters": 1}, "from 2 to 20"),
        ({"clusters": 5}, "too few different values"),
        ({"weights": "spatial"}, "Choose from"),
        ({"correlation": "gaussian"}, "Choose from"),
        ({"range_km": -1}, "positive number of kilometres"),
        ({"range_km": None}, "Too few pairs of stations"),
        ({"priors": {"level": dist.Cauchy()}}, "Give a Normal"),
        ({"priors": {"beta": dist.HalfNormal()}}, "bounded"),
    ],
)
def test_bad_settings_are_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        tiny_model(**keywords)


def test_a_station_with_no_place_is_named():
    with pytest.raises(ValueError, match="Only in the panel: 2"):
        stc.models.dynamic_mixture("y ~ 1", panel_of(y=Y), sites_at(POINTS[:2]), clusters=2)


def test_only_a_large_field_is_tuned_to_a_lower_acceptance_rate():
    def targets(periods):
        data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=100, periods=periods)
        model = stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=3)
        return tuned_part(model).target(np.array([0.5, 0.8, 0.9, 0.99]))

    np.testing.assert_allclose(targets(18), [0.5, 0.8, 0.9, 0.99])
    np.testing.assert_allclose(targets(160), [0.5, 0.65, 0.656, 0.961], atol=1e-3)
