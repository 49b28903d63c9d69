"""The forms of the CAR model, each a sum of terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
from jax import Array

from stcluster.util.messages import check_choice, check_flag

from .bases import basis_of
from .terms.autoregressions import FirstOrder, SecondOrder
from .terms.in_space import Bym2InSpace, LerouxInSpace
from .terms.in_time import LerouxInTime, Rw2InTime
from .terms.interactions import PeriodMaps, Structured
from .terms.lines import RegionLines, SharedLine
from .terms.steps import Steps
from .terms.term import Bases, GaussianTerm, Hyper, Structure, Term
from .terms.trends import Trends

RHOS = {"rho_space", "rho_time"}
IN_SPACE = {"leroux": LerouxInSpace(), "bym2": Bym2InSpace()}
IN_TIME = {"leroux": LerouxInTime(), "rw1": LerouxInTime(), "rw2": Rw2InTime()}
# A word stands for the term that its argument chooses.
FORMS: dict[str, tuple[Term | str, ...]] = {
    "anova": ("space_effect", "time_effect"),
    "ar1": (FirstOrder(),),
    "ar2": (SecondOrder(),),
    "linear": ("space_effect", SharedLine(), RegionLines()),
    "separate": (PeriodMaps(), "time_effect"),
    "trends": ("space_effect", "classes"),
    "localised": (FirstOrder(), "classes"),
}
# Whether each is smooth in space, and in time.
STRUCTURED = {"II": (False, True), "III": (True, False), "IV": (True, True)}


@dataclass(frozen=True)
class Form:
    terms: tuple[Term, ...]
    has_cell_effect: bool
    choices: str = ""  # those other than the defaults that its name does not tell

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {name: dims for term in self.terms for name, dims in term.dims.items()}

    @property
    def gaussian(self) -> list[GaussianTerm]:
        return [term for term in self.terms if isinstance(term, GaussianTerm)]

    @property
    def coords(self) -> dict[str, Any]:
        return {name: values for term in self.terms for name, values in term.coords.items()}

    @property
    def attrs(self) -> dict[str, str]:
        own = {name: value for term in self.terms for name, value in term.attrs.items()}
        return own | ({"effects": self.choices} if self.choices else {})

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Any]:
        found = (term.spectra(graph, periods, fixed) for term in self.terms)
        return {name: modes for own in found for name, modes in own.items()}

    def sampled(self, structure: Structure, hyper: Hyper) -> Array:
        """Sample each term's site, and add them up."""
        curve = jnp.zeros(())
        for term in self.terms:
            value = jnp.asarray(numpyro.sample(term.name, term.prior(structure, hyper)))
            for name, variable in term.derived(value, structure, hyper).items():
                numpyro.deterministic(name, variable)
            curve += term.curve(value, structure, hyper)
        return curve

    def continued(self, sites: Mapping[str, Any], structure: Structure, ahead: int) -> Array:
        shape = len(structure.space_modes.groups), structure.periods + ahead
        parts = (term.continued(sites[term.name], structure, sites, ahead) for term in self.terms)
        return sum(parts, jnp.zeros(shape))

    def bases(self, structure: Structure) -> Bases:
        in_time = (term.time_basis(structure) for term in self.gaussian)
        return Bases(
            basis_of(structure.space_modes),
            next(
                (basis for basis in in_time if basis is not None), np.zeros((structure.periods, 0))
            ),
            structure.interaction_modes and basis_of(structure.interaction_modes),
        )

    def mode_precisions(self, structure: Structure, hyper: Hyper, bases: Bases) -> list[Array]:
        """On a large map the bases are not eigenvectors, and their roughness stands in."""
        rough = structure._replace(
            space_modes=replace(structure.space_modes, eigenvalues=bases.space.roughness),
            interaction_modes=structure.interaction_modes
            and replace(structure.interaction_modes, eigenvalues=bases.interaction.roughness),
        )
        return [term.mode_precisions(term.prior(rough, hyper), bases) for term in self.gaussian]


def form_of(
    name: str,
    interaction: Any,
    space_effect: str,
    time_effect: str,
    classes: Any,
    turn: int | None,
    shape: tuple[int, ...],
) -> Form:
    regions, periods = shape
    check_choice("form", name, FORMS)
    check_choice("space_effect", space_effect, IN_SPACE)
    check_choice("time_effect", time_effect, IN_TIME)
    if isinstance(interaction, str):
        check_choice("interaction", interaction, ("I", *STRUCTURED, True, False, None))
    else:
        check_flag("interaction", interaction, or_none=True)
    given = {"space_effect": space_effect, "time_effect": time_effect}
    choices = {argument: value for argument, value in given.items() if value != "leroux"}
    if "classes" not in FORMS[name] and classes is not None:
        raise ValueError('classes= belong to form="trends" or "localised". Choose one of those.')
    if name != "trends" and turn is not None:
        raise ValueError('changepoint= belongs to form="trends". Choose that.')
    for argument in choices.keys() - FORMS[name]:
        takers = [other for other, terms in FORMS.items() if argument in terms]
        raise ValueError(
            f"form={name!r} has no {argument}. Leave it out, or choose among {takers}."
        )

    chosen: dict[Any, Term] = {
        "space_effect": IN_SPACE[space_effect],
        "time_effect": IN_TIME[time_effect],
    }
    if name == "trends":
        chosen["classes"] = trends = Trends.of(classes, turn, regions, periods)
        choices["classes"] = f"{'/'.join(trends.classes)}, turn={trends.turn:g}"
    if name == "localised":
        chosen["classes"] = steps = Steps.of(classes, regions)
        choices["classes"] = str(steps.classes)
    terms = [chosen[term] if isinstance(term, str) else term for term in FORMS[name]]
    if periods == 1 and name != "localised":
        terms = [chosen["space_effect"]]
    if interaction in STRUCTURED:
        if name != "anova":
            raise ValueError(f'interaction={interaction!r} belongs to form="anova". Choose that.')
        in_space, in_time = STRUCTURED[interaction]
        terms.append(Structured(in_space, in_time * (2 if time_effect == "rw2" else 1)))
        choices["interaction"] = interaction
    if periods < (least := max(term.least_periods for term in terms)):
        raise ValueError(
            f"This form needs {least} periods or more, and the panel has {periods}. Choose "
            'form="anova" with its default effects.'
        )
    by_default = interaction is None and name == "anova" and periods > 1
    described = ", ".join(f"{argument}={value}" for argument, value in choices.items())
    return Form(tuple(terms), by_default or interaction in (True, "I"), described)
