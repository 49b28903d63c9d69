from itertools import combinations

import numpy as np
import pytest
from fake_fits import fake_fit, path_edges
from oracles import canonical
from scipy.stats import entropy
from sklearn.metrics import mutual_info_score

import stcluster as stc


def binder(a, b):
    return sum((a[i] == a[j]) != (b[i] == b[j]) for i, j in combinations(range(len(a)), 2))


def vi(a, b):
    nats = entropy(np.bincount(a)) + entropy(np.bincount(b)) - 2 * mutual_info_score(a, b)
    return round(nats / np.log(2), 9)


@pytest.mark.parametrize("prob", [0.5, 0.95])
@pytest.mark.parametrize("distance", [binder, vi])
def test_the_ball_and_its_bounds_are_those_of_brute_force(distance, prob):
    parted = np.random.default_rng(0).random((60, 9)) < [0, 0.1, 0.3, 0.8, 0.1, 0, 0.4, 0.7, 0.2]
    draws = 9 - parted.cumsum(axis=1)
    fit = fake_fit(draws.reshape(2, 30, 9), edges=path_edges(9), regions=list("abcdefghi"))
    ball = stc.credible_ball(fit, prob=prob, loss=distance.__name__)

    estimate = stc.partition(fit, loss=distance.__name__).to_numpy()
    away = [distance(estimate, draw) for draw in draws]
    radius = min(r for r in away if np.mean(np.array(away) <= r) >= prob)
    inside = [(d, len(set(draw)), draw) for d, draw in zip(away, draws, strict=True) if d <= radius]
    assert ball["radius"] == pytest.approx(radius)
    assert ball["probability"] == len(inside) / 60
    assert ball["cluster"].sel(bound="estimate", region=list("abcdefghi")).values.tolist() == list(
        estimate
    )
    for name, sign in {"upper": -1, "lower": 1, "horizontal": 0}.items():
        far, count, draw = max(inside, key=lambda entry: (sign * entry[1], entry[0]))
        bound = ball.sel(bound=name)
        assert canonical(bound["cluster"]) == canonical(draw)
        assert (bound["distance"], bound["n_clusters"]) == (pytest.approx(far), count)


def test_bounds_keep_the_estimates_numbers_and_leave_out_rare_draws():
    usual, split, merged = [7, 7, 3, 3, 3, 5], [1, 1, 4, 0, 0, 2], [2, 2, 1, 1, 1, 1]
    ball = stc.credible_ball(fake_fit([[usual] * 15 + [split, merged] * 2 + [[0] * 6]]))
    assert ball["cluster"].values.tolist() == [
        [1, 1, 0, 0, 0, 2],
        [1, 1, 0, 0, 0, 0],
        [1, 1, 3, 0, 0, 2],
        [1, 1, 0, 0, 0, 0],
    ]


def test_a_certain_partition_has_no_radius_and_bad_input_is_explained():
    fit = fake_fit([[[0, 0, 1]] * 4])
    assert stc.credible_ball(fit, loss="vi")["radius"] == 0
    with pytest.raises(ValueError, match="prob must lie between 0 and 1"):
        stc.credible_ball(fit, prob=95)
    with pytest.raises(ValueError, match="loss='rand' is unknown"):
        stc.credible_ball(fit, loss="rand")
