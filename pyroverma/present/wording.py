"""A result in plain words: the answer, what it assumes, and a paragraph of methods."""

from collections.abc import Sequence

from pyroverma.ask.protocols import in_words
from pyroverma.errors import listing
from pyroverma.plan.kinds import Kind
from pyroverma.present import stakes
from pyroverma.present.answer import Answer
from pyroverma.present.rounding import interval, number
from pyroverma.version import __version__

LEAST_GAIN = 0.05  # per cent: less would be printed as none
_MOST_EDGES_IN_PROSE = 15
_PAPER = (
    "Nabi, Guo and Liu, Toward a Semiparametric Efficiency Theory under Equality Constraints in "
    "Nested Markov Models"
)
_FITTED_BY = {
    "ml": "machine learning",
    "glm": "generalised linear models",
    "saturated": "cell frequencies and means",
    "nested,": "the nested Markov model, fitted",
}
REFERENCES = {"optimal": "the best simpler estimator", "g-formula": "the g-formula"}


def p_value(e: Answer) -> str:
    return f"{e.p_value:.2g}" if e.p_value >= 1e-4 else "< 0.0001"


def is_risk(e: Answer) -> bool:
    return e._solved.subject.is_risk


def quantity(e: Answer) -> str:
    labels, event = e._labels, e.options.event
    if e._solved.subject.quantity:
        return e._solved.subject.quantity
    if is_risk(e):
        what = labels.name(e.outcome) if event is None else labels.setting(e.outcome, event)
        return f"risk of {what}"
    unit = labels.unit(e.outcome) or e._solved.subject.unit
    return f"mean of {labels.name(e.outcome)}" + f" (in {unit})" * bool(unit)


def measure(e: Answer) -> str:
    kind = "risk" if is_risk(e) else "mean"
    if len(e.levels) == 1:
        return kind
    ratio = "risk ratio" if is_risk(e) else "ratio of means"
    return {"difference": f"{kind} difference", "ratio": ratio, "odds_ratio": "odds ratio"}[e.scale]


def arm_name(e: Answer, place: int) -> str:
    subject = e._solved.subject
    arm = subject.arms[place]
    if not arm.is_level:
        return str(arm.label)
    labels, first = e._labels, subject.treatments[0]
    names = listing(map(labels.variable, subject.treatments), 4)
    always = " throughout" * any(name.endswith("[t]") for name in subject.treatments)
    if labels.has_levels(first):
        return f"{names} = {labels.level(first, arm.label)}{always}"
    alias = subject.aliases.get(arm.label)
    return f"{names} = {arm.label}" + (f" ({alias})" if alias else "") + always


def sentence(e: Answer) -> str:
    """The answer, in the user's names and units."""
    groups = {**e.subgroup, **(e.options.among or {})}
    start = f"Among those with {e._labels.settings(groups)}, the" if groups else "The"
    arms = e._solved.subject.arms
    first, *rest = (
        f"with {arm_name(e, i)}" if arms[i].is_level else f"under “{arm_name(e, i)}”"
        for i in e._places
    )
    ends = f"95% interval {interval(e)}" + " allowing for the doubt" * any(e.doubt.values())
    if not rest:
        return f"{start} {quantity(e)} {first} would be {number(e.estimate, e.se)} ({ends})."
    value = number(e.estimate, e.se)
    details = f"({measure(e)} {value}, {ends}, p {'= ' * (e.p_value >= 1e-4)}{p_value(e)})"
    if e.scale == "difference":
        change = f"{number(abs(e.estimate), e.se)} {'lower' if e.estimate < 0 else 'higher'}"
        return f"{start} {quantity(e)} would be {change} {first} than {rest[0]} {details}."
    what = quantity(e) if e.scale == "ratio" else f"odds of {quantity(e).partition(' of ')[2]}"
    return f"{start} {what} {first} would be {value} times that {rest[0]} {details}."


def has_gain(e: Answer) -> bool:
    return e.reference is not None and abs(e.gain) >= LEAST_GAIN


def gain(e: Answer) -> str:
    times = f"{e.efficiency:.2f}" if e.efficiency < 2 else f"{e.efficiency:.1f}"
    return f"as precise as {times} times as many people with {REFERENCES[e.reference or 'optimal']}"


def policies(e: Answer) -> dict[str, str]:
    """Each policy that is more than a level, by its name, as a protocol would state it."""
    arms = e._solved.subject.arms
    return {
        str(arms[i].label): in_words(arms[i].policy, e._labels)
        for i in e._places
        if not arms[i].is_level
    }


def losses(e: Answer) -> str:
    return listing(
        (
            f"{count:,.10g} {'at' if name in e.options.censoring else 'with'} {name}"
            for name, count in e.lost.items()
        ),
        40,
    )


def about_gaps(e: Answer) -> list[str]:
    """What is assumed of those whose outcome is not seen."""
    return list(e._solved.subject.assumed)


