"""One cluster of the spanning-tree model as a latent Gaussian model.

Its parameters are ``theta``, the unconstrained hyperparameters, and the field
``x = (level, beta, one series for each latent term)``, in which the curve is
``level + beta · (covariates - their mean) + the series``. A zero-sum term's series is left free:
its mean moves into the intercept and has a normal prior of its own, which integrates to one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.stats import norm
from jaxtyping import Float, Int
from numpyro.infer.util import log_density

from stcluster.distributions import Counts
from stcluster.kernels.choices import T
from stcluster.kernels.members import Members
from stcluster.util.arrays import Numbers, Values
from stcluster.zoo.priors import constrain
from stcluster.zoo.regression import fixed_effect_summary

from .body import SpanningTreeBody
from .precision import Precision

CELLS_PER_BLOCK, MOST_REGIONS_PER_BLOCK = 200, 8
STENCIL_STEP = 0.05  # of differences in theta
# The variance that each noise hyperparameter adds on the link scale is this power of it.
VARIANCE_POWER = {"sigma": 2.0, "cell_sd": 2.0, "dispersion": -1.0}


class Rows(NamedTuple):
    """A block of regions. ``design`` is centred and starts with a row of ones."""

    y: Float[Numbers, "region time"]
    weight: Float[Numbers, "region time"]
    exposure: Float[Numbers, "region time"]
    design: Float[Numbers, "region fixed time"]
    log_constant: Float[Numbers, "region time"]
    link: Float[Numbers, "region time"]  # each cell's own estimate of the curve
    link_variance: Float[Numbers, "region time"]
    node: Int[Numbers, " region"]  # past the last region, in the rows that only fill a block
    extra: Any = None


class Expansion(NamedTuple):
    """A quadratic expansion of the likelihood, summed over regions but not over time."""

    value: Array
    slope: Array  # (fixed effect, time)
    curvature: Array  # (fixed effect, fixed effect, time)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClusterModel:
    """The density of any set of regions as one cluster, at a cost that follows its size."""

    body: SpanningTreeBody
    rows: Rows
    covariate_mean: Float[Numbers, " covariate"]
    field_mean: Float[Numbers, " field"]
    fixed_root: Float[Numbers, "field fixed"]  # of the precision of the fixed effects' priors

    has_exact_expansion: ClassVar[bool] = True  # if the data are Gaussian

    @property
    def field_size(self) -> int:
        return len(self.field_mean)

    @property
    def num_fixed(self) -> int:
        return self.rows.design.shape[1]

    @property
    def joined(self) -> int:
        """1 if the intercept's prior reaches a series, which sums to zero, through its mean."""
        return int(any(term.sums_to_zero for term in self.body.terms))

    def hyperparameters(self, theta: Array) -> dict[str, Array]:
        return constrain(self.body.priors, self.body.hyper_names, theta)[0]

    def noise_variance(self, theta: Array) -> Array:
        """What the likelihood's hyperparameters add on the link scale."""
        values = self.hyperparameters(theta)
        return sum((values[n] ** VARIANCE_POWER[n] for n in self.body.noise_names), jnp.zeros(()))

    def unpack(self, record: Array) -> tuple[Array, Array, Array]:
        """A Laplace fit's theta, a square root of its covariance, and field. Its score is first."""
        size = len(self.body.hyper_names)
        _, theta, spread, field = jnp.split(record, [1, 1 + size, 1 + size + size**2])
        return theta, spread.reshape(size, size), field

    def series(self, field: Array) -> Array:
        return field[self.num_fixed :].reshape(len(self.body.terms), self.body.num_times)

    def sites(self, theta: Array, field: Array) -> dict[str, Array]:
        """The values of the NumPyro model's sites."""
        sites, beta = self.hyperparameters(theta), field[1 : self.num_fixed]
        sites["intercept"] = field[0] - beta @ self.covariate_mean
        if len(beta):
            sites["beta"] = beta
        for term, series in zip(self.body.terms, self.series(field), strict=True):
            level = series.mean() if term.sums_to_zero else 0.0
            sites[term.name], sites["intercept"] = series - level, sites["intercept"] + level
        return sites

    def sites_by_region(self, thetas: Array, fields: Array) -> tuple[Values, Values]:
        """Those of each region's cluster, and those that are its own."""
        return jax.vmap(self.sites)(thetas, fields), {}

    def log_prior(self, theta: Array, field: Array) -> Array:
        sites = self.sites(theta, field)
        total = log_density(self.body.cluster_prior, (), {}, sites)[0]
        total = constrain(self.body.priors, self.body.hyper_names, theta, total)[1]
        return total + self._log_prior_of_means(sites, field)

    def _log_prior_of_means(self, hyper: Mapping[str, Array], field: Array) -> Array | float:
        return sum(
            norm.logpdf(series.sum() / len(series) ** 0.5, 0, hyper[f"{term.name}_sd"])
            for term, series in zip(self.body.terms, self.series(field), strict=True)
            if term.sums_to_zero
        )

    def log_hyperprior(self, theta: Array) -> Array:
        values, log_jacobian = constrain(self.body.priors, self.body.hyper_names, theta)
        return sum((self.body.priors[n].log_prob(v) for n, v in values.items()), log_jacobian)

    def term_priors(self, hyper: Mapping[str, Array]) -> list[Any]:
        body = self.body
        return [term.distribution(hyper, body.num_times, body.pattern_scale) for term in body.terms]

    def gradient(self, theta: Array, field: Array, slope: Array) -> Array:
        """Of the log posterior in the field, from the likelihood's slope.

        Here and in `precision`, a fixed effect's prior that is not normal is taken as normal.
        """

        def log_prior(field: Array) -> Array:
            sites = self.sites(theta, field)
            total = -0.5 * (((field - self.field_mean) @ self.fixed_root) ** 2).sum()
            for term, prior in zip(self.body.terms, self.term_priors(sites), strict=True):
                total += prior.log_prob(sites[term.name])
            return total + self._log_prior_of_means(sites, field)

        series = jnp.tile(slope[0], len(self.body.terms))
        return jnp.concatenate([slope.sum(axis=-1), series]) + jax.grad(log_prior)(field)

    def precision(self, theta: Array, curvature: Array) -> Precision:
        """Of the field's posterior, from the likelihood's curvature."""
        hyper, size, fixed = self.hyperparameters(theta), self.body.num_times, self.num_fixed
        bands: list[Array] = []
        columns, own = [self.fixed_root[:, : self.joined]], self.fixed_root[:fixed, self.joined :]
        for term, prior in zip(self.body.terms, self.term_priors(hyper), strict=True):
            band, patterns = prior.precision_parts()
            if term.sums_to_zero:
                mean = jnp.full((size, 1), size**-0.5 / hyper[f"{term.name}_sd"])
                patterns = jnp.hstack([patterns, mean])
            before = fixed + len(bands) * size
            columns.append(jnp.pad(patterns, ((before, self.field_size - before - size), (0, 0))))
            bands.append(band)
        corner = curvature.sum(axis=-1) + own @ own.T
        return Precision(corner, curvature[0].T, tuple(bands), jnp.hstack(columns))

    def curve(self, field: Array, rows: Rows) -> Array:
        fixed = (field[j] * rows.design[:, j] for j in range(self.num_fixed))
        return sum(fixed, self.series(field).sum(axis=0))

    def curves(self, fields: Array) -> Array:
        """Of each region, from its own row of ``fields``."""
        fixed = (fields[:, : self.num_fixed, None] * self.rows.design).sum(axis=1)
        return fixed + jax.vmap(self.series)(fields).sum(axis=1)

    def likely_curves(self, thetas: Array, fields: Array) -> Array:
        """The same, from Laplace fits."""
        return self.curves(fields)

    def own_link(self, rows: Rows) -> Array:
        """Each cell's estimate of its cluster's curve."""
        return jnp.asarray(rows.link)

    def levels_of(self, curves: Array) -> Array | float:
        """The part of each region's curve that is not its cluster's."""
        return 0.0

    def cell_terms(self, theta: Array, field: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Each cell's log likelihood, with its slope and curvature in the curve."""
        return self.terms_at(theta, self.curve(field, rows), rows)

    def terms_at(self, theta: Array, curve: Array, rows: Rows) -> tuple[Array, Array, Array]:
        likelihood = self.body.likelihood(curve, self.hyperparameters(theta), rows.exposure)
        if isinstance(likelihood, Counts):
            value, slope, curvature = likelihood.expand_around(rows.y)
        else:
            value, curvature = likelihood.log_prob(rows.y), likelihood.scale**-2
            slope = (rows.y - curve) * curvature
        value = jnp.where(rows.weight > 0, value + rows.log_constant, 0.0)
        return value, rows.weight * slope, rows.weight * curvature

    def expand(self, members: Members, thetas: Array, field: Array) -> Expansion:
        """The likelihood's expansion around ``field``, for each row of ``thetas``."""

        def block(rows: Rows) -> Expansion:
            return jax.vmap(lambda t: summarize(rows, *self.cell_terms(t, field, rows)))(thetas)

        return self.sum_over(members, block)

    def block_log_likelihood(self, theta: Array, field: Array, rows: Rows) -> Array:
        return self.cell_terms(theta, field, rows)[0].sum()

    def sum_over(self, members: Members, block_fn: Callable[[Rows], T]) -> T:
        """Add up ``block_fn`` over blocks of the member regions."""
        shapes = jax.eval_shape(lambda: block_fn(self._block(members, 0)))
        return self.fold_over(
            members,
            lambda total, rows: jax.tree.map(jnp.add, total, block_fn(rows)),
            jax.tree.map(jnp.zeros_like, shapes),
        )

    def fold_over(self, members: Members, update: Callable[[T, Rows], T], start: T) -> T:
        blocks = -(-members.count // self._block_size)
        return jax.lax.fori_loop(
            0, blocks, lambda index, carry: update(carry, self._block(members, index)), start
        )

    @property
    def _block_size(self) -> int:
        most = np.clip(len(self.rows.y) // 32, 1, MOST_REGIONS_PER_BLOCK)
        return int(np.clip(CELLS_PER_BLOCK // self.body.num_times, 1, most))

    def _block(self, members: Members, index: Array | int) -> Rows:
        places = index * self._block_size + jnp.arange(self._block_size)
        chosen, is_member = (
            members.nodes.at[members.first + places].get(mode="clip"),
            places < members.count,
        )
        rows = jax.tree.map(lambda a: jnp.asarray(a).at[chosen].get(mode="clip"), self.rows)
        node = jnp.where(is_member, chosen, len(self.rows.y))
        return rows._replace(weight=rows.weight * is_member[:, None], node=node)

    def density_near(
        self, members: Members, mode: Array, centre: Array
    ) -> Callable[[Array, Array], Array]:
        """`logdensity`, for a cluster whose Laplace fit has this theta and field."""
        return partial(self.logdensity, members)

    def logdensity(self, members: Members, theta: Array, field: Array) -> Array:
        """log p(the members' data, theta, field)."""

        # Reverse mode cannot cross a loop of unknown length, so differentiate inside it.
        @jax.custom_jvp
        def log_likelihood(members: Members, model: ClusterModel, point: tuple) -> Array:
            return model.sum_over(members, partial(model.block_log_likelihood, *point))

        @log_likelihood.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            members, model, point = stop_gradient(primals)
            block = jax.value_and_grad(lambda p, rows: model.block_log_likelihood(*p, rows))
            value, gradient = model.sum_over(members, lambda rows: block(point, rows))
            return value, gradient[0] @ tangents[2][0] + gradient[1] @ tangents[2][1]

        return log_likelihood(members, self, (theta, field)) + self.log_prior(theta, field)


def summarize(rows: Rows, value: Array, slope: Array, curvature: Array) -> Expansion:
    weighted = curvature[:, None] * rows.design
    return Expansion(
        value.sum(),
        (slope[:, None] * rows.design).sum(axis=0),
        (weighted[:, None] * rows.design[:, :, None]).sum(axis=0),
    )


@jax.jit
def _log_constant(body: SpanningTreeBody, curve: Array, noise: dict[str, Array]) -> Array:
    return body.likelihood(curve, noise, body.exposure).log_constant(body.y)


def cluster_model(body: SpanningTreeBody) -> ClusterModel:
    """Precompute what every cluster of ``body`` needs."""
    mean = body.design.mean(axis=(0, 2))
    design = np.concatenate([np.ones_like(body.y)[:, None], body.design - mean[:, None]], axis=1)
    link, variance = body.family.link_estimates(body.y, body.exposure)
    constant = np.zeros_like(link)
    if body.family.is_count:
        unit = dict.fromkeys(body.noise_names, np.ones(()))
        constant = np.array(_log_constant(body, link, unit))
    nodes = np.arange(len(link), dtype=np.int32)
    rows = Rows(body.y, 1.0 * body.observed, body.exposure, design, constant, link, variance, nodes)

    # The rows of `reads` give the intercept at the reference covariates, and beta, from the field.
    num_fixed, size = design.shape[1], body.num_times
    levels = [np.full(size, term.sums_to_zero / size) for term in body.terms]
    reads = np.eye(num_fixed, num_fixed + len(levels) * size)
    reference = mean if body.region_levels else body.reference
    reads[0] = np.concatenate([[1.0], reference - mean, *levels])
    centre, scale = fixed_effect_summary(body.priors)
    field_mean = np.zeros(reads.shape[1])
    field_mean[:num_fixed] = np.linalg.solve(reads[:, :num_fixed], centre)
    return ClusterModel(body, rows, mean, field_mean, reads.T / scale)
