import networkx as nx
import numpy as np
import pytest
import xarray as xr
from fake_fits import fake_fit, grid_edges, path_edges
from scipy.stats import entropy

from stcluster.fits import group, group_names
from stcluster.posterior.partitions.agreement import ari
from stcluster.posterior.partitions.draws import SampledClusters
from stcluster.posterior.partitions.estimates import coclustering, partition
from stcluster.posterior.partitions.losses import ExpectedLoss
from stcluster.posterior.partitions.region_sets import Adjacency, positions_in, region_set


def all_partitions(n_regions):
    found = [[0]]
    for _ in range(n_regions - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def is_contiguous(labels, edges):
    graph = nx.empty_graph(len(labels))
    graph.add_edges_from((a, b) for a, b in edges if labels[a] == labels[b])
    return nx.number_connected_components(graph) == len(set(labels))


def expected_losses(loss, candidates, draws):
    """Each candidate's mean loss over the draws, from the definitions."""
    if loss == "binder":
        joined = [x[:, :, None] == x[:, None, :] for x in (candidates, draws)]
        return (joined[0][:, None] != joined[1]).sum(axis=(2, 3)).mean(axis=1) / 2
    a, b = (np.eye(draws.shape[1])[x] for x in (candidates, draws))
    table = np.einsum("cik,dil->cdkl", a, b)
    joint = entropy(table.reshape(len(a), len(b), -1), axis=-1)
    margins = entropy(table.sum(axis=2), axis=-1) + entropy(table.sum(axis=3), axis=-1)
    return (2 * joint - margins).mean(axis=1)


SMALL_CASES = {
    "cycles": ([*grid_edges(2, 3), (2, 6), (5, 6), (0, 4)], (1, 7)),
    "fixed count": ([*grid_edges(2, 3), (2, 6), (5, 6)], (3, 3)),
    "bounded count": (path_edges(7), (2, 4)),
    "triangles and an island": ([(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5)], (3, 7)),
    "no graph": (None, (1, 7)),
}


@pytest.mark.parametrize("loss", ["binder", "vi"])
@pytest.mark.parametrize("case", SMALL_CASES)
def test_search_reaches_the_optimum_found_by_enumeration(case, loss):
    edges, (fewest, most) = SMALL_CASES[case]
    allowed = np.array(
        [
            labels
            for labels in all_partitions(7)
            if fewest <= labels.max() + 1 <= most
            and (edges is None or is_contiguous(labels, edges))
        ]
    )
    beat_every_draw = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        draws = rng.choice(allowed, 6)[rng.integers(6, size=12)]
        fit = fake_fit(draws.reshape(2, 6, 7), edges=edges, bounds=(fewest, most))
        estimate = partition(fit, loss=loss).to_numpy()

        reached = expected_losses(loss, estimate[None], draws)[0]
        assert reached == pytest.approx(expected_losses(loss, allowed, draws).min())
        assert fewest <= estimate.max() + 1 <= most
        assert edges is None or is_contiguous(estimate, edges)
        beat_every_draw += reached < expected_losses(loss, draws, draws).min() - 1e-9
    assert beat_every_draw > 0


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_recovers_a_partition_that_no_draw_equals(loss):
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(5), 20)
    draws = np.tile(truth, (300, 1))
    for draw in draws:
        # Each cluster is two rows of the grid; some cells of its top row join the one above.
        for top_row in (20, 40, 60, 80):
            draw[top_row + rng.choice(10, 2, replace=False)] -= 1
    estimate = partition(fake_fit(draws[None], edges=grid_edges(10, 10)), loss=loss)
    assert ari(estimate, truth) == 1


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_shortcuts_from_a_similar_cluster_change_no_answer(loss):
    rng = np.random.default_rng(0)
    sampled = SampledClusters.from_labels(rng.integers(3, size=(50, 16)))
    quick, plain = ExpectedLoss(sampled, loss), ExpectedLoss(sampled, loss)
    graph = nx.Graph(grid_edges(4, 4))
    adjacency = Adjacency(16, np.array(graph.edges))
    base = region_set(np.array([0, 1, 2, 3, 4, 7, 8, 11, 12, 15, 5]))
    for _ in range(300):
        changed = base ^ region_set(rng.choice(16, rng.integers(1, 4), replace=False))
        assert quick.cost(changed, near=(base,)) == pytest.approx(plain.cost(changed))
        pieces = nx.connected_components(graph.subgraph(positions_in(changed)))
        assert set(adjacency.pieces(changed, near=(base,))) == {
            region_set(np.array(list(piece))) for piece in pieces
        }


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_draws_are_ranked_by_their_expected_loss(loss):
    draws = np.random.default_rng(0).integers(3, size=(30, 16))
    ranked = ExpectedLoss(SampledClusters.from_labels(draws), loss).rank_draws()
    assert sorted(ranked) == list(range(30))
    assert (np.diff(expected_losses(loss, draws[ranked], draws)) > -1e-9).all()


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_a_small_budget_of_time_and_memory_finds_the_same_estimate(loss, monkeypatch):
    parted = np.random.default_rng(0).random((2, 40, 30)) < np.tile([0.1, 0.1, 0.2, 0.8, 0.1], 6)
    fit = fake_fit(parted.cumsum(axis=-1), edges=path_edges(30))
    expected = partition(fit, loss=loss)
    monkeypatch.setattr("stcluster.posterior.partitions.losses._WORKING_ENTRIES", 100)
    monkeypatch.setattr("stcluster.posterior.partitions.losses._RANKING_OPERATIONS", 1)
    assert partition(fit, loss=loss).equals(expected)


