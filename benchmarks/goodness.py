"""The size of `fit_graph`'s test, on dense and sparse tables from true graphs."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks import policies

TEST_AND_TREAT, DAG, FRONT_DOOR = "Two visits of test and treat", "A DAG", "The front door"


def _random_law(dag: str, levels: int) -> pd.DataFrame:
    """Each conditional is uniform on the simplex. U is hidden."""
    graph, rng = pv.ADMG.parse(dag), np.random.default_rng(0)
    names = list(graph.vertices)
    cells = pd.DataFrame(list(np.ndindex(*[levels] * len(names))), columns=names).assign(p=1.0)
    for vertex in names:
        parents = graph.ordered(graph.parents[vertex])
        table = rng.dirichlet(np.ones(levels), [levels] * len(parents))
        cells["p"] *= table[tuple(cells[v] for v in (*parents, vertex))]
    return cells.groupby([v for v in names if v != "U"], as_index=False).p.sum()


@cache
def design(name: str) -> tuple[str, pd.DataFrame]:
    """The graph and its law."""
    if name == TEST_AND_TREAT:
        return policies.design(2)["graph"], policies.law(2)
    if name == DAG:
        graph = "A -> B -> C -> D; A -> C; B -> D"
        return graph, _random_law(graph, 4)
    directed = "Z -> A -> M -> Y; Z -> M"
    return f"{directed}; A <-> Y", _random_law(f"{directed}; U -> {{A, Y}}", 3)


def one_fit(name: str, n: int, seed: int) -> tuple[float, bool, int]:
    graph, law = design(name)
    found = pv.fit_graph(graph, policies.sample(law, n, seed), seed=seed)
    return found.p_value, found.bootstrapped, len(law)


def size(pool: Any, replications: int) -> None:
    mc.header("Graph", "Cells", "n", "Resampled, %", "Rejected at 5%, %")
    for name, n in ((TEST_AND_TREAT, 50_000), (TEST_AND_TREAT, 300), (DAG, 200), (FRONT_DOOR, 100)):
        p, resampled, cells = np.array(
            mc.replicate(pool, partial(one_fit, name, n), replications)
        ).T
        mc.row(name, int(cells[0]), f"{n:,}", mc.percent(resampled), mc.percent(p <= 0.05))


if __name__ == "__main__":
    mc.run(__doc__, 1000, size)
