"""A question as regressions: for continuous vertices, cohorts and long histories."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import networkx as nx
import torch

from pyroverma.admg import ADMG
from pyroverma.ask.options import Options
from pyroverma.errors import GraphError, OptionError, listing
from pyroverma.graph import compiling, kernels
from pyroverma.graph.compiling import (
    AVERAGE,
    INDEX,
    Given,
    Mean,
    NeedsDensity,
    Product,
    Regression,
    Step,
)
from pyroverma.graph.constraints import Invariance, statement
from pyroverma.graph.expression import known, natural_name, tables_in, total
from pyroverma.graph.identify import Functional, Intervention, from_kernel
from pyroverma.graph.printing import RULE, SELECTION
from pyroverma.plan import factorisation
from pyroverma.plan.basis import Basis
from pyroverma.plan.estimands import Estimands
from pyroverma.plan.factors import ByLevel, KnownFactor, OutcomeValue, Scores, Stacked, Weighted
from pyroverma.plan.indexing import Setting, label
from pyroverma.plan.regression_design import (
    DIRECTION,
    G_FORMULA,
    NATURAL,
    OUTCOME,
    SCORE,
    Independence,
    Name,
    RegressionDesign,
    Variant,
)
from pyroverma.plan.simplifying import Simplified, cell_count
from pyroverma.read.table import Table

_MOST_JOINT_INDEX, _MOST_INDEX_VERTICES = 8, 6  # each index value costs its own regressions
_MOST_DIRECTION_CELLS, _MOST_CONSTRAINTS, _MOST_SPLIT_CELLS = 16, 6, 256


def for_effect(
    simple: Simplified,
    estimands: Estimands,
    outcome: str,
    basis: Basis,
    options: Options,
    g_formula: bool,
) -> RegressionDesign:
    """Raises `NeedsDensity` if the functional cannot do without one."""
    table, shapes = _with_natural_values(simple.table, estimands.shapes), estimands.shapes
    graph = _in_order(simple.graph, list(shapes), g_formula)
    given = kernels.layout(graph)
    kernel = kernels.observed_kernel(given)
    functionals = {s: from_kernel(graph, kernel, s, coarse=True) for s in shapes}
    knowns = _shared_knowns(table, graph, outcome, basis)
    for i, (shape, places) in enumerate(shapes.items()):
        knowns |= {
            (str(i), kind, v): Stacked(tuple(estimands.terms[j].table_of(kind, v) for j in places))
            for kind, pairs in ((RULE, shape.sets), (SELECTION, shape.selections))
            for v, _ in pairs
        }
    setting = _setting(simple, graph, options)
    named = [
        v
        for v in options.models
        if v in setting.discrete and (v != outcome or table.column(v).size > 2)
    ]
    split = [v for v in named if all(v not in term.policy for term in estimands.terms)]
    # A treatment that only rules read may be a collider, so no regression may condition on it.
    split += [a for shape in shapes for a, _ in shape.sets if a not in graph.position]

    def variant(
        labels: Sequence[str], formulas: Iterable[Functional], fixed: tuple[str, ...] = ()
    ) -> Variant:
        roots = (
            _compiled(_closed(f), replace(setting, whose=str(i), fixed=fixed), split, table)
            for i, f in enumerate(formulas)
        )
        return Variant(tuple(labels), tuple(roots))

    others = [variant([NATURAL], functionals.values())]
    if g_formula:
        others.append(
            variant([G_FORMULA], (factorisation.g_formula(graph, kernel, s) for s in shapes))
        )
    index = graph.ordered({v for f in functionals.values() for v in f.index})
    fixed = []
    for vertices, levels in _index_values(index, table, setting, options.index or {}):
        held = tuple(
            dict.fromkeys(index, Setting())
            | {
                v: Setting(f"{v}={(table.column(v).labels or ())[k]}", k)
                for v, k in zip(vertices, row)
            }
            for row in levels
        )
        try:
            found = variant(list(map(label, held)), functionals.values(), vertices)
            fixed.append(replace(found, candidates=held))
        except NeedsDensity:
            if options.index:
                raise
            continue
        for vertex, chosen in zip(vertices, zip(*levels)):
            column = table.column(vertex)
            knowns["", INDEX, vertex] = ByLevel(
                column, torch.eye(column.size).double()[None, list(chosen)]
            )
    design = RegressionDesign(
        graph,
        table,
        simple.losses,
        simple.events,
        outcome,
        basis,
        estimands,
        knowns,
        functionals,
        tuple(fixed),
        tuple(others),
    )
    return _with_constraints(design, given, setting, options.constraints, _relied_on(design, given))


def for_checks(simple: Simplified, last: str | None, options: Options) -> RegressionDesign:
    """For testing constraints, with no effect in view."""
    graph = simple.graph.with_last(last) if last else simple.graph
    given, knowns = kernels.layout(graph), _shared_knowns(simple.table, graph, None, None)
    design = RegressionDesign(graph, simple.table, (), (), last, None, None, knowns)
    ignored = {
        v: frozenset(graph.vertices[:i]) - set(given[v]) for i, v in enumerate(graph.vertices)
    }
    return _with_constraints(
        design, given, _setting(simple, graph, options), options.constraints, ignored
    )


def _with_natural_values(table: Table, shapes: Iterable[Intervention]) -> Table:
    """A natural value that a rule reads needs an axis of its own, beside the assigned one's."""
    columns = {a: table.column(a) for shape in shapes for a in shape.modified}
    added = {natural_name(a): (replace(c, name=natural_name(c.name)),) for a, c in columns.items()}
    return replace(table, blocks={**table.blocks, **added})


