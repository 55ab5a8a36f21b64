"""The rows that learners are trained on, gathered in one place."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyroverma.ask.options import Options
from pyroverma.errors import listing
from pyroverma.fit.folds import Folds
from pyroverma.fit.learners import Learner, picked_by
from pyroverma.fit.people import MOST_PEOPLE
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column

MOST_TRAINING_ROWS = MOST_PEOPLE


@dataclass(frozen=True)
class Training:
    """`rows` is the number in the whole table. Without `folds` nothing is cross-fitted."""

    records: Records
    folds: Folds | None
    rows: int
    whole: bool

    @staticmethod
    def of(
        source: Source,
        data: Dataset,
        options: Options,
        crossed: bool,
        columns: Sequence[Column] = (),
    ) -> "Training":
        """`columns` are those that decide the folds; by default, all."""
        tallied = isinstance(source.parts[0], Records)  # into cells, which stand for every row
        whole = tallied or data.rows <= MOST_TRAINING_ROWS
        records = source.subsample(1.0 if whole else MOST_TRAINING_ROWS / data.rows, options.seed)
        columns = columns or list(data.columns.values())
        folds = Folds.deal(records, source.units, columns, options) if crossed else None
        return Training(records, folds, data.rows, whole)

    def describe(
        self, models: Mapping[str, Any], learners: Iterable[Learner], name: str = "ml"
    ) -> str:
        own = [f"{v}: {c if isinstance(c, str) else type(c).__name__}" for v, c in models.items()]
        text = name + f" ({listing(own)})" * bool(own)
        if self.folds is not None:
            picked = {kind for learner in learners for kind in picked_by(learner)}
            kinds = listing(sorted(picked, key=lambda kind: (kind != "penalised lines", kind)))
            text += f" with {kinds}" * bool(picked) + f", cross-fitted in {self.folds.count} folds"
            splits = self.folds.member.shape[1]
            text += f" over {splits} splits" * (splits > 1 and bool(picked))
        return text + f" on a random {len(self.records):,} of the {self.rows:,} rows" * (
            not self.whole
        )


def held_out_row(column: Column, loss: Tensor, weight: Tensor) -> dict[str, Any]:
    """A fit's mean loss on unseen rows, beside that of ignoring all inputs."""
    metric, baseline = "squared error / variance", 1.0
    if column.discrete:
        metric, baseline = "log loss", -sum(p * math.log(p) for p in column.shares)
    mean = float(weight @ loss / weight.sum())
    return {"column": column.name, "metric": metric, "held_out": mean, "baseline": baseline}
