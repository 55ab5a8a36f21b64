"""Who follows each policy: the arms' counts and crude means, and the weights at each visit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from pyroverma.errors import listing
from pyroverma.plan.estimands import Assignment
from pyroverma.plan.planning import Plan
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column
from pyroverma.solve.rowwise import Scorer

_STRAY_SHARE, _STRAY_ROWS = 0.005, 3  # a label this rare, beside the arms, is likely a slip


def happened(column: Column, records: Records) -> Tensor:
    """Where a 0/1 column is 1."""
    return torch.tensor(column.numbers())[records.columns[column.name]] == 1


def outcome_values(plan: Plan, records: Records) -> Tensor:
    """The standardised outcome."""
    assert plan.basis is not None and plan.outcome is not None
    column = plan.blocks[plan.outcome][0]
    return (
        plan.basis.target[records.columns[column.name]]
        if column.discrete
        else records.features[:, 0]
    )


def people(plan: Plan, records: Records) -> Tensor:
    """How many rows of the data each record is. Sampling weights are no counts."""
    return (records.weight > 0).double() if plan.options.weights else records.weight


def walk(
    plan: Plan, policy: Mapping[str, Assignment], records: Records
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each treatment and loss in turn, with the chance that the policy would have done as was
    done, and who has not yet had the event.
    """
    alive, grid = torch.ones(len(records), dtype=torch.bool), records.grid()
    for vertex in plan.graph.vertices:
        if vertex in plan.events:
            alive = alive & ~happened(plan.blocks[vertex][0], records)
        elif vertex in plan.losses:
            yield vertex, (~happened(plan.blocks[vertex][0], records) | ~alive).double(), alive
        elif vertex in policy and _is_before_outcome(plan, vertex):
            yield vertex, torch.where(alive, policy[vertex](grid)[0], 1.0), alive


def _is_before_outcome(plan: Plan, vertex: str) -> bool:
    return vertex not in plan.graph.descendants(plan.outcome or ())


@dataclass(frozen=True)
class ArmRows:
    """For each arm, the rows that followed it to the end and their crude mean outcome.

    On a risk curve that is Kaplan and Meier's, in which someone counts until they are lost or
    leave the policy.
    """

    rows: tuple[float, ...]
    means: tuple[float, ...]
    others: float  # the rows in no arm
    survivors: tuple[float, ...]  # of `rows`, those with no event before the last visit


def _arm_sums(records: Records, plan: Plan) -> Tensor:
    """(arm + 1, stage + 1, 3). The stages are the earlier events, and then the outcome.

    Each has the weight at risk, the weight that ends there, and its sum of the outcome. The last
    place of an arm holds its rows and its survivors; that of the last "arm", the rows in none.
    """
    assert plan.estimands is not None
    y, rows, policies = (
        outcome_values(plan, records),
        people(plan, records),
        plan.estimands.policies,
    )
    stages = [*plan.graph.ordered(plan.events), plan.outcome or ""]
    sums = torch.zeros(len(policies) + 1, len(stages) + 1, 3, dtype=torch.float64)
    anywhere = torch.zeros(len(records), dtype=torch.bool)
    for arm, policy in enumerate(policies):
        steps = {vertex: step for vertex, step, _ in walk(plan, policy, records)}
        chance, alive = torch.ones_like(y), torch.ones_like(anywhere)
        for i, stage in enumerate(stages):
            later = plan.graph.descendants(stage)
            for vertex in [v for v in steps if v not in later]:
                chance = chance * steps.pop(vertex)
            ends = happened(plan.blocks[stage][0], records) if stage in plan.events else alive
            at_risk = records.weight * chance * alive
            sums[arm, i] = torch.stack(
                [at_risk.sum(), at_risk @ ends.double(), at_risk @ (ends * y)]
            )
            sums[arm, -1, 1] = rows @ (alive & (chance > 0)).double()
            alive = alive & ~ends
        anywhere |= chance > 0
        sums[arm, -1, 0] = rows @ (chance > 0).double()
    sums[-1, -1, 0] = rows @ (~anywhere).double()
    return sums


