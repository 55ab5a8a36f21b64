"""The law of a graph's deviance on a table that is too sparse for χ².

A fit to a sparse table is rougher than the truth, so resamples from it have too small a deviance,
and a true graph can be rejected most of the time. So the deviance is taken in two parts:

- that of each vertex's independence of its past, given its Markov blanket. Shuffling the vertex
  within each value of the blanket gives its exact law, with no fit;
- the rest, from the Verma constraints. It is resampled from a smoothed fit, and moved by the bias
  that a second level of resampling shows.
"""

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np
from scipy import special, stats

from pyroverma import progress
from pyroverma.fit.nested import NestedModel, deviance
from pyroverma.graph import kernels, nested

MOST_ROWS = 10**9  # SciPy's random_table crashes the process on a total of 10¹¹
# Besag and Clifford's rule: stop once so many resamples have fitted worse than the data.
_EXCEEDANCES, _MOST_RESAMPLES = 20, 399
_PRIOR = 0.5  # rows for each parameter, as in Jeffreys' prior
_PAIRS = 30  # of resamples, for the bias; its error then adds 3% to the spread
_BATCH = 20


def p_value(model: NestedModel, counts: np.ndarray, observed: float, seed: int) -> float:
    """The chance of a deviance as large as `observed`, if the graph is true."""
    rng, worse = np.random.default_rng(seed), 0
    ordinary, rest = _shuffled(model, counts, rng), _resampled(model, counts, rng)
    for done in progress.track(range(1, _MOST_RESAMPLES + 1), "Resampling"):
        worse += next(ordinary) + next(rest) >= observed - 1e-4
        if worse == _EXCEEDANCES:
            return worse / done
    return (worse + 1) / (_MOST_RESAMPLES + 1)


def _ordinary(model: NestedModel, counts: np.ndarray) -> float:
    """The deviance of the law that has each vertex's frequencies given its blanket."""
    law = np.ones(counts.shape)
    for vertex, given in kernels.layout(model.graph).items():
        law *= model.margin(counts, [*given, vertex]) / model.margin(counts, given).clip(1)
    return deviance(counts, law)


def _crossings(model: NestedModel, counts: np.ndarray) -> Iterator[np.ndarray]:
    """Each vertex against the rest of its past, for each value of its blanket where both vary."""
    graph = model.graph
    for i, given in enumerate(kernels.layout(graph).values()):
        axes = [graph.position[v] for v in given]
        past = model.margin(counts, graph.vertices[: i + 1])
        past = np.moveaxis(past, [*axes, i], [*range(len(axes)), -1])
        tables = past.reshape(math.prod(past.shape[: len(axes)]), -1, past.shape[-1])
        rows, columns = tables.sum(2) > 0, tables.sum(1) > 0
        for k in np.flatnonzero((rows.sum(1) > 1) & (columns.sum(1) > 1)):
            yield tables[k][np.ix_(rows[k], columns[k])].astype(np.int64)


def _shuffled(model: NestedModel, counts: np.ndarray, rng: np.random.Generator) -> Iterator[float]:
    tables = list(_crossings(model, counts))
    margins = _ordinary(model, counts) - 2 * sum(special.xlogy(t, t).sum() for t in tables)
    while True:
        found = np.full(_BATCH, margins)
        for table in tables:
            drawn = stats.random_table.rvs(
                table.sum(1), table.sum(0), size=_BATCH, random_state=rng
            )
            found += 2 * special.xlogy(drawn, drawn).sum((1, 2))
        yield from found.tolist()


def _resampled(model: NestedModel, counts: np.ndarray, rng: np.random.Generator) -> Iterator[float]:
    graph, n = model.graph, round(counts.sum())
    levels = dict(zip(graph.vertices, counts.shape))
    unconstrained = sum(
        (levels[vertex] - 1) * math.prod(levels[v] for v in given)
        for vertex, given in kernels.layout(graph).items()
    )
    if unconstrained == nested.dimension(graph, levels):
        yield from repeat(0.0)

    def draw(law: np.ndarray) -> np.ndarray:
        return rng.multinomial(n, law.ravel()).reshape(law.shape).astype(float)

    def rest(table: np.ndarray) -> float:
        return deviance(table, model.fit(table)[0]) - _ordinary(model, table)

    law, bias = model.fit(counts, _PRIOR)[0], 0.0
    for _ in progress.track(range(_PAIRS), "Calibrating"):
        table = draw(law)
        bias += (rest(draw(model.fit(table, _PRIOR)[0])) - rest(table)) / _PAIRS
    while True:
        yield rest(draw(law)) - bias
