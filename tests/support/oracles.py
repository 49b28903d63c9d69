"""Brute-force answers that share no code with the package."""

import itertools
from collections import Counter
from math import comb

import networkx as nx
import numpy as np
import pandas as pd
from scipy import special, stats

import stcluster as stc

LOG_HALF = np.log(0.5)
# Six nodes, nine edges, four independent cycles, and no symmetry.
EDGES = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (4, 5), (2, 5)]


def make_graph(edges=EDGES, size=6):
    graph = nx.empty_graph(size)
    graph.add_edges_from(edges)
    return graph


def canonical(labels):
    return tuple(pd.factorize(np.asarray(labels))[0].tolist())


def clusters_of(partition):
    return [tuple(np.flatnonzero(np.array(partition) == c)) for c in range(max(partition) + 1)]


def spanning_forests(graph):
    size = len(graph) - nx.number_connected_components(graph)
    subsets = itertools.combinations(graph.edges, size)
    return [edges for edges in subsets if nx.is_forest(make_graph(edges, len(graph)))]


def partition_prior(graph, log_penalty=LOG_HALF, least=1, most=np.inf):
    """Cut every set of edges of every spanning forest."""
    mass = Counter()
    for forest in spanning_forests(graph):
        for kept in range(len(forest) + 1):
            count = len(graph) - kept
            for edges in itertools.combinations(forest, kept) if least <= count <= most else ():
                labels = np.zeros(len(graph), int)
                for c, nodes in enumerate(nx.connected_components(make_graph(edges, len(graph)))):
                    labels[list(nodes)] = c
                mass[canonical(labels)] += np.exp(log_penalty * count) / comb(len(forest), kept)
    return normalized(mass)


def partition_posterior(prior, cluster_log_marginal):
    known = {c: cluster_log_marginal(list(c)) for c in {c for p in prior for c in clusters_of(p)}}
    scores = {p: np.log(prior[p]) + sum(known[c] for c in clusters_of(p)) for p in prior}
    return normalized({p: np.exp(s - max(scores.values())) for p, s in scores.items()})


def normalized(mass):
    total = sum(mass.values())
    return {key: value / total for key, value in mass.items()}


def frequencies(draws):
    rows = pd.DataFrame(np.reshape(np.asarray(draws), (-1, np.shape(draws)[-1])))
    mass = Counter()
    for row, count in rows.value_counts().items():
        mass[canonical(row)] += count
    return normalized(mass)


def total_variation(p, q):
    return sum(abs(p.get(key, 0) - q.get(key, 0)) for key in {*p, *q}) / 2


def lognormal_grid(median, width, points=41):
    """Values and log weights that integrate over a log-normal prior."""
    z = np.linspace(-5, 5, points)
    return median * np.exp(width * z), special.log_softmax(-0.5 * z**2)


def poisson_lognormal(count, log_rate, sd):
    """The probability of a count with a cell effect, by the trapezoid rule."""
    z = np.linspace(-9, 9, 601)
    rates = np.exp(np.asarray(log_rate)[..., None] + np.asarray(sd)[..., None] * z)
    return stats.poisson.pmf(count, rates) @ special.softmax(-0.5 * z**2)


def panel_of(**columns):
    """A panel from arrays of shape (region, time)."""
    shape = np.shape(next(iter(columns.values())))
    region, time = np.indices(shape)
    table = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    return stc.read_panel(pd.DataFrame({"region": region.ravel(), "time": time.ravel(), **table}))


def label_prior(covariate, width=1.5, in_space=None, draws=400_000):
    """Each partition into two clusters whose logits have an intercept, a slope and maybe a BYM."""
    rng, size = np.random.default_rng(1), len(covariate)
    design = np.stack([np.ones(size), covariate - covariate.mean()])
    logits = rng.normal(0, width * 2**0.5, (draws, 2)) @ design
    for _ in range(2 * (in_space is not None)):
        smooth = rng.multivariate_normal(np.zeros(size), in_space, draws)
        for part in (smooth, rng.normal(size=(draws, size))):
            logits += part * rng.normal(size=(draws, 1))
    labellings = [(0, *rest) for rest in np.ndindex(*[2] * (size - 1))]
    return {
        z: (1 / (1 + np.exp(logits * (1 - 2 * np.array(z))))).prod(1).mean() for z in labellings
    }
