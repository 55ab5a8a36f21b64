"""The paper's explicit fixing weights and χ(f, g), on the empirical law of a table.

These use plain conditional means and no differentiation, so they and the engine check one
another. Vertices that are conditioned on must be discrete; the others may be continuous.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyroverma.admg import ADMG, GraphSource, as_graph
from pyroverma.ask.options import Options
from pyroverma.errors import DataError, OptionError, PositivityWarning, listing, warn
from pyroverma.graph.constraints import Constraint
from pyroverma.graph.mixed import Names
from pyroverma.plan.basis import call_on_array
from pyroverma.read import dataset, frames
from pyroverma.read.frames import Data
from pyroverma.read.schema import MOST_CODED_LEVELS, absent


@dataclass(frozen=True)
class _Table:
    frame: pd.DataFrame
    weight: np.ndarray

    @staticmethod
    def of(graph: ADMG, data: Data, counts: str | None) -> "_Table":
        frame = frames.as_frame(data)
        if frames.is_dask(frame):
            raise DataError("Values for each row need data in memory.")
        roles: Any = dict.fromkeys(graph.vertices, "vertex") | (
            {counts: "continuous"} if counts else {}
        )
        options = Options(counts=counts)
        (arrays,), _ = dataset.interpret(frame, roles, options)
        if missing := [name for name, values in arrays.items() if absent(values) is not None]:
            raise DataError(f"{listing(missing)} has missing values. Drop those rows first.")
        weight = dataset.weights_of(arrays, options)
        columns: dict[str, Any] = {v: np.asarray(arrays[v]) for v in graph.vertices}
        return _Table(pd.DataFrame(columns), np.ones(len(frame)) if weight is None else weight)

    def cells(self, vertices: Iterable[str]) -> np.ndarray:
        """A number for each row's combination of the vertices."""
        chosen = sorted(vertices)
        for vertex in chosen:
            values = self.frame[vertex]
            if values.dtype.kind == "f" and values.nunique() > min(
                MOST_CODED_LEVELS, max(10, len(values) // 4)
            ):
                raise DataError(
                    f"The explicit form conditions on {vertex}, which must be discrete."
                )
        if not chosen:
            return np.zeros(len(self.frame), dtype=int)
        return self.frame.groupby(chosen, sort=False).ngroup().to_numpy()

    def ratio(self, top: np.ndarray, bottom: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """E[top | cell] / E[bottom | cell] at each row, and 0 in a cell of no weight."""
        above, below = (np.bincount(cells, self.weight * x) for x in (top, bottom))
        return np.divide(above, below, out=np.zeros_like(above), where=below != 0)[cells]


@dataclass(frozen=True)
class _Fixing:
    """One step: the weights before it, and the cells of the blanket without and with the vertex."""

    before: np.ndarray
    blanket: np.ndarray
    both: np.ndarray


def _fix(
    graph: ADMG, table: _Table, fixed: Names, reference: Any
) -> tuple[np.ndarray, list[_Fixing]]:
    sequence = graph.fixing_sequence(fixed)
    if (
        reference is not None
        and len(sequence) == 1
        and not (isinstance(reference, Mapping) and sequence[0] in reference)
    ):
        reference = {sequence[0]: reference}
    if reference is not None and not (
        isinstance(reference, Mapping) and reference.keys() <= set(sequence)
    ):
        raise OptionError(f"reference must map fixed vertices ({listing(sequence)}) to their laws.")
    omega, steps = np.ones(len(table.frame)), []
    for vertex in sequence:
        blanket = graph.markov_blanket(vertex)
        step = _Fixing(omega, table.cells(blanket), table.cells(blanket | {vertex}))
        mass = table.weight * omega
        joint, margin = (np.bincount(cells, mass)[cells] for cells in (step.both, step.blanket))
        target = _reference(table.frame[vertex], (reference or {}).get(vertex))
        live = (mass > 0) & (target > 0)
        if (
            len(set(step.both[live]))
            < len(set(step.blanket[mass > 0])) * table.frame[vertex][target > 0].nunique()
        ):
            warn(
                f"Some value of {vertex} never occurs with some value of "
                f"{listing(graph.ordered(blanket))}, "
                "so the weights cannot produce the reference distribution.",
                PositivityWarning,
            )
        omega = omega * target * np.divide(margin, joint, out=np.zeros_like(joint), where=joint > 0)
        steps.append(step)
        graph = graph.fix(vertex)
    return omega, steps


def _reference(values: pd.Series, law: Any) -> np.ndarray:
    levels = sorted(values.unique())
    if law is None:
        chances = [1 / len(levels)] * len(levels)
    elif hasattr(law, "log_prob"):
        chances = law.log_prob(torch.tensor(levels, dtype=torch.float32)).exp().tolist()
    else:
        chances = (
            [law.get(level, 0.0) for level in levels] if isinstance(law, Mapping) else list(law)
        )
    if len(chances) != len(levels) or min(chances) < 0 or abs(sum(chances) - 1) > 1e-5:
        raise OptionError(
            f"The reference for {values.name} must give probabilities that sum to one over its "
            f"observed values, {listing(levels)}."
        )
    return values.map(dict(zip(levels, chances))).to_numpy(float) / sum(chances)


def fixing_weights(
    source: GraphSource, data: Data, fixed: Names, reference: Any = None, counts: str | None = None
) -> np.ndarray:
    """ω = p̃(R) / p(R | mb(R)) at each row: the weights that turn the law into the post-fixing one.

    For several vertices, each factor is a conditional of the kernel that the earlier ones leave.

    :param reference: p̃, as `{"Z": {0: 0.7, 1: 0.3}}` or Pyro distributions; else uniform.
    """
    graph = as_graph(source)
    return _fix(graph, _Table.of(graph, data, counts), fixed, reference)[0]


def chi(
    source: GraphSource,
    data: Data,
    constraint: Constraint,
    f: Callable[[pd.DataFrame], Any],
    g: Callable[[pd.DataFrame], Any] | str,
    reference: Any = None,
    counts: str | None = None,
) -> np.ndarray:
    """The direction χ(f, g) of a constraint, at each row.

    :param f: a function of a DataFrame that holds one side of the constraint and its `given`.
    :param g: a function of the other side and `given`. The name of a vertex stands for the
        vertex itself, which is the mean-scale restriction.
    """
    graph = as_graph(source)
    table = _Table.of(graph, data, counts)
    omega, steps = _fix(graph, table, graph.ordered(graph.require(constraint.fixed)), reference)
    given = table.cells(graph.require(constraint.given))
    term = omega
    for values in _both_sides(
        table, graph, constraint, f, (lambda d: d[g]) if isinstance(g, str) else g
    ):
        term = term * (values - table.ratio(omega * values, omega, given))
    # One correction for each fixing, last first, as each weight depends on those before it.
    for step in reversed(steps):
        change = table.ratio(term, step.before, step.both) - table.ratio(
            term, step.before, step.blanket
        )
        term = term - step.before * change
    return term


def _both_sides(
    table: _Table, graph: ADMG, constraint: Constraint, f: Any, g: Any
) -> list[np.ndarray]:
    """Each function sees only its own side, so it cannot use what the constraint does not cover."""
    sides = [
        table.frame[list(graph.ordered(side | constraint.given))]
        for side in (constraint.left, constraint.right)
    ]
    for ordered in (sides, sides[::-1]):
        try:
            return [call_on_array(fn, side, len(side)) for fn, side in zip((f, g), ordered)]
        except (KeyError, AttributeError) as error:
            failure = error
    raise OptionError(
        f"For {constraint}, one function may use {listing(sides[0])} and the other "
        f"{listing(sides[1])}. One raised {failure!r}."
    )
