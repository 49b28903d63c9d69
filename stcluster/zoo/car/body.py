"""The equations of the space-time CAR models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import Leroux, LerouxAR1
from stcluster.distributions.graphs import Spectrum
from stcluster.zoo.regression import FIXED_EFFECTS, STATIC, likelihood, sample_fixed_effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarBody:
    """Calling it runs the NumPyro model. The AR(1) form is the one with no ``time_modes``."""

    y: Any  # the observed cells
    exposure: Any
    cells: Any  # their flat positions in (region, time)
    design: Any  # (covariate, region, time)
    space_modes: Spectrum
    time_modes: Spectrum | None
    priors: dict[str, dist.Distribution]
    fixed: dict[str, Any]  # each rho that is not sampled
    reference: Any  # the covariate values at which the intercept's prior applies
    response: str = field(metadata=STATIC)
    family: str = field(metadata=STATIC)
    nodes: int = field(metadata=STATIC)

    def __call__(self) -> None:
        hyper = {name: numpyro.sample(name, self.priors[name]) for name in self.hyper_names}
        coefficients = sample_fixed_effects(self.priors, self.reference)
        effects = {name: numpyro.sample(name, prior) for name, prior in self.effects(hyper).items()}

        if "field" in effects:
            curve = effects["field"] - effects["field"].mean()
        else:
            curve = effects["space_effect"][:, None] + effects["time_effect"]
        curve += coefficients["intercept"]
        for column, covariate in enumerate(self.design):
            curve += coefficients["beta"][column] * covariate
        numpyro.deterministic("curve", curve)

        # The interaction is integrated out: it is the cell effect, or a Gaussian's noise.
        sd = jnp.sqrt(hyper["tau2_interaction"]) if "tau2_interaction" in hyper else None
        observed = curve.ravel()[self.cells]
        counts = likelihood(
            self.family, observed, self.exposure, sd, hyper.get("dispersion"), self.nodes
        )
        with numpyro.plate("cell", len(self.cells)):
            numpyro.sample(self.response, counts, obs=self.y)

    def effects(self, hyper: Mapping[str, Array]) -> dict[str, Any]:
        """The prior of each random effect."""
        given = {**self.fixed, **hyper}
        rho_space, rho_time, tau2 = given["rho_space"], given["rho_time"], given["tau2_space"]
        if self.time_modes is None:
            steps = self.design.shape[2]
            return {"field": LerouxAR1(self.space_modes, rho_space, rho_time, tau2, steps)}
        return {
            "space_effect": Leroux(self.space_modes, rho_space, tau2),
            "time_effect": Leroux(self.time_modes, rho_time, given["tau2_time"]),
        }

    @property
    def hyper_names(self) -> list[str]:
        return sorted(set(self.priors) - set(FIXED_EFFECTS))
