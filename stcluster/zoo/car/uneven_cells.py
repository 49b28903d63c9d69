"""Coordinates for an autoregressive field whose cells differ widely in what their data tell.

`CarCoordinates` give every cell one weight. In an epidemic, a count of thousands pins its cell a
hundred times as tightly as a zero does. So here NUTS moves the standardised deviation from
Laplace's approximation, whose centre and scales follow the hyperparameters roughly. It is only a
change of variables: the density is always the model function's.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stcluster.data.design.observations import Observations
from stcluster.util.arrays import Numbers, Values
from stcluster.zoo.priors import constrain, typical_position

from .body import CarBody
from .field_mode import Laplace
from .terms.autoregressions import FirstOrder

LEAST_RATIO = 20  # of the information in a well and in a poorly informed cell
MOST_ENTRIES = 4_000_000  # of the factor's diagonal blocks
_REACH = 0.3  # in a hyperparameter, over which the centre's slope is measured


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnevenCoordinates:
    """Cells are in the order (time, region). A block has as many periods as there are lags."""

    body: CarBody
    typical: Float[Numbers, " hyperparameter"]  # the most probable, unconstrained
    centre: Float[Numbers, " fixed+cell"]
    drift: Float[Numbers, "hyperparameter fixed+cell"]
    by_fixed: Float[Numbers, "fixed fixed+cell"]
    own: Float[Numbers, "block entry entry"]  # a block's deviation, from its own coordinates
    carried: Float[Numbers, "block entry entry"]  # and from the next block's deviation
    information: Float[Numbers, "time region"]  # without the noise that is beyond the counts' own
    usual_precisions: Float[Numbers, "time region"]

    @property
    def size(self) -> int:
        return len(self.typical) + len(self.centre)

    def __call__(self, position: Array) -> tuple[Values, Array]:
        body, count, shape = self.body, len(self.by_fixed), self.information.shape
        theta, of_fixed, of_cells = jnp.split(position, np.cumsum([len(self.typical), count]))
        values, log_jacobian = constrain(body.priors, body.hyper_names, self.typical + theta)

        def back(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (block[0] + block[1] @ later,) * 2

        padded = jnp.pad(of_cells, (0, math.prod(self.own.shape[:2]) - len(of_cells)))
        pushes = jnp.einsum("bij,bj->bi", self.own, padded.reshape(len(self.own), -1))
        blocks = jax.lax.scan(back, jnp.zeros_like(pushes[0]), (pushes, self.carried), reverse=True)
        scales = jnp.sqrt(self.usual_precisions / self.precisions(values)).ravel()

        centre = self.centre + jnp.tanh(theta) @ self.drift + of_fixed @ self.by_fixed
        field = (centre[count:] + scales * blocks[1].ravel()[: len(scales)]).reshape(shape).T
        values |= {"field": field, "intercept": centre[0] + field.mean()}
        if count > 1:
            values["beta"] = centre[1:count]
            values["intercept"] -= centre[1:count] @ body.design.mean(axis=(1, 2))
        return values, log_jacobian + jnp.log(scales).sum()

    def precisions(self, values: Values) -> Array:
        """Roughly each cell's, given its neighbours."""
        hyper, modes = {**self.body.fixed, **values}, self.body.space_modes
        typical = hyper["rho_space"] * modes.eigenvalues.mean() + 1 - hyper["rho_space"]
        of_data = self.information / (1 + self.information * _extra_noise(hyper))
        return of_data + typical / hyper["tau2_space"]


def _extra_noise(hyper: dict) -> Array:
    return hyper.get("tau2_interaction", 0.0) + 1 / hyper.get("dispersion", np.inf)


def uneven_coordinates(body: CarBody, data: Observations) -> UnevenCoordinates | None:
    """None unless they are needed and affordable."""
    (term, *_), regions = body.form.terms, len(data.regions)
    if not (isinstance(term, FirstOrder) and data.family.is_count and body.hyper_names):
        return None
    estimates, variances = data.family.link_estimates(data.y, data.exposure)
    low, high = np.quantile(variances[data.observed], [0.1, 0.9])
    if high < LEAST_RATIO * low or term.lags * regions * data.y.size > MOST_ENTRIES:
        return None

    laplace = Laplace(body, np.where(data.observed, estimates, estimates[data.observed].mean()))
    typical = laplace.most_probable(typical_position(body.priors, body.hyper_names))
    drift = []
    for nudge in _REACH * np.eye(len(typical)):
        above, below = (laplace.at(typical + each) for each in (nudge, -nudge))
        drift.append(np.r_[above.fixed - below.fixed, above.field - below.field] / (2 * _REACH))
    mode = laplace.at(typical)
    link = (mode.field + laplace.columns @ mode.fixed).reshape(data.y.T.shape)
    information = data.observed.T * data.family.mean_and_slope(link, data.exposure.T)[1]
    spread = np.linalg.inv(mode.fixed_factor)
    found = UnevenCoordinates(
        body,
        typical,
        np.r_[mode.fixed, mode.field],
        np.array(drift),
        np.hstack([spread, spread @ mode.response.T]),
        *_back_substitution(mode.factor, term.lags * regions),
        information,
        information,
    )
    usual = found.precisions(constrain(body.priors, body.hyper_names, typical)[0])
    return replace(found, usual_precisions=np.asarray(usual))


def _back_substitution(band: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A and B such that x[k] = A[k] z[k] + B[k] x[k + 1] solves Lᵀ x = z, in blocks of a size."""
    count = math.ceil(band.shape[1] / size)
    whole = np.zeros((2 * size, count * size))
    whole[0], whole[: len(band), : band.shape[1]] = 1.0, band[: 2 * size]
    lag = np.arange(2 * size) - np.arange(size)[:, None]
    rows = (lag >= 0) * whole[lag, np.arange(count * size).reshape(count, size, 1)]
    own = np.linalg.inv(rows[..., :size])
    return own, -own @ rows[..., size:]
