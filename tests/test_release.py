"""What release 0.1.0 offered still works: its API, its checkpoints and its fits."""

import importlib
import inspect
import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import released
import xarray as xr
from jax.scipy.stats import norm
from tiny_models import ZOO, Y, ctrl_c_at, normal_mean, trend

import stcluster as stc
from stcluster.fits import group, group_names

pytestmark = pytest.mark.filterwarnings("ignore")

LINES = (released.SAVED / "release_0.1_api.txt").read_text().splitlines()
SIGNATURES = {name: rest[:-1] for name, _, rest in (line.partition("(") for line in LINES)}
SHORT = {"chains": 1, "warmup": 10, "draws": 10, "seed": 0, "progress": False}
COUNTS = {"family": "poisson", "expected": "expected"}


def resolve(name):
    parts = name.replace("stc.", "stcluster.", 1).split(".")
    try:
        owner = importlib.import_module(".".join(parts[:-1]))
    except ModuleNotFoundError:
        owner = resolve(".".join(parts[:-1]))
    return getattr(owner, parts[-1])


def release_signature(name):
    return inspect.signature(eval(f"lambda {SIGNATURES[name]}: None", {"log": math.log}))


class Inputs:
    """Data, models, and fits that the release saved."""

    def __init__(self, folder):
        self.folder, self.map = folder, released.regions_map()
        self.panel, self.graph = stc.read_panel(released.table()), stc.read_graph(self.map)
        self.sites = stc.read_sites(released.site_table())
        self.basis = stc.crossbasis(self.panel["smoke"], lag=2, **released.LINEAR)
        self.tree, self.car, self.dlnm, self.dynamic = (released.fit(n, folder) for n in ZOO)
        self.areal = ("y ~ 1", self.panel, self.graph)

    @cached_property
    def sweep(self):
        settings = {"clusters": [1, 2], "assignments": ["spatial"], "sampling": SHORT, **COUNTS}
        return stc.compare_cluster_counts("y ~ x", self.panel, self.graph, self.basis, **settings)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return Inputs(tmp_path_factory.mktemp("release"))


def mixture(y):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("unit", len(y)):
        numpyro.sample("y", dist.Normal(mean * numpyro.sample("z", dist.Bernoulli(0.5))), obs=y)


class ClusterMeans:
    num_parameters, num_hyperparameters = 1, 0

    def approximate(self, members):
        return jnp.stack([0.0, members @ Y[:3] / members.sum(), members.sum() ** -0.5])

    def standardize(self, members, record):
        return lambda point: (norm.logpdf(point[0]), record[1] + record[2] * point)


def given(*args, **kwargs):
    return args, kwargs


