"""How the CPU time of stc.partition grows from 500 regions to 5,000, with 200 draws of each."""

import numpy as np
import xarray as xr
from common import cpu_seconds
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay

import stcluster as stc
from stcluster.fits import Fit, make_fit

SIZES, DRAWS, SEEDS = (500, 5000), 200, (0, 1, 2)
CENTRES = {"one for 10 regions": (50, 500), "10": (10, 10), "30": (30, 30)}


def doubtful_fit(n_regions: int, n_centres: int, seed: int, n_draws: int = DRAWS) -> Fit:
    """Each region joins the nearest centre, along borders whose lengths change with the draw.

    A fifth of the centres are each absent from half of the draws, so whole clusters are in doubt.
    """
    rng = np.random.default_rng(seed)
    points = rng.random((n_regions, 2))
    sides = Delaunay(points).simplices[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
    edges = np.unique(np.sort(sides), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    presence = np.where(np.arange(n_centres) % 5 == 0, 0.5, 1.0)
    labels = []
    for _ in range(n_draws):
        weights = lengths * rng.lognormal(0, 0.5, len(edges))
        graph = sparse.csr_matrix((weights, edges.T), (n_regions, n_regions))
        centres = np.flatnonzero(rng.random(n_centres) < presence)
        labels.append(dijkstra(graph, False, centres, return_predecessors=True, min_only=True)[2])
    posterior = xr.Dataset({"label": (("chain", "draw", "region"), [labels])})
    constants = xr.Dataset({"edges": (("edge", "end"), edges)})
    return make_fit({"posterior": posterior, "constant_data": constants})


def main() -> None:
    print("| clusters | loss | 500 regions, CPU s | 5,000 regions, CPU s | ratio |")
    print("| --- " * 5 + "|")
    for name, counts in CENTRES.items():
        cases = zip(SIZES, counts, strict=True)
        fits = [[doubtful_fit(size, count, seed) for seed in SEEDS] for size, count in cases]
        for loss in ("binder", "vi"):
            small, large = (
                np.mean([cpu_seconds(stc.partition, fit, loss=loss)[0] for fit in of_size])
                for of_size in fits
            )
            print(f"| {name} | {loss} | {small:.2f} | {large:.1f} | {large / small:.0f} |")
