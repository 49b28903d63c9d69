"""The report's sections on cross-validation and on the residuals."""

from xml.etree.ElementTree import Element

import pandas as pd

from stcluster.figures.calibration import pit_histograms
from stcluster.figures.maps import counted
from stcluster.posterior.scores.held_out import by_horizon, by_method

from .markup import folded, number, picture, section, table, tag
from .results import Results, Validated

_HELD_OUT = {
    "cells": "a random part of the observations",
    "regions": "a random part of the regions",
    "future": "everything after a chosen period",
}
_METHODS = {"model": "This model", "naive": "An earlier value", "pooled": "One level for all"}
_HEADER = ["Prediction", "Error", "Log score", "In 50% interval", "In 95% interval"]
_UNLIKELY = 0.025


def validation_sections(results: Results) -> list[Element]:
    if (found := results.validation) is None:
        return []
    return [_scores(found), *([] if found.residuals is None else [_residuals(found.residuals)])]


def _scores(found: Validated) -> Element:
    scores, fits = by_method(found.cells), len(found.converged)
    model, others = scores.loc["model"], scores.drop("model")
    rival = others["wis"].idxmin()
    gain = 1 - model["wis"] / others["wis"][rival]
    content: list[Element | str] = [
        f"In {counted(fits, 'new fit')}, the model left out {_HELD_OUT[found.hold_out]}, and "
        f"predicted {model['cells']:,.0f} values that it had not seen. Its 95% intervals held "
        f"{model['coverage_95']:.0%} of them. Its error was {abs(gain):.0%} "
        f"{'smaller' if gain > 0 else 'larger'} than that of the best simple rule, "
        f"“{_METHODS[rival].lower()}”.",
        table(_HEADER, [_row(method, row) for method, row in scores.iterrows()]),
        "The error is the weighted interval score, which counts both width and misses: lower is "
        "better. A higher log score is better.",
    ]
    if failed := int((~found.converged).sum()):
        note = f"{failed} of these {fits} fits did not converge, so the scores may change."
        content.append(tag("p", f"{note} Raise warmup and draws.", class_="note caution"))
    if "horizon" in found.cells:
        rows = [[str(h), *_row(m, row)] for (h, m), row in by_horizon(found.cells).iterrows()]
        content.append(folded("By periods ahead", table(["Ahead", *_HEADER], rows)))
    caption = "Where each true value fell within its prediction, from far below to far above."
    figure = picture(pit_histograms(found.cells), "The honesty of the intervals", caption)
    return section("How well does it predict?", *content, figure)


def _row(method: str, row: pd.Series) -> list[str]:
    covered = (f"{row[name]:.0%}" for name in ("coverage_50", "coverage_95"))
    return [_METHODS[method], number(row["wis"]), f"{row['log_score']:.2f}", *covered]


def _residuals(checks: pd.DataFrame) -> Element:
    rows = [
        [
            name[0].upper() + name[1:],
            f"{row['value']:.3f}",
            f"{row['lower']:.3f} to {row['upper']:.3f}",
            "Too high"
            if row["p"] < _UNLIKELY
            else "Too low"
            if row["p"] > 1 - _UNLIKELY
            else "Fine",
        ]
        for name, row in checks.iterrows()
    ]
    return section(
        "What the model missed",
        "Moran's I measures whether the model errs the same way in neighbouring places, and an "
        "autocorrelation whether it does so in one place over time. A value that is too high shows "
        "a pattern that the model lacks, and its intervals may then be too narrow.",
        table(["Measure", "Value", "If the model were right", "Reading"], rows),
    )
