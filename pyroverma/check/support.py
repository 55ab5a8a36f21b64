"""Which estimators the data support, and what to say of the cells that no one is in."""

import re
from collections.abc import Iterator, Mapping

import torch

from pyroverma.check.overlap import Overlap
from pyroverma.errors import DataError, listing
from pyroverma.functionals import influence
from pyroverma.graph.mixed import visits_of
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.regression_design import G_FORMULA
from pyroverma.solve.moments import FIXED, VERMA
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.solving import Estimators, Solution, is_supported
from pyroverma.solve.table_estimators import TableEstimators

_ADVICE = (
    "Merge sparse levels, name a count or score in continuous=, or pass "
    "unsupported='extrapolate' to fill the cell from a model."
)
_MUCH_FILLED = 0.02  # of a policy's histories, that no one has and a model stands in for


def supported(
    plan: Plan, solution: Solution, overlaps: Mapping[Purpose, Overlap]
) -> tuple[tuple[str, ...], list[str]]:
    """The estimators to report under `unsupported=`, and the warnings about empty cells."""
    usable = tuple(filter(solution.supported, solution.asked))
    involved = dict.fromkeys(solution.offered[name] for name in solution.asked)
    absent = listing(dict.fromkeys(f"({c})" for p in involved for c in overlaps[p].empty), 4)
    absent = f"No row has {absent}" if absent else "Some cell is empty"
    if not usable:
        if not plan.simple and (why := _policy_refusal(plan, *solution.of(solution.asked[-1]))):
            raise DataError(why)
        who = solution.asked[0] if len(solution.asked) == 1 else "every estimator"
        who = "the estimate" if who == VERMA else who
        raise DataError(f"{absent}, and {who} needs that cell. {_ADVICE}")
    if plan.options.unsupported == "raise":
        for name in solution.asked:
            if name not in usable or _does_without(solution.of(name)[0], name):
                raise DataError(
                    f"{absent}, which an index value or a direction of {name} needs. Pass "
                    "unsupported='drop' to do without it, or 'extrapolate' to fill it from a model."
                )
    said = (_about_gaps(plan, solution.estimators[p], overlaps[p], usable) for p in involved)
    return usable, list(dict.fromkeys(filter(None, said)))


def _dropped(found: Estimators) -> list[str]:
    return [n for n in found.names if n.startswith(FIXED) and not is_supported(found, n)]


def _lost_directions(found: Estimators) -> bool:
    if isinstance(found, RegressionEstimators):
        gap = found.outputs.gap
    else:
        gap = found.moments.gap if found.scorer.whole is None else found.scorer.whole.gap
    return gap is not None and bool(gap.abs().max() > 1e-12)


def _does_without(found: Estimators, name: str) -> bool:
    touched = bool(_dropped(found)) or (name == VERMA and _lost_directions(found))
    return touched and not name.startswith(FIXED)


def _about_gaps(plan: Plan, found: Estimators, overlap: Overlap, names: tuple[str, ...]) -> str:
    """An empty cell deserves a warning only if it changes the estimator."""
    if not overlap.empty:
        return ""
    if plan.options.unsupported == "extrapolate":
        return f"{overlap.absences()} Whatever needs such a cell is pure extrapolation."
    if isinstance(found, TableEstimators):
        filled, much = _filled_share(found), _MUCH_FILLED
    else:
        roots = found.design.others[-(G_FORMULA in names)].roots
        filled = max(min(1.0, sum(need.filled for need in found.needs[root])) for root in roots)
        much = min(_MUCH_FILLED, float(found.sums.weight) ** -0.5)  # which can bias by about one se
    parts = []
    if plan.simple and (dropped := _dropped(found)):
        parts.append(f"Directions that need such a cell were dropped, as was {listing(dropped)}.")
    if filled > much:
        parts.append(
            f"About {100 * filled:.{int(filled < 0.01)}f}% of the estimate rests on cells that are "
            "empty by chance, and were filled from a model."
        )
    return " ".join([overlap.absences(), *parts]) if parts else ""


