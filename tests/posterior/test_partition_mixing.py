from itertools import permutations

import arviz as az
import numpy as np
import pytest
import xarray as xr
from fake_fits import fake_dynamic_fit, fake_fit, grid_edges, path_edges
from oracles import EDGES, make_graph, panel_of, partition_prior

import stcluster as stc
from stcluster.fits import group
from stcluster.posterior.checks import Check, find_problems
from stcluster.samplers.description import description_of

pytestmark = pytest.mark.filterwarnings("error")


def switching(probability, chains=4, draws=500, renewal=1.0, seed=0):
    """Borders as (chain, draw, border), each drawn anew with probability ``renewal`` in a step."""
    rng, shape = np.random.default_rng(seed), (chains, draws, np.shape(probability)[-1])
    renewed_at = np.where(rng.random(shape) < renewal, np.arange(draws)[:, None], 0)
    fresh = rng.random(shape) < probability
    return np.take_along_axis(fresh, np.maximum.accumulate(renewed_at, axis=1), axis=1)


def path_fit(parted, **options):
    """On a path any set of borders is a partition."""
    labels = np.pad(parted.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
    return fake_fit(labels, edges=path_edges(labels.shape[-1]), **options)


def scored(fit, log_marginal, log_penalty=-1.0):
    stats = {"log_marginal": log_marginal}
    labels, constants = group(fit, "posterior")["label"].to_numpy(), group(fit, "constant_data")
    fit = fake_fit(labels, edges=constants["edges"].to_numpy(), stats=stats)
    fit.constant_data["log_penalty"] = log_penalty
    return fit


def problems(fit):
    return dict(find_problems(fit))


def test_spread_and_each_borders_figures_follow_their_definitions():
    parted = switching(np.linspace(0, 1, 8), chains=3, draws=401, renewal=0.3)
    parted[0, :150, 3] = True
    mixing = stc.partition_mixing(path_fit(parted, regions=list("abcdefghi")))

    def differing(a, b):
        return (parted[a][:, None] != parted[b]).sum(axis=-1).mean()

    between = np.mean([differing(a, b) for a, b in permutations(range(3), 2)])
    within = np.mean([differing(a, a) for a in range(3)])
    assert mixing["between_chains"] == pytest.approx(between)
    assert mixing["spread"] == pytest.approx(between / within)
    np.testing.assert_allclose(mixing["probability"], parted.mean(axis=(0, 1)))
    assert "".join(mixing["region"].values + mixing["other_region"].values) == "abbccddeeffgghhi"

    doubtful = mixing.isel(border=mixing["in_doubt"])
    indicators = xr.Dataset({"x": (("chain", "draw", "border"), 1.0 * parted[..., 1:-1])})
    ess = az.ess(indicators)["x"]
    np.testing.assert_allclose(doubtful["rhat"], az.rhat(indicators, method="split")["x"])
    np.testing.assert_allclose(doubtful["ess"], ess, rtol=0.05)
    assert mixing["ess_10th_percentile"] == pytest.approx(np.percentile(ess, 10), rel=0.05)
    assert mixing["rhat"][[0, -1]].values.tolist() == [1, 1]
    assert not {"score", "round_trips", "rungs"} & set(mixing)


@pytest.mark.parametrize(
    ("edges", "least", "most"),
    [(EDGES, 1, 6), (EDGES, 2, 4), ([(0, 1), (1, 2), (0, 2), (3, 4)], 3, 5), ([], 6, 6)],
    ids=["cycles", "bounded", "pieces and an island", "only islands"],
)
def test_the_score_adds_the_prior_found_by_enumeration(edges, least, most):
    prior = partition_prior(make_graph(edges), -0.3, least, most)
    labels = np.tile(list(prior), (2, 8, 1))
    marginal = np.sin(labels @ np.arange(6.0))
    fit = fake_fit(5 - labels, edges=edges, bounds=(least, most), stats={"log_marginal": marginal})
    fit.constant_data["log_penalty"] = -0.3
    expected = marginal + np.tile(np.log(list(prior.values())), 8)
    np.testing.assert_allclose(stc.partition_mixing(fit)["score"], expected, atol=1e-10)


def test_the_model_records_its_penalty():
    panel = panel_of(y=np.random.default_rng(0).normal(size=(6, 3)))
    model = stc.models.spanning_tree("y ~ 1", panel, make_graph(), log_penalty=-2)
    assert description_of(model).constant_data["log_penalty"] == -2


def test_scores_of_a_large_fit_are_evenly_thinned(monkeypatch):
    rows = np.pad(switching([0.5] * 3, 2, 300).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
    fit = fake_fit(np.repeat(rows, 5, axis=-1), edges=grid_edges(4, 5))
    fit = scored(fit, np.zeros((2, 300)))
    whole = stc.partition_mixing(fit)["score"]
    monkeypatch.setattr("stcluster.posterior.partitions.score._MOST_REGIONS_SCORED", 1)
    monkeypatch.setattr("stcluster.posterior.partitions.prior._REGIONS_AT_ONCE", 60)
    thinned = stc.partition_mixing(fit)["score"].dropna("draw")
    assert thinned.sizes["draw"] == 100 and thinned["draw"][-1] == 299
    np.testing.assert_allclose(thinned, whole.sel(draw=thinned["draw"]))


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("renewal", [1.0, 0.25])
@pytest.mark.parametrize(
    "probability",
    [np.linspace(0, 0.7, 200), np.full(200, 0.005), [0, 0, 0.4, 0, 1, 0], [0, 0, 1, 0]],
    ids=["diffuse", "rare", "sharp", "certain"],
)
def test_chains_that_mix_raise_no_warning(probability, renewal, chains):
    parted = switching(probability, chains, renewal=renewal)
    rounding = 1e-9 * np.arange(chains)[:, None]
    assert problems(scored(path_fit(parted), parted.sum(axis=-1) + rounding)) == {}


def test_chains_in_different_modes_have_a_wide_spread():
    probability = np.repeat([[[0.1, 0.5]], [[0.5, 0.1]]], 20, axis=-1)
    fit = path_fit(switching(probability, chains=2))
    spread = float(stc.partition_mixing(fit)["spread"])
    assert spread == pytest.approx(0.5 / 0.34, rel=0.05)
    assert f"a spread of {spread:.2f}" in problems(fit)[Check.CHAINS_AGREE]
    assert Check.BORDERS in problems(fit)


@pytest.mark.parametrize("attrs", [{"model": "spanning_tree"}, {}], ids=["zoo", "own model"])
def test_chains_that_never_move_are_compared_in_borders(attrs):
    parted = np.tile([0, 0, 1, 0, 0], (4, 50, 1))
    parted[2] = [0, 1, 0, 0, 0]
    fit = path_fit(parted, regions=list("abcdef"))
    fit.posterior.attrs = attrs
    assert np.isnan(stc.partition_mixing(fit)["spread"])
    found = problems(fit)
    assert "differ on 1.0 borders and draws from one on 0.0." in found[Check.CHAINS_AGREE]
    assert "worst between b and c (stuck at different values), between c" in found[Check.BORDERS]


def test_one_stuck_border_among_many_that_mix_is_named():
    parted = switching(np.full(300, 0.3), chains=2)
    parted[..., 41] = [[True], [False]]
    ((check, message),) = find_problems(path_fit(parted))
    assert check is Check.BORDERS
    assert "1 of the 300 in doubt, and is worst between 41 and 42" in message


def test_one_long_visit_of_a_rare_border_counts_only_if_little_else_is_in_doubt():
    parted = switching(np.full(200, 0.02), chains=2)
    parted[0, 100:180, 0] = True
    assert problems(path_fit(parted)) == {}
    assert list(problems(path_fit(parted[..., :5]))) == [Check.BORDERS]


def test_a_drift_that_no_border_shows_is_found_in_the_score():
    parted = switching(np.linspace(0.25, 0.35, 500)[:, None] * np.ones(300), chains=2)
    marginal = 3.0 * parted.sum(axis=-1)
    assert problems(path_fit(parted)) == {}
    assert list(problems(scored(path_fit(parted), marginal))) == [Check.SCORE]

    marginal[0, :100] = np.nan
    mixing = stc.partition_mixing(scored(path_fit(parted), marginal))
    assert mixing["score"].isnull().all("chain").values.tolist() == [True] * 100 + [False] * 400
    assert mixing["score_rhat"] == pytest.approx(az.rhat(mixing["score"].values[:, 100:]))
    assert problems(scored(path_fit(parted), marginal * np.nan)) == {}


def test_tempering_is_summed_up_and_one_chain_has_no_spread():
    stats = {"round_trips": np.eye(2, 10, dtype=int), "rungs": np.tile([[6], [8]], 10)}
    fit = path_fit(switching([0.5] * 9, 2, 10), stats=stats)
    both, one = stc.partition_mixing(fit), stc.partition_mixing(fit.sel(chain=0))
    assert (both["round_trips"], both["rungs"], one["round_trips"], one["rungs"]) == (2, 8, 1, 6)
    assert np.isnan(one["spread"])


def test_fits_that_cannot_be_measured_are_explained():
    mixture = fake_dynamic_fit(np.zeros((2, 9, 3, 2), int), np.zeros((2, 9, 2, 2)))
    with pytest.raises(ValueError, match="contiguous clusters on a graph"):
        stc.partition_mixing(mixture)
    with pytest.raises(ValueError, match="on 3 draws"):
        stc.partition_mixing(path_fit(switching([0.5], draws=3)))
