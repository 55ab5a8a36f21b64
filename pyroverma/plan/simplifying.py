"""The graph that is fitted: with dropout's edges put in, and baseline confounders taken out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from pyroverma.admg import ADMG
from pyroverma.ask.question import Question, identified
from pyroverma.errors import GraphError, listing
from pyroverma.graph.baseline import given_baseline
from pyroverma.graph.expression import Conditional, nodes
from pyroverma.graph.identify import Intervention
from pyroverma.plan.kinds import SMALL_TABLE, is_parametric
from pyroverma.read.table import Table

_ROWS_PER_CELL = 5  # below this, the confounders' own table is too sparse to be worth keeping
_MOST_INDEX_CELLS = 16


@dataclass(frozen=True)
class Simplified:
    """`losses` are to be held at 0. After one of the `events`, the outcome is known to be 1."""

    graph: ADMG
    table: Table
    losses: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def cell_count(table: Table, vertices: Iterable[str]) -> float:
    """The cells of a table over some vertices: infinite if one is continuous."""
    return math.prod(table.column(v).size if table.discrete(v) else math.inf for v in vertices)


def simplify(question: Question, table: Table, outcome: str) -> Simplified:
    found = _with_gaps(question, table, outcome)
    graph = found.graph
    later = graph.descendants([*found.losses, *found.events])
    baseline = [v for v in question.baseline if v not in later]
    if not (absorbed := _absorbed(question, found, outcome, baseline)):
        return found
    moved = graph.ordered(absorbed)
    table = replace(
        table,
        blocks={v: block for v, block in table.blocks.items() if v not in absorbed},
        covariates=table.covariates + tuple(c for v in moved for c in table.blocks[v]),
    )
    note = f"Taken as baseline covariates, with no constraint on their law: {listing(moved, 12)}."
    return replace(found, graph=given_baseline(graph, absorbed), table=table, notes=(note,))


def _with_gaps(question: Question, table: Table, outcome: str) -> Simplified:
    """What a loss or an event leaves empty depends on it, whether or not that was drawn."""
    graph, gaps = question.graph, table.data.gaps
    if not gaps.losses and not gaps.events:
        return Simplified(graph, table)
    owner = {c.name: v for v, block in table.blocks.items() for c in block}
    events = [owner[name] for name in gaps.events]
    edges = [(owner[m], owner[name]) for m, later in gaps.after.items() for name in later]
    edges += [(a, b) for i, a in enumerate(events) for b in events[i + 1 :]]
    graph = _joined(graph, edges)
    last = question.outcomes[-1]
    censoring = [c for c in question.options.censoring if c not in graph.descendants(last)]
    # Whatever was written down for those who were lost, it is not their outcome.
    graph = _joined(
        graph, [(c, last) for c in censoring if c not in graph.ancestors(question.outcomes)]
    )
    for loss in graph.ordered(censoring):
        graph = _joined(graph, [(loss, v) for v in _filled_in(question, table, graph, loss)])
    core = graph.ancestors(outcome)
    flags = {owner[y]: flag for y, flag in gaps.design.flags.items() if table.data.lost[flag]}
    for y in [y for y in graph.ordered(flags) if y in core]:
        unseen = graph.descendants([y, *(other for other in flags if other not in core)])
        causes = [(v, flags[y]) for v in graph.vertices if v not in unseen]
        graph = _joined(graph, [*causes, (flags[y], y)])
    core = graph.ancestors(outcome)
    losses = graph.ordered(c for c in (*censoring, *flags.values()) if c in core)
    return Simplified(graph, table, losses, tuple(y for y in events if y in core - {outcome}))


def _filled_in(question: Question, table: Table, graph: ADMG, loss: str) -> list[str]:
    """What may follow a loss, where those lost still have values for a later treatment.

    Such values are zeros or were carried forward, and must not teach the models.
    """
    before, name = graph.ancestors(loss), table.column(loss).name
    later = [a for a in question.treatments if a not in before]
    emptied = table.data.gaps.after[name]
    if not table.data.lost[name] or all(table.column(a).name in emptied for a in later):
        return []
    confounded = graph.ancestors(next(d for d in graph.districts() if loss in d))
    followers = graph.descendants(question.treatments) - confounded
    return [
        v
        for v in graph.ordered(followers)
        if v not in question.outcomes or graph.ancestors(v) & set(later)
    ]


def _joined(graph: ADMG, edges: list[tuple[str, str]]) -> ADMG:
    try:
        return ADMG(graph.vertices, [*graph.directed, *edges], graph.bidirected)
    except GraphError as error:
        raise GraphError(
            "The columns that dropout or an event leaves empty, or the order of the outcomes, "
            f"contradict the graph's order in time. {error}"
        ) from None


def _absorbed(
    question: Question, simple: Simplified, outcome: str, baseline: list[str]
) -> frozenset[str]:
    """The baseline vertices that need no model, as the rows serve for their law."""
    graph, table = simple.graph, simple.table
    nuisance, n = question.options.nuisance, table.data.n
    continuous = [v for v in baseline if not table.discrete(v)]
    core = graph.ancestors(outcome)
    discrete = [v for v in baseline if table.discrete(v) and v in core]
    size = cell_count(table, discrete)
    crowded = size > max(SMALL_TABLE, n / _ROWS_PER_CELL) and not table.data.fractional
    widest = max(cell_count(table, graph.parents[v].intersection(discrete)) for v in core)
    crowded = crowded and (
        widest > n / _ROWS_PER_CELL / 4 or not _all_discrete(table, core, outcome)
    )
    learnt = not is_parametric(nuisance) and nuisance not in ("saturated", "nested")
    by_row = not _all_discrete(table, core, outcome) or any(
        not c.discrete for c in table.covariates
    )
    if continuous or crowded or table.related_roots or (learnt and by_row):
        candidates = continuous + discrete
    else:
        return frozenset()
    shape = Intervention.of(dict.fromkeys([*question.treatments, *simple.losses]), outcome)
    functional = (
        None
        if question.options.among or not question.simple
        else identified(graph, graph.vertices, shape)
    )
    # An index is kept for its constraint, unless there are so many that they cost more than that.
    index = set(functional.index if functional else ()).intersection(baseline)
    smooth = index.intersection(continuous)
    keep = smooth if len(smooth) == 1 else set()
    keep |= index - smooth if cell_count(table, index - smooth) <= _MOST_INDEX_CELLS else set()
    if functional and learnt and by_row and not graph.bidirected:
        # A cause of the treatment alone only makes the weights more extreme.
        tables = [n for n in nodes(functional.expression) if isinstance(n, Conditional)]
        keep |= set(baseline) - graph.ancestors(
            {node.vertex for node in tables}.intersection(baseline)
        )
    return graph.ancestors([v for v in candidates if not graph.ancestors(v) & keep])


def _all_discrete(table: Table, core: frozenset[str], outcome: str) -> bool:
    return cell_count(table, core - {outcome}) < math.inf
