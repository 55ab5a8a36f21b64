"""Signs that an interval cannot be taken at its word."""

from functools import partial

from torch import Tensor

from pyroverma.check.following import ArmRows, outcome_values
from pyroverma.check.overlap import THIN, Overlap
from pyroverma.errors import listing
from pyroverma.plan.planning import Plan
from pyroverma.read.records import Records
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.rowwise import Scorer
from pyroverma.solve.solving import Estimators

_FEWEST_DF = 4  # of a variance: with fewer, one or two rows are most of it
_WEAK_LINKS = 3.0  # the length of the two links' z-scores, under which their product is not normal


def few_rows(
    plan: Plan, found: Estimators, label: int, overlap: Overlap, arms: ArmRows
) -> list[str]:
    """No method of inference can learn a variance from two or three rows."""
    assert plan.estimands is not None
    name, df = plan.treatments[0], float(found.welch()[label, : found.design.primary].min())
    cells = [
        f"{name} = {arm.label}" if plan.simple else f"the policy {arm.label!r}"
        for arm, rows in zip(plan.estimands.arms, arms.rows)
        if round(rows) < THIN and (plan.simple or not found.design.index)
    ]
    if overlap.thin and df < 2:
        cells += overlap.thin
    if cells:
        return [
            f"The estimate rests mostly on under {THIN} rows, in "
            f"{listing((f'({cell})' for cell in dict.fromkeys(cells)), 4)}, so its interval is "
            "not reliable. Merge sparse levels or collect more data."
        ]
    if (
        isinstance(found, RegressionEstimators)
        and df < _FEWEST_DF
        and found.source.groups.count > 200
    ):
        return [
            "One or two rows, with large weights or far-out outcomes, make up most of the "
            "estimate's variance, so its interval is not reliable. Look at .influence to find them."
        ]
    return []


def _squares(records: Records, plan: Plan, scorer: Scorer) -> Tensor:
    assert plan.basis is not None and plan.outcome is not None
    fitted = scorer.fitted(records).get(plan.outcome, records.weight.new_zeros(1, 1))
    mean = fitted[:, 0] if fitted.shape[1] == 1 else fitted @ plan.basis.target
    within = (
        0.0 if records.spread is None or not records.spread.numel() else records.spread[:, 0, 0]
    )
    return records.weight @ ((outcome_values(plan, records) - mean).square() + within)


def weak_links(plan: Plan, found: Estimators, se: float, n: float) -> list[str]:
    """An effect that passes through a mediator is a product of two links. Its standard error, in
    units of the product of theirs, is the length of their two z-scores.
    """
    assert plan.estimands is not None and plan.outcome is not None
    treatment, graph, policies = plan.treatments[0], plan.graph, plan.estimands.policies
    indirect = treatment in graph.ancestors(plan.outcome) - graph.parents[plan.outcome]
    if not (plan.simple and indirect and len(policies) == 2 and plan.options.scale == "difference"):
        return []
    if not graph.district(treatment) & graph.descendants(graph.children[treatment]):
        return []
    shares = [plan.blocks[treatment][0].shares[policy[treatment].level or 0] for policy in policies]
    length = se * n / sum(1 / share for share in shares) ** 0.5
    if length > _WEAK_LINKS:
        return []
    task = partial(_squares, plan=plan, scorer=found.scorer)
    if length > _WEAK_LINKS * float(found.source.sum(task, found.scorer.chunk()) / n) ** 0.5:
        return []
    between = graph.ordered(graph.children[treatment] & graph.ancestors(plan.outcome))
    return [
        f"The data show neither that {treatment} moves {listing(between)} nor that this moves "
        f"{plan.outcome}. Where both links are weak the estimate is not normal, and its interval "
        "and p-value are only a rough guide."
    ]
