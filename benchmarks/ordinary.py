"""Coverage on random graphs with ordinary columns, and the published answers on teaching data."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks.ordinary_designs import DATA, TEACHING, RandomProblem, teaching

SAMPLES = 3  # of each graph, at each size


def one_graph(n: int, seed: int) -> list[tuple[float, float, float]]:
    """For each sample: whether it covers, its error in standard errors, and whether it warned."""
    problem, found = RandomProblem.of(seed), list[tuple[float, float, float]]()
    truth = problem.truth()
    for sample in range(SAMPLES):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pv.PyrovermaWarning)
                e = pv.estimate(problem.graph, problem.sample(n, sample), "A", "Y")
            found.append(
                (e.ci()[0] <= truth <= e.ci()[1], (e.estimate - truth) / e.se, bool(caught))
            )
        except pv.DataError:
            found.append((np.nan, np.nan, np.nan))
    return found


def graphs(pool: Any, replications: int) -> None:
    mc.header(
        "n", "Coverage, %", "Refused, %", "Warned, %", "Largest unwarned error / se", "Worst graph"
    )
    for n in (400, 2000):
        covered, z, warned = np.array(
            mc.replicate(pool, partial(one_graph, n), replications)
        ).transpose(2, 0, 1)
        done, worst = ~np.isnan(z), int(np.nan_to_num(z**2).mean(1).argmax())
        mc.row(
            n,
            mc.percent(covered[done]),
            mc.percent(~done.ravel()),
            mc.percent(warned[done]),
            f"{abs(z[warned == 0]).max():.1f}",
            f"{worst}: `{RandomProblem.of(worst).graph}`, errors {z[worst].round(1).tolist()}",
        )


def one_seed(name: str, drawn: bool, seed: int) -> tuple[float, float]:
    data, a, y, confounders = teaching(name)
    graph = f"{{{', '.join(confounders)}}} -> {{{a}, {y}}}; " * drawn + f"{a} -> {y}"
    e = pv.estimate(graph, data, a, y, covariates=[] if drawn else confounders, seed=seed)
    return e.estimate, e.se


def published(pool: Any, replications: int) -> None:
    if not DATA.exists():
        print("\nTeaching data skipped: set PYROVERMA_DATA to their folder.")
        return
    mc.header("Data", "Confounders", "Estimate", "se", "SD over 10 seeds / se", "Range / se")
    for name in TEACHING:
        for drawn in (True, False):
            estimate, se = np.array(mc.replicate(pool, partial(one_seed, name, drawn), 10)).T
            figures = (f"{v / se[0]:.2f}" for v in (estimate.std(ddof=1), np.ptp(estimate)))
            mc.row(
                name,
                "drawn" if drawn else "`covariates=`",
                f"{estimate[0]:.4g}",
                f"{se[0]:.4g}",
                *figures,
            )


if __name__ == "__main__":
    mc.run(__doc__, 300, graphs, published)
