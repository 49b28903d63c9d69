"""A chain's first values: the optima that random runs of EM find in the linearised model."""

from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array, csr_array
from scipy.special import logsumexp, softmax

from .body import DlnmBody
from .linearization import Equations, region_levels, solve, time_basis, usually_smoothed
from .priors import LABEL_SCALES

RESTARTS, REFINEMENTS, ROUNDS = 30, 50, 40
LEAST_DIFFERENCE = 0.02  # the share of regions on which distinct optima differ
NEIGHBOURLINESS = 4.0  # the logit that a region gets from neighbours that all agree


def starting_values(
    body: DlnmBody,
    system: Equations,
    scales: np.ndarray,
    guesses: tuple[float, float],
    rng: np.random.Generator,
    most: int,
) -> list[dict[str, Any]]:
    """At distinct optima, the best first. ``guesses`` are the noise and the levels' variance."""
    optima, averaging = [np.ones((len(body.y), 1))], _neighbour_average(body)
    scales = usually_smoothed(body, scales)
    if body.clusters > 1:
        optima = _distinct(_search(body, system, scales, averaging, rng), most)
    return [_values_at(body, system, scales, *guesses, averaging, each, rng) for each in optima]


def _values_at(
    body: DlnmBody,
    system: Equations,
    scales: np.ndarray,
    noise: float,
    level_variance: float,
    averaging: csr_array,
    membership: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Any]:
    label = np.argmax(np.log(membership + 1e-300) + rng.gumbel(size=membership.shape), axis=1)
    shared, eta = solve(system, np.eye(body.clusters)[label], scales)
    fixed, in_time = np.split(shared, [1 + len(body.design)])

    values: dict[str, Any] = {"intercept": fixed[0], "eta": eta}
    guesses = {"sigma": noise**0.5, "dispersion": 1 / max(noise, 1e-3)}
    values |= body.slope_sites(fixed[1:])
    if body.penalties is not None:
        guesses["sd_bend"] = body.penalties.usual * rng.lognormal(0, 1, len(body.penalties.usual))
    if body.has_space_effect:
        values["space_effect"] = region_levels(system, shared, eta[label], level_variance)
        spread = values["space_effect"].std() + 0.03 * level_variance**0.5
        guesses |= {"sd_spatial": spread, "sd_iid": spread / 2}
    if body.walk:
        values["time_effect"] = time_basis(body) @ in_time
        steps = np.diff(values["time_effect"], int(body.walk[-1]))
        guesses["sd_time"] = np.sqrt(np.mean(steps**2)) + 1e-4 * body.trend_scale
    if body.clusters > 1:
        values["label"] = label
        if body.label_design is not None:
            shares = body.clusters * (membership - 1 / body.clusters)
            values["label_beta"] = np.linalg.lstsq(body.label_design.T, shares)[0].T
        if body.among(LABEL_SCALES):
            field = NEIGHBOURLINESS * (averaging @ membership).T
            values["label_field"] = field - field.mean(axis=1, keepdims=True)
            guesses["label_sd_spatial"] = np.full(body.clusters, 1.5)
            guesses["label_sd_iid"] = np.full(body.clusters, 0.5)
    for name in body.among(tuple(guesses)):
        values[name] = _inside(
            guesses[name] * rng.lognormal(0, 0.1, np.shape(guesses[name])), body.priors[name]
        )
    return values


def _search(
    body: DlnmBody,
    system: Equations,
    scales: np.ndarray,
    averaging: csr_array,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Random restarts, then tries to improve the best by merging two clusters and splitting one.

    Returns:
        The membership in which each run ends, the best first.
    """
    runs: list[tuple[float, np.ndarray]] = []
    for attempt in range(RESTARTS + REFINEMENTS):
        start = _random_membership(body, averaging, rng)
        if attempt >= RESTARTS:
            freed, host = rng.choice(body.clusters, 2, replace=False)
            parted = rng.choice(np.delete(np.arange(body.clusters), freed))
            share, start = start[:, 0] > np.median(start[:, 0]), runs[0][1].copy()
            start[:, host] += start[:, freed]
            start[:, freed] = start[:, parted] * share
            start[:, parted] *= ~share
        runs.append(_expectation_maximization(system, scales, averaging, start, ROUNDS))
        runs.sort(key=lambda run: -run[0])
    polished = _expectation_maximization(system, scales, averaging, runs[0][1], 3 * ROUNDS)
    return [membership for _, membership in (polished, *runs[1:])]


def _distinct(memberships: list[np.ndarray], most: int) -> list[np.ndarray]:
    def difference(first: np.ndarray, second: np.ndarray) -> float:
        order = linear_sum_assignment(first.T @ second, maximize=True)[1]
        return np.abs(first - second[:, order]).sum(axis=1).mean() / 2

    taken: list[np.ndarray] = []
    for membership in memberships:
        if len(taken) < most and all(difference(membership, t) > LEAST_DIFFERENCE for t in taken):
            taken.append(membership)
    return taken


def _inside(value: np.ndarray, prior: Distribution) -> np.ndarray:
    low = float(getattr(prior.support, "lower_bound", 0.0))
    high = float(getattr(prior.support, "upper_bound", np.inf))
    margin = 0.01 * min(high - low, low or np.min(value))
    return np.clip(
        value, low + margin, high - max(margin, 0.01 * (high - low) if high < np.inf else 0)
    )


def _neighbour_average(body: DlnmBody) -> csr_array:
    """Zero under independent assignment, where neighbours say nothing of a label."""
    size = len(body.y)
    if body.modes is None or not body.among(LABEL_SCALES):
        return coo_array((size, size)).tocsr()
    source, target = np.vstack([body.modes.edges, body.modes.edges[:, ::-1]]).T
    return csr_array((1 / np.bincount(source)[source], (source, target)), shape=(size, size))


def _random_membership(
    body: DlnmBody, averaging: csr_array, rng: np.random.Generator
) -> np.ndarray:
    noise = rng.standard_normal((len(body.y), body.clusters))
    for _ in range(rng.integers(30)):
        noise = (noise + averaging @ noise) / 2
    return softmax(3 * (noise - noise.mean(axis=0)) / noise.std(axis=0), axis=1)


def _expectation_maximization(
    system: Equations, scales: np.ndarray, averaging: csr_array, membership: np.ndarray, rounds: int
) -> tuple[float, np.ndarray]:
    for _ in range(rounds):
        shared, eta = solve(system, membership, scales)
        fit = (system.own_data - shared @ system.cross) @ eta.T
        fit -= 0.5 * (system.own @ eta.T * eta.T).sum(axis=1)
        prior = NEIGHBOURLINESS * (averaging @ membership)
        logits = fit + prior - logsumexp(prior, axis=1, keepdims=True)
        membership = softmax(logits, axis=1)
    of_shared = shared @ (system.shared_data - 0.5 * system.shared @ shared)
    return logsumexp(logits, axis=1).sum() + of_shared, membership