def test_regions_that_usually_share_a_cluster_stay_apart_without_a_path_between_them():
    # Regions 0 and 1 are joined through a different go-between in each draw.
    edges = [(end, between) for end in (0, 1) for between in range(2, 7)]
    draws = np.tile(np.arange(7), (5, 1))
    draws[:, 1] = 0
    draws[np.arange(5), np.arange(2, 7)] = 0
    assert partition(fake_fit(draws[None])).to_numpy().tolist() == [0, 0, 1, 2, 3, 4, 5]
    assert is_contiguous(partition(fake_fit(draws[None], edges=edges)).to_numpy(), edges)


def test_clusters_are_numbered_by_size_then_by_first_region():
    regions = list("hgfedcba")
    estimate = partition(fake_fit([[[7, 5, 5, 1, 1, 3, 3, 3]]], regions=regions))
    assert estimate.to_numpy().tolist() == [3, 1, 1, 2, 2, 0, 0, 0]
    assert estimate["region"].to_numpy().tolist() == regions


def test_one_chain_one_draw_and_a_data_tree_all_work():
    fit = fake_fit([[[0, 0, 2]] * 2, [[0, 1, 1]] * 2], edges=path_edges(3))
    tree = xr.DataTree.from_dict({name: group(fit, name) for name in group_names(fit)})
    for part in (fit.sel(chain=1), fit.sel(chain=[1]), fit.sel(chain=1, draw=0), tree.sel(chain=1)):
        assert partition(part).to_numpy().tolist() == [1, 0, 0]
        assert coclustering(part).sel(region=1, other_region=2) == 1


def test_coclustering_is_the_share_of_draws_that_join_each_pair():
    draws = np.random.default_rng(0).integers(3, size=(2, 200, 5))
    together = coclustering(fake_fit(draws, regions=list("abcde")))
    assert together.dims == ("region", "other_region")
    assert together["other_region"].to_numpy().tolist() == list("abcde")
    np.testing.assert_allclose(together, (draws[..., None] == draws[..., None, :]).mean((0, 1)))


def test_bad_input_is_explained():
    fit = fake_fit([[[0, 0, 2, 2]]], edges=path_edges(4))
    with pytest.raises(ValueError, match="loss='rand' is unknown"):
        partition(fit, loss="rand")
    with pytest.raises(ValueError, match="needs the posterior variable 'label'"):
        partition(fake_fit(mu=np.zeros((1, 3))))
    with pytest.raises(TypeError, match="Expected a fit"):
        partition(group(fit, "posterior"))
    with pytest.raises(ValueError, match="no longer holds"):
        partition(fit.sel(region=[0, 1]))
    with pytest.raises(ValueError, match="reordered"):
        partition(fit.sel(region=[0, 2, 1, 3]))
