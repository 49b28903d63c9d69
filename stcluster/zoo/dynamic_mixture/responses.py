"""Several responses that share the labels. The first orders the clusters; the others follow."""

import re
from dataclasses import dataclass, field

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from stcluster.data.design.observations import NO_GRAPH, Observations, prepare
from stcluster.util.arrays import STATIC, Numbers

OWN_SITES = ("sigma2", "rho_level", "tau2_level", "level")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    y: Float[Numbers, "time region"]  # padded where missing
    observed: Bool[Numbers, "time region"]
    cells: tuple  # the region and the time of each observed cell
    name: str = field(metadata=STATIC)
    ending: str = field(metadata=STATIC)  # of the names of its own sites and dims


def response_of(data: Observations, ending: str) -> Response:
    y, observed = (np.ascontiguousarray(cells.T) for cells in (data.y, data.observed))
    return Response(y, observed, np.nonzero(data.observed), data.response, ending)


def prepare_each(formula: str, panel: xr.Dataset) -> list[tuple[str, Observations]]:
    """For each name on the left, as in "pm10 + no2 ~ height", its own formula and its data."""
    formulas = [formula]
    if isinstance(formula, str) and formula.count("~") == 1:
        left, right = formula.split("~")
        if "+" in left and left.strip() not in panel:
            formulas = [
                f"{name.strip()} ~{right}" for name in re.findall(r"(?:`[^`]*`|[^+])+", left)
            ]
    first, *others = found = [
        prepare(each, panel, NO_GRAPH, family="gaussian") for each in formulas
    ]
    if len({each.response for each in found}) < len(found):
        raise ValueError(f"The formula {formula!r} names a response twice. Name each once.")
    for other in others:
        if (first.made_up & other.observed).any():
            raise ValueError(
                f"A covariate has a level that occurs with {other.response!r} but never with "
                f"{first.response!r}. Merge it with another, or name {other.response!r} first."
            )
    return list(zip(formulas, found, strict=True))
