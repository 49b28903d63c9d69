"""The report's sections for the spanning-tree model."""

from xml.etree.ElementTree import Element

import numpy as np
from matplotlib.figure import Figure

from stcluster.figures.ball import credible_ball
from stcluster.figures.maps import boundaries, cluster_map, counted
from stcluster.figures.overviews import curves
from stcluster.figures.surfaces import fitted_quantity
from stcluster.fits import group
from stcluster.posterior.scales import band_quantiles
from stcluster.report.markup import picture, section
from stcluster.report.parts import covariate_sections, doubtful_regions, members_table
from stcluster.report.results import PROB, Outline, Results

_MOST_PANELS = 36


def sections(results: Results) -> list[Element]:
    fit, labels = results.fit, results.by_region["cluster"].to_numpy()
    count = len(np.unique(labels))
    sampled = group(fit, "posterior")["n_clusters"].to_numpy()
    fewest, most = np.quantile(sampled, band_quantiles(PROB), method="nearest").astype(int)
    plausible = f"exactly {fewest}" if fewest == most else f"from {fewest} to {most}"

    caption = "Regions of one colour and number form a cluster."
    maps = results.mapped(cluster_map, "Map of the clusters", caption, labels=labels)
    caption = (
        "A dark, thick border almost surely separates two clusters, and a pale one almost "
        "surely does not. The colours in between mark borders in doubt."
    )
    borders = results.mapped(boundaries, "Map of the boundaries", caption)
    caption = (
        f"Of the {PROB:.0%} of plausible groupings that are nearest to the best summary, these "
        "have the fewest clusters, the most clusters, and the greatest difference from it."
    )
    bounds = results.mapped(credible_ball, "Maps of other plausible groupings", caption, prob=PROB)
    caption = (
        f"The coloured line is the cluster's {fitted_quantity(fit)}, and grey lines are its "
        f"regions' data.{results.scale_note}"
    )
    panels = curves(fit, labels=labels, prob=PROB, max_panels=_MOST_PANELS)
    caption += _fit_axis_to_lines(panels)
    # Its advice on max_panels is for Python users.
    panels.supxlabel(panels.get_supxlabel().replace(" (raise max_panels)", ""), fontsize=9)
    return [
        section(
            "The clusters",
            f"A cluster is a group of neighbouring regions in which {results.attrs['response']} "
            f"followed the same course. The best single summary has {counted(count, 'cluster')}; "
            f"the plausible groupings have {plausible}.",
            *maps,
            members_table(results),
        ),
        section("Their course over time", picture(panels, "The clusters' curves", caption)),
        *(covariate_sections(results) if results.options.increments else []),
        section("How sure is the grouping?", *doubtful_regions(results), *borders, *bounds),
    ]


def _fit_axis_to_lines(figure: Figure) -> str:
    """One wide band would flatten every panel. Returns a sentence if bands are cut off."""
    drawn = [np.asarray(line.get_ydata()) for ax in figure.axes for line in ax.lines]
    low, high = np.nanquantile(np.concatenate(drawn), [0, 1])
    bottom, top = figure.axes[0].get_ylim()
    if not 0 < 1.5 * (high - low) < top - bottom:
        return ""
    margin = 0.08 * (high - low)
    figure.axes[0].set_ylim(low - margin, high + margin)
    return " The widest bands run off their panels."


OUTLINE = Outline("Regions with a shared course of {}", "Spanning-tree clustering", sections)
