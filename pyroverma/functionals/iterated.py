"""The value and the influence function of nested regressions, at each row.

A fitted mean g of f, given split vertices D at d and held treatments H at h, adds to the
one-step estimator the term α 1(H = h, D = d) / p(h, d | own) (f − g), where α is the derivative
of the functional in g. The derivative passes on to f through the same indicator of H, and through
p(d | own, V) / p(d | own): by Bayes' rule, the ratio of densities of the vertices V summed out.
So one backward pass gives every weight.

A rule on a treatment's natural value is regressed at each row's own, as by Díaz, Williams, Hoffman
and Schenck. The derivative averages over that value, which gives the weight p(assigned) / p(seen).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyroverma.functionals.contraction import Factor, contract
from pyroverma.graph.compiling import (
    Axes,
    Classification,
    Given,
    Mean,
    Nuisance,
    OwnLevel,
    Product,
    Reciprocal,
    Regression,
    Step,
    steps,
)

_LEAST_DIVISOR = 1e-3  # a fitted probability that divides; under it the overlap check speaks


class Predictions(Protocol):
    """The fitted nuisances and the known factors, at some rows."""

    def given(self, step: Given) -> Factor: ...

    def predict(self, nuisance: Nuisance, axes: Axes) -> Factor:
        """At the levels of `axes`. A classification's own vertex may be among them."""

    def chance(self, nuisance: Classification, axes: Axes) -> Factor:
        """The same for a probability that will divide, and so is kept off zero."""

    def indicator(self, vertex: str, axis: str) -> Factor: ...

    def followed(self, nuisance: Nuisance) -> tuple[Tensor, Tensor]:
        """Which rows are still in the study at this point, and which have had the event."""


def multiply(factors: Iterable[Factor]) -> Factor:
    return contract(list(factors), ())


def _sum(a: Factor, b: Factor, sign: float = 1.0) -> Factor:
    axes = tuple(dict.fromkeys(a.axes + b.axes))
    return Factor(axes, a.over(axes) + sign * b.over(axes))


def by_row(values: Tensor) -> Factor:
    return Factor((), values.double()[None, None])


def _inverse(factor: Factor) -> Factor:
    return Factor(factor.axes, factor.values.reciprocal())


def axes_of(step: Mean) -> Axes:
    return (*((c.vertex, c.vertex) for c in step.held), *step.split)


def at_own(factor: Factor, axes: Axes, rows: Predictions) -> Factor:
    """The factor with some axes at each row's own level."""
    picks = [rows.indicator(vertex, axis) for vertex, axis in axes if axis in factor.axes]
    return contract([factor, *picks], [pick.axes[0] for pick in picks]) if picks else factor


def _fitted(step: Mean, rows: Predictions, response: Callable[[Step], Factor]) -> Factor:
    nuisance = step.nuisance
    if isinstance(nuisance, Classification):
        return rows.predict(nuisance, (*axes_of(step), (nuisance.vertex, step.axis or "")))
    fitted, ended = rows.predict(nuisance, axes_of(step)), rows.followed(nuisance)[1]
    if not ended.any():
        return fitted
    # After the event nothing is left to predict.
    known = response(nuisance.response)
    return _sum(multiply([fitted, by_row(~ended)]), multiply([known, by_row(ended)]))


def _combined(
    step: Given | OwnLevel | Product | Reciprocal, rows: Predictions, of: Callable[[Step], Factor]
) -> Factor:
    if isinstance(step, Given):
        return rows.given(step)
    if isinstance(step, OwnLevel):
        return rows.indicator(step.nuisance.vertex, step.axis)
    if isinstance(step, Product):
        return contract([of(f) for f in step.factors], step.summed)
    divisor = of(step.operand)
    return Factor(divisor.axes, divisor.values.clamp_min(_LEAST_DIVISOR).reciprocal())


def plug_in(step: Step, rows: Predictions, done: dict[Step, Factor]) -> Factor:
    """The step's value. `done` keeps the values of the steps inside it."""
    if (found := done.get(step)) is None:

        def of(inner: Step) -> Factor:
            return plug_in(inner, rows, done)

        found = _fitted(step, rows, of) if isinstance(step, Mean) else _combined(step, rows, of)
        done[step] = found
    return found


class Correction(NamedTuple):
    """One mean's part in the estimator: Σ weight × residual, over their axes."""

    step: Mean
    need: Factor  # α: how much the functional draws on each of the mean's cells
    weight: Factor
    residual: Factor


@dataclass
class _Tape:
    rows: Predictions
    lead: torch.Size
    done: dict[Step, Factor]
    leaves: list[tuple[Mean, Factor, Factor, Factor]] = field(default_factory=list)

    def value(self, step: Step) -> Factor:
        if isinstance(step, OwnLevel):
            return self.rows.predict(step.nuisance, ((step.nuisance.vertex, step.axis),))
        if not isinstance(step, Mean):
            return _combined(step, self.rows, self.value)
        rows, nuisance = self.rows, step.nuisance
        if isinstance(nuisance, Regression):
            response, seen = self.value(nuisance.response), self.done[nuisance.response]
        else:
            response = seen = rows.indicator(nuisance.vertex, step.axis or "")
        fitted = self.done[step]
        leaf = fitted.values.expand(*self.lead, *fitted.values.shape[3:]).clone().requires_grad_()
        on_policy = [by_row(rows.followed(nuisance)[0])]
        for held in step.held:
            on_policy += [rows.indicator(held.vertex, held.vertex), _inverse(rows.chance(held, ()))]
        in_cell = [rows.indicator(vertex, axis) for vertex, axis in step.split]
        in_cell += [_inverse(rows.chance(c, ())) for c in step.earlier]
        found = Factor(fitted.axes, leaf)
        self.leaves.append((step, found, multiply(on_policy + in_cell), _sum(seen, fitted, -1)))
        if not response.values.requires_grad:
            return found
        change = Factor(response.axes, response.values - response.values.detach())
        return _sum(found, multiply([*on_policy, *shift_of(step, rows), change]))


def shift_of(step: Mean, rows: Predictions) -> list[Factor]:
    """The factors of p(d | own, V) / p(d | own)."""
    found = []
    for i, (earlier, later) in enumerate(zip(step.earlier, step.later)):
        axes = step.split[: i + 1]
        found += [rows.predict(later, axes), _inverse(rows.chance(earlier, axes))]
    return found


def corrections(root: Step, rows: Predictions) -> tuple[Tensor, list[Correction]]:
    """The plug-in, (functional, batch, row), and each mean's correction, innermost first."""
    done: dict[Step, Factor] = {}
    for step in steps(root):
        plug_in(step, rows, done)
    value = done[root].values
    with torch.enable_grad():
        tape = _Tape(rows, value.shape, done)
        total = tape.value(root).values.sum()
        if not tape.leaves:
            return value, []
        slopes = torch.autograd.grad(total, [leaf.values for _, leaf, _, _ in tape.leaves])
    found = []
    for (step, leaf, inverse, residual), slope in zip(tape.leaves, slopes):
        need = Factor(leaf.axes, slope)
        found.append(Correction(step, need, multiply([need, inverse]), residual))
    return value, found
