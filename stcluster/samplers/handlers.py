"""What NumPyro's masks and conditions mean at a model's latent sites."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.primitives import Messenger

# numpyro.sample(..., obs_mask=...) makes a latent site with this ending for the missing entries.
_MISSING_ENTRIES = "_unobserved"


def layers(fn: dist.Distribution) -> list[dist.Distribution]:
    """A distribution, and those that its masks, plates and events are wrapped around."""
    wrappers = dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent
    return [fn, *layers(fn.base_dist)] if isinstance(fn, wrappers) else [fn]


def holds_missing_entries(message: dict[str, Any]) -> bool:
    return message["infer"].get("holds_missing_entries", False)


def is_set_parameter(message: dict[str, Any]) -> bool:
    """Whether a handler fixes this parameter of a zoo model. It is recorded like the others."""
    return message["infer"].get("is_set_parameter", False)


class masked_entries_follow_prior(Messenger):
    """A mask takes an entry's prior out of the density, which would leave a label uniform and an
    entry of ``obs_mask`` improper. A whole site under ``.mask(False)`` is flat on purpose.
    """

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] != "sample" or message["is_observed"]:
            return
        masks = [
            fn._mask for fn in layers(message["fn"]) if isinstance(fn, dist.MaskedDistribution)
        ]
        if masks and message["name"].endswith(_MISSING_ENTRIES):
            message["infer"] = {**message["infer"], "holds_missing_entries": True}
            message["fn"] = _unmasked(message["fn"])
        elif masks and message["fn"].is_discrete and not any(mask is False for mask in masks):
            message["fn"] = _unmasked(message["fn"])


def _unmasked(fn: dist.Distribution) -> dist.Distribution:
    if isinstance(fn, dist.Independent):
        return _unmasked(fn.base_dist).to_event(fn.reinterpreted_batch_ndims)
    if isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution):
        return _unmasked(fn.base_dist).expand(fn.batch_shape)
    return fn


class with_full_shapes(Messenger):
    """A value that a handler gives once, as for all clusters, reaches the model for each entry."""

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and jnp.ndim(message["value"]) < len(message["fn"].shape()):
            message["value"] = jnp.broadcast_to(message["value"], message["fn"].shape())
