"""Whole fits of the spanning-tree model, as a user makes them."""

import itertools
import warnings

import arviz as az
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import compute_log_probs
from oracles import panel_of

import stcluster as stc
from stcluster.cli import main
from stcluster.sampling.diagnostics import diagnose
from stcluster.zoo.spanning_tree.laplace import LaplaceClusters

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

# Two triangles joined by a bridge, a separate triangle, and an island. "f" has no data.
EDGES = ["ab", "bc", "ac", "cd", "de", "ef", "df", "gh", "hi", "gi"]
TRUTH = dict(zip("abcdeghij", [0, 0, 0, 1, 1, 2, 2, 2, 3], strict=True))
WEEKS = pd.date_range("2024-01-01", periods=12, freq="7D")
SETTINGS = {"chains": 2, "warmup": 200, "draws": 300, "progress": False}


def true_curve(region):
    return [1.0, -1.0, 1.0, 0.0][TRUTH[region]] * np.sin(np.arange(12) / 2)


def build(shuffle=0, quirk=0.0, **keywords):
    rng = np.random.default_rng(0)
    rows = [
        (region, week, rng.negative_binomial(30, 30 / (30 + 50 * np.exp(value))), 50.0)
        for region in TRUTH
        for week, value in zip(WEEKS, true_curve(region) + quirk * (ord(region) % 3), strict=True)
    ]
    table = pd.DataFrame(rows[1:], columns=["region", "time", "cases", "expected"])
    graph = nx.Graph(map(tuple, EDGES))
    graph.add_node("j")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = stc.models.spanning_tree(
            "cases ~ time",
            stc.read_panel(table.sample(frac=1, random_state=shuffle)),
            graph,
            family="negative_binomial",
            expected="expected",
            latent="ar1",
            cell_effect=False,
            **keywords,
        )
    assert any("3 " in str(w.message) and "component" in str(w.message) for w in caught)
    return model


@pytest.fixture(scope="module")
def fit():
    return stc.sample(build(), seed=0, **SETTINGS)


def test_it_finds_the_clusters_and_their_curves(fit):
    labels = stc.partition(fit)
    assert stc.ari(labels.sel(region=list(TRUTH)), pd.Series(TRUTH)) == 1
    for region in "adg":
        curve = fit.posterior.curve.sel(region=region)
        error = curve.mean(["chain", "draw"]) - true_curve(region)
        assert np.abs(error / curve.std(["chain", "draw"])).max() < 3.5
        assert np.abs(error).mean() < 0.15


def test_a_region_with_no_data_gets_a_label_and_a_curve(fit):
    assert stc.coclustering(fit).sel(region="f", other_region="e") > 0.4
    assert np.isfinite(fit.posterior.curve.sel(region="f")).all()


def test_the_fit_has_the_users_coordinates_and_works_with_arviz(fit):
    assert fit.posterior.beta.dims == ("chain", "draw", "region", "covariate")
    assert (fit.posterior.time.values == WEEKS.values).all()
    assert fit.log_likelihood.cases.shape == (2, 300, 9 * 12 - 1)
    assert fit.observed_data.cases.cell_time[0] == WEEKS[1]
    assert np.isfinite(az.waic(fit).elpd_waic)
    assert az.summary(fit, var_names=["intercept"]).r_hat.max() < 1.05


@pytest.mark.usefixtures("double_precision")
def test_a_draw_is_a_point_of_the_model_function(fit):
    draw = {name: v.values[1, -1] for name, v in fit.posterior.items() if name != "curve"}
    model = build()
    log_probs = jax.jit(lambda v: compute_log_probs(model, (), {}, v, sum_log_prob=False)[0])(draw)
    np.testing.assert_allclose(log_probs["cases"], fit.log_likelihood.cases[1, -1], atol=1e-8)
    assert np.isfinite(log_probs["label"])


def test_the_same_seed_gives_the_same_draws_whatever_the_row_order(fit):
    again = stc.sample(build(shuffle=1), seed=0, **{**SETTINGS, "chains": 1, "draws": 33})
    assert again.posterior.curve.equals(fit.posterior.curve.isel(chain=[0], draw=slice(33)))
    assert not np.array_equal(fit.posterior.curve[0], fit.posterior.curve[1])


@pytest.mark.parametrize(
    ("keywords", "allowed"),
    [({"clusters": 6}, {6}), ({"max_clusters": 3}, {3}), ({"log_penalty": -500.0}, {3})],
)
def test_the_count_can_be_fixed_bounded_or_penalised(keywords, allowed):
    counts = stc.sample(build(**keywords), seed=0, **SETTINGS).posterior.n_clusters
    assert set(np.unique(counts)) == allowed