def assumptions(e: Answer) -> list[tuple[str, str]]:
    """What the graph and the options assume, each with what the data could say of it."""
    graph, options, name = e.graph, e.options, e._labels.name
    baseline = tuple(dict.fromkeys([*options.by, *e._solved.subject.covariates]))
    vertices, found = [v for v in graph.vertices if v not in baseline], []
    tested = [c.constraint for c in e.checks.checks if c.df]
    involved = {v for c in tested for side in ("left", "right") for v in getattr(c, side, ())}
    ended = (
        *options.censoring,
        *e._solved.subject.events,
    )  # all that follows depends on them
    untestable, partly = "The data cannot test this.", "Partly tested, by the constraints."
    for i, vertex in enumerate(vertices):
        if absent := [v for v in vertices[:i] if v not in (*graph.parents[vertex], *ended)]:
            verdict = (
                partly if vertex in involved and involved.intersection(absent) else "Not tested."
            )
            causes = listing(map(name, absent), 40, " or ")
            found.append((f"{name(vertex)} is not directly affected by {causes}.", verdict))
    pairs = [
        f"{', '.join(map(name, group[:-1]))} and {name(group[-1])}"
        for group in graph.confounded_sets()
    ]
    hidden = (
        f"Unmeasured common causes may link {listing(pairs, 60, '; ')}. They link no other pair."
    )
    given = ", beyond the covariates" * bool(baseline)
    hidden = hidden if pairs else f"No two variables share an unmeasured cause{given}."
    found.append((hidden, partly if tested else untestable))
    if baseline:
        text = (
            f"None of the other variables affects {listing(map(name, baseline), 60)}, "
            "which may affect them all."
        )
        found.append((text, untestable))
    units = f"Clusters of {options.cluster}" if options.cluster else "Rows"
    source = f"within each stratum of {options.strata}" if options.strata else "from one population"
    text = (
        f"{units} are independent draws {source}, and one row's treatment does not affect another."
    )
    found.append((text, untestable))
    found.append(
        (
            "Every combination of values that the formula uses can occur (positivity).",
            "See the overlap.",
        )
    )
    if not e._solved.subject.kind.tabulated:
        found.append(("The fitted models are close enough to the truth.", "See the balance."))
    if doubts := stakes.doubts(e):
        found.append((doubts[0], "The data cannot confirm such a limit."))
    rest = about_gaps(e)
    if options.weights:
        rest.append(f"Weighting by {options.weights} makes the sample stand for the population.")
    if e.dropped:
        rest.append(f"The {e.dropped:,} rows dropped for missing values are like the rest.")
    return found + [(text, untestable) for text in rest]


def _graph(e: Answer) -> str:
    arrows, arcs = len(e.graph.directed), len(e.graph.bidirected)
    if arrows + arcs <= _MOST_EDGES_IN_PROSE:
        return f"the causal graph {e.graph}"
    return (
        f"a causal graph on {len(e.graph.vertices)} variables (direct effects: {arrows}; "
        f"pairs that may share an unmeasured cause: {arcs})"
    )


def methods(e: Answer) -> str:
    """A paragraph for a paper, from what was run."""
    subject, options = e._solved.subject, e.options
    covariates = listing(map(e._labels.name, subject.covariates), 60)
    arms = " against ".join(arm_name(e, i) for i in e._places)
    what = f"the {measure(e)} of {e._labels.name(e.outcome)} for {arms}"
    if options.policies:
        what = f"the {quantity(e)} under each policy ({listing(options.policies, 20, '; ')})"
    among = "".join(
        f" among those with {e._labels.setting(*pair)}" for pair in (options.among or {}).items()
    )
    parts = [
        f"We estimated {what}{among}, from {e.n:,.10g} rows"
        + f", after leaving out {e.dropped:,} with missing values" * bool(e.dropped)
        + f", separately by {listing(map(e._labels.name, options.by))}" * bool(options.by)
        + ".",
        f"We assumed {_graph(e)}"
        + f", and adjusted for {covariates}" * bool(covariates)
        + ". The effect was identified by the algorithm of Tian and Pearl (A General "
        "Identification Condition for Causal Effects).",
        *about_gaps(e),
    ]
    kind = "targeted" if options.targeted else "one-step"
    if e.method == "verma" and has_gain(e):
        parts.append(
            f"We used a {kind} estimator, made more precise by the graph's constraints ({_PAPER})."
        )
    else:
        parts.append(f"We used a {kind} estimator, based on the effect's influence function.")
    kind, _, details = e.nuisance.split(" (chosen")[0].partition(" ")
    fitted = (
        f"The nuisance functions were estimated by {_FITTED_BY.get(kind, kind)} {details}".strip()
    )
    if subject.kind is Kind.ML:
        fitted += (
            " (Chernozhukov and others, Double/Debiased Machine Learning for Treatment and "
            "Structural Parameters)"
        )
    parts.append(fitted + ".")
    if e.overlap.trimmed:
        parts.append(f"Weights were capped in {e.overlap.trimmed:,.0f} rows.")
    if e._solved.curve:
        parts.append("A risk was not allowed to fall below an earlier visit's.")
    how = e.inference_details.replace("Wald", "influence function (Wald)", 1)
    parts.append(f"Standard errors and intervals came from the {how}.")
    if options.strata:
        units = f"Clusters of {options.cluster}" if options.cluster else "Rows"
        parts.append(f"{units} were taken as sampled within the strata of {options.strata}.")
    parts += stakes.methods(e)
    if e.checks.df:
        parts.append(f"The graph's constraints were {e.checks.headline()}.")
    parts.append(f"The analysis used pyroverma {__version__}, with the seed {options.seed}.")
    return " ".join(parts)


def undefined_ratio(scale: str, outcomes: Sequence[str] = ()) -> str:
    """Why a curve has no ratio at some outcomes, or at any."""
    name, why = scale.replace("_", " "), "an arm has had no event by then"
    why += ", or has no survivor" * (scale == "odds_ratio")
    if outcomes:
        return f"The {name} is left out at {listing(outcomes, 8)}: {why}."
    return f"The {name} is undefined at every visit: {why}. Use scale='difference'."