def arguments_of(name, at):
    """The arguments that the release requires. The others get the release's defaults."""
    path, kernel_graph = nx.path_graph(3), stc.kernels.make_graph([(0, 1), (1, 2)], 3)
    log_prior, logits = np.array([-np.inf, 0.0, 0.0, 0.0]), jnp.zeros((3, 2))
    tuning = stc.kernels.cluster_hybrid.Tuning(step_size=0.8, num_runs=1, num_moves=1)
    groups = {
        "read_panel": given(released.table()),
        "read_graph": given(at.map),
        "read_sites": given(released.site_table()),
        "crossbasis": given(at.panel["smoke"], lag=2),
        "spanning_tree car": given(*at.areal),
        "dlnm": given(*at.areal, at.basis),
        "dynamic_mixture": given("pm ~ 1", at.panel, at.sites, clusters=2),
        "seasonal": given(4),
        "simulate_spanning_tree": given("polynomial", seed=0),
        "simulate_car simulate_dlnm simulate_dynamic_mixture": given(seed=0),
        "sample prior_predictive": given(normal_mean, Y),
        "sample_many": given({"trend": trend()}, **SHORT),
        "gibbs_block": given(mixture, "z", Y),
        "save": given(at.car, at.folder / "saved.nc"),
        "load": given(at.folder / "format_1_car.nc"),
        "partition membership entropy coclustering cluster_curves curves": given(at.tree),
        "fitted_risk waic traces": given(at.car),
        "ari nid": given([0, 0, 1], [0, 1, 1]),
        "relative_risk lag_surfaces lag_curves cumulative_risk coefficients": given(at.dlnm),
        "attributable": given(at.dlnm, reference=0.0),
        "transitions impute predictive_coverage levels period_maps": given(at.dynamic),
        "membership_at": given(at.dynamic, at.sites),
        "compare": given({"car": at.car, "tree": at.tree}),
        "compare_cluster_counts": given(
            *at.areal, at.basis, clusters=[1], sampling=SHORT, **COUNTS
        ),
        "choose_levels": given(
            "pm ~ height", at.panel, at.sites, most=2, sampling=SHORT, range_km=40.0
        ),
        "overview cluster_map boundaries entropy_map": given(at.tree, at.map),
        "risk_maps effects": given(at.car, at.map),
        "Leroux BYM2": given(path, 0.5),
        "ICAR SpanningTreePartition": given(path),
        "BYM": given(path, 1.0, 1.0),
        "LerouxAR1": given(path, 0.5, 0.5, 1.0, 4),
        "RW1 RW2": given(1.0, 5),
        "AR1": given(1.0, 0.5, 5),
        "Seasonal": given(1.0, 8, 4),
        "Counts": given("poisson", np.zeros(3)),
        "make_graph": given([(0, 1), (1, 2)], 3),
        "edge_flip birth_death boundary merge_split tree_resampling partition_mixture": given(
            lambda labels: jnp.zeros(()), kernel_graph, log_prior
        ),
        "allocation": given(logits),
        "collapsed": given(lambda x: (logits, -x @ x), 0.5, jnp.ones(1)),
        "single_site": given(lambda labels: -1.0 * labels.sum(), 2),
        "hybrid": given(lambda x, _: -x @ x, {}, 0.5, jnp.ones(1)),
        "cluster_hybrid": given(ClusterMeans(), kernel_graph, log_prior, tuning),
    }
    costly = {
        "posterior_predictive": lambda: given(at.car, released.model("car")),
        "log_marginal": lambda: given(released.model("spanning_tree"), stc.partition(at.tree)),
        "geweke": lambda: given(stc.sample(trend(), **SHORT | {"draws": 200})),
        "cluster_counts": lambda: given(at.sweep),
    }
    short = name.removesuffix(".as_top_level_api").rpartition(".")[2]
    if short in costly:
        return costly[short]()
    return next(found for names, found in groups.items() if short in names.split())


def assert_usable(name, result, inputs):
    key, labels = jax.random.key(0), jnp.zeros(3, int)
    if name.endswith("as_top_level_api"):
        starts = {"collapsed": (jnp.zeros(1), labels), "hybrid": (jnp.zeros(1), {})}
        state = result.init(starts.get(name.split(".")[2], labels))
        moved, _ = jax.eval_shape(result.step, key, state)
        assert jax.tree.structure(moved.position) == jax.tree.structure(state.position)
        module = resolve(name.removesuffix(".as_top_level_api"))
        assert callable(module.init) and callable(module.build_kernel)
    elif name.startswith("stc.distributions"):
        assert np.isfinite(result.log_prob(result.sample(key))).all()
    elif name.startswith("stc.plot"):
        result.figure.canvas.draw()
        assert result.figure.axes
        plt.close("all")
    elif name == "stc.save":
        assert group_names(stc.load(inputs.folder / "saved.nc")) == group_names(inputs.car)
    elif isinstance(result, xr.DataArray | xr.Dataset | float):
        parts = result.values() if isinstance(result, xr.Dataset) else [result]
        assert all(np.isfinite(part).any() for part in parts)
    else:
        assert result is not None


@pytest.mark.parametrize("name", [name for name, arguments in SIGNATURES.items() if arguments])
def test_a_call_of_the_release_works_with_all_its_arguments(name, inputs):
    then, now = release_signature(name), inspect.signature(resolve(name))
    for position, old in enumerate(then.parameters.values()):
        new = now.parameters[old.name]
        assert new.default == old.default
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, list(now.parameters).index(old.name)) == (old.kind, position)
    args, kwargs = arguments_of(name, inputs)
    call = then.bind(*args, **kwargs)
    call.apply_defaults()
    assert_usable(name, resolve(name)(*call.args, **call.kwargs), inputs)


