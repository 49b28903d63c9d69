"""Folds, baselines and scores by hand, and that no held-out value reaches a fit."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import released
from heard import heard, panel_of, prepared
from scipy import stats
from tiny_models import ZOO

import stcluster as stc
from stcluster.fits import group
from stcluster.posterior.forecasts import HUB_QUANTILES
from stcluster.prediction import baselines, validation
from stcluster.prediction.baselines import Known, Predicted
from stcluster.prediction.folds import random_folds, rolling_folds
from stcluster.prediction.scores import score_cells

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(0)
DATA = prepared("y ~ 1", panel_of(range(2001, 2011), 5, y=[np.nan, *range(49)]))
SHORT = {"chains": 1, "warmup": 60, "draws": 100, "progress": False}


@pytest.mark.parametrize("by_region", [False, True])
def test_random_folds_hold_out_each_observation_once(by_region):
    held_out = np.array([fold.held_out for fold in random_folds(DATA, by_region, 5, None, RNG)])
    np.testing.assert_array_equal(held_out.sum(axis=0), DATA.observed)
    assert set(held_out.sum(axis=(1, 2))) == {9, 10}
    assert (held_out.any(axis=2).sum() == 5) == by_region


def test_rolling_origins_end_with_the_data():
    folds = rolling_folds(DATA, 2, None, 3)
    assert [(fold.name, fold.periods) for fold in folds] == [("origin 2006", 6), ("origin 2007", 7)]
    assert np.flatnonzero(folds[0].held_out[0]).tolist() == [6, 7, 8]
    assert np.flatnonzero(folds[0].hidden[0]).tolist() == [6, 7, 8, 9]
    assert rolling_folds(DATA, 1, [2009], 3)[0].held_out.sum() == 5


def test_the_scores_are_their_definitions():
    draws, y = RNG.normal(size=(20_000, 3)), np.array([-2.5, 0.0, 0.7])
    scores = score_cells(y, Predicted(draws, np.zeros(3)), RNG)
    crps = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(scores.crps, crps, atol=0.02)
    np.testing.assert_allclose(scores.pit, stats.norm.cdf(y), atol=0.01)
    ends = np.quantile(draws, HUB_QUANTILES, axis=0, method="inverted_cdf")
    total = np.abs(y - ends[11]) / 2  # equation 1 of Bracher et al. (2021)
    for tail, low, high in zip(HUB_QUANTILES[:11], ends, ends[::-1], strict=False):
        total += tail * (high - low) + (low - y).clip(0) + (y - high).clip(0)
    np.testing.assert_allclose(scores.wis, total / 11.5)


def test_the_pit_of_small_counts_is_uniform_if_the_prediction_is_right():
    y, draws = RNG.poisson(0.4, 3000), RNG.poisson(0.4, (200, 3000))
    pit = score_cells(y, Predicted(draws, np.zeros(3000)), RNG).pit
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def known(response, family):
    kind = prepared("y ~ 1", panel_of([1, 2], n=[99, 99]), family, **TRIALS.get(family, {})).family
    return Known(np.array(response, float), np.full(np.shape(response), 40.0), kind)


TRIALS = {"binomial": {"trials": "n"}}


@pytest.mark.parametrize(("season", "centres"), [(3, [6, 7]), (1, [8, 8]), (12, [8, 8])])
def test_the_naive_forecast_is_last_seasons_value_or_else_the_last(season, centres):
    series = known([[1, 2, 4, 6, 7, 8, np.nan, np.nan]], "gaussian")
    found = baselines.naive(series, np.isnan(series.response), np.array([9.0, 9.0]), season, RNG)
    scales = [14 / 3, 14 / 3] if season == 3 else [7 / 5, 3.0]  # that rule's mean absolute errors
    np.testing.assert_allclose(found.log_density, stats.laplace(centres, scales).logpdf(9))
    np.testing.assert_allclose(np.median(found.draws, axis=0), centres, atol=0.5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("method", ["naive", "pooled"])
def test_a_baselines_probabilities_sum_to_one_and_match_its_draws(family, method):
    values = np.arange(41.0 if family == "binomial" else 300.0)
    series = known([[3, 9, 0, 5, 2, np.nan]] * len(values), family)
    given = series, np.isnan(series.response), values
    found = getattr(baselines, method)(*given, *[1] * (method == "naive"), RNG)
    chances = np.exp(found.log_density)
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    shares = np.bincount(found.draws.astype(int).ravel(), minlength=300) / found.draws.size
    np.testing.assert_allclose(shares[: len(values)], chances, atol=0.006)


def test_the_usual_season_is_a_year():
    weeks, months = (times.to_numpy() for times in (released.WEEKS, released.MONTHS))
    assert [baselines.usual_season(each) for each in (weeks, months, np.arange(5))] == [52, 12, 1]


class Built(Exception):
    pass


def folds_models(monkeypatch, model, **settings):
    def stop(models, *_):
        raise Built(models)

    monkeypatch.setattr(validation, "sample_named", stop)
    with pytest.raises(Built) as caught:
        stc.cross_validate(model, seed=0, **settings)
    return caught.value.args[0]


@pytest.mark.parametrize("name", ZOO)
def test_nothing_after_the_origin_reaches_a_fit(name, monkeypatch):
    """The two panels differ after it in every variable."""
    table, found = released.table(), []
    for factor in (1, 3):
        changed = table.copy()
        changed.loc[table.time > released.WEEKS[11], ["y", "pm", "x", "smoke"]] *= factor
        monkeypatch.setattr(released, "table", lambda times, rows=changed: rows)
        (model,) = folds_models(
            monkeypatch, released.model(name), hold_out="future", folds=1
        ).values()
        found.append(stc.prior_predictive(model, draws=2, seed=0))
    for part in ("prior", "constant_data", "observed_data"):
        assert group(found[0], part).equals(group(found[1], part))


def test_expected_counts_from_held_out_cases_are_pointed_out(monkeypatch):
    rows = released.table().assign(people=1000).drop(columns="expected")
    panel = stc.expected_counts(rows, cases="y", population="people", strata=[])
    graph = stc.read_graph(released.regions_map())
    model = stc.models.car("y ~ 1", panel, graph, family="poisson", expected="expected")
    assert "held-out ones reach each fit" in heard(lambda: folds_models(monkeypatch, model))[1]
    seen = []
    _, said = heard(lambda: folds_models(monkeypatch, model, prepare=lambda p: seen.append(p) or p))
    assert not said and [int(each.y.count()) for each in seen] == [76] * 5


@pytest.fixture(scope="module")
def model():
    y = np.random.default_rng(1).normal(np.repeat(np.arange(8.0), 12), 0.5)
    return stc.models.car("y ~ 1", panel_of(range(12), 8, y=y), nx.path_graph(8))


def test_a_right_model_beats_one_level_for_all(model):
    found = stc.cross_validate(model, folds=2, seed=0, sampling=SHORT)
    table = found.table
    assert table.index.tolist() == ["model", "naive", "pooled"] and (table.cells == 96).all()
    # The truth would score -0.73, and one level -2.27.
    assert -1.1 < table.log_score["model"] < -0.6 and -2.4 < table.log_score["pooled"] < -2.2
    assert (
        table.coverage_95["model"] > 0.88 and table.crps.idxmin() == table.wis.idxmin() == "model"
    )
    assert "Fits that converged" in repr(found) and len(found.plot().axes) == 3
    plt.close("all")


@pytest.mark.thorough
@pytest.mark.parametrize("hold_out", ["cells", "regions", "future"])
@pytest.mark.parametrize("name", ZOO)
def test_every_model_is_validated_in_every_way(name, hold_out):
    found = stc.cross_validate(
        released.model(name), hold_out=hold_out, folds=1, seed=0, sampling=SHORT
    )
    table = released.table().set_index(["region", "time"])["pm" if "mixture" in name else "y"]
    cells = found.cells.set_index(["region", "time"])
    np.testing.assert_array_equal(cells.observed, table[cells.index])
    assert np.isfinite(found.table).all(axis=None)
    assert ("naive" in found.table.index) == (hold_out != "regions")
    if hold_out == "future":
        assert found.by_horizon.cells.xs("model", level=1).to_dict() == dict.fromkeys(
            range(1, 5), 6
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hold_out": "years"}, "'cells', 'regions', 'future'"),
        ({"horizon": 2}, "does not apply"),
        ({"share": 0.5}, "at most 1 / folds"),
        ({"hold_out": "regions", "folds": 9}, "8 regions with data"),
        ({"hold_out": "future", "folds": 9}, "Lower folds or horizon"),
        ({"hold_out": "future", "origins": [11]}, "each after 0 and before 11"),
        ({"prepare": lambda panel: pd.DataFrame()}, "must return the panel"),
        ({"sampling": {"checkpoint": "folds"}}, "Give a seed"),
    ],
)
def test_bad_settings_are_explained_before_any_sampling(model, settings, message):
    with pytest.raises(ValueError, match=message):
        stc.cross_validate(model, **settings)
