import networkx as nx
import numpy as np
import pytest
import xarray as xr

from stcluster.data import prepare
from stcluster.zoo.spanning_tree.simulation import simulate_spanning_tree


def cluster_graph(simulation):
    """Which clusters touch. Also checks that each is contiguous."""
    label = simulation.labels.to_series()
    for _, members in label.groupby(label):
        assert nx.is_connected(simulation.graph.subgraph(members.index))
    return nx.Graph((label[a], label[b]) for a, b in simulation.graph.edges if label[a] != label[b])


def test_the_seed_sets_data_and_partition_but_not_the_map():
    first, again, other = (simulate_spanning_tree("flexible", seed=seed) for seed in (0, 0, 1))
    xr.testing.assert_identical(first.panel, again.panel)
    assert not first.panel.equals(other.panel)
    assert not first.labels.equals(other.labels)
    assert first.labels.equals(simulate_spanning_tree("polynomial", seed=0).labels)
    assert first.map.equals(other.map)
    assert first.map.area.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_study_1_has_ten_contiguous_clusters_whose_twins_never_touch(seed):
    simulation = simulate_spanning_tree("polynomial", seed=seed)
    touching = cluster_graph(simulation)
    assert sorted(touching) == list(range(1, 11))
    assert not any(touching.has_edge(cluster, cluster + 5) for cluster in range(1, 6))
    np.testing.assert_array_equal(simulation.curves[:5], simulation.curves[5:])


def test_study_2_has_the_papers_partition():
    simulation = simulate_spanning_tree("imbalanced", scenario=1, seed=0)
    assert np.bincount(simulation.labels).tolist() == [0, 62, 10, 6, 20, 2]
    touching = cluster_graph(simulation)
    assert list(touching[3]) == [1]
    assert touching.has_edge(2, 5)
    assert touching.has_edge(1, 4)
    other = simulate_spanning_tree("imbalanced", scenario=3, seed=1)
    assert simulation.labels.equals(other.labels)


def test_study_2_follows_table_1():
    simulation = simulate_spanning_tree("imbalanced", scenario=2, seed=0)
    slopes = np.polynomial.polynomial.polyfit(simulation.panel["time"], simulation.curves.T, 2)[1:]
    np.testing.assert_allclose(slopes.T, [(1, 0.5), (-1, 0.4), (1, 0.5), (1, 0.8), (-1, 0.4)])
    np.testing.assert_allclose(simulation.noise_sd, [0.15, 0.10, 0.12, 0.20, 0.05])


@pytest.mark.parametrize(
    ("design", "family", "scenario"),
    [
        ("polynomial", "gaussian", None),
        ("polynomial", "poisson", None),
        ("flexible", "gaussian", None),
        ("flexible", "poisson", None),
        ("imbalanced", "poisson", 3),
    ],
)
def test_data_scatter_round_the_curves_with_sd_tau(design, family, scenario):
    simulation = simulate_spanning_tree(design, family=family, scenario=scenario, seed=2)
    expected = "population" if family == "poisson" else None
    data = prepare("y ~ time", simulation.panel, simulation.graph, family=family, expected=expected)
    assert data.y.shape == (100, 100)
    np.testing.assert_allclose(simulation.curves.mean("time"), 0, atol=1e-12)

    curves = simulation.curves.sel(cluster=simulation.labels).values
    variance = simulation.noise_sd.sel(cluster=simulation.labels).values[:, None] ** 2
    latent = data.y
    if family == "poisson":
        latent, variance = np.log(data.y / data.exposure), variance + 1 / data.y
    scores = (latent - curves) / np.sqrt(variance)
    assert scores.mean() == pytest.approx(0, abs=0.04)
    assert scores.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("polynomal", {}, "Did you mean 'polynomial'"),
        ("imbalanced", {}, "needs scenario="),
        ("imbalanced", {"scenario": 1, "family": "gaussian"}, "no family 'gaussian'"),
        ("flexible", {"scenario": 1}, "no scenarios"),
    ],
)
def test_bad_options(design, options, message):
    with pytest.raises(ValueError, match=message):
        simulate_spanning_tree(design, seed=0, **options)
