"""A summary uses what the model used, and says so when a fit lacks that."""

import numpy as np
import pandas as pd
import pytest
import released
import xarray as xr
from heard import panel_of

import stcluster as stc
from stcluster.fits import group, group_names, make_fit
from stcluster.posterior.partitions.draws import graph_edges
from stcluster.samplers.description import description_of

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

LAG, ETA = 3, np.array([0.05, -0.02])
EXPOSURE = np.random.default_rng(0).gamma(2.0, 1.0, (2, 60))
WEIGHTS = ETA[0] + ETA[1] * np.arange(LAG + 1) / LAG


def changed(fit, change):
    return make_fit({name: change(group(fit, name)) for name in group_names(fit)})


def selected(fit, **positions):
    return changed(fit, lambda data: data.isel(positions, missing_dims="ignore"))


def fit_at_eta(times):
    """A DLNM whose exposure is daily, and whose only draw is ``ETA``."""
    exposure = xr.DataArray(EXPOSURE, {"region": [0, 1], "time": range(60)}, name="x")
    basis, panel = stc.crossbasis(exposure, lag=LAG, **released.LINEAR), panel_of(times)
    model = stc.models.dlnm("y ~ 1", panel, None, basis, family="poisson", time_effect=None)
    described = description_of(model)
    eta = {"eta": (("chain", "draw", "cluster", "term"), ETA.reshape(1, 1, 1, 2))}
    cells = {name: described.coords[name] for name in ("cell_region", "cell_time")}
    groups = {
        "posterior": xr.Dataset(eta, {"chain": [0], "draw": [0], "cluster": [0]}, described.attrs),
        "constant_data": described.constant_data,
        "observed_data": xr.Dataset({"y": ("cell", np.ones(len(cells["cell_time"][1])))}, cells),
    }
    return make_fit(groups), panel["y"].values


def fraction(fit, **options):
    return stc.attributable(fit, reference=1.0, **options)["total_fraction"].item()


@pytest.mark.parametrize("times", [range(10, 50), range(5, 60, 5), [4, 9, 10, 31, 32, 40]])
@pytest.mark.parametrize("low", [0.0, 2.0])
def test_attribution_has_the_models_windows(times, low):
    fit, cases = fit_at_eta(times)
    excess = np.where(low <= EXPOSURE, EXPOSURE - 1, 0)
    log_ratio = sum(w * excess[:, np.array(times) - lag] for lag, w in enumerate(WEIGHTS))
    lost = (1 - np.exp(-log_ratio)) * cases
    assert fraction(fit, range=(low, np.inf)) == pytest.approx(lost.sum() / cases.sum())
    some = selected(fit, time=[3, 0, 2], region=[1])
    wanted = lost[1, [3, 0, 2]].sum() / cases[1, [3, 0, 2]].sum()
    assert fraction(some, range=(low, np.inf)) == pytest.approx(wanted)


def test_forward_attribution_needs_the_cases_at_every_lag():
    with pytest.raises(ValueError, match="use 'back'"):
        fraction(fit_at_eta(range(5, 60, 5))[0], direction="forward")


def test_a_fit_of_the_first_release_gives_the_right_fraction_or_says_what_it_lacks():
    def as_released(fit):
        kept = ["exposure_history", "lag_window", "exposure_time", "window_lag"]
        return changed(fit, lambda data: data.drop_vars(kept, errors="ignore"))

    whole = fit_at_eta(range(60))[0]
    backwards = selected(as_released(whole), time=slice(None, None, -1))
    assert fraction(backwards) == pytest.approx(fraction(whole))
    with pytest.raises(ValueError, match="lacks the lag windows of 6 of its cells"):
        fraction(as_released(fit_at_eta(range(10, 50))[0]))


def from_checkpoint(name, folder):
    settings = released.SETTINGS | {"checkpoint": released.checkpoint(name, folder)}
    return stc.sample(released.model(name), draws=released.SAVED_DRAWS, **settings)


@pytest.mark.parametrize("make", [released.fit, from_checkpoint])
def test_neighbours_follow_their_regions_when_a_fit_is_reordered(tmp_path, make):
    fit = selected(make("spanning_tree", tmp_path), region=[5, 0, 3, 2, 1, 4])
    pairs = group(fit, "posterior")["region"].values[graph_edges(fit)]
    assert set(map(frozenset, pairs)) == set(
        map(frozenset, stc.read_graph(released.regions_map()).edges)
    )


@pytest.mark.parametrize("make", [released.fit, from_checkpoint])
@pytest.mark.parametrize("selection", [{"region": [0, 1, 2, 3]}, {"time": np.arange(16)[::-1]}])
def test_membership_at_new_sites_needs_the_whole_fit(tmp_path, make, selection):
    fit = selected(make("dynamic_mixture", tmp_path), **selection)
    with pytest.raises(ValueError, match="This needs all the fit's"):
        stc.membership_at(fit, stc.read_sites(released.site_table()))


@pytest.mark.parametrize(
    ("column", "says"), [("expected", "expected counts or trials"), ("x", "covariates")]
)
def test_replicates_need_the_fits_inputs(tmp_path, column, says):
    table = released.table()
    table[column] = table[column] + pd.Series(np.linspace(0, 1, len(table)))
    graph, counts = stc.read_graph(released.regions_map()), {"expected": "expected"}
    other = stc.models.car("y ~ x + time", stc.read_panel(table), graph, family="poisson", **counts)
    with pytest.raises(ValueError, match=f"differs from the fit's in its {says}"):
        stc.posterior_predictive(from_checkpoint("car", tmp_path), other)
