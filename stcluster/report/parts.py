"""Pieces that several models' reports share."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import matplotlib.pyplot as plt
import numpy as np

from stcluster.figures.colours import cluster_colours
from stcluster.figures.maps import counted
from stcluster.figures.surfaces import draw_time_effect, effect_draws, effects
from stcluster.fits import posterior_variables
from stcluster.posterior.scales import band
from stcluster.posterior.tables.clusters import cluster_table
from stcluster.posterior.tables.ratios import check_increments, covariate_rows, covariates_of

from .markup import estimate, folded, listing, number, percent, picture, section, table, tag
from .results import PROB, Results

SURE = 0.8
_ABSURD_RATIO = 100
_UNSUPPORTED = "Not reliable"
_MOST_ROWS = 12
_MOST_CLUSTERS = 20


def cluster_name(cluster: int, colours: Mapping[Any, str]) -> Element:
    swatch = tag("span", class_="swatch", style=f"background: {colours[cluster]}")
    return tag("span", swatch, str(cluster))


def members_table(results: Results) -> Element:
    assigned = results.by_region["cluster"].to_numpy()
    colours = cluster_colours(results.fit, assigned)
    found, is_count = cluster_table(results.fit, prob=PROB), results.family.is_count
    has_trend = bool(found["trend_lower"].notna().any())
    header = ["Cluster", "Regions", "Cases" if is_count else "Mean"]
    header += ["Trend in a period (95% interval)"] * has_trend + ["Members"]
    rows: list[list[Element | str]] = []
    for cluster in sorted(colours):
        own, members = found.loc[cluster], results.titles[assigned == cluster]
        total = f"{own['cases']:,}" if is_count else number(own["mean"])
        trend = own[["trend", "trend_lower", "trend_upper"]].to_numpy(float)
        change = "{}{unit} ({})".format(
            *estimate(*(100 * (trend - 1) if is_count else trend)), unit="%" * is_count
        )
        facts = [str(len(members)), total, *[change] * has_trend]
        rows.append([cluster_name(cluster, colours), *facts, listing(members)])
    shown, rest = rows[:_MOST_CLUSTERS], rows[_MOST_CLUSTERS:]
    more = [folded(counted(len(rest), "more cluster"), table(header, rest))] if rest else []
    return tag("div", table(header, shown), *more)


def doubtful_regions(results: Results) -> list[Element | str]:
    """How many regions are surely placed, and a table of the least sure."""
    cluster, sure = (results.by_region[name].to_numpy() for name in ("cluster", "probability"))
    doubtful = np.argsort(sure, kind="stable")[: (sure < SURE).sum()]
    if not len(doubtful):
        return [f"Every region is in its cluster with a probability of {SURE:.0%} or more."]
    rows = [[results.titles[i], str(cluster[i]), percent(sure[i])] for i in doubtful[:_MOST_ROWS]]
    return [
        f"For {len(doubtful)} of the {len(sure)} regions, the probability of being in the cluster "
        f"shown is under {SURE:.0%}. The least certain:",
        table(["Region", "Cluster", "Probability"], rows),
    ]


def direction(lower: float, upper: float, neutral: float) -> str:
    """An interval in words. A `neutral` of 1 makes it one of ratios."""
    if neutral == 1 and is_unsupported(lower, upper):
        return _UNSUPPORTED
    return "Higher" if lower > neutral else "Lower" if upper < neutral else "No clear difference"


def is_unsupported(lower: float, upper: float) -> bool:
    """Whether a ratio's interval is too wide, or too far from 1, to be read as a finding."""
    return upper > _ABSURD_RATIO * lower or lower > _ABSURD_RATIO or upper < 1 / _ABSURD_RATIO


def unsupported_note(rows: list[list], causes: str) -> list[Element]:
    """A remark to go under a table whose last column holds `direction`."""
    if not any(row[-1] == _UNSUPPORTED for row in rows):
        return []
    remark = (
        f"The data cannot support the size of the ratios marked “{_UNSUPPORTED}”: each is over "
        f"{_ABSURD_RATIO} times from 1, or its interval spans such a factor. Do not quote them. "
    )
    return [tag("p", remark + causes, class_="note caution")]


def factor_table(results: Results, column: str, others: Sequence[str] = ()) -> list[Element]:
    """Each covariate's effect, in each cluster if they differ. ``others`` may have increments."""
    increments = results.options.increments or {}
    check_increments(increments, [*covariates_of(results.fit), *others])
    found = list(covariate_rows(results.fit, increments, PROB))
    has_clusters, rows = "cluster" in found[0], []
    for row in sorted(found, key=lambda row: covariates_of(results.fit).index(row["term"])):
        ends, neutral = (row["lower"], row["upper"]), float(row["measure"] != "difference")
        names = [row["term"], *[str(row.get("cluster"))] * has_clusters, f"{row['increment']:g}"]
        rows.append([*names, *estimate(row["estimate"], *ends), direction(*ends, neutral)])
    header = ["Factor", *["Cluster"] * has_clusters, "Rise", column, "95% interval"]
    causes = (
        "The rise may be far more than the factor ever varies, as with the pieces of a curve, or a "
        "category may have almost no cases."
    )
    return [table([*header, "With more of it"], rows), *unsupported_note(rows, causes)]


def covariate_sections(
    results: Results, heading: str = "The explanatory factors", others: Sequence[str] = ()
) -> list[Element]:
    if not covariates_of(results.fit):
        return []
    family, column = results.family, "Change"
    meaning = f"the change in {results.attrs['response']}"
    if family.is_count:
        risk = "odds" if family.has_trials else "risk"
        meaning, column = f"what multiplies the {risk} (1.10 means 10% more)", "Multiplier"
    return [
        section(
            heading,
            f"Each row gives {meaning} when a factor rises as shown and the others stay the "
            "same. A category is compared with the one that is not listed, and the pieces of a "
            "curve mean little one by one. These are associations, which need not be causes.",
            *factor_table(results, column, others),
        )
    ]


def effect_sections(results: Results) -> list[Element]:
    """The patterns in space and time that the covariates leave unexplained."""
    if not {"field", "space_effect", "time_effect"} & set(posterior_variables(results.fit)):
        return []
    space, time, titles = effect_draws(results.fit)
    caption = []
    if space is not None and results.map is not None:
        figure = effects(results.fit, results.map, prob=PROB)
        caption.append("Red regions are above the average and blue ones below it.")
    elif time is not None:
        figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
        draw_time_effect(ax, results.fit, band(time, PROB), titles[1], PROB)
    else:
        return []
    if time is not None:
        caption.append("The curve is the rise and fall that all regions share.")
    if results.family.is_count:
        caption.append("On this scale 0 is the average, 0.1 about 10% more and 0.7 about double.")
    return [
        section(
            "What is left unexplained",
            "These patterns remain after allowing for everything else in the model.",
            picture(figure, "Remaining patterns", " ".join(caption)),
        )
    ]