def arm_rows(plan: Plan, source: Source) -> ArmRows:
    assert plan.basis is not None
    sums = source.sum(partial(_arm_sums, plan=plan))
    at_risk, ending, total = sums[:-1, :-1].unbind(2)  # (arm, stage)
    mean = total[:, -1] / at_risk[:, -1]
    for i in reversed(range(at_risk.shape[1] - 1)):
        staying = at_risk[:, i] - ending[:, i]
        mean = (total[:, i] + torch.where(staying > 0, staying * mean, 0.0)) / at_risk[:, i]
    means = plan.basis.center + plan.basis.scale * mean
    rows, survivors = (tuple(sums[:-1, -1, i].tolist()) for i in (0, 1))
    return ArmRows(rows, tuple(means.tolist()), float(sums[-1, -1, 0]), survivors)


def unfollowed(plan: Plan, arms: ArmRows) -> list[str]:
    """The arms whose only followers had the event early, which a count of rows does not show."""
    assert plan.estimands is not None
    return [
        f"No one follows the policy {arm.label!r} as far as {plan.outcome}: all who kept to it had "
        "the event earlier. Its risk there rests on the models alone. Use fewer visits."
        for arm, rows, survivors in zip(plan.estimands.arms, arms.rows, arms.survivors)
        if rows and not survivors
    ]


def stray_labels(plan: Plan, n: float) -> list[str]:
    """The rare labels of a treatment that no arm uses."""
    assert plan.estimands is not None
    found = []
    for treatment in plan.treatments:
        column = plan.blocks[treatment][0]
        used = {p[treatment].level for p in plan.estimands.policies if treatment in p}
        rare = [
            f"{label!r} ({share * n:,.0f})"
            for level, (label, share) in enumerate(zip(column.labels or (), column.shares))
            if level not in used and share * n < max(_STRAY_SHARE * n, _STRAY_ROWS) + 1e-6
        ]
        if rare and 0 < column.size - len(rare) <= max(2, len(used)) and column.size > 2:
            found.append(
                f"A few rows of {column.name} have a label of their own: {listing(rare)}. They "
                "are in no arm, but count in the population. Correct a misspelling, or remove a "
                "row of totals."
            )
    return found


def _visit_sums(records: Records, plan: Plan, scorer: Scorer) -> list[tuple[str, int, Tensor]]:
    assert plan.estimands is not None
    fitted, rows, found = scorer.fitted(records), people(plan, records), []
    for arm, policy in enumerate(plan.estimands.policies):
        weight = torch.ones_like(rows)
        for vertex, step, alive in walk(plan, policy, records):
            if vertex in fitted:
                column, p = plan.blocks[vertex][0], fitted[vertex]
                own = p.gather(1, records.columns[column.name][:, None])[:, 0].clamp_min(1e-12)
                if vertex in policy and policy[vertex].modifies:
                    step = torch.where(alive, policy[vertex].chance(records.grid(), p), 1.0)
                step = step * torch.where(alive, plan.estimands.relevance(column, p) / own, 1.0)
            weight = weight * step
            w = weight * alive * (rows > 0)
            scaled = w * records.weight / rows.clamp_min(1e-300)
            sums = [rows @ (w > 0).double(), rows @ scaled, rows @ scaled.square(), w.max()]
            found.append((vertex, arm, torch.stack(sums)))
    return found


def by_visit(plan: Plan, scorer: Scorer, source: Source) -> pd.DataFrame:
    """For each policy and each treatment or loss: who still follows it, and their weights."""
    assert plan.estimands is not None
    rows = []
    for parts in zip(*source.map(partial(_visit_sums, plan=plan, scorer=scorer), scorer.chunk())):
        (vertex, arm, _), sums = parts[0], torch.stack([part[2] for part in parts])
        count, total, squares = sums[:, :3].sum(0).tolist()
        mean, effective = (total / count, total**2 / squares) if count else (0.0, 0.0)
        label = plan.estimands.arms[arm].label
        rows.append((label, vertex, count, mean, float(sums[:, 3].max()), effective))
    names = ["policy", "after", "following", "mean_weight", "largest_weight", "effective_n"]
    return pd.DataFrame(rows, columns=names)
