"""A weighted least squares stand-in for the model. It finds starts and scales, never densities.

Its coefficients are the shared ones (intercept, covariates, the time effect in a zero-sum basis)
followed by each cluster's ``eta``. Under strata the intercept is idle, with a standard normal law.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import helmert

from stcluster.util.arrays import Numbers
from stcluster.zoo.regression import fixed_effect_summary

from .body import SLOPES, DlnmBody


class Equations(NamedTuple):
    """Sums over time of weighted products, with each region's own level partly taken out."""

    shared: Float[Numbers, "shared shared"]  # summed over regions
    cross: Float[Numbers, "region shared term"]
    own: Float[Numbers, "region term term"]
    shared_data: Float[Numbers, " shared"]
    own_data: Float[Numbers, "region term"]
    weight: Float[Numbers, " region"]
    shared_mean: Float[Numbers, "region shared"]  # weighted means over time
    basis_mean: Float[Numbers, "region term"]
    data_mean: Float[Numbers, " region"]

    def precision(self, membership: Any, xp: Any = np) -> Any:
        """Of all the coefficients, given each region's share in each cluster."""
        count, size = membership.shape[1], membership.shape[1] * self.own.shape[1]
        cross = xp.tensordot(membership, self.cross, (0, 0)).transpose(1, 0, 2).reshape(-1, size)
        own = xp.tensordot(membership, self.own, (0, 0))
        blocks = (xp.eye(count)[:, None, :, None] * own[:, :, None, :]).reshape(size, size)
        return xp.block([[self.shared, cross], [cross.T, blocks]])

    def with_levels(self, weight: Any) -> "Equations":
        """Its precisions, if each region's level also had this much to say."""
        weighted = weight[:, None] * self.basis_mean
        return self._replace(
            shared=self.shared + self.shared_mean.T * weight @ self.shared_mean,
            cross=self.cross + self.shared_mean[:, :, None] * weighted[:, None],
            own=self.own + self.basis_mean[:, :, None] * weighted[:, None],
        )


def time_basis(body: DlnmBody) -> np.ndarray:
    steps = body.y.shape[1]
    return helmert(steps).T if body.walk else np.zeros((steps, 0))


def prior_scales(body: DlnmBody) -> np.ndarray:
    """A rough prior standard deviation for each coefficient."""
    fixed = fixed_effect_summary(body.priors, ("intercept", *SLOPES, "eta"))[1]
    fixed = fixed if body.strata is None else np.r_[1.0, fixed]
    shared, eta = np.split(fixed, [1 + len(body.design)])
    of_time = np.full(time_basis(body).shape[1], body.trend_scale * body.y.shape[1] ** 0.5)
    return np.concatenate([shared, of_time, np.tile(eta, body.clusters)])


def penalty_of(body: DlnmBody, sd_bend: Any, xp: Any = np) -> Any:
    """What the penalties add to each coefficient's precision."""
    assert body.penalties is not None
    own, in_time = body.penalties.precisions(sd_bend), (body.y.shape[1] - 1) * bool(body.walk)
    shared = xp.pad(own.get("shared_eta", xp.zeros(0)), (1 + body.size_of("beta"), in_time))
    return xp.concatenate([shared, xp.tile(own["eta"], body.clusters)])


def usually_smoothed(body: DlnmBody, scales: np.ndarray) -> np.ndarray:
    if body.penalties is None:
        return scales
    return (scales**-2 + penalty_of(body, body.penalties.usual)) ** -0.5


def equations(
    body: DlnmBody, weights: np.ndarray, data: np.ndarray, level_variance: float
) -> Equations:
    """``level_variance`` is that of an independent effect for each region, integrated out."""
    in_time, total = time_basis(body), weights.sum(axis=1)
    columns = np.stack([np.ones_like(data), *body.design, *body.basis, data], axis=1)
    if body.strata is not None:
        for column in np.moveaxis(columns, 1, 0):
            column -= body.strata.mean_of(column, weights)
    weighted, fixed = columns * weights[:, None], 1 + len(body.design)
    products, by_time = weighted @ columns.transpose(0, 2, 1), weighted @ in_time
    # Columns in the order: fixed, time, basis, data. The time block is only needed summed.
    rows = np.concatenate([products[:, :fixed], by_time.transpose(0, 2, 1), products[:, fixed:]], 1)
    means = rows[:, :, 0] / np.where(total > 0, total, 1.0)[:, None]
    absorbed = total
    if np.isfinite(level_variance):
        absorbed = total**2 * level_variance / (1 + total * level_variance)
    size = fixed + in_time.shape[1]

    of_time = np.vstack([by_time[:, :fixed].sum(0), in_time.T * weights.sum(0) @ in_time])
    shared = np.hstack([rows[:, :size, :fixed].sum(0), of_time])
    shared -= means[:, :size].T * absorbed @ means[:, :size]
    rest = rows[:, :, fixed:] - absorbed[:, None, None] * means[:, :, None] * means[:, None, size:]
    return Equations(
        shared,
        rest[:, :size, :-1],
        rest[:, size:-1, :-1],
        rest[:, :size, -1].sum(0),
        rest[:, size:-1, -1],
        total,
        means[:, :size],
        means[:, size:-1],
        means[:, -1],
    )


