"""Residual checks against libraries' statistics, and on patterns that a model lacks."""

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
import released
from gaussian_cases import pinned, prior_as_fit
from oracles import panel_of
from tiny_models import ZOO

import stcluster as stc

GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5))
NEIGHBOURS = nx.to_numpy_array(GRAPH)
NOISE = np.random.default_rng(0).normal(size=(25, 21))


def checks(y):
    """Of a model that says: independent standard normal noise."""
    priors = dict.fromkeys(["tau2_space", "tau2_time"], pinned(1e-12))
    priors |= {"intercept": dist.Normal(0.0, 1e-6), "tau2_interaction": pinned(1.0)}
    model = stc.models.car("y ~ 1", panel_of(y=y), GRAPH, priors=priors)
    return stc.residual_checks(prior_as_fit(model, 200), model, lags=1)


def test_morans_i_is_its_definition():
    centred, weights = NOISE.ravel() - NOISE.mean(), np.kron(NEIGHBOURS, np.eye(21))
    true = len(centred) / weights.sum() * (centred @ weights @ centred) / (centred @ centred)
    table = checks(NOISE)
    assert table.value["Moran's I"] == pytest.approx(true, abs=1e-4)
    assert table.pairs.tolist() == [40 * 21, 25 * 20] and table.p.between(0.025, 0.975).all()


def test_each_statistic_finds_its_own_pattern():
    in_space, in_time = NOISE + NEIGHBOURS @ NOISE / 4, NOISE + np.roll(NOISE, 1, axis=1)
    assert (checks(in_space).p < 0.01).tolist() == [True, False]
    table = checks(in_time)
    assert (table.p < 0.01).tolist() == [False, True]
    assert table.value.iloc[1] == pytest.approx(0.5, abs=0.08)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ZOO)
def test_every_models_released_fit_is_checked(name, tmp_path):
    table = stc.residual_checks(released.fit(name, tmp_path), released.model(name))
    assert len(table) == 4 and (table.value.abs() < 1).all() and (table.lower < table.upper).all()
