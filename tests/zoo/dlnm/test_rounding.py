"""A mixture's trajectories read counts in single precision: its error, and what corrects it."""

import jax
import networkx as nx
import numpy as np
import pytest
from oracles import panel_of
from test_dlnm import LINEAR, label_error
from tiny_models import tuned_part

import stcluster as stc
from stcluster.samplers import tempered_sweeps
from stcluster.zoo.dlnm import cells, geometry, mixture
from stcluster.zoo.dlnm.region_fits import region_fits

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

SHAPE = 100, 41


def sweep_of(family, norm):
    rng, mean = np.random.default_rng(0), norm / np.prod(SHAPE) ** 0.5
    y, x = rng.poisson(mean, SHAPE), rng.normal(15, 5, SHAPE)
    panel = panel_of(y=1.0 * y, x=x, year=2000 + np.arange(SHAPE[1]) + 0 * x, size=1e7)
    given = {"trials" if family == "binomial" else "expected": "size", "time_effect": None}
    basis, graph = stc.crossbasis(panel.x, **LINEAR), nx.path_graph(SHAPE[0])
    return tuned_part(
        stc.models.dlnm("y ~ year", panel, graph, basis, family=family, clusters=2, **given)
    )


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    ("family", "noise"),
    [
        ("poisson", {}),
        ("binomial", {}),
        *(("negative_binomial", {"dispersion": r}) for r in (5.0, 1e7)),
    ],
)
def test_rounding_barely_disturbs_the_largest_counts_that_it_is_used_for(family, noise):
    sweep, rng = sweep_of(family, 0.98 * cells.MOST_ROUNDED), np.random.default_rng(1)
    values = sweep.start(rng) | noise

    @jax.jit
    def fit(geometry, eta):
        def total(eta):
            fits, of_shared = region_fits(geometry, 1.0)(values | {"eta": eta}, 0.0)
            return jax.nn.logsumexp(fits, axis=0).sum() + of_shared

        return jax.value_and_grad(total)(eta)

    etas, both = values["eta"] + rng.normal(0, 1e-5, (20, 2, 2)), (np.float32, np.float64)
    rough, exact = ([fit(sweep.geometry.in_precision(t), eta) for eta in etas] for t in both)
    error = np.std([first[0] - second[0] for first, second in zip(rough, exact, strict=True)])
    print(f"{family} {noise}: {error:.3f} nats")
    assert 1e-5 < error < 0.1
    assert np.abs(rough[0][1] - exact[0][1]).max() < 0.02 * np.abs(exact[0][1]).max()


def test_larger_counts_stay_in_double_precision():
    assert sweep_of("poisson", 1.1 * cells.MOST_ROUNDED).geometry.rough_cells.dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize("is_corrected", [True, False])
def test_labels_match_brute_force_however_wrong_the_trajectories_cells_are(
    is_corrected, recompiled
):
    def distorted(body):
        exact = cells.cells_of(body)[0]
        rough = exact.astype(np.float32)
        rough[:, :, 0] += np.random.default_rng(0).normal(0, 0.4, rough[:, :, 0].shape)
        return exact, rough

    recompiled.setattr(geometry, "cells_of", distorted)
    recompiled.setattr(tempered_sweeps, "MOST_LABELS", 0)
    recompiled.setattr(mixture, "allocate_in_turn", lambda geometry, key, values, _: values)
    if not is_corrected:
        decoder = mixture.decoder
        recompiled.setattr(mixture, "decoder", lambda *a: decoder(*a[:3], np.float32, *a[4:]))
    error = label_error("independent", lambda stats: stats.correction_accepted.mean() > 0.1)
    assert error < 0.02 if is_corrected else error > 0.04
