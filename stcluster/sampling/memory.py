"""Decide what a fit keeps, and refuse one that cannot fit in memory, from its sites' shapes."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from stcluster.posterior.scores.moments import MOMENT_NAMES
from stcluster.samplers.chains import chunk_length
from stcluster.samplers.description import Description
from stcluster.samplers.sites import Site

from .by_cluster import ByCluster
from .store import Thinning, rows_before

GB = 10**9
LEAST_FIELD_SIZE = 1000
COMPILER_BYTES = 0.3 * GB
WORKING_COPIES = 4  # of one draw, for a running chain's state and temporary arrays
CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The files of the limit and of the usage, and the prefix of a whole group's lines in memory.stat.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("memory.max", "memory.current", "")
_FILE_CACHE = ("active_file", "inactive_file")  # counted as used, but freed on demand


@dataclass(frozen=True)
class Footprint:
    """The bytes of one draw's parts, and the names of the posterior's large variables."""

    small: int
    large: int
    log_likelihood: int
    fields: tuple[str, ...]
    owned: int  # of the small, those of the sites that a partition's clusters own

    @classmethod
    def of(cls, description: Description, sites: Mapping[str, Site]) -> "Footprint":
        small, large, pointwise, fields = 0, 0, 0, []
        for name, site in sites.items():
            if site.kind in ("observed", "fixed"):
                pointwise += 8 * math.prod(site.shape[: len(site.dims)])
            elif _is_field(site, description):
                large += 8 * math.prod(site.shape)
                fields.append(name)
            else:
                # A zoo model's sweep may keep each label in one byte.
                is_narrow = site.kind == "categorical" and description.sampler is not None
                small += (1 if is_narrow else 8) * math.prod(site.shape)
        owned = set(description.slots.names if description.slots else ()) - set(fields)
        owned_bytes = sum(8 * math.prod(sites[name].shape) for name in owned)
        return cls(small, large, pointwise, tuple(sorted(fields)), owned_bytes)

    def thinning(
        self, chains: int, draws: int, memory_gb: float, keeps_log_likelihood: bool
    ) -> Thinning:
        """The least thinning that brings the large variables within the budget."""
        thinning = Thinning(1, self.fields, keeps_log_likelihood)
        while thinning.every < draws and self.thinned(chains, draws, thinning) > memory_gb * GB:
            thinning = replace(thinning, every=2 * thinning.every)
        return thinning

    def unthinned(self, chains: int, draws: int, thinning: Thinning) -> int:
        return chains * draws * (self.small - self.owned * isinstance(thinning, ByCluster))

    def thinned(self, chains: int, draws: int, thinning: Thinning) -> int:
        if isinstance(thinning, ByCluster):
            return 0  # there may be just one cluster
        each = self.large + self.log_likelihood * thinning.keeps_log_likelihood
        return chains * rows_before(draws, thinning.every) * each

    def working(self, chains: int, thinning: Thinning, runs_here: bool) -> int:
        draw = self.small + self.large + self.log_likelihood
        sums = 2 * len(MOMENT_NAMES) * self.log_likelihood  # before and after a leg
        running = (WORKING_COPIES + 2 * chunk_length(draw)) * draw
        return chains * (sums * thinning.needs_sums + running * runs_here)


def by_cluster(
    description: Description, sites: Mapping[str, Site], thinning: Thinning
) -> ByCluster | None:
    """The same by cluster, if the model can work out all its other large variables again."""
    slots = description.slots
    # A handler may tell slots apart, and a draw does not record which ones its clusters had.
    if slots is None or description.changes:
        return None
    if any(n not in slots.names and sites[n].kind != "deterministic" for n in thinning.fields):
        return None
    return ByCluster(thinning.every, thinning.fields, thinning.keeps_log_likelihood, slots=slots)


def _is_field(site: Site, description: Description) -> bool:
    dims = set(description.dims.get(site.name, ()))
    # Summaries of partitions read every draw of the labels, and relabelling moves whole draws.
    if site.name == "label" or (description.exchangeable and "cluster" in dims):
        return False
    if dims >= {"region", "time"}:
        return True
    is_summary = "region" in dims or dims in ({"time"}, {"cluster", "time"})
    return not is_summary and math.prod(site.shape) >= LEAST_FIELD_SIZE


def require_memory(
    fits: list[tuple[Footprint, Thinning]], chains: int, draws: int, runs_here: bool
) -> None:
    """The estimate leaves out the sampler's own arrays, so what it refuses could not have run."""
    small = sum(footprint.unthinned(chains, draws, thinning) for footprint, thinning in fits)
    large = sum(footprint.thinned(chains, draws, thinning) for footprint, thinning in fits)
    working = sum(footprint.working(chains, thinning, runs_here) for footprint, thinning in fits)
    needed, available = small + large + working + COMPILER_BYTES, available_bytes()
    if needed <= available:
        return
    remedies = {
        "Lower draws or chains": small,
        "Lower memory_gb, which thins the large variables further": large,
        "Lower chains, or fit fewer regions or periods": working,
    }
    remedy = max(remedies, key=remedies.__getitem__)
    remedy += "; or fit fewer models in one call" * (len(fits) > 1)
    raise MemoryError(
        f"Sampling needs about {needed / GB:.1f} GB of memory and {available / GB:.1f} GB is "
        f"free: {large / GB:.1f} GB for the log likelihood and large fields, {small / GB:.1f} GB "
        f"for the other draws and {(working + COMPILER_BYTES) / GB:.1f} GB to work in. "
        f"{remedy}; or free some memory, or ask your scheduler for more."
    )


def available_bytes() -> float:
    """What this process may still take, on the machine and within any container or batch job."""
    return min([psutil.virtual_memory().available, *_room_in_cgroups(), *_room_in_limits()])


def _room_in_limits() -> Iterator[int]:
    """Under ``ulimit -v`` and ``ulimit -d``, as Grid Engine and LSF set them."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _room_in_cgroups() -> Iterator[int]:
    lines = OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else []
    for _, controllers, own in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        # Any enclosing group may set the limit, and a container shows its own as the root.
        for place in (Path(own.lstrip("/")), *Path(own.lstrip("/")).parents):
            folder = CGROUP_ROOT / controllers / place
            with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield room + sum(int(stats.get(prefix + name, 0)) for name in _FILE_CACHE)