def _in_order(graph: ADMG, shapes: list[Intervention], idle: bool) -> ADMG:
    """The outcome's ancestors, with each treatment as late as it can be, after what it reads."""
    core = factorisation.core_of(graph, shapes, idle)
    edges = [*graph.directed, *(edge for shape in shapes for edge in shape.rule_edges())]
    dag = nx.DiGraph([edge for edge in edges if core.issuperset(edge)])
    dag.add_nodes_from(core)
    treatments = {a for shape in shapes for a, _ in shape.sets}
    try:
        order = list(
            nx.lexicographical_topological_sort(dag, lambda v: (v in treatments, graph.position[v]))
        )
    except nx.NetworkXUnfeasible:
        cycle = listing(tail for tail, _ in nx.find_cycle(dag))
        raise GraphError(
            f"The rules and the graph disagree on the order in time of {cycle}."
        ) from None
    return graph.subgraph(order)


def _setting(simple: Simplified, graph: ADMG, options: Options) -> compiling.Setting:
    markers = {*simple.losses, *simple.events}
    discrete = {v for v in simple.graph.vertices if simple.table.discrete(v)} - markers
    # A treatment that is no ancestor of the outcome matters only where a rule reads it.
    order = (*(v for v in simple.graph.vertices if v not in graph.position), *graph.vertices)
    return compiling.Setting(
        order, discrete, "", (OUTCOME, INDEX, AVERAGE), (), tuple(options.models)
    )


def _shared_knowns(
    table: Table, graph: ADMG, outcome: str | None, basis: Basis | None
) -> dict[Name, KnownFactor]:
    knowns: dict[Name, KnownFactor] = {
        ("", SCORE, v): Scores(table.blocks[v]) for v in graph.vertices
    }
    for vertex in filter(table.discrete, graph.vertices):
        column = table.column(vertex)
        knowns["", AVERAGE, vertex] = ByLevel(
            column, torch.tensor([[column.shares]], dtype=torch.float64)
        )
    if outcome and basis:
        knowns["", OUTCOME, outcome] = OutcomeValue(table.column(outcome), basis.target)
    return knowns


def _closed(functional: Functional) -> Any:
    """The functional summed against the outcome's value and the treatments' set levels."""
    free = sorted(functional.expression.free)
    factors = [known(OUTCOME if v == functional.outcome else RULE, v) for v in free]
    return total([*factors, functional.expression], free)


def _compiled(root: Any, setting: compiling.Setting, split: Iterable[str], table: Table) -> Step:
    step = compiling.compile_regressions(root, setting, list(split))
    for mean in (s for s in compiling.steps(step) if isinstance(s, Mean)):
        if cell_count(table, vertices := [v for v, _ in mean.split]) > _MOST_SPLIT_CELLS:
            raise NeedsDensity(*vertices)
    return step


def _index_values(
    index: tuple[str, ...], table: Table, setting: compiling.Setting, chosen: Mapping[str, Any]
) -> list[tuple[tuple[str, ...], list[tuple[int, ...]]]]:
    """The discrete index at all its combinations if they are few, and else one vertex at a time."""
    for vertex in chosen.keys() - set(index):
        raise OptionError(
            f"{vertex} is not in this effect's index ({listing(index) or 'it has none'})."
        )
    if chosen:
        vertices = tuple(v for v in index if v in chosen)
        return [(vertices, [tuple(table.column(v).level(chosen[v]) for v in vertices)])]
    usable = tuple(
        v for v in index if v in setting.discrete and table.column(v).size <= _MOST_JOINT_INDEX
    )
    few = 0 < len(usable) <= 2 and cell_count(table, usable) <= _MOST_JOINT_INDEX
    groups = [usable] if few else [(v,) for v in usable[-_MOST_INDEX_VERTICES:]]
    return [(g, list(product(*(range(table.column(v).size) for v in g)))) for g in groups]


