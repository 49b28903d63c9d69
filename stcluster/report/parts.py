"""Pieces that several models' reports share."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from stcluster.figures.colours import cluster_colours
from stcluster.figures.maps import counted
from stcluster.figures.surfaces import draw_time_effect, effect_draws, effects
from stcluster.fits import group, posterior_variable, posterior_variables
from stcluster.posterior.scales import band

from .markup import estimate, folded, listing, percent, picture, section, table, tag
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
    header = ["Cluster", "Regions", "Members"]
    rows = [
        [cluster_name(c, colours), str(len(members)), listing(members)]
        for c in sorted(colours)
        for members in [results.titles[assigned == c]]
    ]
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


def factor_rows(effect: xr.Dataset, neutral: float) -> list[list]:
    """For each entry of a `band`: its coordinates, with the covariate first, and its reading."""
    dims = list(effect["mean"].transpose("covariate", ...).dims)
    rows = effect.to_dataframe(dims).reset_index()[[*dims, "mean", "lower", "upper"]]
    return [
        [*map(str, names), *estimate(mean, lower, upper), direction(lower, upper, neutral)]
        for *names, mean, lower, upper in rows.itertuples(index=False)
    ]


def covariate_sections(results: Results, heading: str = "The explanatory factors") -> list[Element]:
    if "beta" not in group(results.fit, "posterior"):
        return []
    family, response = results.family, results.attrs["response"]
    beta = band(posterior_variable(results.fit, "beta"), PROB)
    if not family.is_count:
        effect, column, neutral = beta, "Change", 0.0
        meaning = f"the change in {response}"
    else:
        effect, column, neutral = beta.map(np.exp), "Multiplier", 1.0
        risk = "odds" if family.has_trials else "risk"
        meaning = f"what multiplies the {risk} (1.10 means 10% more)"
    rows = factor_rows(effect, neutral)
    return [
        section(
            heading,
            f"Each row gives {meaning} when a factor rises by one unit and the others stay the "
            "same. A category is compared with the one that is not listed, and the pieces of a "
            "curve mean little one by one. These are associations, which need not be causes.",
            table(["Factor", column, "95% interval", "With more of it"], rows),
            *unsupported_note(
                rows,
                "One unit may be far more than the factor ever varies, as with the pieces of a "
                "curve, or a category may have almost no cases.",
            ),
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