def _filled_share(found: TableEstimators) -> float:
    """The largest weight that an arm's mean puts on the outcome's cells without rows."""
    saturated, stage, outcome = (
        found.fitted.saturated,
        found.scorer.whole,
        found.design.outcome or "",
    )
    if saturated is None or stage is None or outcome not in stage.linear.gradients:
        return 0.0
    table, mass = stage.linear.law.tables[outcome], stage.linear.law.row_mass
    assert mass is not None
    mix = found.mixture.mix[0, min(len(found.names) - 1, len(found.design.candidates) + 1)]
    h = influence.scores(stage.linear, mix[: found.design.primary] @ stage.weights, outcome)
    size = h.abs().sum(-1) * table.flat(table.mass)[:, :, None] * mass[..., None, None]
    empty = table.flat(saturated.counts[outcome] == 0)[:, :, None]
    return float(((size * empty).sum((0, 1, 3)) / size.sum((0, 1, 3)).clamp_min(1e-300)).max())


def _policy_refusal(plan: Plan, found: Estimators, label: int) -> str:
    """Names the first policy that cannot be followed, the visit, and the history."""
    estimands = plan.estimands
    assert estimands is not None
    fine = found.mixture.supported[0, label, bool(estimands.among) :]
    used = estimands.linear != 0
    cleared = used[fine & (used.sum(1) == 1)].any(0)
    place = int((~fine).nonzero()[0])
    suspects = [int(i) for i in (used[place] & ~cleared).nonzero()]
    if isinstance(found, RegressionEstimators):
        cells = _regression_cells(found, suspects)
    else:
        cells = _table_cells(found, place + bool(estimands.among), suspects)
    for arms, vertex, cell in cells:
        named = listing((repr(estimands.arms[i].name) for i in arms), separator=" or ")
        digits = re.search(r"\d+$", vertex)
        visit = visits_of(plan.graph).get(vertex, digits and digits[0])
        when = f"at visit {visit} ({vertex})" if visit else f"at {vertex}"
        return (
            f"The policy {named} cannot be estimated {when}: it needs people with the history "
            f"({cell}), and no row has it. Change the policy, merge sparse levels, or pass "
            "unsupported='extrapolate' to fill the cell from a model."
        )
    return ""


Cells = Iterator[tuple[list[int], str, str]]  # the arms, the last vertex set, and the cell


def _regression_cells(found: RegressionEstimators, suspects: list[int]) -> Cells:
    estimands = found.design.estimands
    assert estimands is not None
    for root, terms in zip(found.design.others[0].roots, estimands.shapes.values()):
        for need in found.needs[root]:
            wanting = [t for t, by in zip(terms, need.by.any(1).expand(len(terms))) if by]
            if arms := [i for i in suspects if estimands.means[i, wanting].any()]:
                yield arms, need.vertex, need.cell


def _table_cells(found: TableEstimators, functional: int, suspects: list[int]) -> Cells:
    design, estimands = found.design, found.design.estimands
    assert estimands is not None
    records = found.source.subsample(min(1.0, 4000 / float(found.sums.weight)), 0)
    linear = found.scorer.stage(records)[0].linear
    count = len(design.candidates)
    weights = torch.zeros(1, len(design.entry), dtype=torch.float64)
    weights[0, functional * count] = 1  # with each index at its first level
    treatments = {a for policy in estimands.policies for a in policy}
    for vertex in (v for v in design.layout.parents if v in linear.gradients):
        table = linear.law.tables[vertex]
        if table.empty is None:
            continue
        h = influence.scores(linear, weights, vertex)[0, :, 0]
        h = h - h.mean(-1, keepdim=True) * (table.covariance is None)
        need = h.abs().sum(-1) * table.flat(table.mass)[0] * table.flat(table.empty)[0]
        if need.max() > 1e-8:
            row, cell = divmod(int(need.argmax()), need.shape[1])
            codes = torch.unravel_index(torch.tensor(cell), table.values.shape[2:-1])
            pairs = [(c, linear.law.covariates[c.name][row]) for c in design.layout.covariates]
            pairs += [(design.layout.blocks[p][0], code) for p, code in zip(table.parents, codes)]
            shown = ", ".join(f"{c.name} = {c.labels[int(k)]}" for c, k in pairs if c.labels)
            last = [p for p in table.parents if p in treatments][-1:] or [vertex]
            yield suspects, last[0], shown
