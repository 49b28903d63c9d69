import networkx as nx
import numpy as np
import pytest
from scipy.special import expit

import stcluster as stc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negative_binomial"])
def test_the_truth_explains_the_data(family):
    simulated = stc.models.simulate_dlnm(seed=0, side=12, family=family)
    truth, panel = simulated.truth, simulated.panel
    lagged = simulated.basis.matrix.dot(truth["eta"].sel(cluster=truth["label"]), "term")
    predictor = truth["intercept"] + lagged + truth["space_effect"] + truth["time_effect"]
    if family == "gaussian":
        mean, variance = predictor, truth["sigma"] ** 2
    else:
        mean = panel["population"] * (expit if family == "binomial" else np.exp)(predictor)
        variance = mean + mean**2 / truth.get("dispersion", np.inf)
    residuals = ((panel["cases"] - mean) / np.sqrt(variance)).to_numpy()
    assert residuals.shape == (144, 32)
    assert abs(residuals.mean()) < 0.05 and abs(residuals.std() - 1) < 0.05


@pytest.mark.parametrize("clusters", [1, 3, 6])
def test_clusters_are_contiguous_distinct_and_numbered_by_size(clusters):
    simulated = stc.models.simulate_dlnm(seed=1, clusters=clusters)
    label = simulated.truth["label"].to_series()
    assert label.value_counts().sort_index().is_monotonic_decreasing
    for cluster in range(clusters):
        assert nx.is_connected(simulated.graph.subgraph(label.index[label == cluster]))
    assert len(np.unique(simulated.truth["eta"].round(1), axis=0)) == clusters


def test_a_seed_fixes_the_data_and_bad_options_are_explained():
    first, again, other = (stc.models.simulate_dlnm(seed=seed).panel for seed in (0, 0, 1))
    assert first.identical(again) and not first.identical(other)
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        stc.models.simulate_dlnm(seed=0, family="poison")
    with pytest.raises(ValueError, match="clusters=5"):
        stc.models.simulate_dlnm(seed=0, side=2, clusters=5)
