"""The posterior density of the parameters, with each row's unknowns integrated out.

Discrete unknowns are summed over exactly, one after another. A row's continuous ones get a joint
normal approximation, which is fitted anew at each value of the parameters.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from pyroverma.errors import DataError, ModelError, listing
from pyroverma.modelling.fitting.gaussian import Gaussian, balanced_noise, settle
from pyroverma.modelling.fitting.stacking import IMPOSSIBLE, Scored, Stack, elementary
from pyroverma.modelling.fitting.unknowns import Column
from pyroverma.modelling.running import is_delta

MOST_STATES = 1024  # of the discrete unknowns that are summed over together
_LEAST_DRAWS, _ROUNDS = 8, 20
_TOLERANCE = 0.003  # of the bound over all rows, which moves no parameter by a tenth of its error


def _states(stack: Stack, name: str, column: Column) -> Tensor:
    """Every value that a discrete site can take in one row, as (state, width)."""
    fn, width = elementary(stack.first[name].fn), stack.sites.units[name].width
    if is_delta(fn):
        return column.draws.unique()[:, None]
    try:
        levels = fn.enumerate_support(expand=False).double()
    except NotImplementedError:
        raise ModelError(
            f"fit cannot sum over {name}, which is hidden or has empty cells, and which later "
            "sites read. Such a site must be continuous, or have a fixed and finite set of values."
        ) from None
    levels = levels.reshape(len(levels), -1)
    cells = width // levels.shape[1]
    _require_few(len(levels) ** cells, [name])
    picks = torch.cartesian_prod(*[torch.arange(len(levels))] * cells)
    return levels[picks].reshape(-1, width)


def _require_few(states: int, names: list[str]) -> None:
    if states > MOST_STATES:
        raise ModelError(
            f"fit would have to sum over {listing(names)} together, which is more than "
            f"{MOST_STATES:,} states in each row. Let later sites read fewer hidden or empty ones."
        )


def _has(tensor: Tensor | None, dim: int) -> bool:
    return tensor is not None and tensor.dim() >= -dim and tensor.shape[dim] > 1


class _Sums:
    """The discrete unknowns. Each holds a dimension of its own until its last reader has run."""

    def __init__(self, stack: Stack, columns: Mapping[str, Column], at: Tensor) -> None:
        self.stack, self.columns = stack, columns
        self.states = {
            name: _states(stack, name, column)
            for name, column in columns.items()
            if stack.sites.units[name].discrete and column.free.any()
        }
        self.last = {name: self._last_reader(name, at) for name in self.states}
        self.slots: dict[str, int] = {}
        live: dict[str, int] = {}
        for name in stack.random:
            if name in self.states:
                slot = min(set(range(len(live) + 1)) - set(live.values()))
                self.slots[name] = live[name] = slot
                _require_few(torch.Size(len(self.states[n]) for n in live).numel(), list(live))
            live = {other: slot for other, slot in live.items() if self.last[other] != name}

    def values(self, name: str, slot: int) -> Tensor:
        """(state, 1, ..., copy = 1, row, width). A row that needs no sum repeats its value."""
        states, column = self.states[name], self.columns[name]
        return states.view(len(states), *[1] * (slot + 2), -1).where(column.free, column.values)

    def _last_reader(self, name: str, at: Tensor) -> str:
        def fill(other: str, _: Any) -> Tensor:
            return self.values(name, 0) if other == name else self.columns[other].values[None]

        trace = self.stack.run(self.stack.parameters.values(at), fill)
        scores = {other: self.stack.scored(other, trace, 1) for other in self.stack.random}
        readers = [n for n, s in scores.items() if _has(s.log_prob, -4) or _has(s.mask, -4)]
        return readers[-1] if readers else name

    def total(self, terms: Mapping[str, Tensor]) -> Tensor:
        """From each site's (*states, copy, row) term to (copy, row), by variable elimination."""
        factors: list[Tensor] = []
        for name, term in terms.items():
            factors.append(term)
            for dim in (-3 - self.slots[n] for n, last in self.last.items() if last == name):
                if holding := [f for f in factors if _has(f, dim)]:
                    factors = [f for f in factors if not _has(f, dim)]
                    factors.append(sum(holding[1:], holding[0]).logsumexp(dim, keepdim=True))
        total = sum(factors[1:], factors[0])
        return total.reshape(total.shape[-2:])


