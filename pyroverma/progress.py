"""Progress of long work: shown on a terminal and in a notebook, and silent in a pipe."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
PATIENCE = 1.5  # seconds of work before a bar appears
_showing: set[str] = set()


def track(items: Iterable[T], title: str, total: int | None = None) -> Iterator[T]:
    """The items, with a bar once they have taken a while. Work inside them shows no other."""
    start, bar = time.monotonic(), None
    total = len(items) if hasattr(items, "__len__") else total  # type: ignore[arg-type]
    try:
        for done, item in enumerate(items):
            if bar is None and not _showing and time.monotonic() - start > PATIENCE:
                from rich.console import Console
                from rich.markup import escape
                from rich.progress import Progress

                console = Console(stderr=True)
                silent = not (console.is_terminal or console.is_jupyter)
                bar = Progress(console=console, transient=True, disable=silent)
                task = bar.add_task(escape(title), total=total)
                _showing.add(title)
                bar.start()
            if bar is not None:
                bar.update(task, completed=done)
            yield item
    finally:
        if bar is not None:
            _showing.discard(title)
            if not bar.disable:
                bar.stop()