def test_the_releases_other_names_work(inputs):
    found = {name: resolve(name) for name, arguments in SIGNATURES.items() if not arguments}
    assert issubclass(found.pop("stc.SamplingWarning"), UserWarning)
    assert list(found.pop("stcluster.data.read_map")(inputs.map).index) == released.IDS
    spec = found.pop("stcluster.data.CrossBasisSpec").from_json(inputs.basis.spec.to_json())
    matrix = spec.evaluate(inputs.panel["smoke"].values, inputs.panel["time"].values)
    np.testing.assert_array_equal(matrix, inputs.basis.matrix)
    assert "curve" in found.pop("stcluster.fits.posterior_with_fields")(inputs.car)
    problems = found.pop("stcluster.sampling.diagnostics.diagnose")(inputs.car)
    assert problems and all(isinstance(problem, str) for problem in problems)
    assert not found


@pytest.mark.parametrize("name", [*ZOO, pytest.param("own_partition", marks=pytest.mark.thorough)])
def test_a_format_1_checkpoint_is_extended_stopped_and_resumed(name, tmp_path):
    model, saved = released.model(name), released.fit(name, tmp_path)
    settings = {**released.SETTINGS, "checkpoint": released.checkpoint(name, tmp_path)}
    with ctrl_c_at(released.SETTINGS["warmup"] + 8):
        assert "interrupted" in group(stc.sample(model, draws=40, **settings), "posterior").attrs
    with ThreadPoolExecutor(1) as executor:
        fit = stc.sample(model, draws=40, executor=executor, **settings)

    for part in ("sample_stats", "log_likelihood"):
        old = group(saved, part)
        kept = group(fit, part)[list(old)].isel(draw=slice(released.SAVED_DRAWS))
        xr.testing.assert_equal(kept, old)
    old, new = group(saved, "posterior"), group(fit, "posterior")
    assert set(old) <= set(new) and new.sizes["draw"] == 40
    assert all(np.isfinite(new[variable]).all() for variable in old)
    np.testing.assert_array_equal(new["intercept"][:, : released.SAVED_DRAWS], old["intercept"])
    # The chains go on from where they stood: they move, and fit the data as well as before.
    (pointwise,) = group(fit, "log_likelihood").values()
    total = pointwise.sum("cell").to_numpy()
    before, after = np.split(total, [released.SAVED_DRAWS], axis=1)
    assert len(np.unique(after)) > after.size / 2
    assert np.abs(after - before.mean()).max() < 25


@pytest.mark.parametrize(
    "name", ["spanning_tree", pytest.param("own_partition", marks=pytest.mark.slow)]
)
def test_a_format_2_checkpoint_is_extended(name, tmp_path):
    settings = {**released.SETTINGS, "checkpoint": released.checkpoint(name, tmp_path, 2)}
    saved, fit = (stc.sample(released.model(name), draws=n, **settings) for n in (5, 20))
    old, new = (group(each, "posterior")["intercept"] for each in (saved, fit))
    np.testing.assert_array_equal(new[:, :5], old)
    assert np.isfinite(new).all() and len(np.unique(new[..., 0])) > 20


def test_a_migrated_chain_tunes_in_iterations_that_it_discards(tmp_path):
    settings = {**released.SETTINGS, "checkpoint": released.checkpoint("spanning_tree", tmp_path)}
    stats = group(stc.sample(released.model("spanning_tree"), draws=12, **settings), "sample_stats")
    old, new = (stats.isel(draw=part) for part in np.split(np.arange(12), [released.SAVED_DRAWS]))
    assert old.log_marginal.isnull().all() and (old.rungs == 0).all()
    assert np.isfinite(new.log_marginal).all() and (new.step_size != 0.3).all()
    assert (new.step_size.std("draw") < 1e-12).all() and (new.rungs.std("draw") == 0).all()
