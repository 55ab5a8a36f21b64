"""Under "glm", continuous vertices are linear and normal. Bayes' rule then gives the classifier
whose odds are their ratio of densities.
"""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from pyroverma.fit.conditionals import Predictor
from pyroverma.read.grids import Grid, main_effect
from pyroverma.read.schema import Column


@dataclass(frozen=True)
class Posterior:
    """p(the first of `causes` | `columns`, the other inputs), with the later causes summed out.

    Each cause comes with its own probabilities, given those before it.
    """

    columns: tuple[Column, ...]
    location: Predictor
    precision: Tensor
    causes: tuple[tuple[Column, Predictor], ...]

    def __call__(self, grid: Grid) -> Tensor:
        seen = torch.cat(
            torch.broadcast_tensors(*(main_effect(c, grid[c.name]) for c in self.columns)), -1
        )
        units, logs = [1] * (seen.dim() - 1), []
        for levels in product(*(range(column.size) for column, _ in self.causes)):
            at = {
                **grid,
                **{c.name: torch.full(units, k) for (c, _), k in zip(self.causes, levels)},
            }
            residual = seen - self.location(at)
            prior = sum(
                p(at)[..., k].clamp_min(1e-300).log() for (_, p), k in zip(self.causes, levels)
            )
            logs.append(prior - ((residual @ self.precision) * residual).sum(-1) / 2)
        joint = torch.stack(torch.broadcast_tensors(*logs), -1).softmax(-1)
        return joint.unflatten(-1, (self.causes[0][0].size, -1)).sum(-1)
