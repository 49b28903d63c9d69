"""The DLNM and its mixtures: exact answers on small problems, and recovery on simulated ones."""

import itertools

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpyro.infer.util import log_density
from oracles import frequencies, make_graph, panel_of, total_variation
from scipy import special
from test_building_blocks import icar
from tiny_models import tuned_part

import stcluster as stc
from stcluster.samplers import tempering
from stcluster.zoo.dlnm import cell_sums, cells, mixture, summed_labels
from stcluster.zoo.dlnm.banded_fields import BandedFields
from stcluster.zoo.dlnm.fields import MODE_INFORMATION, ModeFields
from stcluster.zoo.dlnm.outcome import outcome_density
from stcluster.zoo.dlnm.sweep import DlnmSweep

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

GRAPH = make_graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)], 5)
RNG = np.random.default_rng(0)
X = RNG.normal(2.0, 0.7, (5, 6)) + RNG.normal(0, 0.5, (5, 1))
Y = np.array([0.4, 0.4, 0.3, -0.3, -0.2])[:, None] * (X - 2) + RNG.normal(0, 0.45, (5, 6))
Y[3, 2] = np.nan
LINEAR = {"lag": 1, "argvar": {"fun": "lin"}, "arglag": {"fun": "lin", "intercept": True}}
SCALES = {"sigma": 0.45, "sd_spatial": 0.5, "sd_iid": 0.3, "sd_time": 0.15}


def small_model(assignment):
    panel = panel_of(y=Y, x=X)
    basis = stc.crossbasis(panel.x, **LINEAR)
    priors = {name: dist.LogNormal(np.log(value), 0.3) for name, value in SCALES.items()}
    priors |= {"intercept": dist.Normal(0.0, 1.5), "eta": dist.Normal(0.0, 0.4)}
    if assignment == "spatial":
        priors["label_sd_spatial"] = dist.HalfNormal(3.0)
    settings = {"clusters": 2, "assignment": assignment, "time_effect": "rw1", "priors": priors}
    return stc.models.dlnm("y ~ 1", panel, GRAPH, basis, **settings), basis.matrix.values[:, 1:]


def exact_partitions(matrix, assignment):
    """Every labelling, with the effects integrated by algebra and the scales by quadrature."""
    y, steps = Y[:, 1:].ravel(), np.diff(np.eye(5), axis=0)
    seen, flat = ~np.isnan(y), matrix.reshape(25, -1)
    parts = [np.eye(25), np.kron(icar(GRAPH), np.ones((5, 5))), np.kron(np.eye(5), np.ones((5, 5)))]
    parts.append(np.kron(np.ones((5, 5)), np.linalg.pinv(steps.T @ steps)))
    points, weights = np.polynomial.hermite_e.hermegauss(7)
    grid = np.array(list(np.ndindex(7, 7, 7, 7)))
    variances = (np.array(list(SCALES.values())) * np.exp(0.3 * points[grid])) ** 2
    base = 1.5**2 + np.tensordot(variances, parts, 1)

    rng, draws = np.random.default_rng(1), 400_000
    logits = np.zeros((1, 5))
    for sign in (1, -1) if assignment == "spatial" else ():
        smooth = rng.multivariate_normal(np.zeros(5), icar(GRAPH), draws) * rng.normal(
            0, 3, (draws, 1)
        )
        logits = logits + sign * (
            smooth + rng.normal(size=(draws, 5)) * rng.normal(size=(draws, 1))
        )

    scores = {}
    for rest in itertools.product(range(2), repeat=4):
        z = np.array([0, *rest])
        together = np.kron(z[:, None] == z, np.ones((5, 5)))
        covariance = (base + 0.4**2 * together * (flat @ flat.T))[:, seen][:, :, seen]
        quadratic = np.linalg.solve(covariance, y[seen][:, None])[..., 0] @ y[seen]
        terms = np.log(weights[grid]).sum(1) - 0.5 * (quadratic + np.linalg.slogdet(covariance)[1])
        prior = special.expit(logits * (2 * z - 1)).prod(axis=1).mean()
        scores[tuple(z.tolist())] = special.logsumexp(terms) + np.log(prior)
    return dict(zip(scores, special.softmax(list(scores.values())), strict=True))


def label_error(assignment, is_as_meant=lambda stats: (stats.rungs == 1).all()):
    model, matrix = small_model(assignment)
    fit = stc.sample(model, chains=2, warmup=500, draws=50_000, seed=0, progress=False)
    print(f"{float(fit.sample_stats.jumps.mean()):.3f} jumps a draw")
    assert is_as_meant(fit.sample_stats)
    error = total_variation(frequencies(fit.posterior.label), exact_partitions(matrix, assignment))
    print(f"{assignment} assignment: total variation {error:.4f}")
    return error


