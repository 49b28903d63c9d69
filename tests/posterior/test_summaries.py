import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fake_fits import fake_fit
from scipy.stats import entropy

from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.partitions.agreement import ari, nid

INVERSE_LINKS = {
    "gaussian": lambda x: x,
    "poisson": np.exp,
    "negative_binomial": np.exp,
    "binomial": lambda x: 1 / (1 + np.exp(-x)),
}


def fit_with_curves(family="poisson"):
    curve = np.random.default_rng(0).normal(size=(2, 50, 3, 4))
    label = np.broadcast_to([0, 1, 1], (2, 50, 3))
    time = pd.date_range("2020-01-06", periods=4, freq="7D")
    return fake_fit(label, curve=curve, family=family, regions=list("abc"), time=time), curve


@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_a_cluster_curve_averages_its_regions_within_each_draw(family):
    fit, curve = fit_with_curves(family)
    summary = cluster_curves(fit, prob=0.8)
    average = INVERSE_LINKS[family](curve[:, :, 1:]).mean(axis=2).reshape(-1, 4)
    np.testing.assert_allclose(summary["mean"][0], average.mean(axis=0))
    np.testing.assert_allclose(summary["lower"][0], np.percentile(average, 10, axis=0))
    np.testing.assert_allclose(summary["upper"][0], np.percentile(average, 90, axis=0))
    assert summary["size"].to_numpy().tolist() == [2, 1]
    assert summary["time"][0] == np.datetime64("2020-01-06")


def test_curves_of_the_users_labels_on_the_link_scale_from_one_chain():
    fit, curve = fit_with_curves()
    labels = pd.Series({"c": "south", "a": "north", "b": "north"})
    summary = cluster_curves(fit.sel(chain=1), labels, scale="link")
    np.testing.assert_allclose(summary["mean"].sel(cluster="south"), curve[1, :, 2].mean(axis=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prob": 95}, "between 0 and 1"),
        ({"scale": "log"}, "scale='log' is unknown"),
        ({"labels": [0, 1]}, "2 labels for the fit's 3 regions"),
        ({"labels": [0, 1, np.nan]}, "No cluster"),
        ({"labels": {"a": 0, "b": 0}}, "'c'"),
        ({"labels": pd.Series([0, 0, 1], list("aab"))}, "Duplicate"),
    ],
)
def test_bad_arguments_to_cluster_curves_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        cluster_curves(fit_with_curves()[0], **arguments)


def test_ari_and_nid_match_their_definitions():
    a, b = [0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 2, 2]
    # Of 15 pairs, 6 are joined in a, 3 in b and 2 in both.
    assert ari(a, b) == pytest.approx((2 - 6 * 3 / 15) / ((6 + 3) / 2 - 6 * 3 / 15))
    margins = entropy([3, 3]) + entropy([2, 2, 2])
    assert nid(a, b) == pytest.approx(1 - (margins - entropy([2, 1, 1, 2])) / (margins / 2))
    assert nid([0, 0], [1, 1]) == 0


def test_partitions_with_ids_are_joined_by_id():
    a = xr.DataArray([0, 0, 1, 1], coords={"region": list("wxyz")})
    b = pd.Series([5, 7, 5, 7], index=list("wyxz"))
    assert (ari(a, b), nid(a, b)) == (1, 0)
    assert ari(a, b.to_numpy()) < 0


def test_partitions_of_different_regions_are_refused():
    whole, part = {"a": 0, "b": 0, "extra": 1}, {"a": 0, "b": 1}
    for pair in ((whole, part), (part, whole)):
        with pytest.raises(ValueError, match="extra"):
            ari(*pair)
    with pytest.raises(ValueError, match="3 and 2 regions"):
        nid([0, 0, 1], [0, 1])
