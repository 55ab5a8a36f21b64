"""What the report on a plain table shows."""

from typing import Any

from pyroverma.admg import ADMG
from pyroverma.drawing.estimates import draw_balance, draw_weights
from pyroverma.drawing.graphs import draw_fixings, draw_graph
from pyroverma.drawing.templates import draw_template, folded
from pyroverma.errors import listing
from pyroverma.present import display, wording
from pyroverma.present.report_doubts import doubts
from pyroverma.present.results import Estimate, Estimates

_MOST_SENTENCES, _MOST_DRAWN = 8, 40
# More vertices with one hidden cause are drawn with it, and not with an arc for each pair.
_MOST_ARCS = 4


def contents(estimates: Estimates, source: Any) -> dict[str, Any]:
    everything = list(estimates.values())
    main = [e for e in everything if e.method == everything[-1].method]
    final = [e for e in main if e.outcome == main[-1].outcome] if estimates.is_curve else main
    first, last, shown = final[0], main[-1], display.distinct(estimates)
    labels = first._labels
    groups = {labels.settings(e.subgroup): e for e in main}
    treatments = listing(map(labels.name, first._solved.subject.treatments), 8)
    outcomes = listing(dict.fromkeys(labels.name(e.outcome) for e in main), 8)
    warnings = ((labels.settings(e.subgroup), text) for e in main for text in e.warnings)
    formulas = (str(e._of((i,)).functional) for e in final for i in e._places)
    others = [
        e._of((*e._places, 0))
        for e in final
        if e.options.policies and len(e._places) == 1 and e._places != (0,)
    ]
    over_time = not last._solved.subject.simple or bool(last.lost)
    return {
        "heading": f"The effect of {treatments} on {outcomes}",
        "graph": first.graph,
        "labels": labels,
        "first": first,
        "answers": final if len(final) <= _MOST_SENTENCES else [],
        "arms": display.arms(first) if len(final) == 1 else None,
        "contrasts": display.formatted(dict(enumerate(others))) if others else None,
        "title": display.title(estimates),
        "estimates": estimates,
        "table": display.formatted(shown) if len(shown) > 1 else None,
        "curves": estimates.curves() if estimates.is_curve else None,
        "groups": groups,
        "warnings": list(dict.fromkeys(warnings)),
        "policies": {name: text for e in final for name, text in wording.policies(e).items()},
        "pictures": _pictures(first, source),
        "formulas": list(dict.fromkeys(formulas))[:_MOST_SENTENCES],
        "doubts": doubts(others or final),
        "balances": {
            where: (b, draw_balance(b, labels.term))
            for where, e in groups.items()
            if len(b := e.balance())
        },
        "weights": _weights,
        "visits": estimates.visits() if over_time and len(groups) == 1 else None,
        "wording": wording,
    }


def _weights(e: Estimate) -> Any:
    effective = {vertex: n for vertex, _, n in e.overlap._weight_rows()}
    return draw_weights(e.overlap.histograms(), effective, e._labels.name)


def _pictures(first: Estimate, source: Any) -> list[tuple[str, Any]]:
    graph, found, label = first.graph, [], first._labels.name
    baseline = list(dict.fromkeys([*first.options.by, *first._solved.subject.covariates]))
    adjusted = f" Adjusted for: {listing(map(label, baseline), 200)}." * bool(baseline)
    if graph._written or folded(graph):
        figure = (
            draw_template(graph._written, label)
            if graph._written
            else draw_graph(graph, name=label)
        )
        return [(f"The graph: the causes of each variable at one visit.{adjusted}", figure)]
    if len(graph.vertices) > _MOST_DRAWN:
        return []
    if hasattr(source, "dag"):
        figure = draw_graph(ADMG(source.dag, source.dag.edges), source.latent, name=label)
        found.append(("The model. Dashed variables are hidden.", figure))
    caption = "The graph. Blue arrows are direct effects."
    caption += " Red arcs are hidden common causes." * bool(graph.bidirected)
    if baseline:
        name = (
            ", ".join(map(label, baseline)) if len(baseline) <= 3 else f"{len(baseline)} covariates"
        )
        rest = graph.subgraph(v for v in graph.vertices if v not in baseline)
        arrows = [*rest.directed, *((name, v) for v in rest.vertices)]
        graph = ADMG([name, *rest.vertices], arrows, rest.bidirected)
        caption += adjusted
    if crowds := [group for group in graph.confounded_sets() if len(group) > _MOST_ARCS][:4]:
        hidden = {
            "hidden" + f" ({i + 1})" * (len(crowds) > 1): group for i, group in enumerate(crowds)
        }
        arrows = [*graph.directed, *((u, v) for u, group in hidden.items() for v in group)]
        arcs = [arc for arc in graph.bidirected if not any(arc <= set(group) for group in crowds)]
        figure = draw_graph(ADMG([*hidden, *graph.vertices], arrows, arcs), hidden, name=label)
        return [*found, (f"{caption} Dashed variables are hidden.", figure)]
    found.append((caption, draw_graph(graph, name=label)))
    verma = [c.constraint for c in first.checks.checks if c.constraint.fixed]
    for constraint in (
        list({c.fixed: c for c in verma}.values())[:2] if len(graph.vertices) <= 8 else ()
    ):
        if constraint.fixed <= graph.position.keys():
            figure = draw_fixings(graph, graph.ordered(constraint.fixed), label)[-1]
            found.append(
                (f"Boxes are fixed: set by experiment, in effect. Here {constraint}.", figure)
            )
    return found
