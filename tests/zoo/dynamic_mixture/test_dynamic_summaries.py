"""Summaries of a dynamic mixture's fit, against loops over its draws."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fake_fits import fake_dynamic_fit, fake_fit
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score

import stcluster as stc
from stcluster.fits import group
from stcluster.zoo.dynamic_mixture.imputation import impute, predictive_coverage
from stcluster.zoo.dynamic_mixture.moves import transitions

RNG = np.random.default_rng(0)
REGIONS, TIMES = ["b", "a", "01", "d", "c"], pd.date_range("2001", periods=4, freq="YS")
# The top cluster is the largest, so numbering by size would show; the fourth is always empty.
LABEL = RNG.choice(3, (2, 30, 5, 4), p=[0.15, 0.3, 0.55])
LEVEL = np.sort(RNG.normal(6 * np.arange(4)[:, None], 0.5, (2, 30, 4, 4)), axis=2)
SIGMA2 = RNG.uniform(0.5, 2, (2, 30))
VALUES = RNG.uniform(-4, 16, (5, 4))
HIDDEN = RNG.uniform(size=(5, 4)) < 0.5
FULL = xr.DataArray(VALUES, [("region", REGIONS), ("time", TIMES)])


@pytest.fixture(scope="module")
def fit():
    response = np.where(HIDDEN, np.nan, VALUES)
    return fake_dynamic_fit(LABEL, LEVEL, SIGMA2, response=response, regions=REGIONS, time=TIMES)


def test_membership_partition_and_entropy_count_labels_as_they_are(fit):
    shares = np.stack([(cluster == LABEL).mean(axis=(0, 1)) for cluster in range(4)], axis=-1)
    assert stc.membership(fit).dims == ("region", "time", "cluster")
    np.testing.assert_allclose(stc.membership(fit), shares)
    xr.testing.assert_equal(stc.partition(fit), FULL.copy(data=shares.argmax(axis=-1)))
    xr.testing.assert_allclose(
        stc.entropy(fit), FULL.copy(data=stats.entropy(shares, base=2, axis=2))
    )


@pytest.mark.parametrize("selection", [{"time": 2}, {"region": 1}, {"time": [3, 1], "region": [4]}])
def test_a_selection_of_the_fit_gives_that_selection_of_the_result(fit, selection):
    part = fit.isel(**selection)
    xr.testing.assert_equal(stc.membership(part), stc.membership(fit).isel(selection))
    xr.testing.assert_equal(stc.partition(part), stc.partition(fit).isel(selection))
    xr.testing.assert_allclose(impute(part).squeeze(), impute(fit).isel(selection).squeeze())


def test_one_chain_and_a_saved_fit(fit, tmp_path):
    one = stc.membership(fit.isel(chain=1)).sel(cluster=2)
    np.testing.assert_allclose(one, (LABEL[1] == 2).mean(axis=0))
    stc.save(fit, tmp_path / "fit.nc")
    loaded = stc.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(impute(loaded), impute(fit))
    xr.testing.assert_allclose(transitions(loaded), transitions(fit))


def test_summaries_need_less_memory_than_the_labels_take():
    label = np.random.default_rng(1).integers(3, size=(2, 200, 400, 20), dtype=np.int8)
    level = np.broadcast_to(np.arange(3.0)[:, None], (2, 200, 3, 20))
    large = fake_dynamic_fit(label, level, response=np.full((400, 20), np.nan))
    tracemalloc.start()
    stc.entropy(large), transitions(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < label.nbytes


def test_cluster_curves_are_the_levels(fit):
    curves = stc.cluster_curves(fit, prob=0.8)
    np.testing.assert_allclose(curves["mean"], LEVEL.mean(axis=(0, 1)))
    band = np.percentile(LEVEL.reshape(60, 4, 4), [10, 90], axis=0)
    np.testing.assert_allclose([curves["lower"], curves["upper"]], band)
    sizes = [np.bincount(labels, minlength=4) for labels in stc.partition(fit).to_numpy().T]
    np.testing.assert_array_equal(curves["size"].T, sizes)


def test_coclustering_at_one_time(fit):
    labels = LABEL[..., 1].reshape(60, 5)
    together = (labels[:, :, None] == labels[:, None]).mean(axis=0)
    np.testing.assert_allclose(stc.coclustering(fit.isel(time=1)), together)


def test_ari_joins_cells_by_id_and_time():
    a, b = FULL.copy(data=LABEL[0, 0]), FULL.copy(data=LABEL[0, 1])
    shuffled = b.isel(region=[3, 0, 4, 1, 2], time=[2, 0, 3, 1]).T
    assert stc.ari(a, shuffled) == adjusted_rand_score(LABEL[0, 0].ravel(), LABEL[0, 1].ravel())
    assert stc.nid(b, shuffled) == pytest.approx(0)
    with pytest.raises(ValueError, match=r"second partition are not in the first.*2001-01-01"):
        stc.ari(a.isel(time=slice(1, None)), b)


def test_transitions_match_a_loop_over_draws(fit):
    counts = np.zeros((60, 3, 4, 4))
    for draw, labels in enumerate(LABEL.reshape(60, 5, 4)):
        for region, time in np.ndindex(5, 3):
            counts[draw, time, labels[region, time], labels[region, time + 1]] += 1
    found = transitions(fit, prob=0.8)
    np.testing.assert_array_equal(found["time"], TIMES[1:])
    for prefix, moves in (("", counts), ("overall_", counts.sum(axis=1))):
        expected = [moves.mean(axis=0), *np.percentile(moves, [10, 90], axis=0)]
        np.testing.assert_allclose(found[prefix + "count"], expected)
        with np.errstate(invalid="ignore"):
            shares = moves[..., :3, :] / moves[..., :3, :].sum(axis=-1, keepdims=True)
        expected = [np.nanmean(shares, axis=0), *np.nanpercentile(shares, [10, 90], axis=0)]
        np.testing.assert_allclose(found[prefix + "probability"][..., :3, :], expected)
        assert found[prefix + "probability"].sel(from_cluster=3).isnull().all()


def test_moves_among_many_clusters_do_not_overflow_a_byte():
    level = np.broadcast_to(np.arange(20.0)[:, None], (1, 1, 20, 2))
    found = transitions(fake_dynamic_fit(np.array([[[[19, 18]]]]), level))["overall_count"]
    assert found.sel(statistic="mean", from_cluster=19, to_cluster=18) == 1


@pytest.mark.parametrize(("prob", "sd_scale"), [(0.95, 1), (0.31, 1), (0.9999, 1), (0.77, 0.001)])
def test_impute_gives_the_quantiles_of_the_normal_mixture(prob, sd_scale):
    found = impute(fake_dynamic_fit(LABEL, LEVEL, SIGMA2 * sd_scale**2), prob)
    sd = sd_scale * np.sqrt(SIGMA2.ravel())
    for region, time in [(0, 0), (1, 3), (4, 2)]:
        means = [LEVEL[c, d, LABEL[c, d, region, time], time] for c, d in np.ndindex(2, 30)]
        assert found["mean"][region, time] == pytest.approx(np.mean(means))
        for name, target in (("lower", (1 - prob) / 2), ("upper", (1 + prob) / 2)):
            end = optimize.brentq(
                lambda y, m, p: stats.norm.cdf(y, m, sd).mean() - p, -50, 50, (means, target)
            )
            assert float(found[name][region, time]) == pytest.approx(end, abs=1e-5)


def test_impute_flags_the_data_and_follows_their_units(fit):
    found = impute(fit)
    np.testing.assert_array_equal(found["observed"], ~HIDDEN)
    xr.testing.assert_equal(found["response"], FULL.where(~HIDDEN))
    small = impute(fake_dynamic_fit(LABEL, 1e-9 * LEVEL, 1e-18 * SIGMA2))
    np.testing.assert_allclose(1e9 * small["upper"], found["upper"], rtol=1e-6)


@pytest.mark.parametrize("prob", [0.5, 0.95])
def test_coverage_is_the_share_inside_the_intervals(fit, prob):
    ends = impute(fit, prob)
    inside = ((ends["lower"] <= FULL) & (ends["upper"] >= FULL)).to_numpy()
    assert predictive_coverage(fit, prob) == inside[~HIDDEN].mean()
    held_out = FULL.where(HIDDEN)
    shuffled = held_out.reindex(region=["c", "unused", "01", "a", "d", "b"], time=TIMES[::-1]).T
    assert predictive_coverage(fit, prob, shuffled) == inside[HIDDEN].mean()
    assert predictive_coverage(fit, prob, held_out[:, 1]) == inside[HIDDEN[:, 1], 1].mean()


def test_values_drawn_from_the_predictive_are_covered_at_the_stated_rate():
    rng = np.random.default_rng(2)
    label = rng.choice(3, (1, 30, 500, 4))
    blank = fake_dynamic_fit(label, LEVEL[:1], SIGMA2[:1], response=np.full((500, 4), np.nan))
    draw, (region, time) = rng.integers(30, size=(500, 4)), np.indices((500, 4))
    y = rng.normal(LEVEL[0, draw, label[0, draw, region, time], time], np.sqrt(SIGMA2[0, draw]))
    held_out = group(blank, "constant_data")["response"].copy(data=y)
    assert predictive_coverage(blank, 0.8, held_out) == pytest.approx(0.8, abs=0.027)  # 3 se


@pytest.mark.parametrize("label", [None, np.zeros((2, 30, 5, 4), int)])
def test_one_cluster(label):
    single = fake_dynamic_fit(label, np.full((2, 30, 1, 4), 3.0), 4.0, response=VALUES)
    np.testing.assert_array_equal(stc.membership(single), np.ones((5, 4, 1)))
    np.testing.assert_array_equal(stc.partition(single.isel(time=0)), np.zeros(5))
    np.testing.assert_array_equal(stc.coclustering(single.isel(time=0)), np.ones((5, 5)))
    np.testing.assert_array_equal(transitions(single)["overall_count"], 15)
    np.testing.assert_allclose(impute(single)["upper"], stats.norm.ppf(0.975, 3, 2))


@pytest.mark.parametrize(
    ("held_out", "message"),
    [
        (FULL, f"observed {(~HIDDEN).sum()} of the 20 cells"),
        (FULL.where(HIDDEN).assign_coords(region=list("ba1dc")), "leading zeros"),
        (FULL.where(HIDDEN).assign_coords(region=list("aaaaa")), "Duplicate region ids"),
        (FULL.where(HIDDEN).assign_coords(time=range(2001, 2005)), "not in the fit: 2001"),
        (FULL * np.nan, "no value to check"),
        (FULL > 0, "finite values"),
        (VALUES, "must be a DataArray"),
        (FULL.drop_vars("time"), "with coordinates"),
    ],
)
def test_bad_held_out_values_are_refused(fit, held_out, message):
    with pytest.raises((TypeError, ValueError), match=message):
        predictive_coverage(fit, held_out=held_out)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (stc.coclustering, "Select a time"),
        (stc.fitted_risk, "stc.impute"),
        (lambda fit: stc.cluster_curves(fit, [0] * 5), "Leave labels= out"),
        (lambda fit: stc.cluster_curves(fit, scale="log"), "scale='log' is unknown"),
        (lambda fit: impute(fit, 95), "between 0 and 1"),
        (lambda fit: impute(fit.isel(cluster=[1, 2, 3])), "all its clusters"),
        (lambda fit: stc.membership(fit.isel(cluster=[0, 1])), "all its clusters"),
        (lambda fit: transitions(fit.isel(time=0)), "two times"),
        (lambda fit: transitions(fake_fit(LABEL[..., 0])), "stc.models.dynamic_mixture"),
    ],
)
def test_refusals_name_the_remedy(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
