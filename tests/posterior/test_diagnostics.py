import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fake_fits import fake_dynamic_fit, fake_fit, path_edges
from scipy.signal import lfilter

from stcluster.fits import make_fit
from stcluster.posterior.checks import Check, Problem, has_converged
from stcluster.posterior.convergence import rhat_and_ess
from stcluster.report.checks import UNSOUND, WORDING
from stcluster.sampling.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (4, 500)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sticky(persistence, *shape):
    return lfilter([1], [1, -persistence], noise(*shape), axis=-1)


def repeated(labels):
    return np.tile(labels, (*SHAPE, 1))


@pytest.mark.parametrize(
    "draws",
    [
        noise(4, 1000),
        sticky(0.9, 4, 1000),
        sticky(-0.4, 2, 1001),
        sticky(0.8, 4, 1000).round(),
        noise(4, 1000) + np.arange(4)[:, None],
        noise(4, 1000) * np.array([[1], [1], [1], [5]]),
    ],
    ids=["independent", "sticky", "antithetic", "ties", "shifted", "scaled"],
)
def test_statistics_match_arviz(draws):
    (rhat,), (ess,) = rhat_and_ess(draws[None])
    dataset = xr.Dataset({"x": (("chain", "draw"), draws)})
    assert rhat == pytest.approx(float(az.rhat(dataset)["x"]), rel=1e-6)
    assert ess == pytest.approx(float(az.ess(dataset)["x"]), rel=0.03)


def test_a_healthy_fit_has_no_messages_even_if_labels_are_renamed_between_chains():
    fit = fake_fit(
        repeated([0, 0, 1, 1]) + np.arange(4)[:, None, None],
        edges=path_edges(4),
        n_clusters=np.full(SHAPE, 2),
        intercept=noise(*SHAPE, 4),
        stats={"lp": noise(*SHAPE), "diverging": np.zeros(SHAPE, dtype=bool)},
    )
    for part in (fit, fit.sel(chain=0), fit.sel(chain=[0])):
        assert diagnose(part) == []


@pytest.mark.parametrize("check", Check)
def test_a_fit_has_converged_unless_its_report_would_call_it_unsound(check):
    assert has_converged([Problem(check, "")]) == (WORDING[check].outcome != UNSOUND)


def test_divergences_are_counted_by_chain():
    diverging = np.zeros(SHAPE, dtype=bool)
    diverging[2, :3] = True
    (message,) = diagnose(fake_fit(mu=noise(*SHAPE), stats={"diverging": diverging}))
    assert "3 of 2000 draws diverged, in chain 2" in message
    assert "target_accept=" in message


def test_one_intercept_of_a_hundred_with_an_ess_near_40_is_named():
    intercept = noise(*SHAPE, 100)
    intercept[..., 37] = sticky(0.96, *SHAPE)
    (_,), (ess,) = rhat_and_ess(intercept[None, ..., 37])
    assert 20 < ess < 70
    fit = fake_fit(intercept=intercept, mu=noise(*SHAPE), regions=[f"r{i}" for i in range(100)])
    message = diagnose(fit)[0]
    assert f"for intercept[region=r37] ({int(ess)}), so" in message
    assert "draws=1000" in message


def test_rhat_covers_lp_and_counts_stuck_at_different_values():
    by_chain = np.arange(4)[:, None]
    fit = fake_fit(n_clusters=np.full(SHAPE, 3) + by_chain, stats={"lp": noise(*SHAPE) + by_chain})
    (message,) = [message for message in diagnose(fit) if message.startswith("R-hat")]
    assert "n_clusters (stuck at different values), lp (1." in message
    assert "warmup=" in message


def test_a_drift_in_a_single_chain_of_a_large_variable_is_found():
    curve = noise(1, 200, 30, 30)
    curve[:, 100:, -1, -1] += 3
    messages = diagnose(fake_fit(curve=curve, time=pd.date_range("2020-01-01", periods=30)))
    assert "R-hat is over 1.05 for curve[region=29, time=2020-01-30]" in messages[-1]


def test_mostly_single_regions_are_reported_with_the_remedy():
    fit = fake_fit(repeated([0, 0, 2, 3, 4, 5]), edges=path_edges(6), bounds=(1, 6))
    (message,) = diagnose(fit)
    assert all(text in message for text in ("4 of 6", "log_penalty=", "max_clusters="))


@pytest.mark.parametrize(
    ("labels", "edges", "bounds"),
    [
        ([0, 0, 2, 3, 4, 5], path_edges(6), (5, 5)),
        ([0, 0, 0, 3, 4, 5], path_edges(6), (1, 6)),
        ([0, 0, 2, 3, 4, 5], path_edges(3), (4, 6)),
    ],
    ids=["fixed count", "only half", "islands"],
)
def test_single_regions_that_need_no_remedy_are_not_reported(labels, edges, bounds):
    assert diagnose(fake_fit(repeated(labels), edges=edges, bounds=bounds)) == []


@pytest.mark.parametrize("n_draws", [1, 3, 7])
def test_very_few_draws_are_reported_as_such(n_draws):
    (message,) = diagnose(fake_fit(mu=noise(2, n_draws)))
    assert "Too few draws" in message


def test_a_users_model_with_odd_variables():
    broken = noise(*SHAPE)
    broken[0, 0] = np.inf
    dims = ("chain", "draw")
    posterior = xr.Dataset(
        {
            "label": (dims, (noise(*SHAPE) > 0).astype(int)),
            "switch": (dims, noise(*SHAPE) > 0),
            "empty": ((*dims, "none"), np.zeros((*SHAPE, 0))),
            "ratio": (dims, broken),
        }
    )
    (message,) = diagnose(make_fit({"posterior": posterior}))
    assert "NaN or infinite in ratio." in message


def test_a_dynamic_mixtures_chains_are_compared_cell_by_cell():
    label = np.zeros((2, 1000, 5, 4), np.int8)
    level = np.random.default_rng(0).normal(size=(2, 1000, 2, 4)) + np.array([[0], [10]])
    assert not diagnose(fake_dynamic_fit(label, level))
    label[1, :, :2, 3] = 1
    (message,) = diagnose(fake_dynamic_fit(label, level))
    assert "0 and 1 (2 of 20 cells)" in message


def test_chains_that_agree_are_doubted_if_they_never_visited_a_known_rival():
    rivals, jumps = np.ones(SHAPE, int) * [[1], [1], [0], [1]], np.zeros(SHAPE, int)
    jumps[0, ::50] = jumps[3, 7] = 1
    stats = {"rival_modes": rivals, "jumps": jumps}
    (message,) = diagnose(fake_fit(repeated([0, 0, 1, 1]), edges=path_edges(4), stats=stats))
    assert "rival modes, which chains 1, 3 did not" in message
