"""Test and treat in finite samples: error against the bound, coverage, and the check's power."""

import json
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyroverma as pv
from benchmarks import monte_carlo as mc


@cache
def design(visits: int) -> dict[str, Any]:
    path = Path(__file__).parents[1] / "tests/reference/test_and_treat.json"
    return json.loads(path.read_text())[visits - 1]


def treatments(visits: int) -> list[str]:
    return [f"{x}{t}" for t in range(1, visits + 1) for x in "TA"]


def policy(visits: int, tests: list[int]) -> dict[str, Any]:
    """Test at those visits alone, and treat from the first positive result on."""
    found: dict[str, Any] = {}
    for t in range(1, visits + 1):
        results = [f"R{s}" for s in tests if s <= t]
        found[f"T{t}"] = int(t in tests)
        found[f"A{t}"] = pv.Rule(results, lambda d: d.to_numpy().max(1)) if results else 0
    return found


def policies(visits: int) -> dict[str, Any]:
    return {str(p["tests"]): policy(visits, p["tests"]) for p in design(visits)["policies"]}


def law(visits: int) -> pd.DataFrame:
    case = design(visits)
    return pd.DataFrame(case["cells"], columns=case["vertices"]).assign(p=case["law"])


def sample(table: pd.DataFrame, n: int, seed: int) -> pd.DataFrame:
    rows = np.random.default_rng([n, seed]).choice(len(table), n, p=table.p / table.p.sum())
    return table.drop(columns="p").iloc[rows].reset_index(drop=True)


def one_sample(visits: int, n: int, seed: int) -> Any:
    """For each policy: the estimate, its interval, the g-formula's estimate, and the test."""
    try:
        found = pv.estimate(
            design(visits)["graph"],
            sample(law(visits), n, seed),
            treatments(visits),
            "Y",
            policies=policies(visits),
        )
    except pv.DataError:
        return np.full((2**visits, 5), np.nan)
    return [
        (e.estimate, *e.ci(), getattr(e.g_formula, "estimate", np.nan), e.checks.p_value)
        for e in found.values()
    ]


def _table(pool: Any, visits: int, n: int, replications: int) -> None:
    runs = np.array(mc.replicate(pool, partial(one_sample, visits, n), replications))
    print(
        f"\n{visits} visits, n = {n:,}: {mc.percent(np.isnan(runs[:, 0, 0]))}% refused, and the "
        f"check rejects at 5% in {mc.percent(runs[:, 0, 4] < 0.05)}%"
    )
    mc.header("Tests at", "MSE / bound", "Coverage, %", "g-formula's MSE / bound")
    for case, (estimate, low, high, plain, _) in zip(
        design(visits)["policies"], runs.transpose(1, 2, 0)
    ):
        truth = case["value"]
        ours, theirs = (n * np.nanmean((x - truth) ** 2) / case["bound"] for x in (estimate, plain))
        mc.row(
            case["tests"],
            f"{ours:.2f}",
            mc.percent((low <= truth) & (truth <= high)),
            f"{theirs:.1f}",
        )


def two_visits(pool: Any, replications: int) -> None:
    _table(pool, 2, 5000, 2 * replications)


def three_visits(pool: Any, replications: int) -> None:
    for n in (2000, 500, 10_000):
        _table(pool, 3, n, replications)


def _tilted(strength: float) -> pd.DataFrame:
    """The two-visit law, with each test adding `strength` to the chance that Y is 1."""
    table = law(2)
    history = table.groupby([v for v in table if v not in ("Y", "p")]).p.transform("sum")
    return table.assign(p=table.p + history * strength * (table.T1 + table.T2) * (2 * table.Y - 1))


def _never(data: pd.DataFrame, **options: Any) -> pv.Estimate:
    return pv.estimate(design(2)["graph"], data, treatments(2), "Y", levels=0, **options)


def one_direct(strength: float, seed: int) -> tuple[float, ...]:
    e = _never(sample(_tilted(strength), 5000, seed))
    return e.estimate, e.se, e.checks.p_value, bool(e.checks.rejected)


def direct_effect(pool: Any, replications: int) -> None:
    case = design(2)["policies"][0]
    slope = (
        _never(_tilted(0.01).eval("p = p * 1e6"), counts="p", inference="wald").estimate
        - case["value"]
    ) / 0.01
    strength = 3 * (case["bound"] / 5000) ** 0.5 / slope
    estimate, se, p, warned = np.array(
        mc.replicate(pool, partial(one_direct, strength), replications)
    ).T
    mc.header("Effect of each test", "Bias / se", "Rejected at 5%, %", "Warned, %")
    mc.row(
        f"{strength:.3f}",
        f"{(estimate.mean() - case['value']) / se.mean():.1f}",
        mc.percent(p < 0.05),
        mc.percent(warned),
    )


if __name__ == "__main__":
    mc.run(__doc__, 500, two_visits, three_visits, direct_effect)