def test_single_regions_are_pointed_out_with_the_remedy():
    with pytest.warns(stc.SamplingWarning, match="log_penalty"):
        stc.sample(build(quirk=3.0), seed=0, **SETTINGS)


def test_failed_cluster_fits_would_be_reported(fit):
    assert not any("refused" in message for message in diagnose(fit))
    broken = fit.copy()
    broken.sample_stats.failed_cluster_fits[0, 0] = 2
    assert any("2 proposed partitions were refused" in message for message in diagnose(broken))


def test_it_survives_saving(fit, tmp_path):
    stc.save(fit, tmp_path / "fit.nc")
    assert stc.load(tmp_path / "fit.nc").posterior.equals(fit.posterior)


@pytest.mark.slow
def test_the_demo_writes_its_fit_and_picture(tmp_path, capsys):
    main(["demo", "--output", str(tmp_path), "--warmup", "60", "--draws", "20"])
    assert "California" in capsys.readouterr().out
    assert (tmp_path / "us_income.png").stat().st_size > 10_000
    assert stc.load(tmp_path / "us_income.nc").posterior.label.shape == (4, 20, 48)


@pytest.mark.slow
def test_chains_agree_on_us_covid(shared):
    folder = shared / "data" / "us_covid"
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    model = stc.models.spanning_tree(
        "cases ~ poly(time, 3)", panel, graph, family="poisson", expected="expected", latent="ar1"
    )
    fit = stc.sample(model, seed=1, progress=False)
    estimates = [stc.partition(fit.sel(chain=[chain])) for chain in range(4)]
    least = min(stc.ari(a, b) for a, b in itertools.combinations(estimates, 2))
    r_hats = az.rhat(fit.posterior.n_clusters.values), az.rhat(fit.sample_stats.lp.values)
    print(
        f"us_covid: ARI {least}, R-hat {r_hats}, {int(fit.sample_stats.diverging.sum())} divergent"
    )
    assert least >= 0.9
    assert max(r_hats) < 1.05


@pytest.mark.slow
def test_no_nearly_empty_cluster_starts_where_it_cannot_move():
    y = np.random.default_rng(0).poisson(0.03, (40, 30))
    model = stc.models.spanning_tree(
        "y ~ 1", panel_of(y=y), nx.path_graph(40), family="poisson", latent="rw1", min_clusters=40
    )
    fit = stc.sample(model, chains=4, warmup=0, draws=30, seed=0, progress=False)
    assert fit.posterior.cell_sd.isel(draw=slice(10, None)).std("draw").min() > 1e-6


@pytest.mark.slow
def test_a_large_map_with_an_island_is_fitted():
    rng, graph = np.random.default_rng(0), nx.grid_2d_graph(15, 14)
    graph = nx.convert_node_labels_to_integers(graph)
    graph.add_node(210)
    truth = np.arange(211) // 70
    y = rng.normal(rng.normal(size=(4, 8))[truth], 0.5)
    with pytest.warns(UserWarning, match="components"):
        model = stc.models.spanning_tree("y ~ 1", panel_of(y=y), graph, latent="iid")
    fit = stc.sample(model, chains=2, warmup=30, draws=30, seed=0, progress=False)
    assert stc.ari(stc.partition(fit).values, truth) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("latent", [None, ["rw2", "ar1"]])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_degenerate_series_are_sampled(family, latent):
    steps = np.arange(9.0)
    y = np.array([0 * steps, 0 * steps + 5, steps, 1e6 * (steps == 4), steps * np.nan, 1e7 + steps])
    counts = {"cell_effect": False} if family == "poisson" and not latent else {}
    model = stc.models.spanning_tree(
        "y ~ time", panel_of(y=y), nx.path_graph(6), family=family, latent=latent, **counts
    )
    fit = stc.sample(model, chains=2, warmup=100, draws=50, seed=0, progress=False)
    assert np.isfinite(fit.posterior.curve).all() and np.isfinite(fit.sample_stats.lp).all()
    assert stc.coclustering(fit).sel(region=2, other_region=5) == 0


@pytest.mark.slow
def test_vectorised_chains_fit_a_cluster_only_when_it_is_not_cached(monkeypatch):
    approximate, ran = LaplaceClusters.approximate, []

    def counted(self, members, *tolerance):
        jax.debug.callback(ran.append, members.count)
        return approximate(self, members, *tolerance)

    monkeypatch.setattr(LaplaceClusters, "approximate", counted)
    y = np.random.default_rng(0).poisson(50, (12, 6))
    model = stc.models.spanning_tree("y ~ 1", panel_of(y=y), nx.cycle_graph(12))
    settings = {"warmup": 0, "draws": 50, "chain_method": "vectorized", "seed": 0}
    fit = stc.sample(model, **SETTINGS | settings)
    jax.effects_barrier()
    assert 0 < len(ran) == fit.sample_stats.cluster_fits.sum()
