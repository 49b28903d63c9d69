"""From a model to its sampler."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stcluster.util.messages import warn_user

from .description import Description
from .sampler import Sampler, Task
from .site_sampler import site_sampler
from .sites import find_sites
from .tempered_sites import TemperedSites, has_clusters
from .updates import check_choices


def plan(
    description: Description,
    kernels: Mapping[str, Any] | None,
    target_accept: float,
    max_tree_depth: int,
) -> Sampler:
    """The model's own sampler if it has one that is right, or else the general one."""
    body, changes = description.body, description.changes
    task = Task(body, *find_sites(body), changes, target_accept, max_tree_depth)
    choices = check_choices(task.sites, kernels)
    if not choices and description.sampler and (own := description.sampler(task)):
        return own
    if changes and not choices:
        changed = f"fix {', '.join(changes.fixed)}" if changes.fixed else "change its density"
        warn_user(
            f"The handlers around a model of stc.models {changed}, so a general sampler runs in "
            "place of the model's own. It is far slower, and may mix poorly. If the model's own "
            "arguments can say the same, as a narrow prior in priors= can, use those."
        )
    sampler = replace(site_sampler(task, choices), slots=description.slots)
    is_tempered = any(
        has_clusters(site) for name, site in task.sites.items() if name not in choices
    )
    return TemperedSites(sampler) if is_tempered else sampler
