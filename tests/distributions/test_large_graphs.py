"""The route without an n x n matrix, held to the same oracles as the dense one."""

import jax
import networkx as nx
import numpy as np
import pytest
import test_building_blocks as building_blocks
import test_car as car
from oracles import panel_of
from tiny_models import tuned_part

import stcluster as stc
from stcluster.distributions import graphs
from stcluster.zoo.car import bases

pytestmark = pytest.mark.filterwarnings("ignore:.*components", "ignore::stcluster.SamplingWarning")

MAP = nx.disjoint_union_all(
    [nx.triangular_lattice_graph(14, 50), nx.path_graph(9), nx.path_graph(1)]
)


@pytest.fixture
def every_graph_is_large(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_DENSE_NODES", 0)


@pytest.fixture
def small_patches(monkeypatch, every_graph_is_large):
    monkeypatch.setattr(bases, "PATCH", 3)


@pytest.mark.usefixtures("double_precision", "every_graph_is_large")
@pytest.mark.parametrize(
    "case", ["leroux 0.7 parts", "zero-sum leroux", "icar", "leroux ar1 (1, 1)"]
)
def test_density_and_draws(case):
    assert building_blocks.CASES[case][0](1.0).modes.eigenvectors is None
    building_blocks.test_density_draws_and_support(case)


@pytest.mark.usefixtures("double_precision", "every_graph_is_large")
@pytest.mark.parametrize("kind", ["free", "zero_sum", "intrinsic", "anchored"])
def test_the_patch_basis_is_orthonormal_and_nearly_diagonalises(kind):
    dense, sparse = (graphs.spectrum(MAP, None, kind, flag) for flag in (False, True))
    np.testing.assert_allclose(sparse.eigenvalues, dense.eigenvalues, atol=1e-10)
    basis, identity = bases.basis_of(sparse), np.eye(len(dense.eigenvalues))
    vectors = np.asarray(basis.to_field(identity))
    np.testing.assert_allclose(basis.to_modes(vectors.T), identity, atol=1e-10)
    turn = dense.eigenvectors.T @ vectors
    np.testing.assert_allclose(turn.T @ turn, identity, atol=1e-10)

    precision = turn.T * (dense.eigenvalues + 1e-3) @ turn
    np.testing.assert_allclose(np.diag(precision), basis.roughness + 1e-3, atol=1e-10)
    scale = np.diag(precision) ** -0.5
    assert np.linalg.cond(precision * np.outer(scale, scale)) < 12 < 300 < np.linalg.cond(precision)
    assert kind not in ("free", "anchored") or np.ptp(vectors[:, 0]) < 1e-10


@pytest.mark.usefixtures("double_precision", "small_patches")
@pytest.mark.parametrize("settings", [{"rho_space": 1.0}, {"form": "ar1"}])
def test_the_jacobian(settings):
    car.test_the_coordinates_are_a_bijection_with_the_stated_jacobian(
        {"family": "poisson", **settings}
    )


@pytest.mark.usefixtures("small_patches")
@pytest.mark.parametrize(
    "case", [("anova", 1, 0), pytest.param(("ar1", 0.6, 1), marks=pytest.mark.slow)]
)
def test_a_fit_matches_dense_algebra(case):
    car.test_a_gaussian_fit_matches_dense_algebra(*case)


@pytest.mark.usefixtures("double_precision", "small_patches")
@pytest.mark.parametrize("kind", ["zero_sum", "intrinsic"])
def test_a_map_of_islands_has_a_basis(kind):
    basis = bases.basis_of(graphs.spectrum(nx.empty_graph(7), None, kind, may_be_sparse=True))
    vectors = np.asarray(basis.to_field(np.eye(6 if kind == "zero_sum" else 7)))
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-12)
    np.testing.assert_allclose(basis.roughness, 1.0 * (kind == "intrinsic"), atol=1e-12)


def test_a_large_car_model_holds_no_square_matrix():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(60, 25))
    y = np.random.default_rng(0).normal(size=(1500, 3))
    coordinates = tuned_part(stc.models.car("y ~ 1", panel_of(y=y), graph))
    assert max(map(np.size, jax.tree.leaves(coordinates))) < 1500**2 / 20
