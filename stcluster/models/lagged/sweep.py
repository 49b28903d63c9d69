"""One sweep of the DLNM's sampler: NUTS on three blocks, and the allocation of labels.

Given the labels, the outcome's parameters and the label fields are independent, and a gradient of
one costs nothing of the other. So each is a block, with its own step size and trajectory length.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

from stcluster.distributions import Counts
from stcluster.kernels import allocation

from .body import EFFECT_SCALES, LABEL_SCALES, NOISE, DlnmBody
from .linearization import Equations, Linearization, equations, prior_scales, time_basis
from .starts import starting_values

Values = dict[str, Array]
# (the block's name, its log density, its position) -> its next position
Nuts = Callable[[str, Callable[[Array], Array], Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DlnmSweep:
    body: DlnmBody
    within: Equations  # what the data say once each region's level is free
    for_starts: Equations
    guesses: tuple[float, float]  # the noise, and the variance of the regions' levels
    scales: Any
    noise_scale: Any  # the posterior standard deviation of the log of the noise parameter
    time_basis: Any
    eigenvectors: Any  # a complete basis in which a BYM field's modes are independent
    smoothness: Any  # each mode's variance in the ICAR part
    distinct_counts: Any  # two rows: the values, and how often each occurs

    @property
    def block_sizes(self) -> dict[str, int]:
        body, regions = self.body, len(self.smoothness)
        sizes = {
            "outcome": len(body.among(NOISE)) + len(self.scales) + regions,
            "scales": len(body.among(EFFECT_SCALES)),
            "label_field": body.clusters * (regions + 2) * bool(body.among(LABEL_SCALES)),
        }
        return {name: size for name, size in sizes.items() if size}

    @property
    def summary(self) -> str:
        labels = "allocation for label, with each region's level; " * (self.body.clusters > 1)
        return f"{labels}NUTS on the blocks {', '.join(self.block_sizes)}"

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        body, system, scales, guesses = jax.device_get(
            (self.body, self.for_starts, self.scales, self.guesses)
        )
        return starting_values(body, system, scales, *map(float, guesses), rng)  # type: ignore[call-arg,arg-type]

    def __call__(self, key: Array, values: Values, nuts: Nuts) -> Values:
        values = self._move_outcome(values, nuts)
        if "scales" in self.block_sizes:
            values = self._move_scales(values, nuts)
        return self._move_labels(key, values, nuts) if self.body.clusters > 1 else values

    def sites(self, values: Values) -> Values:
        return values

    def log_likelihoods(self, values: Mapping[str, Array]) -> Array:
        """Each cell's, less the terms that do not involve the linear predictor."""
        body = self.body
        # Without the barrier, XLA computes the curve again in each part of the gradient.
        data = body.likelihood(
            jax.lax.optimization_barrier(body.curve(values)), values, body.trials
        )
        terms = data.log_kernel(body.y) if isinstance(data, Counts) else data.log_prob(body.y)
        return jnp.where(body.observed, terms, 0.0)

    def outcome_density(self, values: Values) -> Array:
        """The log density, up to terms that hold none of the outcome's parameters."""
        total = log_density(self.body.outcome_prior, (values,), {}, values)[0]
        if "dispersion" in values:
            # The gamma functions are taken once for each distinct count.
            counts, occurrences = self.distinct_counts
            data = self.body.likelihood(jnp.zeros(()), values, jnp.ones(()))
            total += occurrences @ data.log_dispersion_term(counts)
        return total + self.log_likelihoods(values).sum()

    def _move_outcome(self, values: Values, nuts: Nuts) -> Values:
        """NUTS on a displacement, whitened by the curvature under these labels and scales."""
        noise = self.body.among(NOISE)
        shift = self._displacement(values)

        def moved(position: Array) -> tuple[Values, Array]:
            free = self._unconstrain(noise, values) + self.noise_scale * position[: len(noise)]
            new, log_jacobian = self._constrain(noise, free)
            changes = shift(position[len(noise) :])
            return values | new | {
                n: values[n] + changes[n] for n in changes if n in values
            }, log_jacobian

        def logdensity(position: Array) -> Array:
            new, log_jacobian = moved(position)
            return self.outcome_density(new) + log_jacobian

        return moved(nuts("outcome", logdensity, jnp.zeros(self.block_sizes["outcome"])))[0]

    def _displacement(self, values: Values) -> Callable[[Array], Values]:
        """A linear map from nearly independent coordinates to changes in the sites.

        It may depend only on the labels and the scales, which this block holds fixed.
        """
        body, within, fixed = self.body, self.within, 1 + len(self.body.design)
        membership = jax.nn.one_hot(values.get("label", jnp.zeros(len(body.y), int)), body.clusters)
        precision = within.precision(membership, jnp) + jnp.diag(self.scales**-2)
        shared = len(within.shared)
        if body.walk:
            walk = body.effects(values)["time_effect"].precision_matrix
            precision = precision.at[fixed:shared, fixed:shared].add(
                self.time_basis.T @ walk @ self.time_basis
            )
        if body.modes is not None:
            # How each coefficient moves each region's level, which the data pin down.
            of_eta = (membership[:, :, None] * within.basis_mean[:, None]).reshape(len(body.y), -1)
            levels = jnp.hstack([within.shared_mean, of_eta])
            variances = self._variances(values["sd_spatial"], values["sd_iid"])
            by_mode = self.eigenvectors.T @ levels
            precision += by_mode.T / (variances + 1 / within.weight.mean()) @ by_mode
            stiffness = within.weight + self.eigenvectors**2 @ (1 / variances)
            # Only sd_iid lets the field's mean move. When it is small, the intercept moves instead.
            handed_over = 1 - jax.lax.rsqrt(1 + 1 / (values["sd_iid"] ** 2 * within.weight.mean()))
        factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)

        def shift(position: Array) -> Values:
            change = solve_triangular(factor, position[: len(factor)], lower=True, trans=1)
            changes = {
                "intercept": change[0],
                "beta": change[1:fixed],
                "time_effect": self.time_basis @ change[fixed:shared],
                "eta": change[shared:].reshape(body.clusters, -1),
            }
            if body.modes is not None:
                own = position[len(factor) :] * jax.lax.rsqrt(stiffness)
                effect = own - within.weight / stiffness * (levels @ change)
                changes["space_effect"] = effect - handed_over * effect.mean()
                changes["intercept"] += handed_over * effect.mean()
            return changes

        return shift

    def _move_scales(self, values: Values, nuts: Nuts) -> Values:
        body, names = self.body, self.body.among(EFFECT_SCALES)

        def logdensity(position: Array) -> Array:
            scales, log_jacobian = self._constrain(names, position)
            effects = sum(d.log_prob(values[name]) for name, d in body.effects(scales).items())
            return log_density(body.scale_prior, (), {}, scales)[0] + effects + log_jacobian

        position = nuts("scales", logdensity, self._unconstrain(names, values))
        return values | self._constrain(names, position)[0]

    def _move_labels(self, key: Array, values: Values, nuts: Nuts) -> Values:
        """Allocate each region together with its own effect, so that its level nearly stays put.

        The cross-basis is not centred, so a new label alone would shift the whole series and
        never be taken. Given the ICAR part of the spatial effect, drawn here and then forgotten,
        the regions' own effects are independent, and so are the labels.
        """
        body, (smooth_key, label_key, turn_key) = self.body, jax.random.split(key, 3)
        regions, effects = jnp.arange(len(body.y)), None
        if body.modes is not None:
            precisions = 1 / self._variances(values["sd_spatial"], values["sd_iid"])
            stiffness = self.eigenvectors**2 @ precisions
            lag_level = values["eta"] @ self.within.basis_mean.T
            lag_level *= self.within.weight / (self.within.weight + stiffness)
            effects = values["space_effect"] + lag_level[values["label"], regions] - lag_level

        def fit_of(cluster: Array) -> Array:
            changed = {} if effects is None else {"space_effect": effects[cluster]}
            return self.log_likelihoods(values | changed | {"label": cluster[None]}).sum(axis=1)

        logits = fits = jax.lax.map(fit_of, jnp.arange(body.clusters))
        if effects is not None:
            own = (effects - self._draw_smooth_part(smooth_key, values)) / values["sd_iid"]
            logits -= 0.5 * own**2
        if "label_field" in values:
            values = self._move_label_field(values, logits, nuts)
        prior = values.get("label_field", 0.0)
        state = allocation.init(values["label"])
        label = allocation.build_kernel()(label_key, state, (logits + prior).T)[0].position
        if effects is None:
            return values | {"label": label}
        label = self._allocate_in_turn(
            turn_key, label, fits + prior, effects, precisions, stiffness
        )
        return values | {"label": label, "space_effect": effects[label, regions]}

    def _allocate_in_turn(
        self,
        key: Array,
        label: Array,
        logits: Array,
        effects: Array,
        precisions: Array,
        stiffness: Array,
    ) -> Array:
        """Gibbs, region by region, with the ICAR part integrated out.

        Where sd_iid is small, holding that part fixed leaves an effect no room to follow a label.
        """
        current = effects[label, jnp.arange(len(label))]
        changes = (effects - current).T
        scores = logits.T - 0.5 * stiffness[:, None] * changes**2
        scores += jax.random.gumbel(key, scores.shape)

        def visit(pull: Array, region: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            vector, change, score = region
            chosen = jnp.argmax(score - change * (vector @ pull))
            return pull + change[chosen] * precisions * vector, chosen

        pull = precisions * (current @ self.eigenvectors)
        return jax.lax.scan(visit, pull, (self.eigenvectors, changes, scores))[1]

    def _draw_smooth_part(self, key: Array, values: Values) -> Array:
        noise = values["sd_iid"] ** 2
        share = 1 - noise / self._variances(values["sd_spatial"], values["sd_iid"])
        spread = jnp.sqrt(jnp.maximum(share, 0.0) * noise) * jax.random.normal(key, share.shape)
        return self.eigenvectors @ (share * (values["space_effect"] @ self.eigenvectors) + spread)

    def _move_label_field(self, values: Values, logits: Array, nuts: Nuts) -> Values:
        """NUTS on the fields' standardised modes and their scales, with the labels summed out."""
        count = self.body.clusters

        def decode(position: Array) -> tuple[Values, Array]:
            scales, log_density = self._constrain(
                LABEL_SCALES, position[: 2 * count].reshape(2, -1)
            )
            modes = position[2 * count :].reshape(count, -1)
            spread = jnp.sqrt(self._variances(*scales.values()))
            log_density += sum(self.body.priors[n].log_prob(v).sum() for n, v in scales.items())
            field = jnp.inner(spread * modes, self.eigenvectors)
            return {**scales, "label_field": field}, log_density - 0.5 * (modes**2).sum()

        def logdensity(position: Array) -> Array:
            new, log_prior = decode(position)
            field = new["label_field"]
            return log_prior + (logsumexp(field + logits, axis=0) - logsumexp(field, axis=0)).sum()

        logits -= logits.max(axis=0)
        spread = jnp.sqrt(self._variances(*(values[name] for name in LABEL_SCALES)))
        modes = values["label_field"] @ self.eigenvectors / spread
        position = jnp.concatenate([self._unconstrain(LABEL_SCALES, values).ravel(), modes.ravel()])
        return values | decode(nuts("label_field", logdensity, position))[0]

    def _variances(self, spatial: Array, iid: Array) -> Array:
        """Of a BYM field's modes."""
        return spatial[..., None] ** 2 * self.smoothness + iid[..., None] ** 2

    def _unconstrain(self, names: tuple[str, ...], values: Values) -> Array:
        return jnp.array(
            [biject_to(self.body.priors[n].support).inv(values[n]) for n in names], float
        )

    def _constrain(self, names: tuple[str, ...], position: Array) -> tuple[Values, Array]:
        values, log_jacobian = {}, jnp.zeros(())
        for name, free in zip(names, position, strict=True):
            bijection = biject_to(self.body.priors[name].support)
            values[name] = jnp.asarray(bijection(free))
            log_jacobian += jnp.sum(bijection.log_abs_det_jacobian(free, values[name]))
        return values, log_jacobian


def dlnm_sweep(body: DlnmBody, linear: Linearization) -> DlnmSweep:
    eigenvectors, smoothness = np.zeros((0, 0)), np.zeros(0)
    if body.modes is not None:
        levels = body.modes.levels
        eigenvectors = np.hstack([body.modes.eigenvectors, levels])
        smoothness = np.r_[1 / body.modes.eigenvalues, np.zeros(levels.shape[1])]
    # The share of each cell's variance that is due to the noise parameter.
    information = np.sum((linear.weights * linear.noise) ** 2) * (
        2.0 if body.family == "gaussian" else 0.5
    )
    counts = body.y[body.observed] if body.family == "negative_binomial" else np.zeros(1)
    distinct = np.array(np.unique(counts, return_counts=True), float)
    # Padded to a round length, so that similar data share a compilation.
    padding = 2 ** max(distinct.shape[1] - 1, 63).bit_length() - distinct.shape[1]
    return DlnmSweep(
        body,
        equations(body, linear.weights, linear.data, 0.0 if body.modes is None else np.inf),
        equations(body, linear.weights, linear.data, linear.level_variance),
        (linear.noise, linear.level_variance),
        prior_scales(body),
        (information + 1) ** -0.5,
        time_basis(body),
        eigenvectors,
        smoothness,
        np.pad(distinct, ((0, 0), (0, padding))),
    )
