"""Coverage, error and the constraint test, with default options and every sample counted."""

from functools import cache, partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import framingham
from benchmarks import monte_carlo as mc

ESTIMANDS: dict[str, tuple[int, Any]] = {"ATE": (1, (1, 0)), "E[Y(1)]": (1, 1), "E[Y(0)]": (0, 0)}
MODELS, SIZES = ("frontdoor", "napkin"), (125, 250, 500, 1000, 4000)
load = cache(pv.load_model)


def one_sample(name: str, estimand: str, n: int, seed: int) -> tuple[float, ...]:
    target, levels = ESTIMANDS[estimand]
    model = load(name, target=target)
    try:
        found = pv.compare(
            model, model.sample(n, 10**8 + seed * 10_000 + n), "A", "Y", levels=levels
        )
    except pv.DataError:
        return (np.nan,) * 5
    verma = found["verma"]
    return (
        verma.estimate,
        *verma.ci(),
        verma.gain,
        found["optimal"].estimate if "optimal" in found else np.nan,
    )


def intervals(pool: Any, replications: int) -> None:
    mc.header(
        "Model",
        "Estimand",
        "n",
        "Coverage, %",
        "Refused, %",
        "MSE / optimal's",
        "Gain, %",
        "Reported, %",
        "Oracle's, %",
    )
    for name in MODELS:
        for estimand, (target, levels) in ESTIMANDS.items():
            exact = pv.oracle(load(name, target=target), "A", "Y", levels=levels)
            for n in SIZES:
                runs = np.array(
                    mc.replicate(pool, partial(one_sample, name, estimand, n), replications)
                )
                estimate, low, high, gain, optimal = runs.T
                errors = (np.stack([estimate, optimal])[:, ~np.isnan(optimal)] - exact.truth) ** 2
                ratio = errors[0].mean() / errors[1].mean()
                error = (
                    (errors[0] - ratio * errors[1]).std()
                    / errors[1].mean()
                    / errors.shape[1] ** 0.5
                )
                mc.row(
                    name,
                    estimand,
                    n,
                    mc.percent((low <= exact.truth) & (exact.truth <= high)),  # a refusal is a miss
                    mc.percent(np.isnan(estimate)),
                    f"{ratio:.3f} ± {error:.3f}",
                    f"{100 * (1 / ratio - 1):.1f}",
                    f"{np.nanmedian(gain):.1f}",
                    f"{exact.gain:.1f}",
                )


def one_cohort(seed: int) -> dict[Any, tuple[float, float]]:
    model = load("life_course")
    found = pv.estimate(
        model,
        model.sample(520, seed),
        "education",
        "income",
        levels="pairwise",
        by=["sex", "verbal"],
    )
    return {key: estimate.ci() for key, estimate in found.items()}


def life_course(pool: Any, replications: int) -> None:
    model = load("life_course")
    arms = [model.sample(4_000_000, 10**6, {"education": level}) for level in range(3)]
    means = [arm.groupby(["sex", "verbal"]).income.mean() for arm in arms]
    runs = mc.replicate(pool, one_cohort, replications)
    mc.header("sex", "verbal", "1 vs 0, %", "2 vs 0, %", "2 vs 1, %", "Refused, %")
    for group in means[0].index:
        cells = []
        for a, b in ((1, 0), (2, 0), (2, 1)):
            truth = means[a][group] - means[b][group]
            ends = [run.get((*group, a, b), (np.nan, np.nan)) for run in runs]
            cells.append(mc.percent(low <= truth <= high for low, high in ends))
        mc.row(*group, *cells, mc.percent(np.isnan(low) for low, _ in ends))


def one_test(name: str, n: int, effect: float, seed: int) -> float:
    data = load(name).sample(n, seed)
    return pv.check_constraints(load(name), data.assign(Y=data.Y + effect * data.Z)).p_value


def tests(pool: Any, replications: int) -> None:
    mc.header("Model", "Size at n = 1,000, %", "Power at n = 4,000, %")
    for name in (*MODELS, "verma_ordinary"):
        runs = [
            mc.replicate(pool, partial(one_test, name, *case), replications)
            for case in ((1000, 0.0), (4000, 0.5))
        ]
        mc.row(name, *(mc.percent(p < 0.05 for p in run) for run in runs))


PARTS = {
    "intervals": intervals,
    "life_course": life_course,
    "tests": tests,
    "framingham": framingham.against_bootstrap,
}


def main() -> None:
    args = mc.arguments(__doc__, 2000, list(PARTS))
    with mc.workers(args.workers) as pool:
        for part in args.only:
            PARTS[part](pool, args.replications)


if __name__ == "__main__":
    main()
