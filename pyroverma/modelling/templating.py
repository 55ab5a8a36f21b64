"""A model's DAG as the text of a template: `X[t-1] -> X[t]`."""

from collections import defaultdict
from collections.abc import Mapping

import networkx as nx

from pyroverma.errors import ModelError
from pyroverma.graph.template import Edge, Template, Term, When
from pyroverma.graph.text import _quote
from pyroverma.modelling.exploring import Ending
from pyroverma.modelling.visits import Visits, stem


def template_of(dag: nx.DiGraph, visits: Visits, endings: Mapping[str, Ending]) -> str:
    """An edge that some visit has is written for all of them.

    A cohort knows who is at risk, so there is no edge from one of the `endings` to a site that it
    leaves without a value.
    """
    step = {t: i for i, t in enumerate(visits.numbers)}

    def term(name: str, when: When = When.LAG, number: int = 0) -> Term:
        variable, t = visits.of.get(name, (name, None))
        if t is None:
            return Term(_quote(name))
        return Term(_quote(variable), when, t if when is When.AT else number)

    terms = {name: term(name) for name in dag}
    lags: dict[tuple[Term, Term], set[int]] = defaultdict(set)
    edges = []
    for parent, child in dag.edges:
        (variable, s), (_, t) = (visits.of.get(name, ("", None)) for name in (parent, child))
        ending = endings.get(variable)
        if ending and not (stem(child) in ending.spares and t in (s, None)):
            continue
        if t is None:
            edges.append(Edge(term(parent, When.AT), terms[child]))
        elif s is not None and s > t:
            raise ModelError(f"{child} depends on {parent}, which belongs to a later visit.")
        else:
            lags[terms[parent], terms[child]].add(step[t] - (0 if s is None else step[s]))
    for (tail, head), own in lags.items():
        if not tail.repeats:
            first = own == {0} and len(step) > 1
            edges.append(
                Edge(tail, Term(head.variable, When.AT, visits.numbers[0]) if first else head)
            )
        elif len(step) - 1 in own and len(own - {0}) > 1:
            edges.append(Edge(Term(tail.variable, When.UNTIL, int(0 not in own)), head))
        else:
            edges += [Edge(Term(tail.variable, When.LAG, lag), head) for lag in sorted(own)]
    order = {v: i for i, v in enumerate(dict.fromkeys(t.variable for t in terms.values()))}
    edges.sort(key=lambda edge: (order[edge.head.variable], order[edge.tail.variable]))
    latent = [terms[name] for name in terms if dag.nodes[name].get("latent")]
    return str(Template([list(terms.values())], edges, latent))
