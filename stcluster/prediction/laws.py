"""The law of some cells' response in each draw of a fit, a batch of draws at a time."""

import inspect
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from stcluster import fits
from stcluster.data.design.new_cells import NewCells
from stcluster.distributions import Counts
from stcluster.distributions.counts import DEFAULT_NODES
from stcluster.distributions.family import COUNT_FAMILIES
from stcluster.distributions.stratum_counts import StratumShares
from stcluster.fits import Fit, group
from stcluster.samplers.chains import shared_copy
from stcluster.samplers.description import Description
from stcluster.samplers.predictor import Body, Predictor
from stcluster.samplers.sites import find_sites
from stcluster.samplers.wrapping import describe
from stcluster.sampling.predictive import in_model_order
from stcluster.sampling.same_inputs import other_inputs, other_laws
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import TRACING, compiled

_BATCH_ENTRIES = 2**21
_SCALE = re.compile(r"[a-z0-9]+_sd|(sd|tau2)_[a-z]+")
_SAME_MODEL = "Pass the model that stc.sample was given"


def zoo_description(model: Callable) -> tuple[Description, Predictor]:
    with TRACING:
        description = describe(model, (), {}) if _takes_no_data(model) else None
    if description is None or description.predictor is None:
        raise ValueError(
            "This needs a model from stc.models, which knows how its terms go on to other cells. "
            "For a model of your own, use stc.posterior_predictive or numpyro.infer.Predictive."
        )
    return description, description.predictor


def _takes_no_data(model: Callable) -> bool:
    try:
        inspect.signature(model).bind()
    except TypeError:
        return not callable(model)  # which `describe` explains
    except ValueError:
        pass
    return True


@dataclass(frozen=True)
class Laws:
    """The arrays of ``law`` are on the host, and like the moments have a leading axis of draws."""

    law: Distribution
    mean: np.ndarray
    variance: np.ndarray

    def at(self, is_wanted: np.ndarray) -> "Laws":
        """Over (draw, cell)."""
        return Laws(*jax.tree.map(lambda a: a[:, is_wanted], (self.law, self.mean, self.variance)))

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        if isinstance(law := self.law, StratumShares):
            return law.draw_on_host(rng)
        if not isinstance(law, Counts):
            return self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape)
        predictor, exposure = np.asarray(law.predictor), np.asarray(law.exposure)
        if law.cell_sd is not None:
            predictor = predictor + np.asarray(law.cell_sd) * rng.standard_normal(predictor.shape)
        with np.errstate(divide="ignore"):
            return COUNT_FAMILIES[law.family].draw_on_host(rng, predictor, exposure, law.dispersion)

    def log_prob(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_log_prob(self.law, values))


class Draws:
    """A fit's sites, checked against its model. Use it in double precision."""

    def __init__(self, fit: Fit, model: Callable) -> None:
        self.description, self.predictor = zoo_description(model)
        if "model" not in group(fit, "posterior").attrs:
            raise ValueError(f"This is not the fit of a model from stc.models. {_SAME_MODEL}.")
        others = other_inputs(fit, self.description) or other_laws(fit, self.description)
        if others:
            raise ValueError(
                f"The model differs from the fit's in its {' and '.join(others)}. {_SAME_MODEL}, "
                "and give any other data as new_data."
            )
        self._sites = _sites(fit, self.description, self.predictor)
        first = next(iter(self._sites.values()))
        self.chains, self.draws = (first[dim].to_numpy() for dim in ("chain", "draw"))

    def at_most(self, count: float) -> int:
        """Keep every k-th draw, so that no more than this many are left. Returns k."""
        every = math.ceil(len(self.draws) / max(count // len(self.chains), 1))
        self._sites = {name: site[:, ::every] for name, site in self._sites.items()}
        self.draws = self.draws[::every]
        return every

    def laws(self, cells: NewCells, seed: int) -> Iterator[tuple[int, slice, Laws]]:
        """With the chain and the draws of each batch."""
        if self.description.changes.priors and (cells.ahead or cells.behind):
            raise ValueError(
                "The handlers around this model change its priors, so the law by which its terms "
                "go on is unknown. Set priors with priors=, or fit with the later periods blank."
            )
        regions, times = self.predictor.data.y.shape
        entries = max(regions, len(cells.rows)) * (times + cells.ahead + cells.behind)
        entries += sum(math.prod(site.shape[2:]) for site in self._sites.values())
        # Equal batches compile once. The last repeats a draw, and its surplus is dropped.
        count = len(self.draws)
        size = math.ceil(count / math.ceil(count / max(_BATCH_ENTRIES // entries, 1)))
        given = shared_copy((self.predictor.body, cells))
        for chain in range(len(self.chains)):
            for first in range(0, count, size):
                batch = slice(first, min(first + size, count))
                numbers = chain * count + np.arange(first, first + size)
                found = _laws(*given, self._read(chain, batch, size), jax.random.key(seed), numbers)
                kept = jax.tree.map(lambda a, n=batch.stop - first: np.asarray(a)[:n], found)
                yield chain, batch, Laws(*kept)

    def _read(self, chain: int, batch: slice, size: int) -> Arrays:
        rows = np.minimum(np.arange(size), batch.stop - batch.start - 1)
        read = {n: site.variable[chain, batch].to_numpy()[rows] for n, site in self._sites.items()}
        return {n: a.astype(int if n == "label" else float, copy=False) for n, a in read.items()}


def _sites(fit: Fit, description: Description, predictor: Predictor) -> dict[str, xr.DataArray]:
    with TRACING:
        own = find_sites(predictor.body)[0]
    names = [name for name, site in own.items() if site.is_latent]
    fitted = set(map(str, fits.posterior_variables(fit)))
    # Users add variables of their own, so only a scale tells of a term that the model lacks.
    unused = {name for name in fitted - set(own) if _SCALE.fullmatch(name)}
    if lacking := sorted(set(names) - fitted) or sorted(unused):
        raise ValueError(
            f"Only one of the model and the fit has {', '.join(lacking)}. {_SAME_MODEL}, and keep "
            "all the posterior's variables."
        )
    posterior = group(fit, "posterior")
    if not set(names) <= set(posterior):
        posterior = fits.posterior_with_fields(fit)
    sites = {name: in_model_order(posterior[name], description) for name in names}
    for name, site in sites.items():
        if site.shape[2:] != own[name].shape or 0 in site.shape[:2]:
            raise ValueError(
                f"The model needs draws of {name!r} with shape {own[name].shape}, but the fit's "
                f"match it only as {dict(site.sizes)}. {_SAME_MODEL}, select only chains and draws "
                "from the fit, and choose regions and times with new_data."
            )
    return sites


@compiled
def _laws(body: Body, cells: NewCells, sites: Arrays, key: Array, numbers: Array) -> Any:
    def one(own: Any, number: Array) -> tuple:
        law = handlers.seed(body.predict, jax.random.fold_in(key, number))(own, cells)
        if isinstance(law, Counts):
            law.nodes = DEFAULT_NODES  # the fit's may be too few for a smaller count than it had
        parts = law, law.mean, law.variance
        return jax.tree.map(lambda part: jnp.broadcast_to(part, cells.exposure.shape), parts)

    return jax.vmap(one)(sites, numbers)


@compiled
def _log_prob(law: Distribution, values: Array) -> Array:
    return law.log_prob(values)
