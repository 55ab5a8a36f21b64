"""Calling a user's rule, and checking what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.policies import Rule
from pyroverma.errors import DataError, PyrovermaError

VALUE_LABELS = "value_labels"  # the key in a frame's attrs: by column, what each code is called


class Fault(DataError):
    """What is wrong with a rule. One within another is given no `who`: the outer one adds it."""


def called(rule: Rule, rows: pd.DataFrame, who: str = "") -> Any:
    """The rule's answer: levels, or a mapping from level to chances."""
    try:
        answer = rule.fn(rows.copy())
    except Fault as fault:
        raise Fault(f"{who}{fault}") from fault.__cause__
    except Exception as error:
        hint = f" It is given only {', '.join(rule.reads) or 'an empty table'}."
        raise Fault(
            f"{who} raised {type(error).__name__}: {error}."
            + hint * isinstance(error, KeyError | AttributeError)
        ) from error
    return dict(answer.items()) if isinstance(answer, pd.DataFrame) else answer


def values(rule: Rule, rows: pd.DataFrame, who: str) -> np.ndarray:
    """The dose that the rule gives each row."""
    answer = called(rule, rows, who)
    if isinstance(answer, Mapping):
        raise Fault(f"{who} gives chances, and a continuous dose needs one number for each row.")
    doses = _numbers(answer, rows, who, "doses")
    if (wrong := ~np.isfinite(doses)).any():
        raise Fault(f"{who} gives no dose{_where(rows, wrong)}.")
    return doses


def holds(rule: Rule, rows: pd.DataFrame) -> np.ndarray:
    """The chance at each row that a rule says yes. An empty answer, from a test not done, is no."""
    answer = called(rule, rows)
    if isinstance(answer, Mapping):
        found = chances(Rule((), lambda _: answer), rows, "", _yes_or_no)
        return found.get(1, np.zeros(len(rows)))
    codes, said = pd.factorize(_for_each_row(answer, rows, ""))
    return np.array([*map(_yes_or_no, said.tolist()), 0], float)[codes]


def _yes_or_no(answer: Any) -> int:
    if answer not in (0, 1, "0", "1"):
        raise Fault(f" must say whether to start, by True or False, and said {answer!r}.")
    return int(answer)


def chances(
    rule: Rule, rows: pd.DataFrame, who: str, check: Callable[[Any], Any]
) -> dict[Any, np.ndarray]:
    """Each level that the rule assigns, as `check` codes it, with its probability at each row."""
    answer = called(rule, rows, who)
    if isinstance(answer, Mapping):
        given = {level: _probabilities(p, rows, who) for level, p in answer.items()}
    else:
        codes, levels = pd.factorize(_for_each_row(answer, rows, who))
        if (codes < 0).any():
            raise Fault(f"{who} gives no level{_where(rows, codes < 0)}.")
        given = {level: (codes == i).astype(float) for i, level in enumerate(levels.tolist())}
    total = sum(given.values(), np.zeros(len(rows)))
    if (wrong := abs(total - 1) > 1e-6).any():
        raise Fault(
            f"{who} gives probabilities that sum to {total[wrong][0]:g}{_where(rows, wrong)}, and "
            "they must sum to 1."
        )
    found: dict[Any, np.ndarray] = {}
    for level, p in given.items():
        try:
            code = check(level) if p.any() else None
        except Fault:
            raise
        except PyrovermaError as error:
            raise Fault(f"{who} assigns an unknown level. {error}") from None
        if code is not None:
            found[code] = found.get(code, 0.0) + p / total
    return found


def _for_each_row(values: Any, rows: pd.DataFrame, who: str) -> np.ndarray:
    if isinstance(values, pd.Series) and values.index.sort_values().equals(rows.index):
        values = values.sort_index()
    try:
        array = np.asarray(values.detach() if hasattr(values, "detach") else values)
    except ValueError:
        raise Fault(f"{who} must give one value for each row.") from None
    if array.shape not in ((), (len(rows),)):
        raise Fault(
            f"{who} must give one value for each row, but for {len(rows):,} rows it gave the "
            f"shape {array.shape}."
        )
    return np.broadcast_to(array, (len(rows),))


def _numbers(values: Any, rows: pd.DataFrame, who: str, what: str) -> np.ndarray:
    try:
        return _for_each_row(values, rows, who).astype(float)
    except (TypeError, ValueError):
        raise Fault(f"{who} gives {what} that are not numbers.") from None


def _probabilities(values: Any, rows: pd.DataFrame, who: str) -> np.ndarray:
    p = _numbers(values, rows, who, "probabilities")
    if (wrong := ~((p >= -1e-9) & (p <= 1 + 1e-9))).any():
        raise Fault(f"{who} gives the probability {p[wrong][0]:g}{_where(rows, wrong)}.")
    return p.clip(0, 1)


def _where(rows: pd.DataFrame, wrong: np.ndarray) -> str:
    values = [f"{name} = {rows[name].iloc[int(wrong.argmax())]}" for name in rows]
    return f" where {', '.join(values)}" if values else ""
