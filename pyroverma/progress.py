"""Progress of long work: shown on a terminal and in a notebook, and silent in a pipe."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")
PATIENCE = 1.5  # seconds of work before a bar appears
_REDRAW = 0.2  # seconds
_showing: set[str] = set()


def track(items: Iterable[T], title: str, total: int | None = None) -> Iterator[T]:
    """The items, with a bar once they have taken a while. Work inside them shows no other."""
    due, show = time.monotonic() + PATIENCE, None
    total = len(items) if hasattr(items, "__len__") else total  # type: ignore[arg-type]
    with ExitStack() as stack:
        for done, item in enumerate(items):
            if time.monotonic() > due and (show or not _showing):
                if show is None:
                    _showing.add(title)
                    stack.callback(_showing.discard, title)
                    show = stack.enter_context(_bar(title, total))
                show(done)
                due = time.monotonic() + _REDRAW
            yield item


@contextmanager
def _bar(title: str, total: int | None) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:  # where rich's own bar would need ipywidgets
        from IPython.display import display

        line, of = (
            display({"text/plain": title}, raw=True, display_id=True),
            f" of {total:,}" if total else "",
        )
        try:
            yield lambda done: line.update({"text/plain": f"{title}: {done:,}{of}"}, raw=True)
        finally:
            line.update({"text/plain": ""}, raw=True)
    elif console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(escape(title), total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield lambda done: None
