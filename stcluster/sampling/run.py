"""One model on its way to a fit: where its chains stand, their draws and their checkpoint."""

import time
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from stcluster.data.design.transforms import SORTED_LEVELS
from stcluster.fits import MOST_REPLICATES, Fit
from stcluster.samplers.description import Description
from stcluster.samplers.fingerprint import fingerprint
from stcluster.samplers.planning import plan
from stcluster.samplers.sites import find_sites

from .by_cluster import ByCluster, ClusterStore
from .checkpoint import Checkpoint
from .expansion import expanded
from .legs import Chain, ChainPlan, Group, Leg, Runner
from .memory import GB, Footprint, by_cluster
from .own_labels import with_own_labels
from .results import Sums, build_fit, check_names
from .settings import Settings, checked_seed
from .store import Store, Thinning, rows_before, unflatten


class Run:
    """Making one only inspects the model. `prepare` is the first step that compiles."""

    def __init__(
        self, description: Description, settings: Settings, checkpoint: Checkpoint | None
    ) -> None:
        self._began, self._ended = time.perf_counter(), 0.0
        self._running: set[int] = set()
        self._sites, self._partitions = find_sites(description.body)
        description = with_own_labels(description, self._sites, self._partitions)
        self.description = check_names(description, self._sites)
        self.wrong_model = ""  # why the checkpoint's draws are of another model than this
        self.settings, self._checkpoint = settings, checkpoint
        self.footprint = Footprint.of(self.description, self._sites)
        self._by_region = self.footprint.thinning(
            settings.chains, settings.draws, settings.memory_gb, settings.keeps_log_likelihood
        )
        least = replace(self._by_region, every=1)
        if checkpoint is not None:
            self._by_region, least = map(checkpoint.thinning, (self._by_region, least))
        self.thinning: Thinning = self._by_region
        if self.thinning.every > 1 or (checkpoint is not None and checkpoint.is_by_cluster):
            self.thinning = by_cluster(self.description, self._sites, least) or self.thinning

    def prepare(self) -> None:
        settings, checkpoint = self.settings, self._checkpoint
        seed = checkpoint.seed if checkpoint and settings.seed is None else settings.seed
        seed = checked_seed(seed)
        if checkpoint:
            if self.description.rebased is not None:
                self.description = self.description.rebased(self.description, checkpoint.arrays())
            self.wrong_model = checkpoint.claim(
                settings.identity(seed),
                lambda: fingerprint(self.description.body, self._sites, self._partitions),
                self.description.corrections,
            )
        if checkpoint and self.wrong_model:
            self.thinning = self._by_region  # this model would work out other curves
            checkpoint.require_finished(
                settings.chains, settings.warmup, settings.draws, self.wrong_model
            )
        for_nuts = float(settings.target_accept), settings.max_tree_depth
        sampler = plan(self.description, settings.kernels, *for_nuts)
        sampler = checkpoint.sampler(sampler) if checkpoint and not self.wrong_model else sampler
        self.chain_plan = ChainPlan(sampler, seed, settings.warmup, settings.draws, self.thinning)
        self.runner = Runner(self.chain_plan)
        self.chains = {number: Chain(number) for number in range(settings.chains)}
        sizes = settings.chains, settings.draws
        self._store = (
            ClusterStore(*sizes, self.thinning, settings.memory_gb * GB)
            if isinstance(self.thinning, ByCluster)
            else Store(*sizes, self.thinning)
        )

    def resume(self) -> None:
        if self._checkpoint:
            self.chains |= self._checkpoint.restore(
                self.chain_plan, self._store, lambda: self.runner.start(0)
            )

    @property
    def iterations_done(self) -> int:
        return sum(
            min(chain.iteration, self.chain_plan.iterations) for chain in self.chains.values()
        )

    def next_groups(self) -> list[Group]:
        """The legs that can begin now. Their chains count as running until `take` gets them."""
        idle = (chain for chain in self.chains.values() if chain.number not in self._running)
        waiting = [chain for chain in idle if chain.iteration < self.chain_plan.iterations]
        method = self.settings.method
        if method == "threads":
            groups = [Group((chain,)) for chain in waiting]
        elif any(chain.is_starting for chain in self.chains.values()):
            # Each chain starts on its own, and those that will share a loop wait for the rest.
            groups = [Group((chain,)) for chain in waiting if chain.is_starting]
        else:
            together = defaultdict(list)
            for chain in waiting:
                device = chain.number % jax.local_device_count() if method == "sharded" else None
                together[device, chain.iteration].append(chain)
            groups = [Group(tuple(chains), device) for (device, _), chains in together.items()]
        self._running |= {chain.number for group in groups for chain in group.chains}
        return groups

    def take(self, leg: Leg) -> None:
        for chain, rows in zip(leg.group.chains, leg.rows, strict=True):
            self._store.put(chain.number, self.chain_plan.draws_of(self.chains[chain.number]), rows)
            self.chains[chain.number] = chain
            self._running.remove(chain.number)
        is_done = chain.iteration == self.chain_plan.iterations
        # All or none, so that chains which share a loop also resume at one iteration.
        if self._checkpoint and (is_done or self._checkpoint.is_due(chain)):
            self._checkpoint.save(leg.group.chains, self.chain_plan, self._store)
        if is_done:
            self.chains |= {done.number: done._replace(state=None) for done in leg.group.chains}
            self._ended = time.perf_counter()

    def save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save(list(self.chains.values()), self.chain_plan, self._store)

    def thinning_notice(self, has_run: bool) -> str | None:
        """By region, the thinning is known before the chains run; by cluster, only after."""
        store, thinning, settings = self._store, self._store.thinning, self.settings
        if thinning.every == 1 or has_run != isinstance(store, ClusterStore):
            return None
        names = [*thinning.fields, *["the log likelihood"] * thinning.keeps_log_likelihood]
        kept = settings.chains * rows_before(settings.draws, thinning.every)
        whole = self.footprint.thinned(settings.chains, settings.draws, replace(thinning, every=1))
        if isinstance(store, ClusterStore):
            whole = store.field_bytes * thinning.every
        return (
            f"To save memory, one draw in {thinning.every} ({kept} in all) is kept of: "
            f"{', '.join(names)}. Other variables and stc.waic have every draw. To keep more, "
            f"raise memory_gb; all would take {whole / GB:.2g} GB."
        )

    def fit(self) -> Fit | None:
        """Of chains that were stopped, the most draws that some share; None if they have none."""
        chain_plan, chains = self.chain_plan, list(self.chains.values())
        counts = np.array([min(chain_plan.draws_of(chain), chain_plan.draws) for chain in chains])
        length = int(max(np.sort(counts), key=lambda count: count * (counts >= count).sum()))
        if length == 0:
            return None
        kept = [chain for chain, count in zip(chains, counts, strict=True) if count >= length]
        numbers = [chain.number for chain in kept]
        attrs: dict[str, Any] = {
            "kernels": chain_plan.sampler.summary,
            "seed": chain_plan.seed,
            "tuning_steps": chain_plan.warmup,
            "sampling_time": (self._ended or time.perf_counter()) - self._began,
        }
        description = self.description
        if self.wrong_model:
            attrs["wrong_model"] = self.wrong_model
            if SORTED_LEVELS in description.corrections:
                numbered = np.arange(len(description.coords["covariate"]))
                description = description.named({"covariate": numbered}, None)
        if counts.min() < chain_plan.draws:
            attrs["interrupted"] = (
                f"{length} of {chain_plan.draws} draws, in {len(kept)} of {len(chains)} chains"
            )
        # A slice makes no copy.
        store, sites = self._store, self._sites
        rows = store.get(numbers if len(kept) < len(chains) else np.s_[:], 0, length)
        if isinstance(store, ClusterStore):
            rows = expanded(store, numbers, rows, description.body, sites)
            attrs[MOST_REPLICATES] = len(kept) * rows_before(length, self._by_region.every)
        sums = [Sums(chain.sums or {}, chain_plan.draws_of(chain)) for chain in kept]
        draws = unflatten(rows)
        return build_fit(draws, description, attrs, store.thinning, numbers, sums, sites=sites)
