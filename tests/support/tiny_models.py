"""Models that compile in moments, and helpers, for tests of how chains are run."""

import signal
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import stcluster as stc
from stcluster.fits import group, group_names
from stcluster.samplers.description import Description, described, description_of
from stcluster.sampling import checkpoint, executors
from stcluster.sampling.run import Run
from stcluster.zoo.car.coordinates import car_coordinates

Y = np.array([-1.4, -0.9, 0.1, 0.6, 1.3, 2.0])
SETTINGS = {"chains": 2, "warmup": 30, "draws": 40, "seed": 7, "progress": False}
ZOO = ("spanning_tree", "car", "dlnm", "dynamic_mixture")


def sample(model, *args, **settings):
    return stc.sample(model, *args, **SETTINGS | settings)


def normal_mean(y, prior_sd=2.0):
    mean = numpyro.sample("mean", dist.Normal(0.0, prior_sd))
    with numpyro.plate("unit", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrendBody:
    y: Any
    trend: Any

    def __call__(self):
        level = numpyro.sample("level", dist.Normal(np.zeros(len(self.y))).to_event(1))
        curve = numpyro.deterministic("curve", level[:, None] + self.trend)
        with numpyro.handlers.mask(mask=~jax.numpy.isnan(self.y)):
            numpyro.sample("y", dist.Normal(curve, 1.0), obs=jax.numpy.nan_to_num(self.y))


def trend(shift=0.0, shape=(3, 4)):
    """Like a zoo model, it compiles once for all tests. One cell is missing."""
    y = np.random.default_rng(0).normal(shift, 1.0, shape)
    y[0, 1] = np.nan
    dims = {"level": ("region",), "curve": ("region", "time"), "y": ("region", "time")}
    body = TrendBody(y, np.linspace(-1, 1, shape[1]))
    return described("trend", Description(body, dims, attrs={"family": "gaussian"}))


def zoo_model(name, seed=0):
    if name == "dynamic_mixture":
        data = stc.models.simulate_dynamic_mixture(seed=seed, clusters=2, n_sites=12, periods=5)
        return stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=2, range_km=0.5)
    if name == "dlnm":
        data = stc.models.simulate_dlnm(seed=seed, side=3, periods=30, clusters=2, lag=4)
        counts = {"family": "poisson", "expected": "population", "clusters": 2}
        return stc.models.dlnm("cases ~ 1", data.panel, data.graph, data.basis, **counts)
    data = stc.models.simulate_car(5, seed=seed, side=3)
    make = getattr(stc.models, name)
    return make("y ~ x1", data.panel, data.graph, family="binomial", trials="trials")


def tuned_part(model):
    """What a zoo model hands to its sampler: clusters, a sweep, or a CAR model's coordinates."""
    arguments = description_of(model).sampler.args
    with jax.enable_x64(True):
        return arguments[0] if len(arguments) == 1 else car_coordinates(*arguments)


def assert_same_fit(fit, other):
    assert group_names(fit) == group_names(other)
    for name in group_names(fit):
        xr.testing.assert_equal(group(fit, name), group(other, name))


def take_short_legs(patch):
    """Each iteration is then a leg, and is saved."""
    for module, name in [(executors, "LEG"), (executors, "REMOTE_LEG"), (checkpoint, "SAVE")]:
        patch.setattr(module, f"{name}_SECONDS", 0.0)
    patch.setattr(executors, "MOVED_BYTES_A_SECOND", np.inf)
    patch.setattr(checkpoint, "SAVED_BYTES_A_SECOND", np.inf)


def once_at(patch, iteration, action):
    """Call ``action`` when the first chain reaches this iteration."""
    take, actions = Run.take, [action]

    def take_and_act(run, leg):
        take(run, leg)
        if actions and leg.group.chains[0].iteration >= iteration:
            actions.pop()()

    patch.setattr(Run, "take", take_and_act)


@contextmanager
def ctrl_c_at(iteration):
    # A test run in the background inherits a handler that ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch:
            take_short_legs(patch)
            once_at(patch, iteration, lambda: signal.raise_signal(signal.SIGINT))
            yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def files_limited_to(size):
    """Writes past this size fail, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
