"""Times another package, in that package's own environment. Reads a JSON job, and prints JSON."""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any


def timed(fn: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fn()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def ananke_estimate(job: Any) -> Any:
    import pandas as pd
    from ananke.estimation import CausalEffect
    from ananke.graphs import ADMG

    data = pd.DataFrame(job["data"])
    graph = ADMG(list(data), [("Z", "A"), ("Z", "M"), ("A", "M"), ("M", "Y")], [("A", "Y")])
    effect = CausalEffect(graph, "A", "Y")
    effect.compute_effect(data, "apipw")
    point, value = timed(lambda: effect.compute_effect(data, "apipw"), 15)
    return point, timed(lambda: effect.compute_effect(data, "apipw", n_bootstraps=100), 1)[0], value


def ananke_identify(job: Any) -> Any:
    from ananke.graphs import ADMG
    from ananke.identification import OneLineID

    def verdict(g: Any) -> bool:
        graph = ADMG(
            g["vertices"], list(map(tuple, g["directed"])), list(map(tuple, g["bidirected"]))
        )
        return bool(OneLineID(graph, [g["treatment"]], [g["outcome"]]).id())

    return timed(lambda: [verdict(g) for g in job["graphs"]], 1)


def pyananke_fit(job: Any) -> Any:
    import numpy as np
    import pandas as pd
    from ananke.graphs import ADMG
    from ananke.models.binary_nested import BinaryNestedModel

    data = pd.DataFrame(job["data"]).sort_values(job["vertices"]).reset_index(drop=True)
    graph = ADMG(
        job["vertices"], list(map(tuple, job["directed"])), list(map(tuple, job["bidirected"]))
    )
    took, model = timed(lambda: BinaryNestedModel(graph).fit(X=data, tol=1e-8), 1)
    counts = data["count"].to_numpy()
    saturated = counts @ np.log(counts / counts.sum())
    return took, 2 * (saturated - model.lld)


def y0_identify(job: Any) -> Any:
    from y0.algorithm.identify import identify_outcomes
    from y0.dsl import Variable
    from y0.graph import NxMixedGraph

    def verdict(g: Any) -> bool:
        graph = NxMixedGraph.from_str_edges(g["vertices"], g["directed"], g["bidirected"])
        return (
            identify_outcomes(graph, Variable(g["treatment"]), Variable(g["outcome"])) is not None
        )

    return timed(lambda: [verdict(g) for g in job["graphs"]], 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task = {
        fn.__name__: fn for fn in (ananke_estimate, ananke_identify, pyananke_fit, y0_identify)
    }[sys.argv[1]]
    print("\n" + json.dumps(task(json.load(sys.stdin))))
