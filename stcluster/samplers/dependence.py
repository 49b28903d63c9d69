"""Which sites' values enter other sites' distributions, read from the traced program."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers


def feeding_sites(
    model: Callable, values: Mapping[str, Any], candidates: Collection[str]
) -> set[str]:
    """Those `candidates` on which another site's log probability depends.

    `values` has the shape and type of each sample site. Names that differ only in their numbers,
    as y1 and y2 do, are steps of one series and count as one site.
    """
    names = sorted(values)

    def log_probs(arrays: list[Any]) -> list[Any]:
        run = handlers.substitute(handlers.seed(model, 0), dict(zip(names, arrays, strict=True)))
        trace = handlers.trace(run).get_trace()
        return [trace[name]["fn"].log_prob(trace[name]["value"]) for name in names]

    program = jax.make_jaxpr(log_probs)([values[name] for name in names]).jaxpr
    series = {name: re.sub(r"\d+", "", name) for name in names}
    feeding = set()
    for stem in {series[name] for name in candidates}:
        _, is_read = dce_jaxpr(program, [series[name] != stem for name in names])
        feeding |= {n for n, read in zip(names, is_read, strict=True) if read and series[n] == stem}
    return feeding & set(candidates)
