"""Bias and coverage with continuous vertices and the default learners."""

from functools import cache, partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks.continuous_models import DESIGNS, one_covariate


@cache
def model(name: str) -> pv.CausalModel:
    return pv.CausalModel(one_covariate if name == "one covariate" else DESIGNS[name][0])


def truth(name: str) -> float:
    """From `do`, with the same noise in both arms."""
    arms = [
        [model(name).sample(10**6, 10**6 + s, {"A": a}).Y.mean() for a in (1, 0)] for s in range(8)
    ]
    return float(np.mean(arms, 0) @ [1, -1])


def one(name: str, options: dict[str, Any], seed: int) -> tuple[float, ...]:
    data = model(name).sample(2000, seed)
    found = pv.estimate(model(name), data, "A", "Y", covariates=DESIGNS[name][1], **options)
    return found.estimate, found.se, *found.ci()


def near_the_bound(seed: int) -> float:
    found = pv.estimate(
        model("one covariate"),
        model("one covariate").sample(20_000, seed),
        "A",
        "Y",
        covariates="X",
    )
    return found.se**2 * found.n


def main() -> None:
    args = mc.arguments(__doc__, 500, list(DESIGNS))
    mc.header("Design", "Nuisance", "Truth", "Bias / SD", "Mean se / SD", "Coverage, %", "Samples")
    runs: list[tuple[str, dict[str, Any]]] = [(name, {}) for name in args.only]
    if "five covariates" in args.only:
        runs.append(("five covariates", {"nuisance": "glm", "inference": "wald"}))
    with mc.workers(args.workers) as pool:
        for name, options in runs:
            half = bool(options) or name == "Napkin, three-column W"
            target, count = truth(name), args.replications // (2 if half else 1)
            estimate, se, low, high = np.array(
                mc.replicate(pool, partial(one, name, options), count)
            ).T
            sd = estimate.std(ddof=1)
            mc.row(
                name,
                options.get("nuisance", "default (ml)"),
                f"{target:.4f}",
                f"{(estimate.mean() - target) / sd:+.2f}",
                f"{se.mean() / sd:.2f}",
                mc.percent((low <= target) & (target <= high)),
                count,
            )
        bound = pv.oracle(model("one covariate"), "A", "Y").variances["verma"]
        ratios = np.array(mc.replicate(pool, near_the_bound, 20)) / bound
        mc.header("Bound with one covariate", "Mean se² n / bound, 20 samples", "Least", "Greatest")
        mc.row(*(f"{v:.3f}" for v in (bound, ratios.mean(), ratios.min(), ratios.max())))


if __name__ == "__main__":
    main()
