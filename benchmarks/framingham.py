"""The Framingham analysis of Nabi, Guo and Liu, from a copy of the teaching data that you supply.

Set FRAMINGHAM_CSV to its path, or PYROVERMA_DATA to its folder.
The data are for teaching, not for medical conclusions.
"""

import os
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks.ordinary_designs import DATA

PATH = Path(os.environ.get("FRAMINGHAM_CSV", DATA / "framingham.csv"))
GRAPH = "PREVHYP -> CURSMOKE -> HYPERTEN -> YEARS; PREVHYP -> HYPERTEN; CURSMOKE <-> YEARS"
COVARIATES = ["AGE", "SEX", "BMI", "PREVCHD"]


@cache
def table() -> pd.DataFrame:
    """Baseline columns from the first exam; mediator and outcome from each person's next."""
    exams = pd.read_csv(PATH).sort_values(["RANDID", "PERIOD"])
    first = exams[exams.PERIOD == 1].set_index("RANDID")[[*COVARIATES, "PREVHYP", "CURSMOKE"]]
    later = exams[exams.PERIOD > 1].drop_duplicates("RANDID").set_index("RANDID")
    return first.assign(HYPERTEN=later.HYPERTEN, YEARS=later.TIMECHD / 365.25).dropna()


def analyse(data: pd.DataFrame, **options: Any) -> pv.Estimate:
    return pv.estimate(GRAPH, data, "CURSMOKE", "YEARS", covariates=COVARIATES, **options)


def resampled(options: dict[str, Any], seed: int) -> float:
    """The whole call on resampled people. As counts, a person's copies share a fold."""
    n = len(table())
    data = table().assign(copies=np.random.default_rng(seed).multinomial(n, [1 / n] * n))
    return analyse(data, counts="copies", inference="wald", seed=seed, **options).estimate


def against_bootstrap(pool: Any, replications: int) -> None:
    if not PATH.exists():
        print("\nFramingham skipped: set FRAMINGHAM_CSV to a copy of the data.")
        return
    mc.header("Options", "Estimate", "se", "Wald se", "SD over 200 resamples")
    cases: list[dict[str, Any]] = [
        {},
        {"nuisance": "glm"},
        {"nuisance": "glm", "unsupported": "extrapolate"},
    ]
    for options in cases:
        found, wald = analyse(table(), **options), analyse(table(), inference="wald", **options)
        spread = np.std(mc.replicate(pool, partial(resampled, options), 200), ddof=1)
        mc.row(
            options or "default", *(f"{v:.4f}" for v in (found.estimate, found.se, wald.se, spread))
        )
