"""What kinds of sites a dynamic mixture's clusters are made of."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from stcluster.data.design.stations import station_points
from stcluster.data.time_axis import coordinate_text
from stcluster.figures.colours import numbered_colour
from stcluster.figures.panels import rows_and_columns
from stcluster.fits import Fit
from stcluster.posterior.partitions.memberships import membership
from stcluster.util.ids import match_ids
from stcluster.util.messages import unknown_name

from .fit import DynamicFit

# Unlike the clusters' own colours, with which these would be confused.
_COLOURS = colormaps["Set3"]([4, 11, 0, 3, 2, 6, 5, 7, 9, 1, 10])
_NO_VALUE, _NO_VALUE_COLOUR = "no value", "#bbbbbb"
_MOST_GAPPED_BARS = 40


def composition(fit: Fit, sites: gpd.GeoDataFrame, by: str) -> Figure:
    """Draw each cluster's expected number of sites at each time, split by a column of the sites.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``.
        sites: From ``read_sites``, joined to the fit by id.
        by: A column with a few values, such as the type of station.
    """
    draws = DynamicFit(fit)
    times = draws.coords["time"]
    members = _members(sites, by, draws.coords["region"])
    shares = membership(fit).to_numpy().reshape(len(members), len(times), draws.n_clusters)
    counts = np.einsum("rg,rtc->cgt", members.to_numpy(float), shares)

    rows, columns = rows_and_columns(draws.n_clusters)
    figure = plt.figure(figsize=(3.9 * columns, 3.4 * rows + 0.4), layout="constrained")
    for cluster, by_group in enumerate(counts):
        ax = figure.add_subplot(rows, columns, cluster + 1)
        below, total = by_group.cumsum(axis=0) - by_group, by_group.sum()
        for index, name in enumerate(members):
            ax.bar(
                range(len(times)),
                by_group[index],
                width=0.85 if len(times) <= _MOST_GAPPED_BARS else 1.0,
                bottom=below[index],
                color=_NO_VALUE_COLOUR if name == _NO_VALUE else _COLOURS[index],
                label=f"{name}: {by_group[index].sum() / total:.0%}" if total else str(name),
            )
        ax.set_title(
            f"Cluster {cluster}", loc="left", color=numbered_colour(cluster), fontweight="bold"
        )
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True, min_n_ticks=1))
        ax.xaxis.set_major_formatter(
            FuncFormatter(
                lambda x, _: coordinate_text(times[int(x)]) if 0 <= x < len(times) else ""
            )
        )
        ax.margins(x=0.01)
        ax.tick_params(labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
        legend = ax.legend(
            title=str(by), loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set_fontsize(8)
            text.set_parse_math(False)
    figure.supylabel("Expected number of sites", fontsize=10)
    note = "Percentages are shares of the cluster over all times"
    figure.supxlabel(note, fontsize=9, color="#555555")
    return figure


def _members(sites: gpd.GeoDataFrame, by: str, ids: np.ndarray) -> pd.DataFrame:
    """Whether each site has each value."""
    table = station_points(sites).table
    if by not in table:
        raise ValueError(unknown_name(f"The sites have no column {by!r}", by, table.columns))
    values = table[by].iloc[match_ids(ids, table.index, "the fit", "the sites")]
    if values.nunique() > len(_COLOURS):
        raise ValueError(
            f"{by!r} has {values.nunique()} different values, and at most {len(_COLOURS)} can be "
            "told apart. Group them in a new column, as pd.qcut(column, 4) does for numbers."
        )
    members = pd.get_dummies(values.convert_dtypes())
    members[_NO_VALUE] = values.isna()
    return members.loc[:, members.any()]
