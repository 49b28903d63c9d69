"""Shifts along time that never cross a gap."""

import numpy as np


def unbroken_runs(times: np.ndarray) -> np.ndarray:
    """For each of the increasing times, the number of its run of regular steps.

    A step is regular if it differs from the median step by less than half of it.

    >>> unbroken_runs(np.array([0, 7, 16, 23, 37, 44]))
    array([0, 0, 0, 0, 1, 1])
    """
    steps = np.diff(times).astype(float)
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 1.0
    return np.concatenate([[0], np.cumsum(np.abs(steps - usual) >= usual / 2)])


def lagged(values: np.ndarray, runs: np.ndarray, lag: int) -> np.ndarray:
    """``values``, with time on axis 1, as they were ``lag`` steps earlier; NaN outside the run."""
    source = np.arange(len(runs)) - lag
    nearest = source.clip(0, len(runs) - 1)
    shifted = values[:, nearest].astype(float, copy=False)
    shifted[:, (source != nearest) | (runs[nearest] != runs)] = np.nan
    return shifted
