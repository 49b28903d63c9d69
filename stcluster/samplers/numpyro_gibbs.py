"""Our kernels as blocks of NumPyro's own ``Gibbs`` sampler."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import CustomGibbs

from .sampler import Changes, Task
from .site_sampler import site_sampler
from .sites import find_sites
from .updates import Choice, check_choices
from .wrapping import describe


def gibbs_block(
    model: Callable,
    site: str,
    *args: Any,
    kernel: Choice | ModuleType | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
) -> tuple[CustomGibbs, list[str]]:
    """A block for ``numpyro.infer.Gibbs`` that updates one discrete site.

    ``args`` and ``model_kwargs`` must be those that you pass to ``MCMC.run``. The kernel is chosen
    as in ``stc.sample``, unless ``kernel`` names one.

    >>> sampler = Gibbs([gibbs_block(model, "z", y), (NUTS(model), None)])  # doctest: +SKIP
    """
    body = describe(model, args, model_kwargs or {}).body
    sites, partitions = find_sites(body)
    discrete = [name for name, s in sites.items() if s.is_latent and s.kind != "continuous"]
    if site not in discrete:
        raise ValueError(f"{site!r} is not a discrete latent site. The model's are {discrete}.")
    # The other discrete sites belong to other blocks, and their kernels here are never run.
    given: dict[str, Any] = {name: _elsewhere for name in discrete if name != site}
    choices = check_choices(sites, given if kernel is None else {**given, site: kernel})
    # The settings are for NUTS, which never runs here.
    sampler = site_sampler(Task(body, sites, partitions, Changes({}), 0.8, 1), choices)
    density, own = sampler.density, next(k for k in sampler.site_kernels if k.site.name == site)

    def update(rng_key: Array, gibbs_sites: dict, hmc_sites: dict) -> dict[str, Array]:
        values = {**hmc_sites, **gibbs_sites}
        trace = handlers.trace(handlers.substitute(body, values)).get_trace()
        free = [
            biject_to(trace[s.name]["fn"].support).inv(values[s.name]) for s in density.nuts_sites
        ]
        position = ravel_pytree(free)[0] if free else jnp.zeros(1)
        others = {name: values[name] for name in discrete}
        return {site: own.update(density, rng_key, position, others)[0].astype(values[site].dtype)}

    return CustomGibbs(update), [site]


def _elsewhere(logdensity_fn: Callable) -> None:
    raise AssertionError("This site is updated by another block.")
