"""Coordinates in which the dynamic mixture's parameters are nearly independent.

The field's innovations are rotated onto the eigenvectors of a random walk in time and of the chain
of clusters, so that a diagonal mass matrix suits them. The modes that the data pin down move
against the coefficients, which would otherwise be stuck. It is only a change of variables:

    coefficients = sd_field * C z_b
    innovations = T (C z_f - s (X_now - rho X_before) C z_b)

for the bases C of contrasts and T of time, the design's modes X, and the share s of each mode's
precision that comes from the data. NUTS moves z.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stcluster.util.arrays import Numbers
from stcluster.util.products import fixed_product
from stcluster.zoo.priors import constrain

from .body import DynamicBody
from .responses import OWN_SITES

# A cell's curvature in a logit, times the field's variance. A stronger field leaves fewer cells
# in doubt, so the product varies little.
INFORMATION = 0.1
MOST_INFORMED_MODES = 128
MOST_INVERSE_MASS = 6.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicCoordinates:
    """Columns of the design are the intercept, then the standardised covariates."""

    body: DynamicBody
    level_scale: float  # about a level's posterior standard deviation
    covariate_mean: Float[Numbers, " covariate"]
    covariate_scale: Float[Numbers, " covariate"]
    time_basis: tuple[Numbers, Numbers]  # and its transpose
    time_products: Float[Numbers, "3 time_mode"]  # of a mode, now and a step later
    contrast_basis: Float[Numbers, "contrast contrast"]
    strength: Float[Numbers, " mode"]  # the data's precision for one time, over the prior's
    design_modes: Float[Numbers, "2 column time_mode mode"]  # of the design now, and a step before
    other_scales: tuple[float, ...] = ()  # as `level_scale`, for the other responses

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        body, count = self.body, self.body.clusters
        scalars = {
            "sigma2": (),
            **dict.fromkeys(["rho_level", "tau2_level"], (count,)),
            **dict.fromkeys(["rho_field", "sd_field"], (count - 1,)),
        }
        scalars |= {n + each.ending: scalars[n] for each in body.others for n in OWN_SITES[:-1]}
        return {name: shape for name, shape in scalars.items() if name in body.priors} | {
            **{f"level{each.ending}": (count, len(body.y)) for each in body.responses},
            "coefficients": (count - 1, 1 + len(body.design)),
            "field_modes": (count - 1, *body.modes_shape[:0:-1]),
        }

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def inverse_mass_factor(self) -> np.ndarray:
        """A factor for each coordinate's inverse mass.

        The field sets the step size and moves slowly. The few parameters that must follow it can
        go faster at almost no cost in accuracy.
        """
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        few = sizes["level"] + sizes["coefficients"]
        factor = np.clip(np.sqrt(sizes["field_modes"] / few) / 2, 1.0, MOST_INVERSE_MASS)
        factors = {name: factor for name in sizes if name.startswith(("level", "coefficients"))}
        factors["sd_field"] = factor**0.5
        return np.repeat([factors.get(name, 1.0) for name in sizes], list(sizes.values()))

    def split(self, position: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), jnp.split(position, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def __call__(self, position: Array) -> tuple[dict[str, Array], Array]:
        free = self.split(position)
        level, log_jacobian = self.levels(position)
        del free["level"]
        coefficients = self.contrast_basis @ free.pop("coefficients")
        modes, names = free.pop("field_modes"), (f"level{each.ending}" for each in self.body.others)
        others = {n: scale * free.pop(n) for n, scale in zip(names, self.other_scales, strict=True)}
        values, log_jacobian = constrain(self.body.priors, free, free.values(), log_jacobian)
        values |= {"level": level, **others}

        if self.body.space is not None:
            values["field_modes"] = self._innovations(modes, coefficients, values)
            # Where labels are nearly certain, only the logits' ratios are known.
            coefficients *= values["sd_field"][:, None]
            log_jacobian += coefficients.shape[1] * jnp.log(values["sd_field"]).sum()
        beta = coefficients[:, 1:] / self.covariate_scale
        values["intercept"] = coefficients[:, 0] - beta @ self.covariate_mean
        return values | ({"beta": beta} if beta.size else {}), log_jacobian

    def shifted(self, position: Array, innovations: Array) -> Array:
        """By a change in the innovations alone, as ``(contrast, time, mode)``."""
        modes = jnp.einsum("cd,ta,ctm->dam", self.contrast_basis, self.time_basis[0], innovations)
        return position.at[-modes.size :].add(modes.ravel())

    def levels(self, position: Array) -> tuple[Array, Array]:
        """With a log Jacobian. Each is its own coordinate, unless that comes near the one below."""
        free = self.split(position)["level"]
        rows, log_jacobian = [free[0]], jnp.zeros(())
        for row in free[1:]:
            log_jacobian += jax.nn.log_sigmoid(row - rows[-1]).sum()
            rows.append(rows[-1] + jax.nn.softplus(row - rows[-1]))
        return self.level_scale * jnp.stack(rows), log_jacobian

    def _innovations(self, modes: Array, coefficients: Array, values: dict[str, Array]) -> Array:
        rho = values.get("rho_field", jnp.zeros(len(modes)))[:, None, None]
        own, crossed, later = self.time_products[..., None]
        roughness = own - 2 * rho * crossed + rho**2 * later
        data_share = self.strength / (self.strength + roughness)
        now, before = (
            sum(c[:, None, None] * column for c, column in zip(coefficients.T, design, strict=True))
            for design in self.design_modes
        )
        rest = modes.shape[2] - len(self.strength)
        against = jnp.pad(data_share * (now - rho * before), ((0, 0), (0, 0), (0, rest)))
        mixed = sum(c[:, None, None] * m for c, m in zip(self.contrast_basis.T, modes, strict=True))
        turned = (mixed - against).astype(self.time_basis[0].dtype)
        by_time = jnp.stack([fixed_product(*self.time_basis, one) for one in turned])
        return by_time.astype(modes.dtype).mT


def dynamic_coordinates(body: DynamicBody) -> DynamicCoordinates:
    (times, regions), steps = body.y.shape, body.modes_shape[2]
    mean, scale = body.design.mean(axis=(1, 2)), body.design.std(axis=(1, 2))
    standardised = (body.design - mean[:, None, None]) / scale[:, None, None]
    columns = np.stack([np.ones_like(body.y), *standardised])
    columns = columns.reshape(len(columns), steps, -1, regions).mean(axis=2)
    loadings = np.zeros((regions, 0)) if body.space is None else body.space.loadings
    loadings = np.broadcast_to(loadings, (regions, loadings.shape[1]))[:, :MOST_INFORMED_MODES]
    variance = (loadings**2).sum(axis=0)
    now = columns @ (loadings / variance)
    before = np.pad(now[:, :-1], ((0, 0), (1, 0), (0, 0)))
    time_basis = _walk_modes(steps, of_steps=True)
    later = np.pad(time_basis[1:], ((0, 1), (0, 0)))
    level_scales = [
        2 * each.y[each.observed].std() / np.sqrt(each.observed.sum() / times)
        for each in body.responses
    ]
    return DynamicCoordinates(
        body,
        level_scales[0],
        mean,
        scale,
        (time_basis, np.ascontiguousarray(time_basis.T)),
        np.stack([time_basis**2, time_basis * later, later**2]).sum(axis=1),
        _walk_modes(body.clusters - 1, of_steps=False),
        INFORMATION * body.observed.mean() * times / steps * variance,
        time_basis.T @ np.stack([now, before]),
        tuple(level_scales[1:]),
    )


def _walk_modes(size: int, of_steps: bool) -> np.ndarray:
    """The singular vectors of a cumulative sum: of the steps that enter, or of the sums."""
    time, mode = np.arange(size)[:, None], np.arange(size) + 0.5
    frequency = np.pi * mode / (size + 0.5)
    vectors = np.cos(frequency * (time + 0.5)) if of_steps else np.sin(frequency * (time + 1))
    return vectors / np.linalg.norm(vectors, axis=0)
