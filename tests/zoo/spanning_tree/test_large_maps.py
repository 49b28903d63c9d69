"""Fits of a map that is tempered in patches."""

import networkx as nx
import numpy as np
import pytest
from oracles import panel_of
from tiny_models import assert_same_fit, sample

import stcluster as stc
from stcluster.samplers.partition.large_maps import LEAST_REGIONS

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")]

SIDE = 20
ROWS, COLUMNS = np.divmod(np.arange(SIDE**2), SIDE)
TRUTH = 2 * (ROWS > 11) + (COLUMNS > 6)


@pytest.fixture(scope="module")
def model():
    assert SIDE**2 >= LEAST_REGIONS
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(SIDE, SIDE), ordering="sorted")
    y = np.random.default_rng(0).normal(TRUTH[:, None], 0.3, (SIDE**2, 8))
    return stc.models.spanning_tree("y ~ 1", panel_of(y=y), graph, log_penalty=-10.0)


def test_both_ends_of_the_prior_reach_the_truth_and_a_resumed_fit_is_the_same(model, tmp_path):
    settings = {"chains": 2, "warmup": 40, "seed": 0}
    whole = sample(model, draws=10, **settings)
    for labels in whole.posterior.label.values[:, -1]:
        assert stc.ari(labels, TRUTH) > 0.98
    sample(model, draws=4, checkpoint=tmp_path / "fit", **settings)
    assert_same_fit(sample(model, draws=10, checkpoint=tmp_path / "fit", **settings), whole)


@pytest.mark.parametrize("warmup", [0, 3])
def test_a_warmup_too_short_to_cool_gives_finite_draws(model, warmup):
    fit = sample(model, chains=1, warmup=warmup, draws=3, seed=0)
    assert np.isfinite(fit.sample_stats.lp).all()
