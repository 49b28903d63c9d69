"""The equations of the space-time CAR models."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Int

from stcluster.data.design.new_cells import NewCells
from stcluster.distributions.family import Family
from stcluster.distributions.graphs import Spectrum
from stcluster.util.arrays import STATIC, Numbers
from stcluster.zoo.regression import FIXED_EFFECTS, likelihood, sample_fixed_effects

from .forms import Form
from .terms.term import Structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarBody:
    """Calling it runs the NumPyro model."""

    y: Float[Numbers, " cell"]  # the observed cells
    exposure: Float[Numbers, " cell"]
    cells: Int[Numbers, " cell"]  # their flat positions in (region, time)
    design: Float[Numbers, "covariate region time"]
    space_modes: Spectrum
    time_modes: Spectrum | None
    priors: dict[str, dist.Distribution]
    fixed: dict[str, Numbers]  # each hyperparameter that is not sampled
    reference: Float[Numbers, " covariate"]  # where the intercept's prior applies
    response: str = field(metadata=STATIC)
    family: Family = field(metadata=STATIC)
    form: Form = field(metadata=STATIC)
    nodes: int = field(metadata=STATIC)
    interaction_modes: Spectrum | None = None

    def __call__(self) -> None:
        sampled = {n: numpyro.sample(n, self.priors[n].to_event()) for n in self.hyper_names}
        hyper = {**self.fixed, **sampled}
        coefficients = sample_fixed_effects(self.priors, self.reference)
        effects = self.form.sampled(self.structure, hyper)
        curve = _with_fixed_effects(
            effects + jnp.zeros(self.design.shape[1:]), coefficients, self.design
        )
        numpyro.deterministic("curve", curve)

        counts = self.likelihood(curve.ravel()[self.cells], hyper, self.exposure)
        with numpyro.plate("cell", len(self.cells)):
            numpyro.sample(self.response, counts, obs=self.y)

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> dist.Distribution:
        effects = self.form.continued({**self.fixed, **sites}, self.structure, cells.ahead)
        curve = _with_fixed_effects(effects[cells.rows][:, cells.columns], sites, cells.design)
        return self.likelihood(curve, sites, cells.exposure)

    def likelihood(
        self, curve: Array, hyper: Mapping[str, Array], exposure: Numbers
    ) -> dist.Distribution:
        """The interaction is integrated out: it is the cell effect, or a Gaussian's noise."""
        sd = jnp.sqrt(hyper["tau2_interaction"]) if "tau2_interaction" in hyper else None
        return likelihood(self.family, curve, exposure, sd, hyper.get("dispersion"), self.nodes)

    @property
    def structure(self) -> Structure:
        spectra = self.space_modes, self.time_modes, self.interaction_modes
        return Structure(self.design.shape[2], self.priors, *spectra)

    @property
    def hyper_names(self) -> list[str]:
        return sorted(set(self.priors) - {*FIXED_EFFECTS, *(t.name for t in self.form.terms)})


def _with_fixed_effects(curve: Array, sites: Mapping[str, Array], design: Numbers) -> Array:
    curve += sites["intercept"]
    for column, covariate in enumerate(design):
        curve += sites["beta"][column] * covariate
    return curve
