"""The errors and warnings that users see."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple


class PyrovermaError(Exception):
    """Base of every error that reports a mistake in the input."""


class ModelError(PyrovermaError):
    """A Pyro model cannot be read as a causal graph, or cannot be run."""


class GraphError(PyrovermaError):
    """A graph is malformed, or a request does not fit it."""


class DataError(PyrovermaError):
    """The data cannot answer the question as it was asked."""


class NotIdentifiedError(PyrovermaError):
    """No function of the observed law equals the effect."""


class OptionError(DataError, ValueError):
    """An option has a value that it cannot take."""


class PyrovermaWarning(UserWarning):
    """Base of every warning."""


class PositivityWarning(PyrovermaWarning):
    """A combination of values that the estimate draws on is absent or rare."""


class ConstraintWarning(PyrovermaWarning):
    """The data reject a constraint of the graph."""


class Notice(NamedTuple):
    """A warning that a step hands on, to be given once and kept with the result."""

    text: str
    category: type[Warning] = PyrovermaWarning


def warn(message: str, category: type[Warning] = PyrovermaWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    # torch's decorators stand between the caller and our functions.
    package = os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "torch.utils._contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = {str(k).casefold(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"There are: {listing(map(repr, names.values()), 12) or 'none'}."


def listing(items: Iterable[object], most: int = 6, separator: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return separator.join(words[:most]) + rest


def missing_extra(purpose: str, package: str, extra: str) -> PyrovermaError:
    """The error for an optional dependency that is not installed."""
    return PyrovermaError(
        f"{purpose} needs {package}, which is not installed. Run `pip install {package}`, "
        f'or `pip install ".[{extra}]"` in a clone of pyroverma.'
    )
