"""The simulation design of Mustapha et al."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import xarray as xr
from scipy.special import expit

BETA = (0.0, 0.5, 0.5)
RHO, TAU2 = 0.8, 0.01


@dataclass(frozen=True)
class CarSimulation:
    """``panel`` has ``y``, ``trials``, ``x1`` and ``x2``; ``truth`` is named like the posterior."""

    panel: xr.Dataset
    graph: nx.Graph
    truth: xr.Dataset


def simulate_car(periods: int = 10, *, seed: int, side: int = 4) -> CarSimulation:
    """Binomial counts on a square grid, with two standard normal covariates.

    The coefficients are (0, 0.5, 0.5), both rhos are 0.8, every variance is 0.01, and each cell
    has as many trials as the panel has cells. The effects in space and time sum to zero.
    """
    if periods < 2 or side < 2:
        raise ValueError(f"periods={periods} and side={side} must both be 2 or more.")
    rng = np.random.default_rng(seed)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side), first_label=1)

    def leroux(neighbours: nx.Graph) -> np.ndarray:
        structure = nx.laplacian_matrix(neighbours).toarray()
        precision = (RHO * structure + (1 - RHO) * np.eye(len(structure))) / TAU2
        noise = rng.standard_normal(len(structure))
        effect = np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        return effect - effect.mean()

    space, time = leroux(graph), leroux(nx.path_graph(periods))
    x1, x2, noise = rng.standard_normal((3, len(graph), periods))
    curve = BETA[0] + BETA[1] * x1 + BETA[2] * x2 + space[:, None] + time
    trials = np.full(curve.shape, curve.size)
    y = rng.binomial(trials, expit(curve + np.sqrt(TAU2) * noise))

    cells, coords = ("region", "time"), {"region": list(graph), "time": np.arange(1, periods + 1)}
    columns = {"y": y, "trials": trials, "x1": x1, "x2": x2}
    truth = {
        "intercept": BETA[0],
        "beta": ("covariate", list(BETA[1:])),
        "space_effect": ("region", space),
        "time_effect": ("time", time),
        "curve": (cells, curve),
        **dict.fromkeys(["tau2_space", "tau2_time", "tau2_interaction"], TAU2),
        **dict.fromkeys(["rho_space", "rho_time"], RHO),
    }
    return CarSimulation(
        xr.Dataset({name: (cells, values) for name, values in columns.items()}, coords),
        graph,
        xr.Dataset(truth, {**coords, "covariate": ["x1", "x2"]}),
    )
