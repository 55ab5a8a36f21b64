"""The bundled cohort models against their NumPy generators: graphs, true risks and speed."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc
from tests.reference import cohorts

HIGH = pv.Rule(["marker[t]"], lambda d: d["marker[t]"] > 1)
IF_HIGH = pv.Rule(["bp[t]"], lambda d: 1 * (d["bp[t]"] > 0.5))
# Each policy as we say it, and as the generator does.
POLICIES: dict[str, dict[str, tuple[Any, Any]]] = {
    "clinic": {
        f"every {k}": ({"test[t]": pv.every(k), "drug[t]": pv.start_when(HIGH)}, k) for k in (1, 3)
    },
    "registry": {
        name: ({"drug[t]": setting}, cohorts.REGISTRY_POLICIES[name])
        for name, setting in (("always", 1), ("never", 0), ("if high", IF_HIGH))
    },
}


def seconds(fn: Callable[[], Any], repeats: int) -> float:
    """The median of the processor's time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fn()
        times.append(time.process_time() - start)
    return statistics.median(times)


def risks(name: str, visits: int, size: int = 1_000_000) -> None:
    model, policies = pv.load_model(name, visits=visits), POLICIES[name]
    graph = getattr(cohorts, name.upper())
    same = pv.ADMG.parse(str(model.template), visits) == pv.ADMG.parse(graph, visits)
    ours = {label: own for label, (own, _) in policies.items()}
    found = pv.oracle(model, list(next(iter(ours.values()))), event="death[t]", policies=ours)
    for label, (_, theirs) in policies.items():
        curve, expected = found[label].to_frame(), getattr(cohorts, name)(size, visits, 0, theirs)
        gaps = (curve.truth - expected) / np.sqrt(curve.error**2 + expected * (1 - expected) / size)
        last = f"{curve.truth.iloc[-1]:.4f}", f"{expected[-1]:.4f}"
        mc.row(f"{name}, {visits} visits, {label}", same, *last, f"{gaps.abs().max():.1f}")


def speed(name: str) -> None:
    half, whole = (seconds(partial(pv.load_model, name, visits=k), 3) for k in (30, 60))
    model = pv.load_model(name, visits=60)
    ours = seconds(partial(model.cohort, 10_000, 0, event="death[t]", lost="lost[t]"), 7)
    theirs = seconds(partial(getattr(cohorts, name), 10_000, 60, 0), 7)
    drawn = f"{ours:.2f} s", f"{ours / theirs:.1f}"
    mc.row(name, *drawn, f"{whole:.1f} s", f"{whole / half:.1f}")


def main() -> None:
    mc.quiet()
    mc.header("Design", "Same graph", "Oracle", "Generator", "Largest gap, in standard errors")
    risks("clinic", 12)
    risks("registry", 24)
    mc.header("Model", "10,000 over 60 visits", "× generator", "Reading 60 visits", "× 30 visits")
    for name in POLICIES:
        speed(name)


if __name__ == "__main__":
    main()
