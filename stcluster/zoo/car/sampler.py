"""The CAR model's sampler: NUTS in its own coordinates, with blank regions and periods set apart.

`CarCoordinates` take every cell to be observed. Where nothing is, an effect's posterior is its
prior given its neighbours, which is far wider and follows the hyperparameters. So they cover only
the regions and periods that have data, and the rest are standardised by that prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jax import Array

from stcluster.data.design.observations import Observations
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Sampler, Task
from stcluster.samplers.site_sampler import site_sampler

from .body import CarBody
from .coordinates import CarCoordinates, car_coordinates
from .gaps import Gaps, contracted, gaps_of

MOST_BLANK = 2000  # regions or periods, whose modes are dense


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GapCoordinates:
    seen: CarCoordinates
    in_space: Gaps
    in_time: Gaps

    @property
    def size(self) -> int:
        return self.seen.size + self.seen.body.form.blank_size(self.in_space, self.in_time)

    def __call__(self, position: Array) -> tuple[dict[str, Array], Array]:
        body, gaps = self.seen.body, (self.in_space, self.in_time)
        values, log_jacobian = self.seen(position[: self.seen.size])
        noise, given = position[self.seen.size :], {**body.fixed, **values}
        effects, level, more = body.form.filled(given, noise, gaps, self.seen.space_basis)
        return values | effects | {"intercept": values["intercept"] + level}, log_jacobian + more


def car_sampler(
    body: CarBody, data: Observations, task: Task, sets_gaps_apart: bool = True
) -> Sampler | None:
    """A change of variables is right under any likelihood, and with any hyperparameters fixed."""
    fixed = task.changes.fixed
    if task.changes.priors or not fixed.keys() <= set(body.hyper_names):
        return None
    if fixed:
        priors = {name: prior for name, prior in body.priors.items() if name not in fixed}
        body = replace(body, priors=priors, fixed={**body.fixed, **fixed})
    coordinates = gap_coordinates(body, data) if sets_gaps_apart else None
    return site_sampler(task, {}, coordinates or car_coordinates(body, data))


def gap_coordinates(body: CarBody, data: Observations) -> GapCoordinates | None:
    rhos = [float(body.fixed.get(name, 0.5)) for name in ("rho_space", "rho_time")]
    rows, columns = (_seen(data.observed.sum(axis=axis) > 0) for axis in (1, 0))
    if rhos[0] == 1 and data.components.any():  # each component has a constraint of its own
        rows[:] = True
    if rows.all() and columns.all():
        return None
    spectra = body.form.spectra(contracted(data.edges, rows), int(columns.sum()), *rhos)
    by_cell = {
        name: getattr(data, name)[rows][:, columns] for name in ("y", "observed", "exposure")
    }
    design = np.ascontiguousarray(body.design[:, rows][:, :, columns])
    seen = replace(body, design=design, space_modes=spectra[0], time_modes=spectra[1])
    steps = np.arange(len(columns) - 1)[:, None] + [0, 1]
    gaps = gaps_of(data.edges, rows), gaps_of(steps, columns)
    return GapCoordinates(car_coordinates(seen, replace(data, **by_cell)), *gaps)


def _seen(has_data: np.ndarray) -> np.ndarray:
    is_worth = has_data.sum() > 1 and (~has_data).sum() <= MOST_BLANK
    return has_data if is_worth else np.ones_like(has_data)


def rebased(description: Description, saved: Mapping[str, np.ndarray]) -> Description:
    """A checkpoint goes on in the coordinates that it began in. Version 0.1 set no gaps apart."""
    if description.sampler is None or not any(p.endswith("coordinates.mode_data") for p in saved):
        return description
    return replace(description, sampler=partial(description.sampler, sets_gaps_apart=False))  # type: ignore[call-arg]
