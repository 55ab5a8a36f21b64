"""The functions of the outcome, and of the covariates, that constraints are read through."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from pyroverma.errors import DataError, OptionError, listing
from pyroverma.read.grids import as_users_frame, main_effect
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

MOST_POWERS = 8


@dataclass(frozen=True)
class TensorBasis:
    """The products f_j ⊗ g_k, for `basis=`.

    :param f: functions of the covariates: a polynomial degree, `"splines"`, or a list of
        functions of a DataFrame. The graph's own vertices are already spanned.
    :param g: functions of the outcome: a degree, `"splines"`, or a list of functions.
    """

    f: int | str | Sequence[Callable[..., Any]] = 1
    g: int | str | Sequence[Callable[..., Any]] = 1


def _splines(column: Column, x: np.ndarray) -> np.ndarray:
    """Cubic B-splines with a knot at the mean, without the one that a constant would repeat."""
    low, high = column.quantiles[0], column.quantiles[-1]
    knots = [low] * 4 + [0.0] + [high] * 4
    return BSpline.design_matrix(x.clip(low, high), knots, 3).toarray()[:, 1:]


def call_on_array(fn: Callable[..., Any], values: Any, rows: int) -> np.ndarray:
    """A user's function, written for NumPy or for torch."""
    try:
        with np.errstate(all="ignore"):
            result = fn(values)
    except (TypeError, AttributeError):
        if not isinstance(values, np.ndarray):
            raise
        result = fn(torch.from_numpy(values))
    result = np.asarray(result, dtype=np.float64)
    if result.shape not in ((), (rows,)) or not np.isfinite(result).all():
        name = getattr(fn, "__name__", fn)
        raise OptionError(f"The function {name} must give one finite number for each row.")
    return np.broadcast_to(result, (rows,))


@dataclass(frozen=True)
class Features:
    """g(Y) for a continuous outcome: the standardised outcome first, then the others."""

    column: Column
    spec: Any
    center: Any = 0.0
    scale: Any = 1.0

    def __call__(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        original = columns[self.column.name]
        y = self.column.standard(original)
        if isinstance(self.spec, Integral):
            powers = np.empty((int(self.spec), len(y)))
            powers[0] = y
            for k in range(1, len(powers)):
                np.multiply(powers[k - 1], y, out=powers[k])
            return powers.T
        if self.spec == "splines":
            return np.column_stack([y, _splines(self.column, y)])
        own = np.column_stack([call_on_array(fn, original, len(y)) for fn in self.spec])
        return np.column_stack([y, (own - self.center) / self.scale])


@dataclass(frozen=True)
class Basis:
    """Weights on the outcome's axis: `target` gives its standardised mean, `tests` the g's.

    `orders` are the numbers of tests to choose among. `has_mean` says that the first is Y.
    """

    target: Tensor
    tests: Tensor
    orders: tuple[int, ...]
    center: float
    scale: float
    features: Features | None
    automatic: bool
    has_mean: bool
    modifiers: Any = None


def outcome_basis(spec: Any, column: Column, event: Any, richest: int) -> Basis:
    """`richest` is the highest power that "auto" may try."""
    modifiers = None
    if isinstance(spec, TensorBasis):
        modifiers, spec = _checked(spec.f, "f", least=0), spec.g
    automatic = isinstance(spec, str) and spec == "auto"
    spec = richest if automatic else _checked(spec, "basis", least=1)
    has_mean = not isinstance(spec, tuple)
    if column.discrete:
        values = _outcome_values(column, event)
        center = float(values @ column.shares)
        scale = float((values - center) ** 2 @ column.shares) ** 0.5 or 1.0
        target = (values - center) / scale
        if automatic or spec == "splines":
            spanning = np.column_stack([np.ones(column.size), target, np.eye(column.size)])
            tests = np.linalg.qr(spanning)[0].T[1:]
        elif has_mean:
            tests = target ** np.arange(1, min(spec, column.size - 1) + 1)[:, None]
        else:
            tests = np.stack([call_on_array(fn, values, len(values)) for fn in spec])
            tests = (tests - tests.mean(1, keepdims=True)) / (tests.std(1, keepdims=True) + 1e-300)
        orders = tuple(sorted({min(1, len(tests)), len(tests)})) if automatic else (len(tests),)
        return Basis(
            torch.tensor(target),
            torch.tensor(tests),
            orders,
            center,
            scale,
            None,
            automatic,
            has_mean,
            modifiers,
        )
    if event is not None:
        raise OptionError(f"event= needs a discrete outcome, and {column.name} is continuous.")
    features = Features(column, spec)
    sample = features({column.name: column.center + column.scale * np.array(column.quantiles)})
    if not has_mean:
        spread = sample[:, 1:].std(0)
        features = Features(column, spec, sample[:, 1:].mean(0), spread + (spread == 0))
    identity = torch.eye(sample.shape[1], dtype=torch.float64)
    chosen = identity if has_mean else identity[1:]
    orders = tuple(range(1, richest + 1)) if automatic else (len(chosen),)
    return Basis(
        identity[0],
        chosen,
        orders,
        column.center,
        column.scale,
        features,
        automatic,
        has_mean,
        modifiers,
    )


def _checked(spec: Any, name: str, least: int) -> Any:
    if isinstance(spec, Integral) and least <= int(spec) <= MOST_POWERS:
        return int(spec)
    if isinstance(spec, str) and spec == "splines":
        return spec
    if isinstance(spec, list | tuple) and spec and all(map(callable, spec)):
        return tuple(spec)
    raise OptionError(
        f"{name} must be a degree from {least} to {MOST_POWERS}, 'splines' or a list of "
        f"functions, not {spec!r}."
    )


def _outcome_values(column: Column, event: Any) -> np.ndarray:
    if event is not None:
        return np.eye(column.size)[column.level(event)]
    values = column.numbers()
    if values is None:
        raise DataError(
            f"The outcome {column.name} holds labels ({listing(column.labels or ())}), which have "
            "no mean. Name the one whose probability you want with event= (--event)."
        )
    return values


def modifiers(spec: Any, covariates: Sequence[Column], records: Records) -> Tensor:
    """A constant and each f_j at the records: (record, f)."""
    terms = [torch.ones(len(records), 1, dtype=torch.float64)]
    if isinstance(spec, tuple):
        frame = as_users_frame(covariates, records.columns, (len(records),))
        try:
            terms += [torch.tensor(call_on_array(fn, frame, len(frame)))[:, None] for fn in spec]
        except (KeyError, AttributeError) as error:
            raise OptionError(
                f"A function in TensorBasis(f=...) failed with {error!r}. It may use the "
                f"covariates: {listing(c.name for c in covariates) or 'there are none'}."
            ) from None
    elif spec:
        for column in covariates:
            x = main_effect(column, records.columns[column.name])
            if column.discrete:
                terms.append(x)
            elif spec == "splines":
                terms.append(torch.from_numpy(_splines(column, x[:, 0].numpy())))
            else:
                terms.append(x ** torch.arange(1, spec + 1))
    return torch.cat(terms, 1)
