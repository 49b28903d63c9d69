"""The spanning-tree model as the search's surrogate, expanded around a partition's curves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.cluster import KMeans

from stcluster.samplers.partition.surrogate import (
    LATENT_POINTS,
    NOISE_POINTS,
    Surrogate,
    banded_precisions,
)
from stcluster.util.compilation import compiled

from .cluster import ClusterModel, Rows

NOISE_MARGIN = 0.5
REACH = 1.2  # on the link scale
SLACK = 1.0  # nats


def surrogate_around(model: ClusterModel, records: np.ndarray, alone: np.ndarray) -> Surrogate:
    """From the Laplace fits of each region's cluster, and of the region alone."""
    thetas = np.vstack([records, alone])[:, 1 : 1 + len(model.body.hyper_names)]
    noises, has_series = len(model.body.noise_names), bool(model.body.terms)
    noise_grid = np.tile(_noise_grid(thetas[:, :noises]), (LATENT_POINTS, 1))
    latent_grid = np.repeat(_latent_grid(thetas[: len(records), noises:]), NOISE_POINTS, axis=0)
    lanes = np.hstack([noise_grid, latent_grid])
    statistics = np.stack(
        [_statistics(model, at, records, alone) for at in lanes[:NOISE_POINTS]], axis=2
    )
    precisions, constant = map(np.array, _priors(model, lanes))

    # The fixed effects' priors are taken as independent.
    fixed, times, joined = model.num_fixed, model.body.num_times, _joined(model)
    covariances = np.linalg.inv(precisions)
    band = np.zeros((0, 1, LATENT_POINTS))
    if has_series:
        series = np.hstack([np.zeros((times, fixed)), *[np.eye(times)] * len(model.body.terms)])
        series[:, :joined] = 1
        band, log_determinants = banded_precisions(series @ covariances @ series.T)
        constant += 0.5 * np.repeat(log_determinants - np.log(band[:, 0]).sum(axis=0), NOISE_POINTS)
    precision = 1 / np.diag(covariances[0])[joined:fixed]
    return Surrogate(statistics, np.repeat(band, NOISE_POINTS, axis=2), precision, constant)


def _joined(model: ClusterModel) -> int:
    """1 if the level is part of the series. That narrows a walk's band, and widens any other's."""
    return int(any(term.sums_to_zero for term in model.body.terms))


def _noise_grid(thetas: np.ndarray) -> np.ndarray:
    """Evenly spaced along the line on which the clusters' noise parameters vary most."""
    if not thetas.shape[1]:
        return np.zeros((NOISE_POINTS, 0))
    centre = thetas.mean(axis=0)
    direction = np.linalg.svd(thetas - centre, full_matrices=False)[2][0]
    along = (thetas - centre) @ direction
    steps = np.linspace(along.min() - NOISE_MARGIN, along.max() + NOISE_MARGIN, NOISE_POINTS)
    return centre + steps[:, None] * direction


def _latent_grid(thetas: np.ndarray) -> np.ndarray:
    distinct = np.unique(thetas, axis=0)
    if len(distinct) <= LATENT_POINTS:
        return distinct[np.arange(LATENT_POINTS) % len(distinct)]
    return KMeans(LATENT_POINTS, n_init=1, random_state=0).fit(distinct).cluster_centers_


@compiled
def _statistics(model: ClusterModel, theta: Array, records: Array, alone: Array) -> Array:
    """A cluster with much less noise than a region's present one would lie nearer to its data."""

    def of_region(record: Array, own: Array, rows: Rows) -> Array:
        rows, (present, _, field) = jax.tree.map(lambda a: a[None], rows), model.unpack(record)
        at = in_cluster = model.curve(field, rows)
        if model.body.noise_names:
            ratio = model.noise_variance(theta) / model.noise_variance(present)
            at += (model.curve(model.unpack(own)[2], rows) - at) / (1 + (4 * ratio) ** 2)
        value, slope, curvature = (a[0] for a in model.terms_at(theta, at, rows))

        # The search would exploit a parabola that is too hopeful, as a zero count's is for higher
        # curves. So it is bent to pass below the likelihood at some places that matter.
        def bend_through(offset: Array) -> Array:
            offset = jnp.where(jnp.abs(offset) < 0.1, 0.1, offset)
            there = model.terms_at(theta, at + offset, rows)[0][0]
            return 2 * (value + slope * offset - there) / offset**2

        reach = jnp.full_like(value, REACH)
        offsets = jnp.stack(
            [reach, -reach, (in_cluster - at)[0], jnp.where(rows.y > 0, rows.link - at, 0)[0]]
        )
        curvature = jnp.maximum(curvature, jax.lax.map(bend_through, offsets).max(axis=0))
        # Nor may it peak far above the most that the cell can give.
        headroom = jnp.maximum(model.terms_at(theta, rows.link, rows)[0][0] - value, 0.0)
        curvature = jnp.maximum(curvature, 0.5 * slope**2 / (headroom + SLACK))
        curve = (at - model.curve(model.field_mean, rows))[0]
        design = rows.design[0, _joined(model) :]
        weighted = jnp.vstack([curvature * design, slope + curvature * curve])
        at_zero = (value - curve * (slope + 0.5 * curvature * curve)).sum()
        last = jnp.zeros(len(weighted)).at[-1].set(-2 * at_zero)
        products = jnp.vstack([(design[:, None] * weighted).sum(axis=2), last]).ravel()
        if not model.body.terms:
            return products
        return jnp.concatenate([jnp.vstack([curvature, weighted]).T.ravel(), products])

    return jax.vmap(of_region)(records, alone, model.rows)


@compiled
def _priors(model: ClusterModel, lanes: Array) -> tuple[Array, Array]:
    precisions = jax.vmap(model.prior_precision)(lanes[::NOISE_POINTS])
    return precisions, jax.vmap(model.log_hyperprior)(lanes)
