"""Histograms of the probability integral transform, which is uniform for honest predictions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

_BINS = 10


def pit_histograms(cells: pd.DataFrame) -> Figure:
    methods = cells.groupby("method", sort=False)["pit"]
    size = (3.1 * len(methods) + 0.5, 3.3)
    figure, axes = plt.subplots(1, len(methods), figsize=size, sharey=True, layout="constrained")
    for ax, (method, pit) in zip(np.atleast_1d(axes), methods, strict=True):
        low, high = np.array(stats.binom.interval(0.95, len(pit), 1 / _BINS)) * _BINS / len(pit)
        colour = "#3f84c4" if method == "model" else "#a9b0b8"
        ax.hist(pit, _BINS, (0, 1), density=True, color=colour, edgecolor="white")
        ax.axhspan(low, high, color="#1f2328", alpha=0.12, lw=0)
        ax.axhline(1, color="#1f2328", linewidth=0.8)
        ax.set(title=str(method).capitalize(), xlabel="PIT", xlim=(0, 1))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Density")
    figure.supxlabel(
        "Flat is right. A U is too sure, a hump too vague, and a rise to the right too low.\n"
        "The band is where 95% of bars would lie, if the cells were independent.",
        fontsize=9,
        color="#555555",
    )
    return figure
