"""The report's sections for the dynamic mixture."""

from xml.etree.ElementTree import Element

import numpy as np

from stcluster.data.time_axis import coordinate_text
from stcluster.figures.colours import numbered_colour
from stcluster.fits import group
from stcluster.posterior.curves import cluster_curves
from stcluster.report.markup import estimate, listing, picture, section, table, tag
from stcluster.report.parts import SURE, cluster_name, factor_table
from stcluster.report.results import PROB, Outline, Results

from .fit import response_names
from .plots import levels, transitions
from .site_maps import period_maps


def sections(results: Results) -> list[Element]:
    found = [_levels(results), *(_other(results, n) for n in response_names(results.fit)[1:])]
    if "probability" in results.by_region:
        found += [_places(results), *_moves(results), *_covariates(results)]
    return found


def _levels(results: Results) -> Element:
    name, bands = results.attrs["response"], cluster_curves(results.fit, prob=PROB)
    ends = bands.isel(time=np.unique([0, bands.sizes["time"] - 1]))
    colours = {cluster: numbered_colour(cluster) for cluster in range(bands.sizes["cluster"])}
    header = ["Cluster"]
    rows: list[list[Element | str]] = [[cluster_name(c, colours)] for c in colours]
    for time in ends["time"].to_numpy():
        header += [f"Level in {coordinate_text(time)} (95% interval)", "Sites"]
        columns = [
            ends[key].sel(time=time).to_numpy() for key in ("mean", "lower", "upper", "size")
        ]
        for row, mean, lower, upper, size in zip(rows, *columns, strict=True):
            row += ["{} ({})".format(*estimate(mean, lower, upper)), str(size)]
    caption = "A line is a cluster's level, and a dot is one measurement in its cluster's colour."
    return section(
        f"The levels of {name}",
        f"In each period, the model puts every site in a cluster by its level of {name}. It was "
        f"asked for {len(colours)}, and cluster 0 is the lowest. The levels change over time, and "
        "a site can move from one cluster to another.",
        picture(levels(results.fit, prob=PROB), "The levels over time", caption),
        table(header, rows[::-1]),
    )


def _other(results: Results, name: str) -> Element:
    caption = "These levels may come in any order, and may cross."
    drawn = picture(levels(results.fit, response=name, prob=PROB), f"The levels of {name}", caption)
    return section(f"The levels of {name}", f"The same clusters have their own {name}.", drawn)


def _places(results: Results) -> Element:
    labels, sure = (results.by_region[name].to_numpy() for name in ("cluster", "probability"))
    top = group(results.fit, "posterior").sizes["cluster"] - 1
    figure = period_maps(results.fit, results.background)
    # Its advice on times= is for Python users.
    title = figure.legends[0].get_title()
    title.set_text(title.get_text().partition("; times=")[0])
    last = coordinate_text(results.by_region["time"].to_numpy()[-1])
    highest = results.titles[labels[:, -1] == top]
    members = [f"In the highest cluster in {last}:", tag("div", listing(highest))]
    return section(
        "Where the clusters are",
        "The maps show each site's most probable cluster. Over all sites and periods, "
        f"{(sure >= SURE).sum():,} of these {sure.size:,} choices have a probability of "
        f"{SURE:.0%} or more.",
        picture(figure, "Maps of the clusters", "Each dot is a site."),
        *(members if len(highest) else [f"No site is in the highest cluster in {last}."]),
    )


def _moves(results: Results) -> list[Element]:
    labels = results.by_region["cluster"].to_numpy()
    if labels.shape[1] < 2:
        return []
    change = labels[:, -1].astype(int) - labels[:, 0]
    caption = (
        "On the left, the share of a cluster's sites that are in each cluster one period later. "
        "On the right, the shares that moved, period by period."
    )
    return [
        section(
            "Moves between clusters",
            f"From the first period to the last, {(change > 0).sum()} of the {len(change)} sites "
            f"moved to a higher cluster and {(change < 0).sum()} to a lower one. A site that stays "
            "in its cluster still rises and falls with that cluster's level.",
            picture(transitions(results.fit, prob=PROB), "Moves", caption),
        )
    ]


def _covariates(results: Results) -> list[Element]:
    if "beta" not in group(results.fit, "posterior"):
        return []
    return [
        section(
            "The explanatory factors",
            "Each row gives what multiplies the odds of being in a cluster, rather than in the "
            "lowest, when a factor rises as shown. These are associations, which need not be "
            "causes.",
            *factor_table(results, "Multiplier"),
        )
    ]


OUTLINE = Outline("Sites by their level of {}", "Dynamic mixture", sections, has_sites=True)
