"""Which cells without rows a design's regressions draw on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyroverma.ask.options import Options
from pyroverma.fit.cell_means import FittedCells
from pyroverma.fit.predictions import Predicted
from pyroverma.fit.support import BEYOND_CHANCE, MOST_SEARCHED, PROTOCOL_DEPTH, never
from pyroverma.functionals.contraction import Factor, contract
from pyroverma.functionals.iterated import Correction, axes_of
from pyroverma.graph.compiling import Step
from pyroverma.plan.kinds import SMALL_TABLE
from pyroverma.read.schema import Column
from pyroverma.solve.regression_scoring import Expansion

# A learner gives even an impossible level some chance, so a little need is only its smoothing.
_SMOOTHING = 0.01
Mask = tuple[Sequence[Column], Tensor]


@dataclass(frozen=True)
class Need:
    """`by`, (functional, batch), marks those that cannot do without the cell. `vertex` is the last
    one set. Where cells are empty by chance, `filled` is the weight that rests on their stand-ins.
    """

    cell: str
    vertex: str
    by: Tensor
    filled: float = 0.0


def needs(rows: Predicted, expansion: Expansion, options: Options) -> dict[Step, list[Need]]:
    """For each root, its needs from the earliest on."""
    searched: dict[object, list[Mask]] = {}
    return {
        root: [n for part in parts[::-1] for n in _needs(rows, part, options, searched)]
        for root, (_, parts) in expansion.items()
    }


def _needs(
    rows: Predicted, part: Correction, options: Options, searched: dict[object, list[Mask]]
) -> Iterator[Need]:
    design, nuisance, axes = rows.design, part.step.nuisance, axes_of(part.step)
    if not axes:
        return
    present, ended = rows.followed(nuisance)
    markers = (*design.losses, *design.events)
    varied = [design.table.column(v) for v, _ in axes if v not in markers]
    inputs = [
        design.table.column(v)
        for v in nuisance.inputs
        if v not in markers and design.table.discrete(v)
    ]
    predictor, grid = rows.models[nuisance].predictor, rows.grid(axes)
    if not varied:
        return
    strict = options.unsupported == "raise"
    holes: list[tuple[Sequence[Column], Tensor, bool]]  # and whether each stops the estimate
    if isinstance(predictor, FittedCells):
        fill = options.nuisance == "auto" and not strict and not design.table.data.fractional
        unseen, least = predictor.unseen(grid), 1e-9
        barred = predictor.beyond_chance(grid) if fill and unseen.any() else unseen
        holes = [(predictor.inputs, barred, True), (predictor.inputs, unseen & ~barred, False)]
    else:
        if (key := (nuisance.inputs, *(c.name for c in varied))) not in searched:
            people = present.double() if options.weights else rows.records.weight * present
            searched[key] = list(_empty_tables(rows, inputs, varied, people, strict))
        holes = [
            (cs, empty[tuple(grid[c.name] for c in cs)], True)
            for cs, empty in searched[key]
            if empty.any()
        ]
        least = _SMOOTHING
    names, shape = tuple(axis for _, axis in axes), (1, *rows.sizes(axes))
    share = rows.records.weight * ~ended / rows.records.weight.sum()
    for columns, hole, fatal in holes:
        if not hole.any():
            continue
        size = Factor(part.need.axes, part.need.values.abs())
        marked = Factor(names, hole.expand(shape)[None].double())
        mass = contract([size, marked], [a for a in size.axes if a not in names]).over(names)
        mass = mass * share.view(-1, *[1] * len(names))
        total = mass.flatten(2).sum(2)
        if (by := total > least).any():
            worst = int(mass[by][0].argmax())
            cell = {c: int(grid[c.name].expand(shape).flatten()[worst]) for c in columns}
            text = ", ".join(f"{c.name} = {(c.labels or ())[level]}" for c, level in cell.items())
            yield Need(text, varied[-1].name, by & fatal, 0.0 if fatal else float(total.max()))


def _empty_tables(
    rows: Predicted, inputs: list[Column], varied: list[Column], weight: Tensor, strict: bool
) -> Iterator[Mask]:
    """Masks, each over a few columns, of the combinations that a learner was never shown."""

    def counts(columns: Sequence[Column]) -> Tensor:
        return rows.records.counts({c.name: c.size for c in columns}, weight)

    estimands = rows.design.estimands
    treatments = {a for policy in estimands.policies for a in policy} if estimands else set()
    # For one treatment, a stratum of the covariates that lacks a level is a matter of overlap.
    timed = len(treatments - {*rows.design.losses}) > 1
    strata = [c for c in rows.design.table.covariates if c.discrete and timed]
    for a in varied:
        past = inputs[: inputs.index(a) + 1]
        for v in past + [c for c in inputs[len(past) :] if c not in varied]:
            pair = (v, a) if v != a else (a,)
            yield pair, _empty(counts(pair), strict)
        small = (
            cs for cs in (strata + past, past) if math.prod(c.size for c in cs) <= MOST_SEARCHED
        )
        if a.name in treatments and (history := next(small, None)):
            for mask in never(counts(history), PROTOCOL_DEPTH):
                yield [c for c, size in zip(history, mask.shape) if size > 1], mask.squeeze()
    if math.prod(c.size for c in inputs) <= SMALL_TABLE:
        yield inputs, _empty(counts(inputs), strict)


def _empty(counts: Tensor, strict: bool) -> Tensor:
    """The cells that have no row, beyond what chance explains."""
    expected = counts.sum()
    for axis in range(counts.dim()) if counts.dim() > 1 else ():
        others = [d for d in range(counts.dim()) if d != axis]
        expected = expected * counts.sum(others, keepdim=True) / counts.sum()
    return (counts == 0) & (expected >= (0 if strict else BEYOND_CHANCE))


def flagged(found: list[Need], like: Tensor) -> Tensor:
    """(functional, batch): 1 where some cell is needed."""
    return sum(
        (need.by for need in found), torch.zeros(like.shape[:2], dtype=torch.float64)
    ).clamp_max(1)
