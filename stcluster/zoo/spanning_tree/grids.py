"""The stand-in's grids of hyperparameters and their priors, from the fits of single regions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats
from sklearn.cluster import KMeans

from stcluster.samplers.partition.lanes import LANES
from stcluster.samplers.partition.surrogate import Surrogate
from stcluster.util.compilation import compiled

from .cluster import VARIANCE_POWER, ClusterModel

SHAPES = 4  # of the series, if it has more hyperparameters than a scale
DRAWS = 2000
TAIL, MARGIN, KNEE = 0.01, 0.3, 0.1
BAND_TOLERANCE = 0.1  # nats of Kullback-Leibler divergence
NUGGET = 1e-11


def grids(
    model: ClusterModel, alone: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, Surrogate]:
    """The hyperparameters at each noise level, and a surrogate with no statistics yet.

    ``alone`` has the Laplace fit of each region, and ``whole`` that of all together.
    """
    names, noises = model.body.hyper_names, len(model.body.noise_names)
    rng, size = np.random.default_rng(0), len(names)
    chosen = alone[np.arange(DRAWS) * len(alone) // DRAWS]
    spreads = chosen[:, 1 + size : 1 + size + size**2].reshape(DRAWS, size, size)
    draws = chosen[:, 1 : 1 + size] + (spreads @ rng.normal(size=(DRAWS, size, 1)))[..., 0]
    thetas, centre = np.vstack([draws, whole[1 : 1 + size]]), np.median(draws, axis=0)

    direction = np.array([2 / VARIANCE_POWER[name] for name in names[:noises]])
    noise, noise_volume = _grid(thetas[:, :noises], direction, 1, chosen[:, 1 : 1 + noises])
    direction = np.array([1.0 * name.endswith("_sd") for name in names[noises:]])
    latent, latent_volume = _grid(
        thetas[:, noises:], direction, SHAPES, chosen[:, 1 + noises : 1 + size]
    )
    by_noise, by_latent = np.tile(centre, (LANES, 1)), np.tile(centre, (*latent.shape[:2], 1))
    by_noise[:, :noises], by_latent[..., noises:] = noise[0], latent

    log_priors = _log_priors(model, np.vstack([centre, by_noise, *by_latent]))
    at_centre, noise_prior, series_prior = np.split(np.asarray(log_priors), [1, 1 + LANES])
    # A level that is part of the series narrows a walk's band, and would widen any other's.
    first, fixed = model.joined, model.num_fixed
    root = np.asarray(model.fixed_root)[:fixed]
    covariance = np.linalg.inv(root @ root.T)
    precision = np.linalg.inv(covariance[first:, first:])
    noise_prior = noise_prior + noise_volume[0] + 0.5 * np.linalg.slogdet(precision)[1]
    surrogate = Surrogate(None, noise_prior, np.pad(precision, (0, 1)))
    if model.body.region_levels:
        surrogate = surrogate._replace(level_prior=-0.5 * np.log(covariance[0, 0]))
    if not model.body.terms:
        return by_noise, surrogate

    band, log_determinants = _bands(model, np.concatenate(by_latent), first * covariance[0, 0])
    series_prior = series_prior - at_centre + 0.5 * log_determinants
    return by_noise, surrogate._replace(
        band=np.ascontiguousarray(np.moveaxis(band.reshape(-1, LANES, *band.shape[1:]), 1, -1)),
        series_prior=series_prior.reshape(-1, LANES) + latent_volume,
    )


def _grid(
    thetas: np.ndarray, direction: np.ndarray, lines: int, modes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points, over (line, lane), on parallel lines through the draws, and their log volumes.

    The lines reach the last draw, which is that of the whole map. Below most of the ``modes`` the
    steps are even in the standard deviation itself, since data say little about its logarithm.
    """
    if not len(direction):
        return np.zeros((1, LANES, 0)), np.full((1, LANES), -np.log(LANES))
    pivot = np.flatnonzero(direction)[-1]
    along = thetas[:, pivot] / direction[pivot]
    knee, high = np.quantile(modes[:, pivot] / direction[pivot], [KNEE, 1 - TAIL])
    knee, high = min(knee, along[-1]), max(high, along[-1]) + 2 * MARGIN
    low = min(np.quantile(along, TAIL), knee) - MARGIN
    edges = np.linspace(np.arcsinh(np.exp(low - knee)), np.arcsinh(np.exp(high - knee)), LANES + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    steps = knee + np.log(np.sinh(middles))
    volumes = np.log([abs(direction[pivot]) * np.diff(edges) / np.tanh(middles)])
    across = np.delete(thetas - along[:, None] * direction, pivot, axis=1)
    offsets = across[:1]
    if across.size:
        groups = KMeans(lines, n_init=1, random_state=0).fit(across)
        offsets, shares = groups.cluster_centers_, np.bincount(groups.labels_) / len(across)
        density = stats.norm(across.mean(0), across.std(0)).logpdf(offsets).sum(1)
        volumes = volumes + (np.log(shares) - density)[:, None]
    return np.insert(offsets, pivot, 0.0, axis=1)[:, None] + steps[:, None] * direction, volumes


def _bands(model: ClusterModel, thetas: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest autoregressions that stand in for the sum of the series, and of a level with
    this variance. Gives their precisions over (theta, time, lag), and their log determinants.
    """
    size = model.body.num_times

    def covariance(theta: np.ndarray) -> np.ndarray:
        total = np.full((size, size), level)
        for term, precision in zip(model.body.terms, _precisions(model, theta), strict=True):
            if term.sums_to_zero:  # its mean gets a variance while it is inverted
                spare = (level / float(precision[0, 0])) ** 0.5
                total += np.linalg.inv(np.asarray(precision) + 1 / (spare * size)) - spare / size
            else:
                total += np.linalg.inv(precision)
        return total + NUGGET * np.trace(total) / size * np.eye(size)

    typical = covariance(thetas[LANES // 2])
    periods = [term.period for term in model.body.terms if term.period]
    orders = [1, 2, 3, 4, 6, 8, *(period + more for period in periods for more in (-1, 0, 2))]
    exact = -np.linalg.slogdet(typical)[1]
    for order in sorted({min(order, size - 1) for order in orders}):
        if exact - _autoregression(typical, order)[1] < 2 * BAND_TOLERANCE:
            break
    bands, log_determinants = zip(
        *(_autoregression(covariance(t), order) for t in thetas), strict=True
    )
    return np.array(bands), np.array(log_determinants)


def _autoregression(covariance: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """Each value given the ``order`` before it. Those before the first are made independent."""
    size, lags = len(covariance), np.arange(order + 1)
    padded = np.eye(size + order)
    padded[order:, order:] = covariance
    recent = np.arange(size)[:, None] + lags
    last = np.linalg.solve(padded[recent[..., None], recent[:, None]], np.eye(order + 1)[-1])
    band = np.zeros((size + order, order + 1))
    for lag in lags:
        band[lag : lag + size, : order + 1 - lag] += last[:, [lag]] * last[:, lag:] / last[:, -1:]
    return band[order:], np.log(np.abs(last[:, -1])).sum()


@compiled
def _log_priors(model: ClusterModel, thetas: Array) -> Array:
    return jax.vmap(model.log_hyperprior)(thetas)


@compiled
def _precisions(model: ClusterModel, theta: Array) -> list[Array]:
    return [
        jnp.asarray(each.precision_matrix)
        for each in model.term_priors(model.hyperparameters(theta))
    ]
