import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from stcluster.data.geography.sites import read_sites
from stcluster.zoo.dynamic_mixture.simulation import simulate_dynamic_mixture


def test_the_design():
    data = simulate_dynamic_mixture(seed=0)
    truth = data.truth
    assert dict(data.panel.sizes) == {"region": 100, "time": 20}
    assert read_sites(data.sites).crs.axis_info[0].unit_conversion_factor == 1000
    assert data.sites.index.equals(data.panel.get_index("region"))
    assert data.sites.index.name == "region"
    for process, label in zip(truth["process"].T.values, truth["label"].T.values, strict=True):
        cuts = np.linspace(process.min(), process.max(), 5)[1:-1]
        np.testing.assert_array_equal(label, np.digitize(process, cuts))
    assert (truth["level"].diff("cluster") >= 0.5).all()
    np.testing.assert_allclose(truth["level"][:, [0, -1]].T, [[-4.5, -1.5, 1.5, 4.5]] * 2)
    residual = data.panel["y"] - truth["level"].sel(cluster=truth["label"])
    assert float(residual.std()) == pytest.approx(0.5, abs=0.025)
    xr.testing.assert_identical(data.panel, simulate_dynamic_mixture(seed=0).panel)
    assert not data.panel.equals(simulate_dynamic_mixture(seed=1).panel)


@pytest.mark.parametrize(("rho", "theta"), [(0.2, 0.3), (0.9, 1.2)])
def test_the_process_has_the_stated_dependence(rho, theta):
    data = simulate_dynamic_mixture(seed=1, rho=rho, theta=theta, n_sites=6, periods=20_000)
    process, points = data.truth["process"].to_numpy(), data.sites.get_coordinates()
    shocks = process[:, 1:] - rho * process[:, :-1]
    np.testing.assert_allclose(np.cov(shocks), np.exp(-cdist(points, points) / theta), atol=0.04)
    assert np.corrcoef(process[0, 1:], process[0, :-1])[0, 1] == pytest.approx(rho, abs=0.03)


@pytest.mark.parametrize(
    "bad", [{"clusters": 0}, {"clusters": 2.5}, {"rho": 1}, {"theta": 0}, {"noise": np.nan}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))}="):
        simulate_dynamic_mixture(seed=0, **bad)