class _Integrals:
    """The continuous unknowns, packed into each row's first few of `d` unconstrained numbers."""

    def __init__(self, stack: Stack, columns: Mapping[str, Column]) -> None:
        self.stack, self.columns = stack, columns
        free, draws = {}, []
        for name, column in columns.items():
            if not stack.sites.units[name].discrete and column.free.any():
                draws.append(self._unconstrained(name))
                free[name] = self._coordinates(name, draws[-1].shape[-1])
        self.widths = {name: flags.shape[-1] for name, flags in free.items()}
        self.d = 0
        if free:
            used = torch.cat(list(free.values()), -1)
            self.d = int(used.sum(-1).max())
            self.place = (used.cumsum(-1) - 1).clamp_min(0)
            self.spare = torch.arange(self.d) >= used.sum(-1, keepdim=True)
            self.start = self._start(torch.cat(draws, -1), used)

    def _unconstrained(self, name: str) -> Tensor:
        """The first draws on the real line. Where bounds are tensors, standard normal ones."""
        fn, draws = elementary(self.stack.first[name].fn), self.columns[name].draws
        if any(isinstance(bound, Tensor) for bound in vars(fn.support).values()):
            return torch.randn_like(draws)
        events = draws.view(*draws.shape[:2], -1, *fn.event_shape)
        return biject_to(fn.support).inv(events).reshape(*draws.shape[:2], -1)

    def _coordinates(self, name: str, width: int) -> Tensor:
        column = self.columns[name]
        if elementary(self.stack.first[name].fn).support is constraints.real_vector:
            return column.free
        cells = column.cells(column.free)
        if (cells & column.cells(column.seen)).any():
            raise DataError(f"{name} is partly empty in some rows. Give all of it there, or none.")
        return cells.repeat_interleave(width // cells.shape[-1], -1)

    def _start(self, draws: Tensor, used: Tensor) -> Gaussian:
        draws = draws.nan_to_num(0.0, 0.0, 0.0)
        mean = torch.zeros(self.spare.shape, dtype=torch.float64)
        spread = torch.ones_like(mean)
        mean[~self.spare] = draws.median(0).values[used]
        spread[~self.spare] = draws.std(0)[used]
        return Gaussian(mean, torch.diag_embed(spread.where(spread > 0, 1.0)))

    def unpack(self, points: Tensor) -> dict[str, Tensor]:
        spread = points.gather(-1, self.place.expand(len(points), -1, -1))
        return dict(zip(self.widths, spread.split(list(self.widths.values()), -1)))

    def values(self, name: str, fn: Any, numbers: Tensor) -> tuple[Tensor, Tensor | float]:
        """A site's (copy, row, width) values, and the log Jacobian of each cell."""
        stack, column, fn = self.stack, self.columns[name], elementary(fn)
        if fn.support in (constraints.real, constraints.real_vector):
            return numbers.where(column.free, column.values), 0.0
        site, transform, copies = stack.sites.units[name], biject_to(fn.support), len(numbers)
        plain = stack.to_site(name, numbers.to(site.dtype), transform.inverse_shape(site.shape))
        value = transform(plain)
        jacobian = transform.log_abs_det_jacobian(plain, value)
        jacobian = stack.to_rows(name, jacobian, copies, len(fn.event_shape))
        return (
            stack.to_rows(name, value, copies).double().where(column.free, column.values),
            jacobian.where(column.cells(column.free), 0.0),
        )


class Likelihood:
    """Call it for the log posterior of an unconstrained vector, up to a constant, and its slope."""

    def __init__(self, stack: Stack, columns: Mapping[str, Column], at: Tensor) -> None:
        self.stack, self.columns = stack, columns
        self.sums, self.integrals = _Sums(stack, columns, at), _Integrals(stack, columns)
        self.flags = {n: (c.cells(c.seen), c.counted) for n, c in columns.items()}
        self.highest = -torch.inf
        if self.integrals.d:
            self.law = self.integrals.start
            self.noise = balanced_noise(stack.rows, self.integrals.d, _LEAST_DRAWS)

    def _term(self, name: str, scored: Scored) -> Tensor:
        """A site's part of each row's log density, as (*states, copy, row).

        A masked value is not scored, but an unknown is drawn from its law whether masked or not. A
        value that was seen rules out those states of the unknowns which would have masked it.
        """
        (seen, counted), log_prob, mask = self.flags[name], scored.log_prob, scored.mask
        if mask is not None:
            ever = mask.reshape(-1, *mask.shape[-3:]).any(0)
            counted = counted & (ever | ~seen)
            log_prob = log_prob.where(mask | ~seen, IMPOSSIBLE)
        return log_prob.where(counted, 0.0).double().sum(-1)

    def _joint(self, vector: Tensor, points: Tensor | None) -> tuple[Tensor, Tensor]:
        """The log density of each (copy, row) with its continuous unknowns, and the log prior."""
        stack, copies = self.stack, 1 if points is None else len(points)
        numbers = {} if points is None else self.integrals.unpack(points)
        jacobians: dict[str, Any] = {}

        def fill(name: str, fn: Any) -> Tensor:
            if name in numbers:
                values, jacobians[name] = self.integrals.values(name, fn, numbers[name])
            elif name in self.sums.slots:
                values = self.sums.values(name, self.sums.slots[name])
            else:
                values = self.columns[name].values[None]
            return values.expand(*values.shape[:-3], copies, -1, -1)

        trace = stack.run(stack.parameters.values(vector), fill)
        terms = {name: self._term(name, stack.scored(name, trace, copies)) for name in stack.random}
        for name, jacobian in jacobians.items():
            if isinstance(jacobian, Tensor):
                terms[name] = terms[name] + jacobian.sum(-1)
        rows = self.sums.total(terms)
        if points is not None:
            rows = rows - (points**2 * self.integrals.spare).sum(-1) / 2
        return rows, stack.parameters.log_prior(vector, trace)

    def impossible(self, at: Tensor) -> Tensor:
        """The rows that no state of their unknowns explains."""
        rows, _ = self._joint(at, self.law.mean[None] if self.integrals.d else None)
        return (rows[0, : self.stack.n] <= IMPOSSIBLE).nonzero()[:, 0]

    @torch.enable_grad()
    def __call__(self, at: Tensor) -> tuple[float, Tensor]:
        vector = at.detach().requires_grad_()
        if not self.integrals.d:
            rows, prior = self._joint(vector, None)
            value = rows.sum() + prior
            return float(value.detach()), _gradients(value, vector)[0]
        slope, prior = torch.zeros_like(at), torch.zeros(())

        def density(points: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal prior
            slope.zero_()
            values, gradients = [], []
            for batch in self.stack.batches(len(points)):
                some = points[batch].detach().requires_grad_()
                rows, prior = self._joint(vector, some)
                outer, inner = _gradients(rows.sum() + len(some) * prior, vector, some)
                slope.add_(outer / len(points))
                values.append(rows.detach())
                gradients.append(inner)
            return torch.cat(values), torch.cat(gradients)

        # At the best law, the bound's slope in the parameters is that with the law held fixed.
        found = settle(density, self.law, self.noise, _TOLERANCE, _ROUNDS)
        bound = found.bound + float(prior.detach())
        if bound > self.highest:  # a wild trial must not spoil the next one's start
            self.highest, self.law = bound, found.law
        return bound, slope


def _gradients(value: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    if not value.requires_grad:
        return tuple(torch.zeros_like(one) for one in inputs)
    return torch.autograd.grad(value, inputs, materialize_grads=True)
