"""Count likelihoods on the link scale, with an optional normal cell effect integrated out."""

from copy import copy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from .family import COUNT_FAMILIES, CountFamily, Family

DEFAULT_NODES = 11


class Counts(dist.Distribution):
    """Counts whose link-scale mean is ``predictor`` plus N(0, ``cell_sd``²) noise.

    ``exposure`` is the expected count (log link) or the number of trials (logit link). The
    negative binomial has variance mean + mean² / ``dispersion``. The cell effect is integrated
    by Gauss-Hermite quadrature on ``nodes`` points, centred and scaled for each cell.
    """

    arg_constraints = {"predictor": constraints.real}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("predictor", "exposure", "dispersion", "cell_sd")
    pytree_aux_fields = ("family", "nodes")

    def __init__(
        self,
        family: str,
        predictor: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        dispersion: ArrayLike | None = None,
        cell_sd: ArrayLike | None = None,
        nodes: int = DEFAULT_NODES,
        validate_args: bool | None = None,
    ) -> None:
        if family not in COUNT_FAMILIES:
            names = tuple(COUNT_FAMILIES)
            raise ValueError(f"family={family!r} is not a count family. Use one of {names}.")
        if (dispersion is None) == COUNT_FAMILIES[family].has_dispersion:
            raise ValueError("Give dispersion for the negative binomial, and for no other family.")
        self.family, self.nodes = family, nodes
        self.predictor, self.exposure = jnp.asarray(predictor, float), jnp.asarray(exposure, float)
        self.dispersion = None if dispersion is None else jnp.asarray(dispersion, float)
        self.cell_sd = None if cell_sd is None else jnp.asarray(cell_sd, float)
        given = (a for a in (predictor, exposure, dispersion, cell_sd) if a is not None)
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, given)), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, 3)
        predictor = jnp.broadcast_to(self.predictor, self.shape(sample_shape))
        if self.cell_sd is not None:
            predictor += self.cell_sd * jax.random.normal(keys[0], predictor.shape)
        return COUNT_FAMILIES[self.family].draw(keys[1:], predictor, self.exposure, self.dispersion)

    @property
    def mean(self) -> Array:
        return self._mean_and_variance()[0]

    @property
    def variance(self) -> Array:
        return self._mean_and_variance()[1]

    def _mean_and_variance(self) -> tuple[Array, Array]:
        sd = jnp.zeros(()) if self.cell_sd is None else self.cell_sd
        predictor, sd = (jnp.broadcast_to(each, self.batch_shape) for each in (self.predictor, sd))
        family = COUNT_FAMILIES[self.family]
        return family.mean_and_variance(predictor, self.exposure, sd, self.dispersion)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        # No exposure means no count. Its logarithm must stay out of the gradient, too.
        exposed, safe = self.exposure > 0, copy(self)
        safe.exposure = jnp.where(exposed, self.exposure, 1.0)
        log_prob = safe.log_constant(value) + safe.expand_around(value)[0]
        return jnp.where(exposed, log_prob, jnp.where(value == 0, 0.0, -jnp.inf))

    def log_constant(self, value: Array) -> Array:
        """The part of ``log_prob`` that depends on no parameter."""
        return COUNT_FAMILIES[self.family].log_constant(value, self.exposure)

    def log_dispersion_term(self, value: Array) -> Array:
        """The part of ``log_prob`` that depends on the dispersion and on no other parameter."""
        if self.dispersion is None:
            return jnp.zeros(())
        return log_rising_ratio(value, self.dispersion) + value * jnp.log(self.dispersion)

    def log_kernel(self, value: Array) -> Array:
        """The rest of ``log_prob``."""
        return self._kernel(value)[0]

    def expand_around(self, value: Array) -> tuple[Array, Array, Array]:
        """``log_prob`` less its constant, with its slope and curvature in the predictor."""
        kernel, slope, curvature = self._kernel(value)
        return kernel + self.log_dispersion_term(value), slope, curvature

    def _kernel(self, value: Array) -> tuple[Array, Array, Array]:
        family = COUNT_FAMILIES[self.family]
        natural, size = family.natural(value, self.predictor, self.exposure, self.dispersion, jnp)
        if self.cell_sd is None:
            mean, variance = family.moments(natural, size, jnp)
            return value * natural - size * family.cumulant(natural, jnp), value - mean, variance
        arguments = jnp.broadcast_arrays(1.0 * value, natural, size, self.cell_sd)
        return _integrate(family, self.nodes, *arguments)


