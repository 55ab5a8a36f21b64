"""Planned standard errors from a fitted pilot, against the spread of real estimates."""

from functools import cache, partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc

VISITS, PILOT, PILOTS = 6, 1000, 5
TREATMENTS = ["test[t]", "drug[t]"]
ENDS: dict[str, Any] = {"event": "death[t]", "lost": "lost[t]"}
IF_HIGH = pv.start_when(pv.Rule(["marker[t]"], lambda d: d["marker[t]"] > 1))
POLICIES = {f"every {k}": {"test[t]": pv.every(k), "drug[t]": IF_HIGH} for k in (1, 3)}
ESTIMANDS = [*POLICIES, "every 3 − every 1"]


@cache
def clinic() -> pv.CausalModel:
    return pv.load_model("clinic", visits=VISITS)


def planned(seed: int) -> Any:
    """For one person, as (with the constraints or without, estimand)."""
    fitted = clinic().fit(clinic().cohort(PILOT, 10**6 + seed, **ENDS))
    plan = pv.plan_study(fitted, TREATMENTS, policies=POLICIES, sizes=[100], seed=seed, **ENDS)
    return 10 * plan.to_frame()[["se", "se_without"]].to_numpy().T


def real(n: int, seed: int) -> Any:
    cohort = clinic().cohort(n, seed, **ENDS)
    found: Any = pv.estimate(clinic(), cohort, TREATMENTS, f"death{VISITS}", policies=POLICIES)
    each = [*found.values(), found.contrast("every 3", "every 1")]
    return [[e.estimate for e in each], [e.g_formula.estimate for e in each]]


def pilots(pool: Any, replications: int) -> None:
    plans = np.array(mc.replicate(pool, planned, PILOTS))
    mc.header("People", "Estimand", "Constraints", "Real SD", "Planned / real, by pilot")
    for n in (10_000, 2000):
        spread = np.std(mc.replicate(pool, partial(real, n), replications), 0, ddof=1)
        for (side, j), sd in np.ndenumerate(spread):
            ratios = ", ".join(f"{se / n**0.5 / sd:.2f}" for se in plans[:, side, j])
            mc.row(f"{n:,}", ESTIMANDS[j], ("with", "without")[side], f"{sd:.4f}", ratios)


if __name__ == "__main__":
    mc.run(__doc__, 200, pilots)
