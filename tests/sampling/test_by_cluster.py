"""A large spanning-tree fit is stored by cluster, and reads like one that is stored by region."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import arviz as az
import cluster_draws
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pytest
import released
import xarray as xr
from awkward_fits import results_of
from test_report import Page
from tiny_models import assert_same_fit, ctrl_c_at, files_limited_to, sample

import stcluster as stc
from stcluster.fits import MOMENTS, THINNED, group, group_names, posterior_with_fields
from stcluster.samplers.description import described, description_of
from stcluster.samplers.sites import find_sites
from stcluster.samplers.wrapping import describe
from stcluster.sampling import expansion, memory
from stcluster.sampling.diagnostics import diagnose
from stcluster.sampling.store import Thinning
from stcluster.util import lazy

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning", "error:To save memory")

# By region, the curve, rw1 and the log likelihood take 184 kB. By cluster, rw1 takes about 30 kB.
ROOM, LITTLE_ROOM = 5e-5, 1.2e-5
DRAWN = ("posterior", "log_likelihood", "sample_stats")


@pytest.fixture(scope="module")
def model():
    """Its covariate differs between regions, and one cell is missing."""
    panel, graph = stc.read_panel(released.table()), stc.read_graph(released.regions_map())
    counts = {"family": "poisson", "expected": "expected"}
    return cluster_draws.with_random_draws(
        stc.models.spanning_tree("y ~ x", panel, graph, latent="rw1", **counts), clusters=3
    )


@pytest.fixture(scope="module")
def whole(model):
    return sample(model)


@pytest.fixture(scope="module")
def fit(model):
    return sample(model, memory_gb=ROOM)


@pytest.fixture
def in_pieces(monkeypatch):
    """Variables by cell count as large, and reading half of one at once fails."""
    monkeypatch.setattr(lazy, "MOST_BYTES", 25_000)
    outer = lazy.LazyArray._outer

    def watched(array, key):
        values = outer(array, key)
        assert values.nbytes <= lazy.MOST_BYTES
        return values

    monkeypatch.setattr(lazy.LazyArray, "_outer", watched)
    monkeypatch.setattr("stcluster.posterior.cells._BLOCK_ENTRIES", 800)
    monkeypatch.setattr("stcluster.posterior.checks._MAX_ENTRIES", 2)


def assert_close(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def assert_same_draws(fit, whole):
    for name in DRAWN:
        assert list(group(fit, name)) == list(group(whole, name))
        assert group(fit, name).dtypes == group(whole, name).dtypes
        assert_close(group(fit, name), group(whole, name))


def test_every_draw_is_kept_in_less_room(fit, whole):
    assert set(group_names(fit)) == {*group_names(whole), MOMENTS}
    assert_same_draws(fit, whole)
    assert len(np.unique(group(fit, "posterior")["n_clusters"])) > 2
    xr.testing.assert_equal(*(group(each, "posterior").drop_vars("curve") for each in (fit, whole)))
    sizes = [len(pickle.dumps(each)) for each in (fit, whole)]
    assert sizes[0] < sizes[1] / 2


@pytest.mark.parametrize("name", ["curve", "rw1"])
@pytest.mark.parametrize(
    "read",
    [
        lambda v: v.sel(region="c"),
        lambda v: v.isel(chain=1, draw=-1, region=2, time=3),
        lambda v: v.isel(draw=slice(None, 3, -7), region=[4, 0, 4], time=[5, 1]),
        lambda v: v.isel(draw=slice(0)),
        lambda v: v.isel(region=xr.Variable("at", [5, 1]), time=xr.Variable("at", [0, 9])),
        lambda v: v.transpose("time", ...).isel(time=2),
        lambda v: v.stack(sample=("chain", "draw")),
        lambda v: v.mean(("chain", "draw")),
    ],
)
def test_any_selection_has_the_right_values(fit, whole, name, read):
    assert_close(*(read(group(each, "posterior")[name]) for each in (fit, whole)))


@pytest.mark.filterwarnings("ignore:For one or more samples")
def test_arviz_reads_it(fit, whole):
    names = {"var_names": ["curve", "beta"], "coords": {"region": ["b"]}}
    np.testing.assert_allclose(*(az.summary(f, **names).astype(float) for f in (fit, whole)))
    if hasattr(az, "waic"):
        assert az.waic(fit).elpd_waic == pytest.approx(az.waic(whole).elpd_waic, rel=1e-11)


def test_it_can_be_pickled_and_copied(fit):
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)
    assert_same_fit(copy.deepcopy(fit), fit)


def test_showing_and_selecting_work_nothing_out(fit, monkeypatch):
    monkeypatch.setattr(expansion, "_recorded", None)
    groups = {name: group(fit.sel(draw=slice(5, None)), name) for name in group_names(fit)}
    tree = xr.DataTree.from_dict(groups)  # a fit, on ArviZ 1.x
    assert "curve" in repr(group(tree.isel(chain=[0]), "posterior"))
    assert stc.waic(fit).n_samples == 80


@pytest.mark.filterwarnings("ignore:1 of the 96 cells")
@pytest.mark.parametrize("chosen", [{}, {"chain": 1}, {"draw": slice(4, None)}])
def test_summaries_work_in_pieces(fit, whole, chosen, request, monkeypatch):
    def summaries(fit):
        plt.close(stc.plot.traces(fit, "curve"))
        return diagnose(fit), [
            stc.cluster_curves(fit, [0, 1, 2, 0, 3, 2]),
            stc.fitted_risk(fit),
            stc.geweke(fit, ["curve", "lp"], first=0.4),
            stc.waic(fit).pointwise,
            stc.waic(fit, conditional=True).pointwise,
        ]

    request.getfixturevalue("in_pieces")
    found = summaries(fit.sel(**chosen))
    monkeypatch.setattr(lazy, "MOST_BYTES", 10**9)
    expected = summaries(whole.sel(**chosen))
    assert found[0] == expected[0]
    for pair in zip(found[1], expected[1], strict=True):
        xr.testing.assert_allclose(*pair, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.* cells have no fitted value")
def test_maps_and_panels_are_drawn_in_pieces(fit, whole, in_pieces):
    def drawn(fit):
        maps = stc.plot.risk_maps(fit, released.regions_map(), times=released.WEEKS[:2])
        curves = stc.plot.overview(fit, released.regions_map())
        plt.close("all")
        return [*maps.axes[-1].get_ylim(), *curves.axes[-1].lines[-1].get_ydata()]

    np.testing.assert_allclose(drawn(fit), drawn(whole), rtol=1e-8)


@pytest.mark.thorough
def test_the_report_says_the_same(fit, whole, tmp_path):
    pages = [Page(results_of(each, released.regions_map()), tmp_path) for each in (fit, whole)]
    assert pages[0].pictures == pages[1].pictures
    assert pages[0].text == pages[1].text


def test_replicates_keep_to_the_budget(fit, whole, model):
    def replicates(fit):
        return group(stc.posterior_predictive(fit, model, seed=0), "posterior_predictive")

    xr.testing.assert_equal(replicates(fit), replicates(whole.sel(draw=slice(None, None, 4))))
    assert replicates(fit.sel(draw=slice(1, 7))).sizes["draw"] == 7


def test_it_is_saved_in_pieces_as_plain_netcdf(fit, whole, in_pieces, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    stc.save(fit, path)
    for name in DRAWN:
        assert_close(group(az.from_netcdf(path), name), group(whole, name))
    loaded = stc.load(path)
    assert not group(loaded, "posterior")["curve"].variable._in_memory
    stc.save(loaded.sel(chain=[1]), path)
    monkeypatch.undo()  # the comparisons read it whole
    assert_same_draws(pickle.loads(pickle.dumps(loaded)), whole)
    assert_same_draws(loaded, whole)
    assert_same_draws(stc.load(path), whole.sel(chain=[1]))
    assert group(loaded, "posterior").attrs == group(fit, "posterior").attrs
    assert_close(stc.cluster_curves(loaded), stc.cluster_curves(whole))


@pytest.mark.parametrize("short_by", [1, 3000, 60_000, 120_000])
def test_a_disk_that_fills_among_the_pieces_leaves_the_old_file(fit, in_pieces, tmp_path, short_by):
    path = tmp_path / "fit.nc"
    stc.save(fit, path)
    before = path.read_bytes()
    refused = pytest.raises(OSError, match=r"could not be saved.*earlier file")
    with refused, files_limited_to(len(before) - short_by):
        stc.save(fit, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_clusters_that_outgrow_the_budget_are_thinned(model, whole, tmp_path):
    settings = {"memory_gb": LITTLE_ROOM, "checkpoint": tmp_path / "fit.checkpoint"}
    with pytest.warns(UserWarning, match="one draw in 2"):
        sample(model, draws=22, **settings)
    for memory_gb in (LITTLE_ROOM, 1):
        with pytest.warns(UserWarning, match=r"one draw in 4 \(20 in all\).*curve, rw1, the log"):
            thinned = sample(model, **settings | {"memory_gb": memory_gb})
        posterior, kept = group(whole, "posterior"), {"draw": slice(None, None, 4)}
        assert list(group(thinned, THINNED)) == ["curve", "rw1"]
        assert_close(group(thinned, "posterior"), posterior.drop_vars(["curve", "rw1"]))
        assert_close(posterior_with_fields(thinned), posterior.isel(kept))
        assert_close(group(thinned, "log_likelihood"), group(whole, "log_likelihood").isel(kept))
        assert_close(stc.waic(thinned).pointwise, stc.waic(whole).pointwise)


def test_a_checkpoint_by_region_goes_on_by_cluster(model, whole, tmp_path):
    settings = {"memory_gb": ROOM, "checkpoint": tmp_path / "fit.checkpoint"}
    assert MOMENTS not in group_names(sample(model, draws=7, **settings))
    with ctrl_c_at(45), pytest.warns(UserWarning, match="interrupted"):
        stopped = sample(model, **settings)
    assert_same_draws(stopped, whole.sel(**group(stopped, "sample_stats").indexes))
    fit = sample(model, **settings)
    assert_same_draws(fit, whole)
    assert_close(stc.waic(fit).pointwise, stc.waic(whole).pointwise)
    assert_same_draws(sample(model, draws=9, **settings), whole.isel(draw=slice(9)))


def test_a_checkpoint_thinned_by_region_keeps_its_draws(model, whole, tmp_path):
    settings = {"memory_gb": ROOM, "checkpoint": tmp_path / "fit.checkpoint"}
    by_region = described("by_region", replace(description_of(model), slots=None))
    for each, draws in ((by_region, 15), (model, 40)):
        with pytest.warns(UserWarning, match="one draw in 2"):
            fit = sample(each, draws=draws, **settings)
    assert_close(posterior_with_fields(fit), group(whole, "posterior").isel(draw=slice(0, None, 2)))


def test_the_releases_checkpoint_is_read_by_cluster(tmp_path):
    name, path = "spanning_tree", released.checkpoint("spanning_tree", tmp_path)
    settings = {**released.SETTINGS, "draws": released.SAVED_DRAWS, "memory_gb": 1e-6}
    fit = stc.sample(released.model(name), checkpoint=path, **settings)
    assert MOMENTS in group_names(fit)
    assert_same_draws(fit, released.fit(name, tmp_path))


@pytest.mark.thorough
def test_other_processes_and_vectorised_chains_give_the_same(model, whole):
    assert_same_draws(sample(model, memory_gb=ROOM, chain_method="vectorized"), whole)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_draws(sample(model, memory_gb=ROOM, executor=executor), whole)


@pytest.mark.thorough
def test_the_models_own_sampler_gives_the_same():
    panel, graph = stc.read_panel(released.table()), stc.read_graph(released.regions_map())
    counts = {"family": "poisson", "expected": "expected"}
    model = stc.models.spanning_tree("y ~ x", panel, graph, latent="rw1", priors="paper", **counts)
    fit = sample(model, memory_gb=ROOM)
    assert MOMENTS in group_names(fit)
    assert_same_draws(pickle.loads(pickle.dumps(fit)), sample(model))


def test_a_site_that_is_each_regions_own_reaches_the_curve(model):
    own = description_of(model)
    names = tuple(name for name in own.slots.names if name != "intercept")
    slots = own.slots._replace(names=names)
    levels = replace(own, body=cluster_draws.RegionLevels(own.body), slots=slots)
    levels = cluster_draws.with_random_draws(described("levels", levels), clusters=3)
    fit = sample(levels, memory_gb=ROOM)
    assert_same_draws(fit, sample(levels))
    assert len(np.unique(group(fit, "posterior")["intercept"][0, 0])) == 6


def test_a_model_that_handlers_change_is_stored_by_region(model):
    fixed = numpyro.handlers.condition(model, {"cell_sd": np.linspace(0.1, 0.6, 6)})
    with jax.enable_x64(True):
        description = describe(fixed, (), {})
        sites = find_sites(description.body)[0]
    assert memory.by_cluster(description, sites, Thinning(2, ("curve", "rw1"))) is None
