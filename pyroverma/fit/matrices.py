"""Design matrices: main effects, or a user's formula."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.errors import OptionError, listing
from pyroverma.fit.conditionals import spread_out
from pyroverma.read.grids import Grid, as_users_frame, grid_shape, main_effect
from pyroverma.read.schema import Column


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
    fixed: dict[str, Any]
    ends: dict[str, tuple[float, float]]
    center: Tensor
    scale: Tensor

    @staticmethod
    def of(text: str, vertex: str, inputs: tuple[Column, ...], sample: Grid) -> "Formula":
        import formulaic

        left, _, right = text.rpartition("~")
        if left.strip(" `") not in ("", vertex):
            raise OptionError(f"The formula for {vertex} has {left.strip()!r} on its left side.")
        rows = len(next(iter(sample.values())))
        frame = as_users_frame(inputs, sample, (rows,))
        try:
            right, fixed = _frozen(right, frame)
            with np.errstate(all="ignore"):
                matrix = formulaic.model_matrix(right, frame, context=fixed, na_action="ignore")
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise OptionError(
                f"Cannot use the formula {text!r} for {vertex}: {str(error).splitlines()[0]} "
                f"It may use {listing((c.name for c in inputs), 30) or 'a constant alone'}."
            ) from None
        values = torch.tensor(np.asarray(matrix, dtype=float))
        varies = values.std(0) > 0
        center = values.mean(0) * varies * (~varies & (values[0] != 0)).any()
        if not values.isfinite().all():
            raise OptionError(f"The formula {text!r} for {vertex} is undefined in some rows.")
        splined = [
            c.name
            for c in inputs
            if not c.discrete and re.search(rf"\b(bs|c[rsc])\([^)]*{re.escape(c.name)}", right)
        ]
        ends = {name: (float(sample[name].min()), float(sample[name].max())) for name in splined}
        return Formula(inputs, matrix.model_spec, fixed, ends, center, values.std(0) + ~varies)

    def _terms(self, grid: Grid, shape: Sequence[int]) -> Tensor:
        # Splines are undefined past the values that they were set up on.
        inside = {
            c.name: grid[c.name].clamp(*self.ends[c.name])
            for c in self.inputs
            if c.name in self.ends
        }
        frame = as_users_frame(self.inputs, {**grid, **inside}, shape)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(
                    self.spec.get_model_matrix(frame, context=self.fixed, na_action="ignore"), float
                )
        except Exception as error:
            raise OptionError(f"The formula {self.spec.formula} failed: {error}") from None
        if not np.isfinite(values).all():
            raise OptionError(
                f"The formula {self.spec.formula} is undefined at some values of its inputs, "
                "which are also taken in combinations that no row has."
            )
        return ((torch.tensor(values) - self.center) / self.scale).view(*shape, -1)

    def matrix(self, grid: Grid, rows: int) -> Tensor:
        return self._terms(grid, (rows,))

    def predict(self, coefficients: Tensor, grid: Grid) -> Tensor:
        terms = self._terms(grid, grid_shape(self.inputs, grid))
        return (terms.flatten(1, -2) @ coefficients).unflatten(1, terms.shape[1:-1])


def _frozen(text: str, frame: pd.DataFrame) -> tuple[str, dict[str, Any]]:
    """The formula with each summary of the data, such as `X.mean()`, held at its fitted value.

    formulaic keeps the state of its own transforms, but would work these out again from whichever
    rows it is asked to predict.
    """
    from formulaic import Formula as Parsed
    from formulaic.parser.algos import tokenize
    from formulaic.transforms import TRANSFORMS

    Parsed(text)  # for its errors
    fixed: dict[str, Any] = {}

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            uses_data = any(isinstance(n, ast.Name) and n.id in frame for n in ast.walk(node))
            try:
                value = eval(
                    compile(ast.Expression(node), "", "eval"), {"np": np}, dict(frame.items())
                )
            except Exception:  # formulaic's own transforms, or a mistake that it will report
                value = None
            if (
                not uses_data
                or value is None
                or np.ndim(value)
                or getattr(node.func, "id", "") in TRANSFORMS
            ):
                return self.generic_visit(node)
            fixed[name := f"fitted_{len(fixed)}_"] = value
            return ast.Name(name, ast.Load())

    for code in [t.token for t in tokenize(text) if t.kind and t.kind.value == "python"]:
        if "`" not in code:
            before = len(fixed)
            rewritten = ast.unparse(Freezer().visit(ast.parse(code.strip(), mode="eval")))
            text = text.replace(code, rewritten) if len(fixed) > before else text
    return text, fixed


Regressors = Additive | Formula
