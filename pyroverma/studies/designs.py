"""Asymptotic variances over a grid of a model's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroverma.modelling.loading import with_params
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import SIZES, Integrator, Rule, agree, converge, finer
from pyroverma.populations.oracle import oracle
from pyroverma.studies.arena import Arena

TASK, TOLERANCE = 243, 1e-4
_BATCH_POINTS = 1 << 20
Designs = Mapping[str, Sequence[Any]]


def pick(designs: Designs, which: Any) -> dict[str, list[Any]]:
    places = np.arange(count(designs))[which]
    return {name: [values[i] for i in places] for name, values in designs.items()}


def count(designs: Designs) -> int:
    return len(next(iter(designs.values())))


@dataclass(frozen=True)
class Sweep:
    """With an `integrator`, many designs go through the model, and the engine, as one batch."""

    arena: Arena
    orders: tuple[int, ...]
    integrator: Integrator | None = None
    rule: Rule | None = None

    @staticmethod
    def of(arena: Arena, designs: Designs, orders: tuple[int, ...]) -> "Sweep":
        slow = Sweep(arena, orders)
        numeric = all(isinstance(v, Real) for values in designs.values() for v in values)
        if arena.analysis is None or not numeric or not arena.model.vectorised:
            return slow
        seed, last = arena.options["seed"], count(designs) - 1
        integrator = Integrator.of(arena.model, seed)
        small, ends = dict.fromkeys(integrator.start(), 2), pick(designs, [0, last])
        for i in range(2):
            alone = with_params(arena.model, {name: values[i] for name, values in ends.items()})
            expected = Integrator.of(alone, seed).points(small)
            if alone.admg != arena.model.admg or not agree(
                lambda: integrator.points(small, designs=ends), expected, i
            ):
                return slow
        return Sweep(arena, orders, integrator, arena.oracles[0]._rule)

    def _figures(self, designs: Designs, rule: Rule) -> Tensor:
        """Log variances, (design, estimand, label)."""
        assert self.integrator is not None
        size = self.integrator.points(rule, designs=pick(designs, [0])).weight.numel()
        step, parts = max(1, _BATCH_POINTS // size), []
        for start in range(0, count(designs), step):
            batch = pick(designs, slice(start, start + step))
            points, sets = self.integrator.points(rule, designs=batch), count(batch)
            flat = {n: v.expand(sets, -1).flatten().numpy() for n, v in points.values.items()}
            source = self.arena.source(flat, sets, points.weight.expand(sets, -1).flatten().numpy())
            parts.append(self.arena.solve(source, "saturated", math.inf, self.orders)[1])
        return torch.from_numpy(np.concatenate(parts)).clamp_min(1e-300).log()

    def run(self, designs: Designs) -> np.ndarray:
        """(design, estimand, label + 1): the variances, then their relative error."""
        if self.rule is None:
            return np.stack(
                [self._alone(dict(zip(designs, row))) for row in zip(*designs.values())]
            )
        rule = dict(self.rule)
        figures = self._figures(designs, rule)
        error = torch.full(figures.shape[:2], math.inf, dtype=torch.float64)
        left = np.arange(count(designs))
        while len(left):
            # Every design is checked against a rule that is finer at every site.
            try:
                better = self._figures(
                    pick(designs, left), {name: finer(size) for name, size in rule.items()}
                )
            except NotExact:
                break
            error[left] = (better - figures[left]).abs().nan_to_num(0.0).amax(-1)
            figures[left] = better
            left = left[(error[left].amax(1) > TOLERANCE).numpy()]
            if len(left):
                worst = pick(designs, [left[int(error[left].amax(1).argmax())]])
                refined = self._refined(worst, rule)
                if refined == rule:
                    break
                rule, figures[left] = refined, self._figures(pick(designs, left), refined)
        return torch.cat([figures.exp(), error.unsqueeze(-1)], -1).numpy()

    def _refined(self, design: Designs, rule: dict[str, int]) -> dict[str, int]:
        try:
            return converge(lambda r: self._figures(design, r), rule, TOLERANCE / 4)[0]
        except NotExact as reason:  # a kink: go as far as we can, and report the error that is left
            return rule | ({reason.site: SIZES[-2]} if reason.site else {})

    def _alone(self, design: Mapping[str, Any]) -> np.ndarray:
        arena = self.arena
        model, rows = with_params(arena.model, dict(design)), []
        for levels in arena.estimands.values():
            found = [
                oracle(
                    model, arena.treatment, arena.outcome, levels, **{**arena.options, "basis": k}
                )
                for k in self.orders
            ]
            variances = [found[0].variances.get(label, np.nan) for label in arena.labels[:-1]]
            error = max(o.errors["verma"] / (o.variances["verma"] or 1.0) for o in found)
            rows.append([*variances, *(o.variances["verma"] for o in found), error])
        return np.array(rows)
