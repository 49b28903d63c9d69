"""What a call says, and small panels to say it about."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd

import stcluster as stc
from stcluster.data import prepare


def heard(action):
    """The result, or None if it is refused, and the text of the refusal and of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = action(), []
        except ValueError as error:
            result, said = None, [str(error)]
    said += [str(each.message) for each in caught if each.category is UserWarning]
    return result, " ".join(said)


def panel_of(times, regions=2, **columns):
    """Each column is given by time, or by cell. ``y`` is a count unless it is given."""
    size = regions * len(times)
    table = pd.DataFrame({"region": np.repeat(range(regions), len(times))})
    table["time"] = np.tile(np.asarray(times), regions)
    table["y"] = np.random.default_rng(0).poisson(30, size).astype(float)
    for name, values in columns.items():
        table[name] = values if len(values) == size else np.tile(values, regions)
    return stc.read_panel(table)


def line(panel):
    return nx.path_graph(panel["region"].values.tolist())


def prepared(formula, panel, family="poisson", **options):
    return prepare(formula, panel, line(panel), family=family, **options)


def terms(formula, panel):
    """The first region's design, as (term, time)."""
    return prepared(formula, panel).design[0].T
