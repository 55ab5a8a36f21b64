"""Using several cores. The matrices are too small to gain from being split, so tasks are."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
_MOST_THREADS = 4  # more would mostly wait for the interpreter


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def cores() -> Iterator[Mapper]:
    """A `map` over as many threads as the linear algebra would have had, which gets one each."""
    count = max((library["num_threads"] for library in _libraries().info()), default=1)
    with _libraries().limit(limits=1), ThreadPoolExecutor(min(count, _MOST_THREADS)) as pool:
        yield pool.map if count > 1 else map


class Memo:
    """Makes each value once, whichever threads ask for it."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, Lock] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._locks.setdefault(key, Lock()):
            if key not in self._values:
                self._values[key] = make()
        return self._values[key]
