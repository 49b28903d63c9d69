"""Small Gaussian models with fixed scales, and their covariance over all cells, later ones too.

The cells are in the order (region, time). A case is a mixture: pairs of a weight and a covariance.
"""

import itertools
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from oracles import clusters_of, make_graph, partition_prior
from scipy import stats
from scipy.linalg import null_space

import stcluster as stc
from stcluster.fits import group, make_fit

REGIONS, FITTED, AHEAD = 6, 6, 3
PERIODS, NOISE = FITTED + AHEAD, 0.5
GRAPH = make_graph()
LAPLACIAN = nx.laplacian_matrix(GRAPH, range(REGIONS)).toarray()
EVERYWHERE, ALWAYS = np.ones((REGIONS, REGIONS)), np.ones((PERIODS, PERIODS))
COEFFICIENTS = {"intercept": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}


def pinned(value):
    return dist.LogNormal(np.log(value), 1e-3)


def whole_panel():
    """It starts two periods early, for lags. One fitted cell is missing, as are the later ones."""
    rng, shape = np.random.default_rng(0), (REGIONS, PERIODS + 2)
    x, smoke, y = rng.normal(size=(3, *shape))
    y = 0.6 * y + 0.5 * x + np.outer([1, 1, 1, -1, -1, -1], np.linspace(0, 0.9, shape[1]))
    y[1, 4] = y[:, FITTED + 2 :] = y[:, :2] = np.nan
    cells = {name: (("region", "time"), v) for name, v in {"x": x, "smoke": smoke, "y": y}.items()}
    return xr.Dataset(cells, {"region": np.arange(REGIONS), "time": np.arange(1999, 2010)})


WHOLE = whole_panel()
PANEL = WHOLE.isel(time=slice(2, None))
TRAINING = PANEL.isel(time=slice(FITTED))
X = PANEL.x.values.ravel()
FIXED = 1.0 + 0.25 * np.outer(X, X)


class Case(NamedTuple):
    model: Any
    components: list


def stationary(rho, periods=PERIODS):
    return rho ** np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))


def continued(fitted, precision):
    """Later periods follow the fitted ones as they do under a precision over all."""
    rest = np.linalg.inv(precision[FITTED:, FITTED:])
    carry = np.vstack([np.eye(FITTED), -rest @ precision[FITTED:, :FITTED]])
    return carry @ fitted @ carry.T + np.pad(rest, (FITTED, 0))


def summing_to_zero(precision):
    basis = null_space(np.ones((1, len(precision))))
    return basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T


def leroux(laplacian, rho):
    return rho * laplacian + (1 - rho) * np.eye(len(laplacian))


def walk(order, sd, trend):
    def precision(periods):
        differences = np.diff(np.eye(periods), order, axis=0)
        return differences.T @ differences / sd**2

    line = np.arange(FITTED) - (FITTED - 1) / 2
    fitted = np.linalg.pinv(precision(FITTED)) + trend**2 * np.outer(line, line) / line.var()
    return continued(fitted, precision(PERIODS))


def car(form, training=TRAINING):
    priors = COEFFICIENTS | {"tau2_space": pinned(0.6), "tau2_interaction": pinned(NOISE**2)}
    if form == "ar1":
        steps = np.eye(PERIODS) - 0.7 * np.eye(PERIODS, k=-1)
        field = np.kron(0.6 * np.linalg.inv(leroux(LAPLACIAN, 0.8)), np.linalg.inv(steps.T @ steps))
        is_fitted = np.tile(np.arange(PERIODS) < training.sizes["time"], REGIONS)
        centring = np.eye(len(field)) - is_fitted / is_fitted.sum()
        effects = centring @ field @ centring.T
    else:
        priors["tau2_time"] = pinned(0.9)
        # The middle of a long chain is stationary. The constant is its unknown level.
        long = 0.9 * np.linalg.inv(leroux(nx.laplacian_matrix(nx.path_graph(201)).toarray(), 0.7))
        law = np.linalg.inv(long[96 : 96 + PERIODS, 96 : 96 + PERIODS] + 1e6)
        path = nx.laplacian_matrix(nx.path_graph(FITTED)).toarray()
        in_time = continued(0.9 * summing_to_zero(leroux(path, 0.7)), law)
        in_space = 0.6 * summing_to_zero(leroux(LAPLACIAN, 0.8))
        effects = np.kron(in_space, ALWAYS) + np.kron(EVERYWHERE, in_time)
    settings = {"form": form, "rho_space": 0.8, "rho_time": 0.7, "priors": priors}
    return Case(stc.models.car("y ~ x", training, GRAPH, **settings), [(1.0, FIXED + effects)])


