"""Exact laws in which a missing edge has a known constant effect."""

import numpy as np

from tests.referees import LatentLaw, random_admg


def add_effect(law, tail, head, size):
    """Raise the chance that the binary `head` is 1 by `size` for each unit of `tail`."""
    place, cause = law.vertices.index(head), law.vertices.index(tail)
    table, axes = law.factors[place]
    if cause not in axes:
        table, axes = np.stack([table] * law.levels[cause]), [cause, *axes]
    values = np.indices(table.shape)[axes.index(cause)]
    law.factors[place] = table + size * values * np.array([-1, 1]), axes


def away_from_the_edge(graph, rng, levels=None):
    law = LatentLaw(graph, rng, levels)
    law.factors = [(0.6 * t + 0.4 / t.shape[-1], axes) for t, axes in law.factors]
    return law


def random_case(rng):
    """A graph, its law, a vertex with no edge into V4, and a policy as tables."""
    while True:
        graph = random_admg(rng, 5, 0.55, 0.2)
        if tails := sorted(set(graph.vertices[:4]) - graph.parents["V4"]):
            break
    tail, tables = str(rng.choice(tails)), {}
    law = away_from_the_edge(graph, rng)
    for i in sorted(rng.choice(4, rng.integers(1, 3), replace=False)):
        reads = [f"V{j}" for j in range(i) if rng.random() < 0.25]
        table = rng.dirichlet([1, 1], [2] * len(reads)) if reads else np.eye(2)[rng.integers(2)]
        tables[f"V{i}"] = reads, table
    return graph, law, tail, tables


CURVE = """
    T[t] -> R[t] -> A[t] -> Y[t];  T[t] -> A[t];  {T[t-1], R[t-1], A[t-1]} -> {T[t], A[t]}
    A[t] -> lost[t];  A[t-1] -> Y[t];  R[t] <-> Y[t];  Y[t-1] <-> Y[t]
"""


def two_visits_of(law):
    """The law as a wide table, in which an event or a loss empties what follows it."""
    data, second = law.frame(), ["T2", "R2", "A2", "lost2"]
    data.loc[data.Y1 == 1, [*second, "Y2"]] = [np.nan] * 4 + [1]
    data.loc[data.lost1 == 1, ["Y1", *second, "Y2"]] = np.nan
    data.loc[data.lost2 == 1, "Y2"] = np.nan
    return data.assign(p=1e5 * data.p)
