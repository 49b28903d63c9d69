"""The store of a partition's draws that are too large to keep by region.

A site that the clusters own has one row for each cluster of each draw, in the order of their
labels. What the model works out from the sites, such as the log likelihood, is not kept at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stcluster.samplers.sites import SlotSites
from stcluster.util.arrays import Arrays

from .store import Store, Thinning, rows_before

Rows = Mapping[int, np.ndarray]  # one site's, in one chain, by draw


@dataclass(frozen=True)
class ByCluster(Thinning):
    """Between processes and in checkpoints, a site's rows are joined as ``clusters/name``."""

    slots: SlotSites = field(kw_only=True)

    @property
    def needs_sums(self) -> bool:
        return True  # or WAIC would have to work out every draw again

    def apply(self, rows: Arrays, first: int, thinned_by: int = 1) -> Arrays:
        given, kept = replace(self, every=thinned_by), self.others(rows)
        for name in self.slots.names:
            kept |= self.joined(name, given.split(name, rows, first))
        return kept

    def others(self, rows: Arrays) -> Arrays:
        """Those that are kept as they are."""
        owned = {f"{at}/{name}" for at in ("posterior", "clusters") for name in self.slots.names}
        return {key: a for key, a in rows.items() if key not in owned and not self.is_large(key)}

    def split(self, name: str, rows: Arrays, first: int) -> Rows:
        """From rows that begin at draw ``first``, whether they are by region or joined."""
        if not {f"posterior/{name}", f"clusters/{name}"} & rows.keys():
            return {}
        labels, stride = rows[f"posterior/{self.slots.partition}"], self.stride(f"posterior/{name}")
        draws = range(stride * rows_before(first, stride), first + len(labels), stride)
        members = [np.unique(labels[draw - first], return_index=True)[1] for draw in draws]
        if f"clusters/{name}" in rows:
            parts = np.split(rows[f"clusters/{name}"], np.cumsum([len(m) for m in members])[:-1])
        else:
            parts = [a[m] for a, m in zip(rows[f"posterior/{name}"], members, strict=True)]
        return dict(zip(draws, parts, strict=True))

    def kept(self, name: str, rows: Rows) -> dict[int, np.ndarray]:
        stride = self.stride(f"posterior/{name}")
        return {draw: part for draw, part in rows.items() if draw % stride == 0}

    def joined(self, name: str, rows: Rows) -> Arrays:
        parts = list(self.kept(name, rows).values())
        return {f"clusters/{name}": np.concatenate(parts)} if parts else {}


class ClusterStore(Store):
    """The number of clusters is not known beforehand, so it thins once its fields outgrow it."""

    thinning: ByCluster

    def __init__(self, chains: int, draws: int, thinning: ByCluster, most_bytes: float) -> None:
        super().__init__(chains, draws, thinning)
        self._given, self._most_bytes = thinning, most_bytes
        self.rows: dict[str, list[dict[int, np.ndarray]]] = {
            name: [{} for _ in range(chains)] for name in thinning.slots.names
        }

    def put(self, chain: int, first: int, rows: Arrays) -> None:
        super().put(chain, first, self._given.others(rows))
        for name, chains in self.rows.items():
            new = self.thinning.kept(name, self._given.split(name, rows, first))
            # Copies, as a view would hold on to the draws that are thinned away.
            chains[chain] |= {draw: a.copy() for draw, a in new.items() if draw < self._draws}
        while self.thinning.every < self._draws and self.field_bytes > self._most_bytes:
            self.thinning = replace(self.thinning, every=2 * self.thinning.every)
            for name, chains in self.rows.items():
                chains[:] = [self.thinning.kept(name, own) for own in chains]

    @property
    def field_bytes(self) -> int:
        fields = (own for name in self.thinning.fields for own in self.rows.get(name, ()))
        return sum(part.nbytes for own in fields for part in own.values())

    def piece(self, chain: int, first: int, end: int) -> Arrays:
        rows = super().piece(chain, first, end)
        for name, chains in self.rows.items():
            own = {draw: part for draw, part in chains[chain].items() if first <= draw < end}
            rows |= self.thinning.joined(name, own)
        return rows
