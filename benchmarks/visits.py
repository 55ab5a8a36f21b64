"""Bias, precision and coverage over many visits, with default options."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc
from tests.longitudinal import designs
from tests.longitudinal.designs import BOTH, REGISTRY_POLICIES, STATE, cohort_of, protocol
from tests.longitudinal.random_cohorts import RandomCohort
from tests.reference import cohorts as reference

LARGE, FAR = 2_000_000, 10**6  # the people and the seed of a truth
Figures = list[tuple[float, ...]]
_GRID = list(product((1, 2, 3, 6), (0.5, 1.0, 1.5)))


def _figures(found: Iterable[Any], *beside: Sequence[Any]) -> Figures:
    """`beside` has the reference's curve and standard errors for each."""
    theirs = [(risk[-1], se[-1]) for risk, se in beside] or [(np.nan, np.nan)] * 99
    return [(e.estimate, e.se, *e.ci(), *other) for e, other in zip(found, theirs)]


def _table(design: str, truths: dict[str, float], runs: list[Figures]) -> None:
    each = np.array(runs).transpose(1, 2, 0)
    for (name, truth), (estimate, se, low, high, theirs, their_se) in zip(truths.items(), each):
        error, their_error = (np.sqrt(np.mean((x - truth) ** 2)) for x in (estimate, theirs))
        ratios = f"{error / their_error:.2f}, {np.median(se) / np.median(their_se):.2f}"
        mc.row(
            f"{design}: {name}",
            len(runs),
            f"{truth:.3f}",
            f"{error:.4f}",
            f"{np.median(se):.4f}",
            f"{(estimate.mean() - truth) / se.mean():+.2f}",
            mc.percent((low <= truth) & (truth <= high)),
            "" if np.isnan(their_error) else ratios,
        )


def _header() -> None:
    names = "Design", "Samples", "Truth", "RMSE", "se", "Bias / se", "Coverage, %"
    mc.header(*names, "RMSE and se over the reference's")


def _truths(visits: int, **design: Any) -> dict[str, float]:
    policies = reference.REGISTRY_POLICIES.items()
    return {name: designs.registry(LARGE, visits, FAR, p, **design)[-1] for name, p in policies}


def one_registry(n: int, visits: int, hazard: Callable[..., Any], seed: int) -> Figures:
    """With memory=1 and no graph, the numbers are the same."""
    table = designs.registry(n, visits, seed, hazard=hazard)
    found = pv.estimate(reference.REGISTRY, cohort_of(table), "drug[t]", policies=REGISTRY_POLICIES)
    theirs = (reference.registry_estimate(table, p) for p in reference.REGISTRY_POLICIES.values())
    return _figures(found.at(visits).values(), *theirs)


def _registry(pool: Any, count: int, n: int, visits: int, hazard: Callable[..., Any]) -> None:
    runs = mc.replicate(pool, partial(one_registry, n, visits, hazard), count)
    _header()
    _table(f"{hazard.__name__}, {visits} visits", _truths(visits, hazard=hazard), runs)


