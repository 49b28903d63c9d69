"""The report's sections for the spanning-tree model."""

from xml.etree.ElementTree import Element

import numpy as np

from stcluster import plot
from stcluster.fits import group
from stcluster.plot.maps import counted
from stcluster.plot.surfaces import fitted_quantity
from stcluster.posterior.scales import band_quantiles
from stcluster.report.markup import picture, section
from stcluster.report.parts import doubtful_regions, members_table
from stcluster.report.results import PROB, Results

_MOST_PANELS = 36


def spanning_sections(results: Results) -> list[Element]:
    fit, labels = results.fit, results.by_region["cluster"].to_numpy()
    count = len(np.unique(labels))
    sampled = group(fit, "posterior")["n_clusters"].to_numpy()
    fewest, most = np.quantile(sampled, band_quantiles(PROB), method="nearest").astype(int)
    plausible = f"exactly {fewest}" if fewest == most else f"from {fewest} to {most}"

    maps, borders = [], []
    if results.map is not None:
        caption = "Regions of one colour and number form a cluster."
        drawn = plot.cluster_map(fit, results.map, labels=labels)
        maps = [picture(drawn, "Map of the clusters", caption)]
        caption = (
            "A dark, thick border almost surely separates two clusters, and a pale one almost "
            "surely does not. Yellow and orange borders are in doubt."
        )
        borders = [picture(plot.boundaries(fit, results.map), "Map of the boundaries", caption)]

    quantity = fitted_quantity(fit)
    caption = (
        f"The coloured line is the cluster's {quantity}, and grey lines are its regions' data."
    )
    if quantity == "relative risk":
        caption += " A value of 1 is as expected, and 2 is twice that."
    curves = plot.curves(fit, labels=labels, prob=PROB, max_panels=_MOST_PANELS)
    # Its advice on max_panels is for Python users.
    curves.supxlabel(curves.get_supxlabel().replace(" (raise max_panels)", ""), fontsize=9)
    return [
        section(
            "The clusters",
            f"A cluster is a group of neighbouring regions in which {results.attrs['response']} "
            f"followed the same course. The best single summary has {counted(count, 'cluster')}; "
            f"the plausible groupings have {plausible}.",
            *maps,
            members_table(results),
        ),
        section("Their course over time", picture(curves, "The clusters' curves", caption)),
        section("How sure is the grouping?", *doubtful_regions(results), *borders),
    ]
