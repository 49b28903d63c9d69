"""The models by name. Each folder is one: ``NAME.model.NAME``, with ``NAME.report.OUTLINE``."""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from stcluster.fits import Fit, group
from stcluster.report import Outline
from stcluster.samplers.sampler import Model

NAMES = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)]) if each.ispkg]


def builder(name: str) -> Callable[..., Model]:
    return getattr(import_module(f".{name}.model", __package__), name)


def outline(name: str) -> Outline:
    return import_module(f".{name}.report", __package__).OUTLINE


def outline_of(fit: Fit) -> Outline:
    if (name := group(fit, "posterior").attrs.get("model")) not in NAMES:
        raise ValueError(
            f"A report needs the fit of one of the models {', '.join(NAMES)}. "
            "For a model of your own, use stc.plot."
        )
    return outline(name)
