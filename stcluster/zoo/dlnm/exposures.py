"""One cross-basis or several, joined to a panel and laid side by side."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from stcluster.data.design.cross_basis import CrossBasis, CrossBasisSpec
from stcluster.data.design.observations import Observations
from stcluster.util.messages import unknown_name

from .windows import Windows

Bases: TypeAlias = CrossBasis | Mapping[str, CrossBasis]
SURFACES = {"shared_eta": "shared_term", "eta": "term"}  # each site's dim of columns


@dataclass(frozen=True, eq=False)
class Exposure:
    name: str
    basis: CrossBasis
    site: str
    is_alone: bool  # given without a name, so that its terms need none

    @property
    def terms(self) -> list[str]:
        return self.basis.spec.terms if self.is_alone else named_terms(self.name, self.basis.spec)


def named_terms(name: str, spec: CrossBasisSpec) -> list[str]:
    return [f"{name}:{term}" for term in spec.terms]


def suffix(position: int) -> str:
    """Of the names under which a fit keeps the values of the exposure in this position."""
    return f"_{position + 1}" if position else ""


def exposures_of(basis: Bases, shared: str | Sequence[str]) -> list[Exposure]:
    bases = {basis.spec.name: basis} if isinstance(basis, CrossBasis) else basis
    is_named = isinstance(bases, Mapping) and bases and all(isinstance(n, str) for n in bases)
    if not (is_named and all(isinstance(each, CrossBasis) for each in bases.values())):
        raise TypeError(
            "basis must come from stc.crossbasis, as in crossbasis(panel['pm10'], lag=8), or be a "
            "dict from each exposure's name to such a basis."
        )
    shared = [shared] if isinstance(shared, str) else list(shared)
    for name in (name for name in shared if name not in bases):
        raise ValueError(unknown_name(f"shared= names {name!r}, which is no basis", name, bases))
    if set(shared) == set(bases):
        raise ValueError(
            "shared= names every basis, which leaves the clusters nothing to differ in. Take one "
            "out of it; with clusters=1 all regions share them all."
        )
    return [
        Exposure(name, each, "shared_eta" if name in shared else "eta", each is basis)
        for name, each in bases.items()
    ]


def specs_as_json(exposures: list[Exposure]) -> str:
    if exposures[0].is_alone:
        return exposures[0].basis.spec.to_json()
    return json.dumps({"bases": {each.name: asdict(each.basis.spec) for each in exposures}})


def specs_from_json(text: str) -> dict[str, CrossBasisSpec]:
    named = json.loads(text).get("bases")
    if named is None:
        return {(spec := CrossBasisSpec.from_json(text)).name: spec}
    return {name: CrossBasisSpec.from_json(json.dumps(spec)) for name, spec in named.items()}


def by_site(exposures: list[Exposure], parts: Sequence[Any]) -> dict[str, np.ndarray]:
    """Each exposure's part, joined along its first axis to the others of its site."""
    own = {n: [p for e, p in zip(exposures, parts, strict=True) if e.site == n] for n in SURFACES}
    return {site: np.concatenate(found) for site, found in own.items() if found}


class AllWindows:
    def __init__(self, exposures: list[Exposure], *cells: np.ndarray) -> None:
        self._exposures = exposures
        self._windows = [
            Windows(each.basis, *cells, name=None if each.is_alone else each.name)
            for each in exposures
        ]

    def matrices(self) -> dict[str, np.ndarray]:
        return by_site(self._exposures, [each.matrix() for each in self._windows])

    def left_out(self) -> dict[str, np.ndarray]:
        return {cause: cells for w in self._windows for cause, cells in w.left_out().items()}

    def warn_of_losses(self, data: Observations) -> None:
        for each in self._windows:
            each.warn_of_losses(data.left_out, data.response)

    def constants(self) -> dict[str, xr.DataArray]:
        return {
            name: values
            for position, each in enumerate(self._windows)
            for name, values in each.constants(suffix(position)).items()
        }