@pytest.mark.parametrize(
    ("assignment", "either_fields"),
    [
        pytest.param("spatial", "modes", marks=pytest.mark.thorough),
        pytest.param("independent", "modes", marks=pytest.mark.slow),
        pytest.param("spatial", "banded", marks=pytest.mark.slow),
        pytest.param("independent", "banded", marks=pytest.mark.slow),
    ],
    indirect=["either_fields"],
)
@pytest.mark.usefixtures("either_fields")
def test_label_probabilities_match_the_model_with_everything_summed_out(assignment):
    assert label_error(assignment) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("swaps", ["right", "always"])
def test_a_ladder_is_exact_only_with_its_swaps_term(swaps, recompiled):
    recompiled.setattr(tempering, "_agree", lambda *shares: np.False_)
    if swaps == "always":
        recompiled.setattr(DlnmSweep, "log_likelihood", lambda *_: 0.0)
    error = label_error("spatial", lambda stats: (stats.rungs > 1).all())
    assert error < 0.02 if swaps == "right" else error > 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("either_fields")
@pytest.mark.parametrize("broken", [None, "smooth part", "neighbours"])
def test_the_summed_out_move_is_right_alone_and_a_wrong_move_fails(broken, monkeypatch):
    jax.clear_caches()
    split = mixture.split_effect
    if broken == "neighbours":
        for kind in (ModeFields, BandedFields):
            monkeypatch.setattr(kind, "stiffness", lambda self, scales: jnp.zeros(5))
    else:
        # The second allocation would mend most of what the first one breaks.
        monkeypatch.setattr(mixture, "allocate_in_turn", lambda geometry, key, values, _: values)
    if broken == "smooth part":
        monkeypatch.setattr(mixture, "split_effect", lambda *a: split(*a)._replace(own=0.0))
    try:
        error = label_error("independent")
    finally:
        jax.clear_caches()
    assert error > 0.04 if broken else error < 0.02


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("form", ["native", "pure JAX", "unbatched"])
def test_the_outcome_blocks_density_is_the_model_functions(family, form, monkeypatch):
    monkeypatch.setenv("STCLUSTER_PURE_JAX", str(int(form == "pure JAX")))
    monkeypatch.setattr(cells, "MOST_UNBATCHED", 5 * (form == "unbatched"))
    monkeypatch.setattr(cell_sums, "LANES", 4)  # for a second batch, mostly empty
    panel = panel_of(y=np.round(np.exp(1 + Y)), x=X, z=X[::-1], size=30.0)
    given = {"gaussian": {}, "binomial": {"trials": "size"}}.get(family, {"expected": "size"})
    basis = stc.crossbasis(panel.x, **LINEAR)
    model = stc.models.dlnm("y ~ z", panel, GRAPH, basis, family=family, clusters=2, **given)
    sweep = tuned_part(model)
    first, second = (sweep.start(np.random.default_rng(seed)) for seed in (0, 1))
    second["eta"] = second["eta"] + 0.1

    held = {name: value for name, value in first.items() if name.startswith(("label", "sd_"))}

    @jax.jit
    @jax.value_and_grad
    def gap(free):
        assumed = outcome_density(sweep.geometry, held)(free | held)
        return log_density(model, (), {}, free | held)[0] - assumed

    first, second = (gap({n: v[n] for n in v if n not in held}) for v in (first, second))
    assert float(first[0]) == pytest.approx(float(second[0]), abs=1e-7)
    assert all(np.abs(slope).max() < 1e-6 for slope in first[1].values())


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    ("assignment", "edges"), [("spatial", GRAPH.edges), ("independent", [(0, 1), (2, 3), (3, 4)])]
)
@pytest.mark.filterwarnings("ignore:The graph has 2 connected")
def test_the_mixture_blocks_density_is_the_model_functions(assignment, edges):
    """The block moves on the model's density times that of the effect's split given the effect."""
    panel = panel_of(y=np.round(np.exp(1 + Y)), x=X)
    settings = {"family": "poisson", "clusters": 2, "assignment": assignment}
    basis = stc.crossbasis(panel.x, **LINEAR)
    model = stc.models.dlnm("y ~ 1", panel, make_graph(edges, 5), basis, **settings)
    sweep, rng = tuned_part(model), np.random.default_rng(0)

    @jax.jit
    def gap(geometry, values, position, label):
        split = mixture.split_effect(geometry, jax.random.key(0), values)
        point = mixture.decoder(geometry, values, split, np.float64, 1.0)(position)
        new = summed_labels.values_at(point, label, values, split)
        assumed = point.log_prior + point.logits[label, np.arange(5)].sum()
        assumed += summed_labels.intercept_prior(geometry, new)

        fields, spread, weight = geometry.fields, split.parts[0], geometry.within.weight
        first, size = summed_labels.mixture_sizes(geometry)[:2]
        share = (weight / (weight + 1 / split.noise)).mean()
        modes = fields.smooth_modes(split, share, position[first : first + size])
        total = spread**2 + split.noise
        centre = spread * fields.to_modes(new["space_effect"]) / total
        true = log_density(model, (), {}, new)[0]
        true += norm.logpdf(modes, centre, (split.noise / total) ** 0.5).sum()
        # What the noise's mean has beyond sd_iid is a variable of its own, tied to the intercept.
        excess = split.own.mean() - values["space_effect"].mean()
        excess += new["intercept"] - values["intercept"]
        if len(edges) == len(GRAPH.edges):
            true += norm.logpdf(excess, 0, ((split.noise - values["sd_iid"] ** 2) / 5) ** 0.5)
        if assignment == "spatial":  # the Jacobians of the scales and of the whitened fields
            scales = new["label_sd_spatial"], new["label_sd_iid"]
            true += jnp.log(-jnp.expm1(-jnp.stack(scales) / summed_labels.SMALL_SCALE)).sum()
            true -= jnp.log(1 / fields.variances(scales) + MODE_INFORMATION).sum() / 2
        return true - assumed, true

    values, size = sweep.start(rng), sweep.block_sizes["mixture"]
    points = [(rng.normal(size=size), rng.integers(2, size=5)) for _ in range(4)]
    gaps, densities = np.transpose([gap(sweep.geometry, values, *point) for point in points])
    assert np.ptp(gaps) < 1e-7 and np.ptp(densities) > 1


