"""Find out whether a site's labels are independent given the rest, by changing them and looking.

Changing the labels of the units whose index has a given bit set, and then those of all the
others, shows for each term of the log density which bit its unit has. A term that responds both
times depends on more than one unit. A dependence that the probes miss costs speed and not
correctness, because the allocation kernel checks each draw against the whole density.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from stcluster.util.compilation import compiled

from .density import Density
from .sites import Site

PROBES = 8


def terms(density: Density, position: Array, others: dict[str, Array]) -> Array:
    """Every entry of every site's log probability, and of the constraints' log Jacobians.

    A constraint may depend on the labels, and NUTS's coordinates are what stays fixed.
    """
    log_probs, trace = density.log_probs(density.values(position, others))
    pieces = list(log_probs.values())
    for name, free in density.split(position, others)[1].items():
        bijection = biject_to(trace[name]["fn"].support)
        pieces.append(bijection.log_abs_det_jacobian(free, trace[name]["value"]))
    if density.coordinates is not None:
        pieces.append(density.coordinates(position)[1])
    return jnp.concatenate([jnp.ravel(piece) for piece in pieces])


_probe = compiled(terms)


def term_owners(
    density: Density, site: Site, position: Array, others: dict[str, Array]
) -> np.ndarray | None:
    """The flat index of the label that each term depends on (-1 for none); None if on several."""
    rng, units = np.random.default_rng(0), np.arange(np.prod(site.shape, dtype=int))
    count, first = len(site.values), site.values.start
    others = {name: np.asarray(value) for name, value in others.items()}  # type: ignore[misc]

    def probe(labels: np.ndarray) -> np.ndarray:
        changed = {**others, site.name: first + labels.reshape(site.shape)}
        return np.nan_to_num(np.asarray(_probe(density, point, changed)), nan=-np.inf)

    # Row 2b + v: the terms that responded to units whose bit b is v.
    masks = [
        (units >> bit) & 1 == v
        for bit in range(max(int(units[-1]), 1).bit_length())
        for v in (0, 1)
    ]
    responded: np.ndarray | bool = False
    for attempt in range(max(PROBES, count)):
        point = np.asarray(position) + rng.normal(scale=0.3, size=np.shape(position))
        # Each unit walks through all its values, against varied values of the other units.
        if attempt % count == 0:
            offsets = rng.integers(count, size=len(units))
        labels = (offsets + attempt) % count
        base = probe(labels)
        responded |= np.array(
            [probe(np.where(m, (labels + 1) % count, labels)) != base for m in masks]
        )
    clear, set_ = np.asarray(responded)[0::2], np.asarray(responded)[1::2]
    owners = 2 ** np.arange(len(set_)) @ set_
    if (clear & set_).any() or owners.max() >= len(units):
        return None
    return np.where((clear | set_).any(axis=0), owners, -1)


def every_value_is_possible(
    density: Density, site: Site, position: Array, others: dict[str, Array]
) -> bool:
    """Whether the density is finite whatever the labels, so that their sum has a gradient."""
    point, known = np.asarray(position), {name: np.asarray(value) for name, value in others.items()}
    settings = ({**known, site.name: np.full(site.shape, value)} for value in site.values)
    return all(np.isfinite(_probe(density, point, setting)).all() for setting in settings)
