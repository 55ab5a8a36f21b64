"""Bias and coverage in cohorts, with default options."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks.cohort_designs import TESTED, cohort, cohort_graph, tested

N, LARGE = 10_000, 2_000_000
TREATMENTS, LOSSES, DEATHS = ([f"{x}{t}" for t in (1, 2, 3)] for x in "ACD")
POLICIES: dict[str, Any] = {
    "always": dict.fromkeys(TREATMENTS, 1),
    "never": dict.fromkeys(TREATMENTS, 0),
    "if high": {f"A{t}": pv.Rule(f"L0_{t}", lambda d: d.iloc[:, 0] > 0) for t in (1, 2, 3)},
}


def _figures(found: Any) -> list[tuple[float, ...]]:
    return [(e.estimate, e.se, *e.ci()) for e in found]


def _rows(design: str, truths: dict[str, float], runs: list[Any]) -> None:
    for (name, truth), (estimate, se, low, high) in zip(
        truths.items(), np.array(runs).transpose(1, 2, 0)
    ):
        figures = (estimate.mean() - truth) / se.mean(), se.mean() / estimate.std(ddof=1)
        mc.row(
            design,
            name,
            f"{se.mean():.4f}",
            f"{figures[0]:+.2f}",
            f"{figures[1]:.2f}",
            mc.percent((low <= truth) & (truth <= high)),
        )


def _header() -> None:
    mc.header("Design", "Estimand", "Mean se", "Bias / se", "se / SD", "Coverage, %")


def _truths() -> dict[str, float]:
    return {name: cohort(LARGE, 10**6, policy=policy).Y.mean() for name, policy in POLICIES.items()}


def _means(data: pd.DataFrame, **options: Any) -> list[tuple[float, ...]]:
    found = pv.estimate(
        cohort_graph(3), data, TREATMENTS, "Y", policies=POLICIES, censoring=LOSSES, **options
    )
    return _figures(found.values())


def one_cohort(n: int, seed: int) -> Any:
    return _means(cohort(n, seed))


def dropout(pool: Any, replications: int) -> None:
    _header()
    runs = mc.replicate(pool, partial(one_cohort, N), replications)
    _rows("Dropout", _truths(), runs)
    limit = np.array(one_cohort(20 * N, 10**7))[:, 1] * 20**0.5
    ratios = (np.array(runs)[..., 1].mean(0) / limit).round(2)
    print(f"\nMean se over that with nuisances from twenty times the rows: {ratios}")


def one_weighted(seed: int) -> Any:
    data = cohort(2 * N, seed)
    chance = 0.2 + 0.6 * expit(data.L0_1 + data.Y.fillna(0) / 2)  # it depends on the outcome
    return _means(
        data.assign(w=1 / chance)[np.random.default_rng(seed + 10**7).random(2 * N) < chance],
        weights="w",
    )


def weighted(pool: Any, replications: int) -> None:
    _header()
    _rows("Weighted sample", _truths(), mc.replicate(pool, one_weighted, replications))


def one_curve(seed: int) -> Any:
    data = cohort(N, seed, curve=True)
    return pv.estimate(
        cohort_graph(3, curve=True), data, TREATMENTS, DEATHS, levels=1, censoring=LOSSES
    ).bands()


def curve(pool: Any, replications: int) -> None:
    truths = cohort(LARGE, 10**6, curve=True, policy=POLICIES["always"])[DEATHS].mean()
    runs = mc.replicate(pool, one_curve, replications)
    _header()
    _rows(
        "Risk curve",
        truths.to_dict(),
        [run[["estimate", "se", "ci_low", "ci_high"]] for run in runs],
    )
    inside = (
        ((run.band_low <= truths.values) & (truths.values <= run.band_high)).all() for run in runs
    )
    print(f"\nThe band holds the whole curve in {mc.percent(inside)}% of samples.")


def one_tested(seed: int) -> Any:
    """Never testing or treating; and the shortcut, which lets the tests happen as they did."""
    graph, data = pv.ADMG.parse(TESTED, 3), tested(N, seed)
    ours = pv.estimate(graph, data, ["T1", "T2", "T3", *TREATMENTS], "Y", levels=0)
    return _figures(
        [
            ours,
            ours.g_formula,
            pv.estimate(graph, data, TREATMENTS, "Y", levels=0, method="g-formula"),
        ]
    )


def gain(pool: Any, replications: int) -> None:
    truth, runs = (
        tested(LARGE, 10**6, policy=POLICIES["never"]).Y.mean(),
        mc.replicate(pool, one_tested, replications),
    )
    _header()
    _rows("Test and treat", dict.fromkeys(["verma", "g-formula", "the shortcut"], truth), runs)
    variances = np.array(runs)[..., 0].var(0)
    print(f"\nVariances over the shortcut's: {(variances / variances[2]).round(2)}")


if __name__ == "__main__":
    mc.run(__doc__, 200, dropout, weighted, curve, gain)
