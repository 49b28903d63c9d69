"""Each CAR form's effects as dense covariances, on a map with two components and an island.

A covariance in time covers later periods too.
"""

import networkx as nx
import numpy as np
from gaussian_cases import AHEAD, FITTED, PERIODS, leroux, summing_to_zero, walk
from oracles import make_graph
from scipy.linalg import block_diag

REGIONS = 7
GRAPH = make_graph([(0, 1), (1, 2), (0, 2), (2, 3), (4, 5)], REGIONS)
LAPLACIAN = nx.laplacian_matrix(GRAPH, range(REGIONS)).toarray()
ISLAND = np.diag(1.0 * (np.arange(REGIONS) == 6))
INTRINSIC = np.linalg.pinv(LAPLACIAN) + ISLAND
EVERYWHERE, ALWAYS = np.ones((REGIONS, REGIONS)), np.ones((PERIODS, PERIODS))
VARIANCES = np.linspace(0.3, 1.2, FITTED)
HYPER = {"rho_space": 0.8, "tau2_space": 0.6, "phi_space": 0.7, "tau2_time": 0.09}
HYPER |= {"rho_slope": 0.4, "tau2_slope": 2.0, "tau2_space_time": 0.2}
HYPER |= {"rho_lag1": 0.9, "rho_lag2": -0.4, "tau2_interaction": 0.25}
SLOPE_SD = 1.5

SETTINGS = {
    "linear": {"form": "linear"},
    "ar2": {"form": "ar2"},
    "separate": {"form": "separate", "time_effect": "rw1"},
    "II rw1": {"interaction": "II", "time_effect": "rw1"},
    "II rw2": {"interaction": "II", "time_effect": "rw2"},
    "III": {"interaction": "III", "time_effect": "rw1"},
    "IV rw1": {"interaction": "IV", "time_effect": "rw1"},
    "IV rw2": {"interaction": "IV", "time_effect": "rw2"},
    "bym2": {"space_effect": "bym2", "time_effect": "rw1"},
}


def centred_map(rho):
    return summing_to_zero(leroux(LAPLACIAN, rho))


def bym2():
    blocks = [INTRINSIC[part, part] for part in (slice(4), slice(4, 6), slice(6, 7))]
    scaled = block_diag(*(b / np.exp(np.log(np.diag(b)).mean()) for b in blocks))
    return 0.6 * (0.7 * scaled + 0.3 * np.eye(REGIONS))


def interaction_in_time(order):
    if order == 0:
        centring = np.eye(PERIODS) - (np.arange(PERIODS) < FITTED) / FITTED
        return centring @ centring.T
    bends = np.diff(np.eye(FITTED), 2, axis=0)
    gentlest = np.linalg.eigvalsh(bends @ bends.T)[0]
    return walk(order, 1.0, (order == 2) / np.sqrt(gentlest * FITTED))


def effects(name, trend_scale):
    """By the fit's variable: its covariances in space and in time."""
    settings, in_space = SETTINGS[name], centred_map(0.8)
    if name == "ar2":
        steps = np.eye(PERIODS) - 0.9 * np.eye(PERIODS, k=-1) + 0.4 * np.eye(PERIODS, k=-2)
        steps[1, 0] = 0
        free = 0.6 * np.linalg.inv(leroux(LAPLACIAN, 0.8))
        return {"field": (free, np.linalg.inv(steps.T @ steps))}
    found = {"space_effect": (bym2() if name == "bym2" else 0.6 * in_space, ALWAYS)}
    if name == "linear":
        line = (np.arange(1, PERIODS + 1) - (FITTED + 1) / 2) / FITTED
        lines = np.outer(line, line)
        slopes = {"slope": SLOPE_SD**2 * EVERYWHERE, "region_slope": 2.0 * centred_map(0.4)}
        return found | {site: (each, lines) for site, each in slopes.items()}
    order = int(settings["time_effect"][-1])
    if name == "separate":
        variances = np.append(VARIANCES, np.full(AHEAD, VARIANCES.mean()))
        found = {"period_effect": (in_space, np.diag(variances))}
    if kind := settings.get("interaction"):
        maps = centred_map(0.0) if kind == "II" else INTRINSIC
        found["space_time_effect"] = 0.2 * maps, interaction_in_time(order * (kind != "III"))
    return found | {"time_effect": (EVERYWHERE, walk(order, 0.3, (order == 2) * trend_scale))}
