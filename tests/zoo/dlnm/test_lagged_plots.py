from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fake_fits import fake_dlnm_fit
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import stcluster as stc
from stcluster.figures.colours import lighten

pytestmark = pytest.mark.filterwarnings("error")

SIMULATED = stc.models.simulate_dlnm(seed=0, side=4)
RNG = np.random.default_rng(0)
ETA = SIMULATED.truth["eta"].to_numpy() + RNG.normal(0, 0.02, (2, 20, 3, 9))
LABEL = np.tile(SIMULATED.truth["label"], (2, 20, 1))
FIT = fake_dlnm_fit(SIMULATED.basis, ETA, LABEL)
STANDARD = fake_dlnm_fit(SIMULATED.basis, ETA.mean(axis=2, keepdims=True))


@pytest.fixture(autouse=True)
def rendered_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_cumulative_curves_show_the_relative_risk_in_the_maps_colours():
    figure = stc.plot.cumulative_risk(FIT, standard=STANDARD, reference=12)
    legend = stc.plot.cluster_map(FIT, SIMULATED.map).get_legend()
    for cluster, ax in enumerate(figure.axes):
        for line, fit, row in zip(ax.lines, (STANDARD, FIT), (0, cluster), strict=False):
            risk = stc.relative_risk(fit, at=line.get_xdata(), reference=12, scale="link")
            assert_allclose(line.get_ydata(), np.exp(risk["overall"][:, :, row].mean(axis=(0, 1))))
        swatch = to_hex(legend.get_patches()[cluster].get_facecolor())
        assert swatch == lighten(ax.lines[1].get_color())


@pytest.mark.parametrize("plot", [stc.plot.cumulative_risk, stc.plot.lag_curves])
def test_an_empty_clusters_prior_does_not_flatten_the_others(plot):
    wide = np.concatenate([ETA, RNG.normal(0, 5, (2, 20, 1, 9))], axis=2)
    *occupied, empty = plot(fake_dlnm_fit(SIMULATED.basis, wide, LABEL)).axes
    assert_allclose([ax.get_ylim() for ax in occupied], [ax.get_ylim() for ax in plot(FIT).axes])
    assert empty.get_ylim()[1] > 10 * occupied[0].get_ylim()[1]


def test_an_empty_clusters_coefficients_do_not_set_the_colours():
    wide = np.concatenate([ETA, np.full((2, 20, 1, 9), 50.0)], axis=2)
    ax = stc.plot.coefficients(fake_dlnm_fit(SIMULATED.basis, wide, LABEL), standard=STANDARD)
    assert_allclose(ax.images[0].get_clim()[1], np.abs(ETA.mean(axis=(0, 1))).max())


@pytest.mark.parametrize(
    ("family", "quantity"),
    [("poisson", "Relative risk"), ("binomial", "Odds ratio"), ("gaussian", "Difference")],
)
def test_effects_are_named_by_family(family, quantity):
    fit = fake_dlnm_fit(SIMULATED.basis, ETA, LABEL, family=family)
    *panels, bar = stc.plot.lag_surfaces(fit).axes
    assert len(panels) == 3 and bar.get_ylabel().startswith(quantity)
    figure = stc.plot.lag_curves(fit, at=[14, 18])
    assert figure.get_supylabel().startswith(quantity)
    assert figure.axes[0].get_yscale() == ("linear" if family == "gaussian" else "log")


def test_coefficients_put_the_standard_model_first():
    shown = stc.plot.coefficients(FIT, standard=STANDARD).images[0].get_array()
    assert_allclose(shown, np.vstack([ETA.mean(axis=(0, 1, 2)), ETA.mean(axis=(0, 1))]))
    with pytest.raises(ValueError, match="clusters=1"):
        stc.plot.coefficients(STANDARD, standard=FIT)


def test_maps_and_effects():
    assert "median 0.00 bits" in stc.plot.entropy_map(FIT, SIMULATED.map).get_title()
    space, time = RNG.normal(size=(2, 20, 16)), RNG.normal(size=(2, 20, 32))
    (ax,) = stc.plot.effects(fake_dlnm_fit(SIMULATED.basis, ETA, time_effect=time)).axes
    assert_allclose(ax.lines[1].get_xydata().T, [np.arange(9, 41), time.mean(axis=(0, 1))])
    spatial = fake_dlnm_fit(SIMULATED.basis, ETA, space_effect=space)
    assert stc.plot.effects(spatial, SIMULATED.map).axes[0].get_title() == "Spatial effect"
    with pytest.raises(ValueError, match="needs a map"):
        stc.plot.effects(spatial)


def test_plots_of_curves_over_time_point_to_the_lagged_ones():
    for plot, arguments in [(stc.plot.curves, ()), (stc.plot.risk_maps, (SIMULATED.map,))]:
        with pytest.raises(ValueError, match="lag_surfaces"):
            plot(FIT, *arguments)


def test_cluster_counts():
    rows = [(1, "standard", 90), (3, "spatial", 60), (2, "spatial", 70), (2, "independent", 75)]
    table = pd.DataFrame(rows, columns=["clusters", "assignment", "waic"])
    entropy = {row[:2]: stc.entropy(FIT) + 0.25 for row in rows}
    waic, two, three = stc.plot.cluster_counts(SimpleNamespace(table=table, entropy=entropy)).axes
    assert [list(line.get_ydata()) for line in waic.lines] == [[90, 90], [75], [70, 60]]
    assert (len(two.lines), three.lines[0].get_xdata()[0]) == (2, 0.25)
    marked = SimpleNamespace(table=table.assign(converged=[False, False, True, True]), entropy={})
    waic, two, three = stc.plot.cluster_counts(marked).axes
    assert waic.lines[-1].get_label() == "Did not converge"
    assert waic.lines[-1].get_xydata().tolist() == [[1, 90], [3, 60]]
    assert two.texts[0].get_text() == "2 clusters"
    assert three.texts[0].get_text() == "3 clusters\nspatial: did not converge"
    with pytest.raises(ValueError, match="no mixture"):
        stc.plot.cluster_counts(SimpleNamespace(table=table[:1], entropy={}))
