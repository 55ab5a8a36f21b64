"""Running a study's tasks, here or on a Dask cluster, and keeping those that are done."""

import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from pyroverma.errors import DataError
from pyroverma.writing import write_bytes

FORMAT_VERSION = 1
Task = Callable[[], np.ndarray]


def _call(task: Task) -> np.ndarray:
    """One thread adds in one order, so that a result does not depend on where it ran."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return task()
    finally:
        torch.set_num_threads(threads)


def _completed(tasks: Mapping[str, Task], client: Any) -> Iterator[tuple[str, np.ndarray]]:
    if client is None:
        yield from ((name, _call(task)) for name, task in tasks.items())
        return
    from distributed import as_completed

    futures = {
        client.submit(_call, task, pure=False, retries=2): name for name, task in tasks.items()
    }
    try:
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
    finally:
        client.cancel(list(futures))


def run_tasks(
    tasks: Mapping[str, Task], folder: Path | None, client: Any, title: str | None
) -> dict[str, np.ndarray]:
    """Each task's result, read from `folder` if it is there. `title` turns on a progress bar."""
    done = {}
    for name in tasks:
        if folder is not None and (path := folder / f"{name}.npz").exists():
            with np.load(path) as stored:
                if stored["format_version"] > FORMAT_VERSION:
                    raise DataError(f"{path} was written by a later version of pyroverma.")
                done[name] = stored["result"]
    left = {name: task for name, task in tasks.items() if name not in done}
    results = _completed(left, client)
    for name, result in track(
        results,
        title or "",
        len(left),
        console=Console(stderr=True),
        disable=title is None or not left,
    ):
        done[name] = result
        if folder is not None:
            buffer = io.BytesIO()
            np.savez(buffer, format_version=FORMAT_VERSION, result=result)
            write_bytes(folder / f"{name}.npz", buffer.getvalue())
    return done
