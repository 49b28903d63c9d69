"""Save a fit's chains as they run, and put them back.

The archive's entries are ``header`` (the settings, as JSON), ``fingerprint`` and ``engine``,
written once; ``chain/C`` (its iteration, state and sums), replaced at each save; and
``draws/C/FIRST/EVERY``, one more at each save, from draw FIRST and thinned by EVERY. Draws
that are stored by cluster are under ``clusters/`` instead.

Format 2 differs from format 1 only in those, in the states of chains that are tempered or
jump, and in the dynamic mixture's patches.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from stcluster.posterior.scores.moments import add_draws
from stcluster.samplers.fingerprint import difference, has_same_form
from stcluster.samplers.sampler import Extension, Sampler, Successor
from stcluster.util.arrays import Arrays, PyTree

from .archive import Archive
from .by_cluster import ByCluster
from .legs import Chain, ChainPlan
from .store import Store, Thinning

_FIRST_RELEASE = "0.1.0"
_FORMAT_1 = ".kernel.position"  # a path that no successor's state has
_SINCE_FORMAT_1 = (
    ".sweep.patches.",
    ".values['visits'].",
    ".values['valleys'].",
    ".sweep.geometry.cells",
    ".sweep.geometry.rough_cells",
)
SAVE_SECONDS = 30.0
SAVED_BYTES_A_SECOND = 10**6  # a chain with a large state is saved less often


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._archive = Archive(path)
        self._saved: dict[int, tuple[int, float]] = {}  # each chain's iteration, and when
        self._header: dict[str, Any] = {}
        self._fingerprint: Arrays = {}
        try:
            if not self._archive.is_new:
                self._header = json.loads(self._archive.read("header")["json"].tobytes())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._archive.close()

    @property
    def seed(self) -> int | None:
        return self._header.get("settings", {}).get("seed")

    def claim(
        self,
        settings: Mapping[str, Any],
        fingerprint: Callable[[], Arrays],
        corrections: Sequence[str],
    ) -> str:
        """Refuse the checkpoint of any other run.

        Returns:
            The ``corrections``, if they are why the checkpoint's model differs; else nothing.
        """
        if self._archive.is_new:
            self._header = {"settings": dict(settings), "stcluster": version("stcluster")}
            self._fingerprint = fingerprint()
            return ""
        saved = self._header["settings"]
        if changed := [name for name in saved if saved[name] != settings[name]]:
            then, now = (", ".join(f"{n}={s[n]!r}" for n in changed) for s in (saved, settings))
            raise self._refusal(f"other settings: {then}, where this call has {now}")
        marks = self._archive.read("fingerprint"), fingerprint()
        if not (found := difference(*marks)):
            return ""
        if corrections and self._header["stcluster"] == _FIRST_RELEASE and has_same_form(*marks):
            return "; ".join(corrections)
        raise self._refusal(found)

    def require_finished(self, chains: int, warmup: int, draws: int, reason: str) -> None:
        """Refuse to go on from the states of a wrong model."""
        names = [name for name in self._archive.names() if name.startswith("chain/")]
        saved = min(int(self._archive.read(name)["iteration"]) for name in names) - warmup
        if len(names) >= chains and saved >= draws:
            return
        has_draws = len(names) >= chains and saved > 0
        raise ValueError(
            f"The checkpoint {self._archive.path} cannot go on, because stcluster 0.1 built its "
            f"model wrongly: {reason}. It was left as it is. Fit again with another path"
            + (f"; to see the draws that it has, pass draws={saved}." if has_draws else ".")
        )

    def arrays(self) -> Arrays:
        """The arrays of the sampler that began the run."""
        return {} if self._archive.is_new else self._archive.read("engine")

    @property
    def is_by_cluster(self) -> bool:
        return any(name.startswith("clusters/") for name in self._archive.names())

    def thinning(self, wanted: Thinning) -> Thinning:
        """Draws that an earlier call thinned away cannot be brought back."""
        every = max((every for _, _, every, _ in self._pieces()), default=1)
        fields = tuple(self._header.get("fields", wanted.fields))
        return replace(wanted, every=max(every, wanted.every), fields=fields)

    def sampler(self, planned: Sampler) -> Sampler:
        """The sampler with the arrays that it had when the run began.

        Another machine may find other eigenvectors, in which a saved state would be another point.
        """
        if self._archive.is_new:
            return planned
        saved = self.arrays()
        if isinstance(planned, Extension) and any(path.startswith(".sweep.") for path in saved):
            planned = planned.unextended()
        own = _sampler_arrays(planned)
        saved = _completed(saved, own)
        if not _shapes(own).items() <= _shapes(saved).items():
            raise self._refusal("a sampler that holds other arrays than this one")
        replaced = {id(own[path]): saved[path] for path in own}
        return jax.tree.map(lambda leaf: replaced.get(id(leaf), leaf), planned)

    def restore(
        self, plan: ChainPlan, store: Store, start: Callable[[], PyTree]
    ) -> dict[int, Chain]:
        """The saved chains, with their draws put in the store. ``start`` gives a state's form."""
        if self.is_by_cluster and not isinstance(plan.thinning, ByCluster):
            raise self._refusal("draws that are stored by cluster, which this model cannot read")
        chains, form = {}, cache(start)
        for name in (name for name in self._archive.names() if name.startswith("chain/")):
            arrays, number = self._archive.read(name), int(name.removeprefix("chain/"))
            chain = Chain(number, int(arrays["iteration"]), sums=_under("sums/", arrays))
            if chain.iteration < plan.iterations:
                chain = self._with_state(chain, _under("state/", arrays), form(), plan)
            chains[number], self._saved[number] = chain, (chain.iteration, time.monotonic())
        # A run that kept all its log likelihood has no sums, and a longer one may need them.
        needed = plan.thinning.needs_sums
        lacking: dict[int, Arrays] = {n: {} for n in chains if needed and not chains[n].sums}
        for number, first, every, name in self._pieces():
            rows = self._archive.read(name)
            store.put(number, first, plan.thinning.apply(rows, first, every))
            if number in lacking:
                add_draws(lacking[number], _under("log_likelihood/", rows), first)
        return chains | {n: chains[n]._replace(sums=sums) for n, sums in lacking.items()}

    def is_due(self, chain: Chain) -> bool:
        if chain.number not in self._saved:
            return True
        waited = time.monotonic() - self._saved[chain.number][1]
        return waited >= max(SAVE_SECONDS, chain.state_bytes / SAVED_BYTES_A_SECOND)

    def save(self, chains: Sequence[Chain], plan: ChainPlan, store: Store) -> None:
        moved = [c for c in chains if c.state is not None and c.iteration > self._last_saved(c)]
        if moved:
            self._archive.write(self._entries(moved, plan, store))
            self._saved |= {chain.number: (chain.iteration, time.monotonic()) for chain in moved}

    def _last_saved(self, chain: Chain) -> int:
        return self._saved[chain.number][0] if chain.number in self._saved else -1

    def _entries(
        self, chains: Sequence[Chain], plan: ChainPlan, store: Store
    ) -> Iterator[tuple[str, Arrays]]:
        if self._archive.is_new:
            header = json.dumps({**self._header, "fields": plan.thinning.fields})
            yield "header", {"json": np.frombuffer(header.encode(), np.uint8)}
            yield "fingerprint", self._fingerprint
            yield "engine", _sampler_arrays(plan.sampler)
        for chain in chains:
            arrays = {f"state/{path}": leaf for path, leaf in _by_path(chain.state).items()}
            arrays |= {f"sums/{name}": array for name, array in (chain.sums or {}).items()}
            yield f"chain/{chain.number}", {"iteration": np.array(chain.iteration), **arrays}
            first, end = max(self._last_saved(chain) - plan.warmup, 0), plan.draws_of(chain)
            if end > first:
                kind = "clusters" if isinstance(store.thinning, ByCluster) else "draws"
                name = f"{kind}/{chain.number}/{first}/{store.thinning.every}"
                yield name, store.piece(chain.number, first, end)

    def _pieces(self) -> list[tuple[int, int, int, str]]:
        """The chain, first draw, thinning and name of each saved run of draws, in order."""
        pieces = []
        for name in self._archive.names():
            if name.startswith(("draws/", "clusters/")):
                number, first, every = map(int, name.split("/")[1:])
                pieces.append((number, first, every, name))
        return sorted(pieces)

    def _with_state(self, chain: Chain, saved: Arrays, form: PyTree, plan: ChainPlan) -> Chain:
        own, sampler = _by_path(form), plan.sampler
        if isinstance(sampler, Successor) and any(path.startswith(_FORMAT_1) for path in saved):
            state = sampler.taken_over(saved, form)
            if chain.iteration < plan.warmup:
                return Chain(chain.number, 0, state)
            return chain._replace(state=state, replayed=0)
        saved = _completed(saved, own)
        if _shapes(saved) != _shapes(own):
            raise self._refusal("a sampler that holds another state than this one")
        leaves = [saved[path].astype(leaf.dtype) for path, leaf in own.items()]
        return chain._replace(state=jax.tree.unflatten(jax.tree.structure(form), leaves))

    def _refusal(self, found: str) -> ValueError:
        then = self._header["stcluster"]
        release = f", with stcluster {then}" * (then != version("stcluster"))
        corrected = " Some inputs are read otherwise since 0.1: see Upgrading in the manual."
        return ValueError(
            f"The checkpoint {self._archive.path} is of {found}. It was left as it is. To resume "
            f"it, repeat the call that made it{release}; to start afresh, give another path or "
            f"delete it.{corrected * (then == _FIRST_RELEASE)}"
        )


def _completed(saved: Arrays, own: Arrays) -> Arrays:
    """Format 1 lacks patches and valleys, which are exact without tuning, and the DLNM's cells."""
    return {path: own[path] for path in own if path.startswith(_SINCE_FORMAT_1)} | saved


def _by_path(tree: PyTree) -> Arrays:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _sampler_arrays(sampler: Sampler) -> Arrays:
    """Each array once. NumPyro orders a distribution's by chance, so those are left out."""
    if isinstance(sampler, Successor):
        return {}
    first: dict[int, tuple[str, Any]] = {}
    for path, leaf in jax.tree.leaves_with_path(sampler):
        is_named = not any(isinstance(key, jax.tree_util.FlattenedIndexKey) for key in path)
        if is_named and np.ndim(leaf):
            first.setdefault(id(leaf), (jax.tree_util.keystr(path), leaf))
    return dict(first.values())


def _shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
