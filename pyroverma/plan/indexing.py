"""The values, or for a continuous vertex the densities, at which an index is held."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroverma.errors import OptionError, listing
from pyroverma.functionals.law import Law
from pyroverma.graph.expression import Pin, nodes
from pyroverma.graph.identify import Functional
from pyroverma.plan.basis import call_on_array
from pyroverma.plan.directions import standard_scores, typical_density
from pyroverma.plan.layout import Layout

MOST_INDEX_VALUES = 64
_TILTS = {"low": -0.5, "middle": 0.0, "high": 0.5}


@dataclass(frozen=True)
class Setting:
    """One index vertex's part in a fixed estimator. With nothing set it is averaged over."""

    label: str = ""
    level: int | None = None
    tilt: float = 0.0
    density: Any = None


Candidate = Mapping[str, Setting]


def label(candidate: Candidate) -> str:
    return ("fixed " + ", ".join(s.label for s in candidate.values() if s.label)).strip()


def candidates(
    index: tuple[str, ...], layout: Layout, densities: Mapping[str, Any], fixed: Mapping[str, Any]
) -> list[Candidate]:
    """Every combination of index values, or one that averages over them if they are too many."""
    for vertex in densities.keys() - {v for v in index if v in layout.continuous}:
        raise OptionError(f"densities= is for a continuous index, and {vertex} is not one.")
    for vertex in fixed.keys() - set(index):
        raise OptionError(
            f"{vertex} is not in this effect's index ({listing(index) or 'it has none'})."
        )
    if fixed:
        return [{v: _setting(v, layout, fixed[v]) if v in fixed else Setting() for v in index}]
    settings = [_settings(v, layout, densities.get(v)) for v in index]
    if math.prod(map(len, settings)) > MOST_INDEX_VALUES:
        return [dict.fromkeys(index, Setting())]
    return [dict(zip(index, chosen)) for chosen in product(*settings)]


def groups(chosen: Sequence[Candidate], functionals: Iterable[Functional]) -> Tensor:
    """Indicators, (group, candidate), of the candidates that hold one kernel at the same values.

    Weights on the candidates act, to first order, only through their totals in these groups. An
    interaction between two kernels' indices has no influence function inside the model, and at
    an estimated law least squares would use it to cancel the estimate itself.
    """
    pins = (n for f in functionals for n in nodes(f.expression) if isinstance(n, Pin))
    indices = {frozenset(n.index) for n in pins}
    rows = []
    for index in sorted(sorted(i) for i in indices if not any(i < other for other in indices)):
        held = [tuple(candidate[v].label for v in index) for candidate in chosen]
        rows += [[one == values for one in held] for values in dict.fromkeys(held)]
    return torch.tensor(rows or [[True] * len(chosen)], dtype=torch.float64)


def _settings(vertex: str, layout: Layout, densities: Any) -> list[Setting]:
    if layout.discrete(vertex):
        labels = layout.blocks[vertex][0].labels or ()
        return [Setting(f"{vertex}={value}", level) for level, value in enumerate(labels)]
    if densities is None:
        return [_setting(vertex, layout, name) for name in _TILTS]
    return [_setting(vertex, layout, density, i + 1) for i, density in enumerate(densities)]


def _setting(vertex: str, layout: Layout, value: Any, number: int = 1) -> Setting:
    if layout.discrete(vertex):
        return _settings(vertex, layout, None)[layout.blocks[vertex][0].level(value)]
    if isinstance(value, str) and value in _TILTS:
        return Setting(f"{vertex}~{value}", tilt=_TILTS[value])
    known = hasattr(value, "log_prob") or hasattr(value, "pdf") or callable(value)
    if not known or len(layout.blocks[vertex]) > 1:
        raise OptionError(
            f"{vertex} is continuous, so it is held at a density and not at {value!r}: give "
            "'low', 'middle', 'high', or for one column a Pyro or SciPy distribution."
        )
    return Setting(f"{vertex}~density {number}", density=value)


def weights(setting: Setting, vertex: str, layout: Layout, law: Law) -> Tensor:
    """(batch, row, level), summing to one."""
    if layout.discrete(vertex):
        shares = layout.blocks[vertex][0].shares
        values = shares if setting.level is None else np.eye(len(shares))[setting.level]
        return torch.tensor(values, dtype=torch.float64)[None, None]
    if setting.density is None:
        density = typical_density(law, vertex)
        density = (
            density * (setting.tilt * standard_scores(law, vertex, density)[0]).clamp(-3, 3).exp()
        )
        return density / density.sum(-1, keepdim=True)
    rule = law.nodes[vertex]
    mass = _density_at(setting.density, rule.points) * rule.width
    total = mass.sum(-1, keepdim=True)
    if not 0.7 < float(total.median()) < 1.3 or not (total > 0).all():
        raise OptionError(
            f"{setting.label} must integrate to one where {vertex} has data, for every value of "
            "the covariates. Choose a density that lies within the data and is not very narrow."
        )
    return torch.cat([mass[..., :-1] / total, mass[..., -1:]], -1)


def _density_at(density: Any, points: Tensor) -> Tensor:
    if hasattr(density, "log_prob"):
        inside = density.support.check(points)
        safe = torch.where(inside, points, density.mean.double())
        return density.log_prob(safe).double().exp() * inside
    values = call_on_array(
        getattr(density, "pdf", density), points.flatten().numpy(), points.numel()
    )
    return torch.tensor(values).view(points.shape)
