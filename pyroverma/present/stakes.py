"""In words and for JSON: the doubts that were allowed for, and what is at stake without any."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pyroverma.doubt import edges
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.exposure import Exposure
from pyroverma.errors import PyrovermaError, listing
from pyroverma.present.answer import Answer, quantile
from pyroverma.present.rounding import interval, number

_MOST_FREED = 12


def written(size: float) -> float | str:
    """As JSON can hold it, and `float` read it."""
    return size if math.isfinite(size) else "inf"


def allowed(edge: Edge, size: float) -> str:
    if edge.hidden:
        return (
            f"an unmeasured cause that explains up to {100 * size:.3g}% of what is left in both "
            f"{edge.tail} and {edge.head}"
        )
    limit = "of any size" if math.isinf(size) else f"of up to {size:g}"
    return f"a constant effect {limit} along {'each edge ' * ('[' in str(edge))}{edge}"


def _exposure(e: Answer, doubted: Sequence[str]) -> Exposure:
    return e._solved.details.exposure(tuple(doubted), e._slope)


def _effect(e: Answer, exposure: Exposure, edge: str) -> tuple[float, float, float, float] | None:
    if (found := exposure.common_effect(edge)) is None:
        return None
    effect, se = found
    half = quantile(0.95, e.df) * se
    return effect, se, effect - half, effect + half


def _estimated(e: Answer, exposure: Exposure, edge: str) -> str:
    if (found := _effect(e, exposure, edge)) is None:
        return f"The data cannot show the effect of {edge}."
    effect, _, low, high = (number(value, found[1]) for value in found)
    pooled = ", taken as one constant," * int(exposure.owned(edge).sum() > 1)
    return f"The effect of {edge}{pooled} is estimated as {effect} ({low} to {high})."


def about(e: Answer, edge: str, alike: Iterable[Answer] = ()) -> str:
    """What harm one of a result's doubted edges could do, and what the data say of it.

    `alike` are other results of which the same is to be said.
    """
    exposure = _exposure(e, list(e.doubt))
    if all(_exposure(one, list(e.doubt)).harmless(edge) for one in (e, *alike)):
        return f"The edge {edge} would do no harm: it would cause no bias here."
    if exposure.common_effect(edge) is None:
        return (
            f"Nothing in the data limits the harm of {edge}, so the interval allows for the whole "
            "bias."
        )
    return _estimated(e, exposure, edge)


def doubts(e: Answer, alike: Collection[Answer] = ()) -> list[str]:
    """What the interval allows for. Empty with no doubt."""
    given = {edges.parse(edge): size for edge, size in e.doubt.items() if size}
    if not given:
        return []
    found = [f"The interval allows for {listing(map(allowed, given, given.values()), 20, '; ')}."]
    return found + [about(e, str(edge), alike) for edge in given if not edge.hidden]


def methods(e: Answer) -> list[str]:
    """The sentence for a paper."""
    given = {edges.parse(edge): size for edge, size in e.doubt.items() if size}
    if not given:
        return []
    how = (
        "and the estimator is the one that makes them shortest (Armstrong and Kolesár, "
        "Sensitivity Analysis Using Approximate Moment Condition Models)"
    )
    if any(edge.hidden for edge in given):
        how = (
            "by the bound of Chernozhukov and others (Long Story Short: Omitted Variable Bias in "
            "Causal Machine Learning)"
        )
    return [f"Intervals allow for {listing(map(allowed, given, given.values()), 20, '; ')}, {how}."]


def edges_at_stake(e: Answer) -> tuple[str, ...]:
    """The missing edges that a result with no doubt leans on."""
    if e.method == "g-formula" or any(e.doubt.values()):
        return ()
    return e._solved.details.at_stake()


def _freed(e: Answer) -> Answer | None:
    """With those edges' effects left free. A result can be shown though this is refused."""
    if e._solved.rereads:
        return None
    try:
        return e._doubting(dict.fromkeys(edges_at_stake(e), math.inf))
    except PyrovermaError:
        return None


def at_stake(answers: Mapping[str, Answer]) -> str:
    """For named results from one fit. Empty if they lean on no missing edge."""
    last = list(answers.values())[-1]
    if not (missing := edges_at_stake(last)):
        return ""
    parts = [f"The precision rests on there being no edge {listing(missing, 6)}."]
    freed = {name: _freed(e) for name, e in list(answers.items())[-_MOST_FREED:]}
    if all(e is not None for e in freed.values()):
        exposure = _exposure(last, missing)
        parts += [_estimated(last, exposure, edge) for edge in missing[:6]]
        values = (
            (
                f"{number(e.estimate, e.se)} ({interval(e)})"
                if e.max_bias < math.inf
                else "unbounded"
            )
            + f" for {name}" * bool(name)
            for name, e in freed.items()
            if e is not None
        )
        those = "that effect" if len(exposure.constants) == 1 else "each such effect"
        parts.append(f"With {those} left free, the answer is {'; '.join(values)}.")
    return " ".join([*parts, "See doubt= and .sensitivity."])


def as_dict(e: Answer) -> dict[str, Any] | None:
    """`at_stake` as plain values."""
    if not (missing := edges_at_stake(e)):
        return None
    found: dict[str, Any] = {"edges": list(missing), "effects": {}, "free": None}
    if (free := _freed(e)) is None:
        return found
    names, exposure = ("estimate", "se", "ci_low", "ci_high"), _exposure(e, missing)
    for edge in missing:
        effect = _effect(e, exposure, edge)
        found["effects"][edge] = effect and dict(zip(names, effect))
    if free.max_bias < math.inf:
        found["free"] = dict(zip(names, (free.estimate, free.se, *free.ci())))
    return found
