"""Where the data run out: from which visit, and for which policy."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyroverma.errors import Notice, PositivityWarning, listing
from pyroverma.longitudinal.tallies import Curve, Tally

FEW = 10  # effective people, under which no interval can be trusted to cover
_SHORTFALL, _BEYOND_CHANCE = 0.1, 4.0  # the weights' lost share, and its standard errors


def effective(curve: Curve) -> np.ndarray:
    return curve.sums.effective


def _from(flags: np.ndarray, visits: Sequence[Any]) -> Any:
    return visits[int(flags.argmax())] if flags.any() else None


def _thin(tally: Tally, visits: Sequence[Any], last: int) -> Iterator[tuple[str, str]]:
    """For each policy at most one kind of trouble, and where it starts."""
    for arm, curve in zip(tally.reading.arms, tally.curves):
        people, name = effective(curve)[: last + 1], f"“{arm.name}”"
        short, noise = (own[: last + 1] / tally.n for own in curve.sums[-2:])
        missed = (short > _SHORTFALL) & (short > _BEYOND_CHANCE * np.sqrt(noise / tally.n))
        capped = np.isin(
            np.arange(last + 1), np.compress(curve.spare > curve.variance, tally.horizons)
        )
        few, none = _from((people < FEW) | capped, visits), _from(people == 0, visits)
        if none is not None:
            yield "none", f"{name} from visit {none}" + f" (and few from {few})" * (few != none)
        elif few is not None:
            yield "few", f"{name} from visit {few}"
        elif (visit := _from(missed, visits)) is not None:
            yield "missed", f"{name} at visit {visit} (by {short[missed.argmax()]:.0%})"


_MODELS = (
    "From there the estimate rests on the models, and its interval is widened for that. Earlier "
    "visits are not affected."
)
_TROUBLES = {
    "none": f"No one follows {{}}. {_MODELS}",
    "few": f"Few people follow {{}}. {_MODELS}",
    "missed": "The weights fall short for {}: some kinds of people are hardly ever treated so. For "
    "them the estimate is the models' extrapolation.",
}


def complaints(tally: Tally, visits: Sequence[Any], last: int) -> list[Notice]:
    """Up to the visit in position `last`."""
    found: dict[str, list[str]] = {}
    for kind, where in _thin(tally, visits, last):
        found.setdefault(kind, []).append(where)
    texts = (_TROUBLES[kind].format(listing(each, 6, "; ")) for kind, each in found.items())
    return [Notice(text, PositivityWarning) for text in texts]