def spanning_tree(latent=("ar1", "rw1"), training=TRAINING):
    priors = COEFFICIENTS | {"sigma": pinned(NOISE), "ar1_sd": pinned(0.7)}
    priors |= {"ar1_rho": dist.Uniform(0.599, 0.601)} | (
        {"rw1_sd": pinned(0.3)} if "rw1" in latent else {}
    )
    series = 0.49 * stationary(0.6) + ("rw1" in latent) * walk(1, 0.3, 0.0)
    shared, components = FIXED + np.kron(EVERYWHERE, series), []
    for partition, weight in partition_prior(GRAPH).items():
        together = np.zeros((REGIONS, REGIONS))
        for members in map(list, clusters_of(partition)):
            together[np.ix_(members, members)] = 1
        components.append((weight, np.kron(together, ALWAYS) * shared))
    model = stc.models.spanning_tree("y ~ x", training, GRAPH, latent=list(latent), priors=priors)
    return Case(model, components)


def dlnm():
    lines = {"argvar": {"fun": "lin"}, "arglag": {"fun": "integer"}}
    history = WHOLE.isel(time=slice(FITTED + 2))
    basis = stc.crossbasis(history.smoke, lag=2, **lines)
    priors = COEFFICIENTS | {"eta": dist.Normal(0.0, 0.4), "sigma": pinned(NOISE)}
    priors |= {"sd_spatial": pinned(0.6), "sd_iid": pinned(0.3), "sd_time": pinned(0.2)}
    settings = {"clusters": 2, "assignment": "independent", "priors": priors}
    model = stc.models.dlnm("y ~ x", history, GRAPH, basis, **settings)

    lags = np.stack([WHOLE.smoke.values[:, 2 - lag :][:, :PERIODS].ravel() for lag in range(3)])
    in_space = 0.36 * np.linalg.pinv(LAPLACIAN) + 0.09 * np.eye(REGIONS)
    in_time = walk(2, 0.2, 2.5 * np.nanstd(history.y))
    shared = FIXED + np.kron(in_space, ALWAYS) + np.kron(EVERYWHERE, in_time)
    labellings = itertools.product(range(2), repeat=REGIONS)
    alike = (np.kron(np.equal.outer(label, label), ALWAYS) for label in labellings)
    return Case(model, [(0.5**REGIONS, shared + 0.16 * each * (lags.T @ lags)) for each in alike])


CASES = {
    "car anova": lambda: car("anova"),
    "car ar1": lambda: car("ar1"),
    "spanning tree": spanning_tree,
    "dlnm": dlnm,
}


def posterior_moments(components):
    """The mean and the variance of each cell's mean."""
    y = PANEL.y.values.ravel()
    seen, found = np.flatnonzero(~np.isnan(y)), []
    for weight, covariance in components:
        of_data = covariance[np.ix_(seen, seen)] + NOISE**2 * np.eye(len(seen))
        gain = np.linalg.solve(of_data, covariance[seen]).T
        mass = weight * stats.multivariate_normal(cov=of_data).pdf(y[seen])
        mean = gain @ y[seen]
        found.append((mass, mean, np.diag(covariance - gain @ covariance[seen]) + mean**2))
    masses, means, squares = map(np.array, zip(*found, strict=True))
    mean, square = (np.average(each, 0, masses) for each in (means, squares))
    return mean, square - mean**2


def prior_as_fit(model, draws):
    """A fit that took no sampling."""
    prior = stc.prior_predictive(model, draws=draws, seed=0)
    kept = {name: group(prior, name) for name in ("observed_data", "constant_data")}
    return make_fit({"posterior": group(prior, "prior"), **kept})