def registry(pool: Any, replications: int) -> None:
    _registry(pool, replications // 2, 10_000, 24, designs.linear)


def long_registry(pool: Any, replications: int) -> None:
    _registry(pool, replications * 3 // 20, 20_000, 60, designs.linear)


def winding(pool: Any, replications: int) -> None:
    _registry(pool, replications // 2, 10_000, 24, designs.winding)


def one_clinic(seed: int) -> Figures:
    """The risk by visit 6 is the same whether or not 12 are listed."""
    table = reference.clinic(10_000, 12, seed)
    found = pv.estimate(reference.CLINIC, cohort_of(table), BOTH, levels=protocol())
    theirs = (reference.clinic_estimate(table[table.visit <= k], 3) for k in (6, 12))
    return _figures([found.at(6), found.at(12)], *theirs)


def clinic(pool: Any, replications: int) -> None:
    risks = reference.clinic(LARGE, 12, FAR, every=3)
    runs = mc.replicate(pool, one_clinic, replications // 2)
    _header()
    _table("clinic", {"6 visits": risks[5], "12 visits": risks[11]}, runs)


def _lingering(t: int, bp: Any, crp: Any, drug: Any, old: Any) -> Any:
    return designs.linear(t, bp, crp, drug, old) - 0.45 * old + 0.2


_MEMORIES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the pressure after next": {"echo": 0.7},
    "the next hazard": {"hazard": _lingering},
}


def one_memory(name: str, seed: int) -> tuple[float, float, bool]:
    cohort = cohort_of(designs.registry(10_000, 12, seed, **_MEMORIES[name]))
    e = pv.estimate(None, cohort, "drug[t]", covariates=STATE, memory=1, levels=0).at(12)
    return e.estimate, e.se, any("reject" in text for text in e.warnings)


def memory(pool: Any, replications: int) -> None:
    mc.header("With memory=1, the drug also affects", "Bias / se", "Warned, %")
    for name, design in _MEMORIES.items():
        truth = designs.registry(LARGE, 12, FAR, np.zeros_like, **design)[-1]
        runs = mc.replicate(pool, partial(one_memory, name), replications // 4)
        value, se, warned = np.array(runs).T
        mc.row(name, f"{(value.mean() - truth) / se.mean():+.1f}", mc.percent(warned))


def _frequent(t: int, *state: Any) -> Any:
    return designs.linear(t, *state) + 1.5


def one_gappy(n: int, hazard: Callable[..., Any], seed: int) -> Figures:
    table = designs.registry(n, 4, seed, hazard=hazard, rival=True)
    table["crp"] = table.crp.mask(np.random.default_rng(seed + FAR).random(len(table)) < 0.2)
    call = partial(pv.estimate, None, cohort_of(table, competing="other"), "drug[t]")
    each = (call(covariates=STATE, missing="carry", effect=e) for e in ("total", "direct"))
    return _figures(found.at(4) for found in each)


def gaps(pool: Any, replications: int) -> None:
    """Competing events, informative loss, and a fifth of a confounder missing."""
    _header()
    for name, n, hazard in (("gaps", 2000, _frequent), ("ten events", 240, designs.linear)):
        truths = {}
        for effect in ("total", "direct"):
            design = {"hazard": hazard, "rival": True, "direct": effect == "direct"}
            risks = _truths(4, **design)
            truths[effect] = risks["always"] - risks["never"]
        _table(name, truths, mc.replicate(pool, partial(one_gappy, n, hazard), replications))


_PROTOCOLS: dict[str, dict[str, int]] = {
    "a grace period": {"least": 3, "grace": 2},
    "a window": {"least": 2, "most": 4},
}


def one_protocol(seed: int) -> Figures:
    policies = {name: protocol(**arguments) for name, arguments in _PROTOCOLS.items()}
    cohort = cohort_of(designs.clinic(10_000, 6, seed))
    found = pv.estimate(reference.CLINIC, cohort, BOTH, policies=policies)
    grace, window = found.at(6).values()
    return _figures([grace, window, grace.restricted_mean(), window.uses("test[t]")])


def protocols(pool: Any, replications: int) -> None:
    (grace, _), (window, tests) = (designs.clinic(LARGE, 6, FAR, **a) for a in _PROTOCOLS.values())
    truths = dict(zip(_PROTOCOLS, (grace[-1], window[-1])))
    truths |= {"a restricted mean": (1 - grace).sum(), "a count of tests": tests[-1]}
    runs = mc.replicate(pool, one_protocol, replications)
    _header()
    _table("clinic", truths, runs)


def one_shift(seed: int) -> Figures:
    cohort = pv.Cohort(designs.doses(2000, 4, seed), id="id", visit="visit")
    lower = pv.Rule("dose[t]", lambda d: d["dose[t]"] - 0.3)
    return _figures(
        [pv.estimate(None, cohort, "dose[t]", "score", covariates="state[t]", levels=lower)]
    )


def shift(pool: Any, replications: int) -> None:
    runs = mc.replicate(pool, one_shift, replications)
    _header()
    _table("doses", {"each lowered": designs.doses(LARGE, 4, FAR, -0.3)}, runs)


def grid() -> dict[str, Any]:
    starts = {threshold: designs.start_above(threshold) for _, threshold in _GRID}
    return {f"{k}, {x}": {"test[t]": pv.every(k), "drug[t]": starts[x]} for k, x in _GRID}


def one_best(effect: float, seed: int) -> tuple[Any, ...]:
    cohort = cohort_of(designs.clinic(5000, 6, seed, effect=effect))
    found = pv.estimate(reference.CLINIC, cohort, BOTH, policies=grid()).best(6)
    return found.name, found.contenders, float(found.estimate), found.ci()


def best(pool: Any, replications: int) -> None:
    mc.header("The drug", "Contenders hold the best, %", "Their number", "Bias", "Coverage, %")
    for effect in (1.0, 0.0):
        truths = {
            name: designs.clinic(LARGE, 6, FAR, k, threshold=x, effect=effect)[0][-1]
            for name, (k, x) in zip(grid(), _GRID)
        }
        winner = min(truths, key=truths.__getitem__)
        names, kept, values, ends = zip(
            *mc.replicate(pool, partial(one_best, effect), replications)
        )
        chosen, (low, high) = np.array([truths[name] for name in names]), np.array(ends).T
        mc.row(
            "works" if effect else "does nothing",
            mc.percent(winner in own for own in kept),
            f"{np.mean(list(map(len, kept))):.1f}",
            f"{np.mean(values - chosen):+.4f}",
            mc.percent((low <= chosen) & (chosen <= high)),
        )


_HARM, _EDGE = 0.005, "test[t] -> death[t]"


def one_doubt(seed: int) -> Figures:
    cohort = cohort_of(designs.clinic(10_000, 6, seed, harm=_HARM))
    e = pv.estimate(reference.CLINIC, cohort, BOTH, levels=protocol()).at(6)
    return _figures([e, *map(e.sensitivity(_EDGE).at, (_HARM, np.inf)), e.g_formula])


def doubt(pool: Any, replications: int) -> None:
    truth = designs.clinic(LARGE, 6, FAR, 3, harm=_HARM)[0][-1]
    runs = mc.replicate(pool, one_doubt, replications)
    _header()
    names = ["no doubt", "that doubt", "any constants", "g-formula"]
    _table(f"each test adds {_HARM}", dict.fromkeys(names, truth), runs)


def one_graph(seed: int) -> list[float] | None:
    return RandomCohort.of(seed).errors(20_000)


def graphs(pool: Any, replications: int) -> None:
    runs = mc.replicate(pool, one_graph, replications * 3 // 10)
    errors = np.array([run for run in runs if run])
    mc.header(f"{len(errors)} of {len(runs)} graphs", "Mean error / se", "Its SD", "The largest")
    for name, own in zip(("risk", "g-formula", "total"), errors.T):
        mc.row(name, f"{own.mean():+.2f}", f"{own.std():.2f}", f"{abs(own).max():.1f}")


if __name__ == "__main__":
    parts = registry, long_registry, winding, clinic, memory, gaps, protocols, shift, best, doubt
    mc.run(__doc__, 200, *parts, graphs)
