"""How alike the treatment groups are, before and after weighting."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from pyroverma.check.following import happened
from pyroverma.plan.planning import Plan
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column
from pyroverma.solve.regression_scoring import RegressionScorer
from pyroverma.solve.rowwise import Scorer


def _past(scorer: Scorer, treatment: str) -> tuple[str, ...] | None:
    """The vertices that the treatment's probability was fitted on, if it was fitted."""
    if isinstance(scorer, RegressionScorer):
        return next((n.inputs for n in scorer.models.natural if n.vertex == treatment), None)
    return scorer.design.layout.parents.get(treatment)


def _terms(column: Column) -> list[tuple[str, int | None]]:
    if column.labels is None:
        return [(column.name, None)]
    if column.size == 2:
        return [
            (column.name if column.labels == (0, 1) else f"{column.name} = {column.labels[1]}", 1)
        ]
    return [(f"{column.name} = {label}", k) for k, label in enumerate(column.labels)]


def _sums(
    records: Records,
    plan: Plan,
    scorer: Scorer,
    treatment: str,
    columns: Sequence[Column],
    markers: Sequence[str],
) -> Tensor:
    """(before or after, level, power, term): sums of the weights times 1, x and x²."""
    assert plan.estimands is not None
    own = plan.blocks[treatment][0]
    values = [
        c.standard(records.columns[c.name])
        if k is None
        else (records.columns[c.name] == k).double()
        for c in columns
        for _, k in _terms(c)
    ]
    x, weight = torch.stack(values, 1), records.weight
    for marker in markers:
        weight = weight * ~happened(plan.blocks[marker][0], records)
    p = scorer.fitted(records)[treatment].clamp_min(1e-12)
    before = (records.columns[own.name][:, None] == torch.arange(own.size)) * weight[:, None]
    target = plan.estimands.relevance(own, p)[:, None]
    powers = torch.stack([torch.ones_like(x), x, x.square()])
    return torch.einsum("wrl,prt->wlpt", torch.stack([before, before * target / p]), powers)


def balance(plan: Plan, scorer: Scorer, source: Source, arms: Sequence[int]) -> pd.DataFrame:
    """Standardised differences of means, over the unweighted pooled standard deviation."""
    assert plan.estimands is not None
    rows = []
    for treatment in plan.treatments:
        past, own = _past(scorer, treatment), plan.blocks[treatment][0]
        markers = [v for v in past or () if v in (*plan.losses, *plan.events)]
        columns = [
            *plan.covariates,
            *(c for v in past or () if v not in markers for c in plan.blocks[v]),
        ]
        if past is None or not columns or own.size < 2:
            continue
        settings = (plan.estimands.policies[i].get(treatment) for i in arms)
        levels = list(dict.fromkeys(s.level for s in settings if s and s.level is not None))
        first, second = levels if len(levels) == 2 else (max(levels, default=0) or own.size - 1, 0)
        task = partial(
            _sums, plan=plan, scorer=scorer, treatment=treatment, columns=columns, markers=markers
        )
        total, ones, squares = source.sum(task, scorer.chunk())[:, [first, second]].unbind(2)
        mean = ones / total
        spread = (squares / total - mean.square())[0].mean(0).clamp_min(0).sqrt()
        difference = ((mean[:, 0] - mean[:, 1]) / spread).nan_to_num(0.0, 0.0, 0.0)
        names = [name for c in columns for name, _ in _terms(c)]
        rows += [(treatment, name, *pair) for name, pair in zip(names, difference.T.tolist())]
    return pd.DataFrame(rows, columns=["treatment", "covariate", "before", "after"])
