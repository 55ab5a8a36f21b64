"""What a report says of doubt: the doubts allowed for, and the interval as each grows."""

from collections.abc import Sequence
from typing import Any

from pyroverma.doubt.confounding import e_value
from pyroverma.errors import PyrovermaError
from pyroverma.present import display, stakes, wording
from pyroverma.present.results import Estimate

_MOST_PLOTS = 3


def doubts(answers: Sequence[Estimate]) -> list[tuple[str, Any]]:
    """Paragraphs, some with a figure. The figures are for the last of the `answers`."""
    last = answers[-1]
    alike = {i: e for i, e in enumerate(answers) if e._solved is last._solved}
    names = display.names(alike, labelled=True) if len(alike) > 1 else [""]
    stake = stakes.at_stake(dict(zip(names, alike.values())))
    said = [*stakes.doubts(last, alike.values()), stake.partition(" See doubt=")[0]]
    found: list[tuple[str, Any]] = [(text, None)] if (text := " ".join(said).strip()) else []
    name = display.names(dict(enumerate(answers)), labelled=True)[-1]
    for edge in _edges(last)[:_MOST_PLOTS]:
        try:
            curve = last.sensitivity(edge)
            found.append((f"For {name}: " * (len(answers) > 1) + curve.sentence(), curve.plot()))
        except PyrovermaError:  # a doubt that this analysis cannot weigh
            continue
    return found


def e_values(contrasts: Sequence[Estimate]) -> list[str]:
    """How strong a hidden cause would have to be, for the first few contrasts of risks."""
    risks = (e for e in contrasts if wording.is_risk(e))
    ratios = ((e, e._defined(e._places, "ratio")) for e in risks)
    return [_e_value(e, ratio) for e, ratio in ratios if ratio is not None][:_MOST_PLOTS]


def _e_value(e: Estimate, ratio: Estimate) -> str:
    (low, high), arms = ratio.ci(), " against ".join(wording.arm_name(e, i) for i in e._places)
    limit = "The interval already includes a ratio of 1."
    if not low <= 1 <= high:
        limit = (
            f"To bring its interval to no effect would take {e_value(min(max(1, low), high)):.2f}."
        )
    return (
        f"For {arms}{f', where {e._labels.settings(e.subgroup)}' * bool(e.subgroup)}, an "
        "unmeasured cause could explain the estimate away if it were tied to both the treatment "
        f"and the outcome by a risk ratio of {e_value(ratio.estimate):.2f} (the E-value). {limit}"
    )


def _edges(e: Estimate) -> list[str]:
    """Those doubted; else those that the gain rests on; else a hidden cause."""
    subject = e._solved.subject
    if e._solved.rereads:
        return []
    hidden = [f"{a} <-> {e.outcome}" for a in subject.treatments if len(e.levels) == 2]
    return [*e.doubt] or [*stakes.edges_at_stake(e)] or hidden[:1]
