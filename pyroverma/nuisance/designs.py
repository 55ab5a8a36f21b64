"""Design matrices: main effects, a user's formula, or a frame for scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.data.schema import Column
from pyroverma.errors import OptionError, listing
from pyroverma.nuisance.conditionals import Grid, spread_out


def main_effect(column: Column, values: Tensor) -> Tensor:
    """The number itself, or indicators of all levels but the first, on a new last axis."""
    if column.discrete:
        return (values.unsqueeze(-1) == torch.arange(1, column.size)).double()
    return values.unsqueeze(-1)


def grid_shape(inputs: Sequence[Column], grid: Grid) -> torch.Size:
    rank = next(iter(grid.values())).dim()
    return torch.broadcast_shapes((1,) * rank, *(grid[c.name].shape for c in inputs))


def as_users_frame(inputs: Sequence[Column], grid: Grid, shape: Sequence[int]) -> pd.DataFrame:
    """The grid's points, one to a row, in the user's units and labels."""
    frame: dict[str, Any] = {}
    for column in inputs:
        values = grid[column.name].expand(*shape).flatten().numpy()
        numbers = column.numbers()
        if column.labels is None:
            frame[column.name] = column.center + column.scale * values
        elif numbers is None:
            frame[column.name] = pd.Categorical.from_codes(values, pd.Index(column.labels))
        else:
            frame[column.name] = numbers[values]
    return pd.DataFrame(frame, index=pd.RangeIndex(int(np.prod(shape))))


@dataclass(frozen=True)
class Additive:
    inputs: tuple[Column, ...]

    def matrix(self, grid: Grid, rows: int) -> Tensor:
        effects = [main_effect(column, grid[column.name]) for column in self.inputs]
        return torch.cat([torch.ones(rows, 1, dtype=torch.float64), *effects], 1)

    def predict(self, coefficients: Tensor, grid: Grid) -> Tensor:
        """The linear predictor, from (batch, term, output) coefficients, with no full matrix."""
        total, at = spread_out(coefficients[:, 0], grid), 1
        for column in self.inputs:
            for term in main_effect(column, grid[column.name]).unbind(-1):
                total = total + term.unsqueeze(-1) * spread_out(coefficients[:, at], grid)
                at += 1
        return total


@dataclass(frozen=True)
class Formula:
    """The right side of a formula, with its terms standardised on the rows it was set up on."""

    inputs: tuple[Column, ...]
    spec: Any
    center: Tensor
    scale: Tensor

    @staticmethod
    def of(text: str, vertex: str, inputs: tuple[Column, ...], sample: Grid) -> "Formula":
        import formulaic

        left, _, right = text.rpartition("~")
        if left.strip(" `") not in ("", vertex):
            raise OptionError(f"The formula for {vertex} has {left.strip()!r} on its left side.")
        rows = len(next(iter(sample.values())))
        grid = dict(sample)
        for column in inputs:  # show every level, however rare
            extra = torch.arange(max(c.size for c in inputs)) % max(column.size, 1)
            grid[column.name] = torch.cat(
                [sample[column.name], extra if column.discrete else sample[column.name][extra]]
            )
        shape = grid[inputs[0].name].shape if inputs else (rows,)
        try:
            matrix = formulaic.model_matrix(right, as_users_frame(inputs, grid, shape), context={})
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise OptionError(
                f"Cannot use the formula {text!r} for {vertex}: {str(error).splitlines()[0]} "
                f"It may use {listing((c.name for c in inputs), 30) or 'a constant alone'}."
            ) from None
        values = torch.tensor(np.asarray(matrix, dtype=float))
        varies = values.std(0) > 0
        center = values.mean(0) * varies * (~varies & (values[0] != 0)).any()
        return Formula(inputs, matrix.model_spec, center, values.std(0) + ~varies)

    def _terms(self, grid: Grid, shape: Sequence[int]) -> Tensor:
        frame = as_users_frame(self.inputs, grid, shape)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.spec.get_model_matrix(frame, na_action="ignore"), float)
        except Exception as error:
            raise OptionError(f"The formula {self.spec.formula} failed: {error}") from None
        if not np.isfinite(values).all():
            raise OptionError(
                f"The formula {self.spec.formula} is undefined at some values of its inputs. "
                "A continuous vertex is also evaluated beyond its observed range."
            )
        return ((torch.tensor(values) - self.center) / self.scale).view(*shape, -1)

    def matrix(self, grid: Grid, rows: int) -> Tensor:
        return self._terms(grid, (rows,))

    def predict(self, coefficients: Tensor, grid: Grid) -> Tensor:
        terms = self._terms(grid, grid_shape(self.inputs, grid))
        return (terms.flatten(1, -2) @ coefficients).unflatten(1, terms.shape[1:-1])


Design = Additive | Formula
