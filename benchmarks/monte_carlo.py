"""What the Monte Carlo checks share: arguments, worker processes and table printing."""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch


def arguments(
    description: str | None, replications: int, parts: Sequence[str]
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def quiet() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def workers(count: int) -> Any:
    quiet()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # read by the workers
    return multiprocessing.get_context("spawn").Pool(count, quiet)


def replicate(pool: Any, fn: Callable[[int], Any], replications: int) -> list[Any]:
    """`fn` at the seeds 0, 1, …."""
    return pool.map(fn, range(replications), chunksize=max(1, replications // 100))


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(flags: Iterable[Any]) -> str:
    values = list(flags)
    return f"{100 * sum(values) / len(values):.1f}"


def run(description: str | None, replications: int, *parts: Callable[[Any, int], None]) -> None:
    """The command line of a check whose parts each take a pool and a number of replications."""
    named = {part.__name__: part for part in parts}
    args = arguments(description, replications, list(named))
    with workers(args.workers) as pool:
        for name in args.only:
            named[name](pool, args.replications)
