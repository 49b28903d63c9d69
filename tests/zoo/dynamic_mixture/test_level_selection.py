"""The rule for the number of levels, on fits whose bands are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fake_fits import fake_dynamic_fit

import stcluster as stc
from stcluster.sampling.fitting import Outcome
from stcluster.zoo.dynamic_mixture import selection as level_selection
from stcluster.zoo.dynamic_mixture.selection import choose_levels


def fit_with(count, touching):
    """Levels 10 apart at ten times, but pair k is 0.1 apart at the times in ``touching[k]``."""
    rng = np.random.default_rng(count)
    gaps = np.full((count, 10), 10.0)
    for pair, times in touching.items():
        gaps[pair + 1, times] = 0.1
    level = gaps.cumsum(axis=0) + rng.normal(size=(1, 400, 1, 1))
    return fake_dynamic_fit(rng.integers(count, size=(1, 400, 3, 10)), level)


@pytest.fixture
def calls(monkeypatch):
    """The model is its settings, and sampling it gives the fit that they describe."""
    calls = []

    def sample_named(models, sampling, title, keeps_log_likelihood):
        ((count, model),) = models.items()
        assert not keeps_log_likelihood
        calls.append((model["clusters"], sampling))
        fit = fit_with(count, model["touching"].get(count, {}))
        fit.posterior.attrs |= model.get("attrs", {})
        problems = [f"{title(count)}: {text}" for text in model.get("problems", [])]
        return {count: Outcome(fit, problems, converged=not problems)}

    monkeypatch.setattr(level_selection, "dynamic_mixture", lambda *_, **model: model)
    monkeypatch.setattr(level_selection, "sample_named", sample_named)
    return calls


def test_it_stops_when_one_pair_overlaps_at_most_times(calls):
    # With 3, some pair meets at every time, but neither pair at more than half of them.
    touching = {3: {0: range(5), 1: range(5, 10)}, 4: {2: range(6)}}
    choice = choose_levels("y ~ 1", None, None, touching=touching, sampling={"seed": 3})
    assert choice.chosen == 3
    assert calls == [(count, {"seed": 3}) for count in (2, 3, 4)]
    table = choice.table.set_index("clusters")
    assert table["overlap"].to_dict() == {2: 0, 3: 0.5, 4: 0.6}
    score = stc.waic(fit_with(4, touching[4]))
    assert table.loc[4, ["waic", "se", "convergence"]].tolist() == [score.waic, 2 * score.se, "ok"]

    figure = choice.plot()
    assert [len(ax.lines) for ax in figure.axes] == [2, 3, 4]
    assert ["chosen" in ax.get_title("left") for ax in figure.axes] == [False, True, False]
    assert not any("converge" in ax.get_title("left") for ax in figure.axes)
    plt.close(figure)


def test_it_says_when_even_two_levels_overlap(calls):
    with pytest.warns(UserWarning, match="finds no clusters"):
        choice = choose_levels("y ~ 1", None, None, touching={2: {0: range(10)}})
    assert choice.chosen == 1
    assert list(choice.fits) == choice.table["clusters"].tolist() == [2]


def test_it_says_when_the_rule_did_not_stop_or_a_fit_has_problems(calls):
    with (
        pytest.warns(stc.SamplingWarning, match="With clusters=2: R-hat"),
        pytest.warns(UserWarning, match="lower bound"),
    ):
        choice = choose_levels("y ~ 1", None, None, most=2, touching={}, problems=["R-hat is up."])
    assert choice.chosen == 2
    assert choice.table["convergence"].tolist() == ["1 warning"]
    assert choice.table["converged"].tolist() == [False]
    assert "did not converge" in choice.plot().axes[0].get_title("left")
    plt.close("all")


def test_ctrl_c_stops_the_search(calls):
    with pytest.raises(KeyboardInterrupt):
        choose_levels("y ~ 1", None, None, touching={}, attrs={"interrupted": "10 draws"})
    assert len(calls) == 1


def test_bad_counts_fail_before_sampling(calls):
    with pytest.raises(ValueError, match="most=1"):
        choose_levels("y ~ 1", None, None, most=1)
    with pytest.raises(TypeError, match="as most="):
        choose_levels("y ~ 1", None, None, clusters=3)
    assert calls == []
