"""Coverage with clusters, strata and few people; and the tests' level on sparse tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks import unit_designs as designs

DESIGNS: dict[str, Callable[[int], designs.Sample]] = {
    "12 randomised clusters of 100": partial(designs.clusters, 12, 100, True),
    "12 clusters of 100, treated within": partial(designs.within_clusters, 12, 100),
    "60 randomised clusters of 40": partial(designs.clusters, 60, 40, True),
    "60 confounded clusters of 40": partial(designs.clusters, 60, 40, False),
    "200 people, 40 covariates": partial(designs.many_covariates, 200, 40),
    "Survey of 15 strata, two clusters in each": partial(designs.survey, 15, 40),
}


def _errors(name: str, seed: int) -> tuple[float, float, bool, float]:
    data, options = DESIGNS[name](seed)
    ask = partial(pv.estimate, "A -> Y", data, "A", "Y", **options)
    found, plain = ask(), ask(nuisance="glm", inference="wald")
    low, high = found.ci()
    return found.estimate - 1, found.se, low < 1 < high, plain.estimate - 1


def coverage(pool: Any, replications: int) -> None:
    mc.header("Design", "Coverage, %", "Mean se / SD", "RMSE", "RMSE with `glm`")
    for name in DESIGNS:
        error, se, held, plain = np.array(
            mc.replicate(pool, partial(_errors, name), replications)
        ).T
        spreads = (f"{np.mean(e**2) ** 0.5:.3f}" for e in (error, plain))
        mc.row(name, mc.percent(held), f"{se.mean() / error.std():.2f}", *spreads)


if __name__ == "__main__":
    mc.run(__doc__, 300, coverage)