def _cell_mode(
    family: CountFamily, value: Array, natural: Array, size: Array, precision: Array
) -> Array:
    """The most probable cell effect."""
    seen, information = family.natural_estimate(value, size)
    guess = (seen - natural) * information / (information + precision)
    # Far below its data the likelihood is linear, and cannot pull harder than the count.
    guess = jnp.minimum(guess, value / precision)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, effect, _ = carry
        mean, variance = family.moments(natural + effect, size, jnp)
        step = (value - mean - precision * effect) / (variance + precision)
        # The curvature changes by at most e^|step|, so this damping always converges.
        moved = effect + step / (1 + 0.5 * jnp.abs(step))
        return count + 1, moved, (step**2 * (variance + precision) > 1e-3).any()

    start = (jnp.int32(0), guess, jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < 100), newton, start)[1]


def _quadrature(
    family: CountFamily, nodes: int, value: Array, natural: Array, size: Array, sd: Array
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
    """The log integral with its slope and curvature, then its derivatives in size and in sd."""
    precision = sd**-2
    mode = _cell_mode(family, value, natural, size, precision)
    curvature = family.moments(natural + mode, size, jnp)[1]
    width = jax.lax.rsqrt(curvature + precision)

    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + 0.5 * points**2
    column = (nodes,) + (1,) * value.ndim
    effects = mode + width * points.reshape(column)
    cumulants = family.cumulant(natural + effects, jnp)
    log_terms = value * (natural + effects) - size * cumulants - 0.5 * precision * effects**2
    peak = log_terms[nodes // 2]
    terms = jnp.exp(log_terms - peak + log_weights.reshape(column))

    total = terms.sum(axis=0)
    first, second, cumulant = (
        (terms * factor).sum(axis=0) / total for factor in (effects, effects**2, cumulants)
    )
    # At the mode alone, a zero count's curvature is too low by up to exp(sd² / 2). Half of it is
    # a floor, because the quadrature's variance fails for a very large sd.
    bend = jnp.maximum(1 - precision * (second - first**2), 0.5 * curvature * width**2)
    expansion = (peak + jnp.log(total * width / sd), precision * first, precision * bend)
    return expansion, (-cumulant, (precision * second - 1) / sd)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(family: CountFamily, nodes: int, *arguments: Array) -> tuple[Array, Array, Array]:
    """Only the log integral is differentiable. Its derivatives are moments of the cell effect."""
    return _quadrature(family, nodes, *arguments)[0]


@_integrate.defjvp
def _integrate_jvp(family: CountFamily, nodes: int, primals: tuple, tangents: tuple) -> tuple:
    expansion, (by_size, by_sd) = _quadrature(family, nodes, *primals)
    change = expansion[1] * tangents[1] + by_size * tangents[2] + by_sd * tangents[3]
    return expansion, (change, jnp.zeros_like(change), jnp.zeros_like(change))


def nodes_for(family: Family, counts: np.ndarray, exposure: np.ndarray) -> int:
    """Quadrature nodes for these observations: a large count has a nearly normal integrand."""
    if family.has_dispersion or not family.is_count:
        return DEFAULT_NODES
    least = (np.minimum(counts, exposure - counts) if family.has_trials else counts).min()
    return 3 if least >= 1000 else 5 if least >= 50 else DEFAULT_NODES


def log_rising_ratio(count: Array, base: Array) -> Array:
    """log Γ(base + count) - log Γ(base) - count log(base), accurate for any size of base.

    Both gamma functions are shifted up by six, where Stirling's series is good to 1e-10.
    """

    def series(x: Array) -> Array:
        r = 1 / x
        return r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))

    def log_factors(start: int) -> Array:
        a, b, c = (1 + count / (base + start + i) for i in range(3))
        return jnp.log(a * b * c)

    shifted = base + 6
    stirling = (count + shifted - 0.5) * jnp.log1p(count / shifted) - count
    correction = series(count + shifted) - series(shifted) + count * jnp.log1p(6 / base)
    return stirling + correction - log_factors(0) - log_factors(3)