def _relied_on(design: RegressionDesign, given: kernels.Layout) -> dict[str, frozenset[str]]:
    """For each vertex, the earlier ones that its fit leaves out because the graph says it may."""
    graph, found = design.graph, dict[str, frozenset[str]]()
    heads = {v for f in design.functionals.values() for v in tables_in(f.expression)}
    for mean in (
        s for r in design.others[0].roots for s in compiling.steps(r) if isinstance(s, Mean)
    ):
        fit = mean.nuisance
        over = fit.over if isinstance(fit, Regression) else (fit.vertex,)
        for vertex in heads.intersection(over):
            past = set(graph.vertices[: graph.position[vertex]])
            left_out = past - {*given[vertex], *fit.inputs, *over, *design.losses}
            found[vertex] = found.get(vertex, frozenset()) | left_out
    return found


def _with_constraints(
    design: RegressionDesign,
    given: kernels.Layout,
    setting: compiling.Setting,
    selection: Any,
    ignored: Mapping[str, frozenset[str]],
) -> RegressionDesign:
    graph, knowns, left_out = design.graph, dict(design.knowns), []
    largest = max(graph.districts(), key=len)
    if not design.lists_constraints:
        found: list[Invariance] = []
        if len(largest) > 2 and not design.estimands:
            left_out.append(f"those within the district of {listing(graph.ordered(largest))}")
    elif selection == "all":
        found = factorisation.all_invariances(graph, given)[0]
    else:
        found = factorisation.select(graph, selection, design.outcome)
    if selection != "all" and not design.estimands:
        ignored = {c.vertex: c.ignored for c in found if c.kernel is None}
    directions: dict[Invariance, Step] = {}
    for invariance in (c for c in found if c.kernel is not None):
        whose = f"constraint {len(directions)}"
        try:
            if design.estimands and len(directions) >= _MOST_CONSTRAINTS:
                raise NeedsDensity
            step, weights = _direction(invariance, design, replace(setting, whose=whose))
        except NeedsDensity:
            left_out.append(str(statement(graph, invariance)))
            continue
        directions[invariance] = step
        knowns |= {(whose, DIRECTION, v): factor for v, factor in weights.items()}
    tests = [
        _independence(v, ignored[v], given[v], design) for v in graph.vertices if ignored.get(v)
    ]
    return replace(
        design,
        knowns=knowns,
        directions=directions,
        independences=tuple(tests),
        left_out=tuple(left_out),
    )


def _independence(
    vertex: str, ignored: frozenset[str], given: tuple[str, ...], design: RegressionDesign
) -> Independence:
    graph = design.graph
    past = graph.vertices[: graph.position[vertex]]
    inputs = graph.ordered({*given, *{*design.losses, *design.events}.intersection(past)} - ignored)

    def regression(of: str) -> Regression:
        return Regression(Product((Given(("", SCORE, of), ()),), ()), inputs, (), ())

    invariance = Invariance(vertex, ignored, frozenset(given), frozenset((*past, vertex)), None)
    return Independence(
        invariance, regression(vertex), tuple(map(regression, graph.ordered(ignored)))
    )


def _direction(
    invariance: Invariance, design: RegressionDesign, setting: compiling.Setting
) -> tuple[Step, dict[str, KnownFactor]]:
    """The kernel's mean of its vertex, contrasted along each ignored vertex: alone, and times each
    score of what is given.
    """
    table, ordered, kernel = design.table, design.graph.ordered, invariance.kernel
    ignored, given = ordered(invariance.ignored), ordered(invariance.given)
    split = [*ignored, *filter(table.discrete, given)]
    if kernel is None or cell_count(table, split) > _MOST_DIRECTION_CELLS:
        raise NeedsDensity(*split)
    contrasts = [(v, level) for v in ignored for level in range(1, table.column(v).size)]
    modifiers = [("", 0), *((v, j) for v in given for j in range(Scores(table.blocks[v]).width))]
    rows = list(product(contrasts, modifiers))
    tested = Scores(table.blocks[invariance.vertex])
    if not rows or not tested.width:
        raise NeedsDensity(*split)
    weights: dict[str, KnownFactor] = {invariance.vertex: Weighted(tested, (0,) * len(rows), False)}
    for vertex in ignored:
        column = table.column(vertex)
        identity, shares = (
            torch.eye(column.size).double(),
            torch.tensor(column.shares, dtype=torch.float64),
        )
        each = [identity[level] - identity[0] if v == vertex else shares for (v, level), _ in rows]
        weights[vertex] = ByLevel(column, torch.stack(each)[:, None])
    for vertex in given:
        which = tuple(j if v == vertex else None for _, (v, j) in rows)
        weights[vertex] = Weighted(Scores(table.blocks[vertex]), which, vertex in split)
    root = total([*(known(DIRECTION, v) for v in weights), kernel], list(weights))
    return _compiled(root, setting, split, table), weights