@pytest.mark.thorough
def test_a_sweep_over_cluster_counts_finds_the_simulated_mixture():
    data = stc.models.simulate_dlnm(seed=0)
    result = stc.compare_cluster_counts(
        "cases ~ 1",
        data.panel,
        data.graph,
        data.basis,
        clusters=[1, 3],
        assignments="spatial",
        family="negative_binomial",
        expected="population",
        sampling={"chains": 2, "warmup": 400, "draws": 400, "seed": 0, "progress": False},
    )
    assert result.table.assignment.tolist() == ["standard", "spatial"]
    assert result.table.waic[1] < result.table.waic[0] - 20
    fit = result.fits[3, "spatial"]
    assert stc.ari(stc.partition(fit), data.truth.label) > 0.8
    assert az.rhat(fit, var_names=["eta"]).eta.max() < 1.05
    assert fit.sample_stats.correction_accepted.mean() > 0.9
    assert result.table.converged.dtype == bool
    assert result.plot().axes


@pytest.mark.thorough
def test_a_poisson_fit_on_chicago_reproduces_rs_coefficients(shared):
    panel = stc.read_panel(shared / "data" / "chicago" / "panel.csv")
    folder = shared / "reference" / "dlnm"
    vague = dict.fromkeys(["intercept", "eta"], dist.Normal(0.0, 100.0))
    model = stc.models.dlnm(
        "death ~ 1", panel, None, stc.crossbasis(panel.temp, lag=8), family="poisson", priors=vague
    )
    fit = stc.sample(model, warmup=400, seed=0, progress=False)
    draws = np.dstack([fit.posterior.intercept, fit.posterior.eta[:, :, 0]])
    expected = pd.read_csv(folder / "a_coef.csv")
    curve = pd.read_csv(folder / "a_pred_overall.csv")
    risk = stc.relative_risk(fit, at=curve.exposure, scale="link").overall.isel(cluster=0)
    for name, values, centre, se in [
        ("coefficients", draws, expected.coef, expected.se),
        ("cumulative curve", risk.transpose("chain", "draw", ...).values, curve.log_rr, curve.se),
    ]:
        errors = (values.mean((0, 1)) - centre) / np.hstack(
            [az.mcse(v) for v in np.moveaxis(values, 2, 0)]
        )
        print(f"Chicago {name}: at most {np.abs(errors).max():.1f} Monte Carlo errors from R")
        assert np.abs(errors).max() < 4
        np.testing.assert_allclose(values.std((0, 1)), se, rtol=0.07)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"clusters": 6}, "from 1 to 5"),
        ({"clusters": 2, "assignment": "potts"}, "'independent', 'spatial'"),
        ({"clusters": 2, "graph": None}, "needs a graph"),
        ({"time_effect": "ar1"}, "'rw2', 'rw1', None"),
        ({"formula": "y ~ x"}, "24 usable rows.* rank 3 of 4"),
    ],
)
def test_bad_settings_are_explained(keywords, message):
    panel = panel_of(y=Y, x=X)
    arguments = {"formula": "y ~ 1", "panel": panel, "graph": GRAPH}
    with pytest.raises(ValueError, match=message):
        stc.models.dlnm(**{**arguments, "basis": stc.crossbasis(panel.x, **LINEAR), **keywords})
