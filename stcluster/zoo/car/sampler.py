"""The CAR model's sampler: NUTS in the coordinates that suit its data.

`CarCoordinates` take every cell to be observed. Where nothing is, an effect's posterior is its
prior given its neighbours, which is far wider and follows the hyperparameters. So they cover only
the regions and periods that have data, and the rest are standardised by that prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.data.design.observations import Observations
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Sampler, Task
from stcluster.samplers.site_sampler import site_sampler
from stcluster.samplers.tempered_sweeps import mixture_sampler

from .body import CarBody
from .class_sweep import ClassSweep
from .coordinates import CarCoordinates, car_coordinates
from .forms import RHOS
from .gaps import Gaps, contracted, gaps_of
from .terms.term import ClassTerm
from .uneven_cells import uneven_coordinates

MOST_BLANK = 2000  # regions or periods, whose modes are dense


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GapCoordinates:
    seen: CarCoordinates
    in_space: Gaps
    in_time: Gaps

    @property
    def blank_sizes(self) -> list[int]:
        return [
            term.blank_size(self.in_space, self.in_time) for term in self.seen.body.form.gaussian
        ]

    @property
    def size(self) -> int:
        return self.seen.size + sum(self.blank_sizes)

    def __call__(self, position: Array) -> tuple[dict[str, Array], Array]:
        body, gaps = self.seen.body, (self.in_space, self.in_time)
        own, *noises = jnp.split(position, np.cumsum([self.seen.size, *self.blank_sizes[:-1]]))
        values, log_jacobian = self.seen(own)
        for term, noise in zip(body.form.gaussian, noises, strict=True):
            if noise.size:
                filled = term.filled({**body.fixed, **values}, noise, gaps, self.seen.space_basis)
                values |= {
                    term.name: filled.effect,
                    "intercept": values["intercept"] + filled.level,
                }
                log_jacobian += filled.log_jacobian
        return values, log_jacobian


def car_sampler(
    body: CarBody, data: Observations, task: Task, is_plain: bool = False
) -> Sampler | None:
    """A change of variables is right under any likelihood, and with any hyperparameters fixed."""
    fixed = task.changes.fixed
    if task.changes.priors or not fixed.keys() <= set(body.hyper_names):
        return None
    if fixed:
        priors = {name: prior for name, prior in body.priors.items() if name not in fixed}
        body = replace(body, priors=priors, fixed={**body.fixed, **fixed})
    if isinstance(body.form.terms[-1], ClassTerm):
        rest = task._replace(changes=task.changes._replace(fixed={}))
        return mixture_sampler(ClassSweep(car_coordinates(body, data)), rest)
    coordinates = (
        None if is_plain else uneven_coordinates(body, data) or gap_coordinates(body, data)
    )
    return site_sampler(task, {}, coordinates or car_coordinates(body, data))


def gap_coordinates(body: CarBody, data: Observations) -> GapCoordinates | None:
    if not all(term.fills_gaps for term in body.form.terms):
        return None
    fixed = {name: float(body.fixed[name]) for name in body.fixed.keys() & RHOS}
    rows, columns = (_seen(data.observed.sum(axis=axis) > 0) for axis in (1, 0))
    if (
        fixed.get("rho_space") == 1 and data.components.any()
    ):  # each component has a constraint of its own
        rows[:] = True
    if rows.all() and columns.all():
        return None
    spectra = body.form.spectra(contracted(data.edges, rows), int(columns.sum()), fixed)
    by_cell = {
        name: getattr(data, name)[rows][:, columns] for name in ("y", "observed", "exposure")
    }
    design = np.ascontiguousarray(body.design[:, rows][:, :, columns])
    seen = replace(body, design=design, **spectra)
    steps = np.arange(len(columns) - 1)[:, None] + [0, 1]
    gaps = gaps_of(data.edges, rows), gaps_of(steps, columns)
    return GapCoordinates(car_coordinates(seen, replace(data, **by_cell)), *gaps)


def _seen(has_data: np.ndarray) -> np.ndarray:
    is_worth = has_data.sum() > 1 and (~has_data).sum() <= MOST_BLANK
    return has_data if is_worth else np.ones_like(has_data)


def rebased(description: Description, saved: Mapping[str, np.ndarray]) -> Description:
    """A checkpoint goes on in the coordinates that it began in. Version 0.1 had only the plain."""
    if description.sampler is None or not any(p.endswith("coordinates.mode_data") for p in saved):
        return description
    return replace(description, sampler=partial(description.sampler, is_plain=True))  # type: ignore[call-arg]
