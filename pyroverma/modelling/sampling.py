"""Drawing rows from a model: many runs stacked in one, or a loop where that is unsafe."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import ModelError
from pyroverma.modelling import running
from pyroverma.modelling.policies import Setter
from pyroverma.modelling.running import Program, Trace, holding, is_delta
from pyroverma.modelling.sites import Sites

_TRIAL_RUNS = 23  # a prime, so that it is no site's own size by accident


def _stacked(
    program: Program,
    sites: Sites,
    runs: int,
    held: Mapping[str, Tensor],
    policy: Setter | None = None,
) -> Trace:
    def draw(name: str, fn: Any) -> Tensor:
        if name not in sites.units or is_delta(fn):
            return running.draw(name, fn)
        shape = (runs, *sites.units[name].shape)
        return fn.expand(shape[: len(shape) - len(fn.event_shape)]).sample()

    spread = {
        name: value.expand(runs, *sites.units[name].shape) if name in sites.units else value
        for name, value in held.items()
    }
    choose = holding(spread, draw)
    return program.run(choose) if policy is None else policy.run(program, choose, (runs,))


def vectorises(program: Program, sites: Sites, first: Trace) -> bool:
    """Whether stacked runs have the law of separate ones.

    Running without an error is not enough: `w.sum()` or `w[0]` would mix the rows.
    """
    shared = {name: first[name].value for name in sites.shared}
    try:
        together = _stacked(program, sites, _TRIAL_RUNS, shared)
        running.require_same_sites(first, together)
        values = {
            name: together[name].value.broadcast_to((_TRIAL_RUNS, *site.shape))
            for name, site in sites.units.items()
        }
        scores = {name: _score(together[name]) for name in values}
        for i in range(_TRIAL_RUNS):
            alone = program.run(holding(shared | {name: v[i] for name, v in values.items()}))
            for name in values:
                expected = _score(alone[name])
                found = scores[name].broadcast_to((_TRIAL_RUNS, *expected.shape))[i]
                if not torch.allclose(found, expected, rtol=1e-4, atol=1e-5):
                    return False
    except Exception:  # any failure to broadcast means that the model needs the loop
        return False
    return True


def _score(visit: running.Visit) -> Tensor:
    return (visit.fn.v if is_delta(visit.fn) else visit.fn.log_prob(visit.value)).double()


def draw_rows(
    program: Program,
    sites: Sites,
    n: int,
    held: Mapping[str, Tensor],
    vectorised: bool,
    policy: Setter,
) -> dict[str, Tensor]:
    """`n` rows of every site that varies by row, each as (n, width)."""
    runs = -(-n // sites.rows)
    if vectorised:
        traces, size = [_stacked(program, sites, runs, held, policy)], runs
    else:
        traces, size = (policy.run(program, holding(held), ()) for _ in range(runs)), 1  # type: ignore[assignment]
    parts: dict[str, list[Tensor]] = {name: [] for name in sites.units}
    for trace in traces:
        running.require_same_sites(
            parts,
            {k: v for k, v in trace.items() if k not in program.kept and _varies(k, v, sites)},
        )
        for name, site in sites.units.items():
            try:
                parts[name].append(site.rows(trace[name].value, size))
            except RuntimeError:
                raise ModelError(f"The shape of {name} changes between runs.") from None
    parts |= policy.naturals
    return {name: (p[0] if len(p) == 1 else torch.cat(p))[:n] for name, p in parts.items()}


def _varies(name: str, visit: running.Visit, sites: Sites) -> bool:
    if name in sites.units or name in sites.shared:
        return name in sites.units
    return sites.plate is None or not is_delta(visit.fn) or bool(visit.plates)
