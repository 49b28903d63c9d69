"""A loaded fit gives every summary and plot, with no model at hand and no text as mathtext."""

from functools import partial
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import xarray as xr
from awkward_fits import FITS, MAP, REGIONS, TEXT
from matplotlib.text import Text

import stcluster as stc
from stcluster import plot

OF_LABELS = ["partition", "membership", "entropy"]
SUMMARIES = {
    "spanning_tree": [*OF_LABELS, "coclustering", "cluster_curves", "fitted_risk"],
    "car": ["fitted_risk", "waic", "geweke"],
    "dlnm": [*OF_LABELS, "coclustering", "relative_risk", "attributable"],
    "dynamic_mixture": [*OF_LABELS, "cluster_curves", "transitions", "impute", "waic"],
}
KEYWORDS = {"attributable": {"reference": 0.5}, "geweke": {"first": 0.5}}
OWN_LABELS = dict(zip(REGIONS, [TEXT] * 3 + ["_b"] * 3, strict=True))
SITES = MAP.set_geometry(MAP.centroid)


def on_map(draw, **keywords):
    return partial(draw, regions_map=MAP, **keywords)


# For each plot, whether it shows any of the user's text.
PLOTS = [
    ("spanning_tree", on_map(plot.cluster_map, labels=OWN_LABELS), True),
    ("spanning_tree", on_map(plot.boundaries), False),
    ("spanning_tree", on_map(plot.credible_ball), False),
    ("spanning_tree", on_map(plot.entropy_map), False),
    ("spanning_tree", on_map(plot.overview), True),
    ("spanning_tree", partial(plot.curves, labels=OWN_LABELS), True),
    ("spanning_tree", partial(plot.traces, variables=["beta", "label"]), True),
    ("car", on_map(plot.effects), False),
    ("gaussian", on_map(plot.risk_maps), True),
    ("gaussian", on_map(plot.risk_maps, show="exceedance", threshold=0), True),
    ("dlnm", on_map(plot.cluster_map, labels=OWN_LABELS), True),
    ("dlnm", partial(plot.coefficients), False),
    ("dlnm", partial(plot.cumulative_risk), True),
    ("dlnm", partial(plot.lag_curves), True),
    ("dlnm", partial(plot.lag_surfaces), True),
    ("dynamic_mixture", partial(plot.composition, sites=SITES, by="name"), True),
    ("dynamic_mixture", partial(plot.field_maps), False),
    ("dynamic_mixture", partial(plot.levels), True),
    ("dynamic_mixture", partial(plot.period_maps), False),
    ("dynamic_mixture", partial(plot.transitions), False),
]


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """For each model, the fit as it was made and as it is loaded."""
    made = {name: make() for name, make in FITS.items()} | {"gaussian": FITS["car"]("gaussian")}
    path, pairs = tmp_path_factory.mktemp("fits") / "fit.nc", {}
    for name, fit in made.items():
        stc.save(fit, path)
        pairs[name] = SimpleNamespace(made=fit, loaded=stc.load(path))
    yield pairs
    plt.close("all")


@pytest.mark.parametrize("model", SUMMARIES)
def test_summaries_are_the_same_after_loading(fits, model):
    for name in SUMMARIES[model]:
        summary = partial(getattr(stc, name), **KEYWORDS.get(name, {}))
        before, after = summary(fits[model].made), summary(fits[model].loaded)
        if name == "waic":
            before, after = before.pointwise, after.pointwise
        xr.testing.assert_identical(before, after)


def test_comparisons_are_the_same_after_loading(fits):
    made, loaded = vars(fits["car"]).values()
    assert stc.compare({"made": made, "loaded": loaded})["elpd_diff"].tolist() == [0, 0]
    made, loaded = vars(fits["dynamic_mixture"]).values()
    assert stc.predictive_coverage(made) == stc.predictive_coverage(loaded)


@pytest.mark.parametrize(
    ("model", "draw", "shows_text"),
    PLOTS,
    ids=[f"{m}-{draw.func.__name__}" for m, draw, _ in PLOTS],
)
def test_plots_show_the_users_text_as_it_is(fits, model, draw, shows_text):
    figure = draw(fits[model].loaded).figure
    own = [text for text in figure.findobj(Text) if TEXT in text.get_text()]
    assert bool(own) == shows_text
    assert not any(text.get_parse_math() for text in own)
    plt.close(figure)


def test_no_plot_of_a_fit_is_left_out():
    of_other_results = {"cluster_counts", "fan_chart", "exceedance_maps"}
    assert {draw.func.__name__ for _, draw, _ in PLOTS} == set(plot.__all__) - of_other_results
