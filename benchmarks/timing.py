"""Timing and memory, for ratios within one run."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from benchmarks import monte_carlo as mc


def seconds(fn: Callable[[], Any], repeats: int = 5, warm: bool = True) -> float:
    """The median time, after one call to warm caches."""
    if warm:
        fn()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        fn()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_megabytes() -> float:
    """This process's peak. Linux's own count starts afresh in a new process, unlike getrusage's."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(fn: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(fn, args)


def report(what: str, ours: str, other: str, ratio: str) -> None:
    mc.row(what, ours, other, ratio)


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"
