"""Complete identification of E[Y(a)] (Tian and Pearl; Shpitser and Pearl)."""

from dataclasses import dataclass

from pyroverma.errors import GraphError, NotIdentifiedError
from pyroverma.graph import kernels, printing
from pyroverma.graph.admg import ADMG
from pyroverma.graph.expression import Expression, index_of, pin, total


@dataclass(frozen=True, repr=False)
class Functional:
    """An identifying formula. Inside the model it is the same at every value of `index`."""

    treatment: str
    outcome: str
    index: tuple[str, ...]
    expression: Expression

    def __str__(self) -> str:
        text = printing.formula(self.expression, self.treatment, self.outcome, printing.TEXT)
        return f"{text}   (index: {', '.join(self.index)})" if self.index else text

    __repr__ = __str__

    def latex(self) -> str:
        """The formula as LaTeX, without delimiters."""
        return printing.formula(self.expression, self.treatment, self.outcome, printing.LATEX)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex()}$"


def identify(graph: ADMG, treatment: str, outcome: str) -> Functional:
    graph.require([treatment, outcome])
    if treatment == outcome:
        raise GraphError(f"{treatment} cannot be both the treatment and the outcome.")
    if graph.fixed:
        raise GraphError("Effects are identified in the graph before any fixing.")
    graph = graph.subgraph(graph.ordered(graph.ancestors(outcome)))
    return from_kernel(graph, kernels.observed_kernel(kernels.layout(graph)), treatment, outcome)


def from_kernel(graph: ADMG, observed: kernels.Kernel, treatment: str, outcome: str) -> Functional:
    """Build p(outcome | do(treatment)) from the conditionals of the graph's vertices."""
    relevant = graph.ancestors(outcome, set(graph.vertices) - {treatment})
    factors = []
    for district in graph.districts(relevant):
        kernel = total(_district_kernel(graph, observed, district, treatment, outcome).values())
        factors.append(pin(kernel, graph.ordered(kernel.free - graph.family(district))))
    expression = total(factors, graph.ordered(relevant - {outcome}))
    return Functional(treatment, outcome, graph.ordered(index_of(expression)), expression)


def _district_kernel(
    graph: ADMG, kernel: kernels.Kernel, target: frozenset[str], treatment: str, outcome: str
) -> kernels.Kernel:
    while True:
        kernel = kernels.restrict(kernel, graph.district(next(iter(target)), kernel))
        if len(kernel) == len(target):
            return kernel
        gone = kernel.keys() - graph.ancestors(target, kernel)
        if not gone:
            raise NotIdentifiedError(
                f"The effect of {treatment} on {outcome} is not identified. Hidden causes join "
                f"{', '.join(kernel)} in one district, in which {treatment} is an ancestor of "
                f"{', '.join(graph.ordered(target))} (a hedge), so no data can tell the effect "
                "from the confounding. Measuring a confounder of these vertices, or a mediator "
                "between them, may remove the obstacle."
            )
        kernel = kernels.sum_out(kernel, gone)