def solve(
    system: Equations, membership: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shared coefficients and ``eta``."""
    data = np.concatenate([system.shared_data, (membership.T @ system.own_data).ravel()])
    precision = system.precision(membership) + np.diag(scales[: len(data)] ** -2)
    shared, eta = np.split(np.linalg.solve(precision, data), [len(system.shared)])
    return shared, eta.reshape(membership.shape[1], -1)


def region_levels(
    system: Equations, shared: np.ndarray, eta: np.ndarray, variance: float
) -> np.ndarray:
    """Each region's effect, given its own row of ``eta``."""
    left = system.data_mean - system.shared_mean @ shared - (system.basis_mean * eta).sum(axis=1)
    return left * system.weight * variance / (1 + system.weight * variance)


class Linearization(NamedTuple):
    weights: np.ndarray
    data: np.ndarray
    noise: float  # a Gaussian's variance, or 1 / dispersion
    level_variance: float


def linearize(body: DlnmBody, spread: float) -> Linearization:
    """Iteratively reweighted least squares for the model with one cluster."""
    exposure = body.trials if body.family.has_trials else np.exp(body.offset)
    link = body.family.link_estimates(body.y, exposure)[0]
    scales = usually_smoothed(body, prior_scales(body))
    link = link if body.strata is None else _with_totals(body, 0 * link)
    noise = 0.1 * body.family.has_dispersion if body.family.is_count else spread**2 / 10
    level_variance = body.has_space_effect * spread**2 / 10
    everyone = np.ones((len(link), 1))
    for _ in range(8):
        weights, data = _working_values(body, link, exposure, noise)
        system = equations(body, weights, data, level_variance)
        shared, eta = solve(system, everyone, scales)
        fixed, in_time = np.split(shared, [1 + len(body.design)])
        link = fixed[0] + np.tensordot(np.r_[fixed[1:], eta[0]], np.r_[body.design, body.basis], 1)
        levels = region_levels(system, shared, eta, level_variance)
        link += time_basis(body) @ in_time + levels[:, None]
        link = link if body.strata is None else _with_totals(body, link)
        if not body.family.is_count:
            noise = max(np.mean((body.y - link)[body.observed] ** 2), 1e-12 * spread**2)
        if body.family.has_dispersion:
            mean, y = (exposure * np.exp(link))[body.observed], body.y[body.observed]
            trust = (1 + noise * mean) ** -2
            noise = np.clip(trust @ ((y - mean) ** 2 - mean) / (trust @ mean**2), 1e-3, 10.0)
    return Linearization(*_working_values(body, link, exposure, noise), noise, level_variance)


def _with_totals(body: DlnmBody, link: np.ndarray) -> np.ndarray:
    """With the levels that give each stratum its total."""
    assert body.strata is not None
    link = (link - body.strata.mean_of(link, body.observed)).clip(-20, 20)
    seen, own = (
        body.strata.mean_of(v, body.observed) for v in (body.y, np.exp(link + body.offset))
    )
    return np.where(seen > 0, link + np.log((seen + 1e-300) / (own + 1e-300)), -np.inf)


def _working_values(
    body: DlnmBody, link: np.ndarray, exposure: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    if not body.family.is_count:
        return body.observed / noise, body.y
    link = link.clip(-40, 40)
    mean, slope = body.family.mean_and_slope(link, exposure)
    is_used = body.observed
    if body.strata is not None:
        is_used = is_used & (body.strata.mean_of(body.y, is_used) > 0)
    return is_used * slope / (1 + noise * slope), link + (body.y - mean) / slope
