"""Random graphs whose columns are as real ones are, and the teaching data sets."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import pyroverma as pv

DATA = Path(os.environ.get("PYROVERMA_DATA", Path(__file__).parents[2] / "shared/data"))
# File, treatment, outcome and confounders.
TEACHING = {
    "NHEFS": (
        "nhefs.csv",
        "qsmk",
        "wt82_71",
        "sex race age education smokeintensity smokeyrs exercise active wt71",
    ),
    "NSW": ("nsw.csv", "treat", "re78", "age educ black hisp marr nodegree re74 re75"),
    "401(k)": ("k401.csv", "e401", "net_tfa", "age inc educ fsize marr twoearn db pira hown"),
}
Shape = Callable[[np.ndarray], np.ndarray]
# Each kind of column: its value from a roughly normal score, and how it acts on its children.
KINDS: dict[str, tuple[Shape, Shape]] = {
    "binary": (lambda s: 1 * (s > 0), lambda x: 2.0 * x - 1),
    "count": (
        lambda s: stats.poisson.ppf(special.ndtr(s / 1.2).clip(0, 1 - 1e-9), 3),
        lambda x: (x - 3) / 2,
    ),
    "capped": (lambda s: (70 + 20 * s).clip(0, 100), lambda x: (x - 70) / 20),
    "zero-inflated": (
        lambda s: np.where(s > 0, np.exp(6 + 0.7 * s), 0.0),
        lambda x: np.log1p(x) / 4 - 0.8,
    ),
    "rounded": (lambda s: (40 + 4 * s).round(), lambda x: (x - 40) / 5),
    "lognormal": (lambda s: np.exp(0.7 * s), lambda x: np.log(x) / 0.8),
}


@dataclass(frozen=True)
class RandomProblem:
    """An identified effect of A on Y among four to seven vertices, with a latent for each arc."""

    graph: pv.ADMG
    kinds: dict[str, str]
    seed: int

    @staticmethod
    def of(seed: int) -> RandomProblem:
        rng = np.random.default_rng(seed)
        while True:
            names = [f"V{i}" for i in range(rng.integers(2, 6))]
            names.insert(rng.integers(len(names) + 1), "A")
            pairs = list(combinations([*names, "Y"], 2))
            arrows, arcs = ([p for p in pairs if rng.random() < c] for c in (0.5, 0.18))
            graph = pv.ADMG([*names, "Y"], arrows, arcs)
            try:
                graph.identify("A", "Y")
            except pv.NotIdentifiedError:
                continue
            if "A" in graph.ancestors("Y"):
                kinds = {v: str(rng.choice(list(KINDS))) for v in graph.vertices}
                return RandomProblem(graph, kinds | {"A": "binary"}, seed)

    def sample(self, n: int, seed: int, do: int | None = None) -> pd.DataFrame:
        slopes, noise = (
            np.random.default_rng(self.seed + 10**6),
            np.random.default_rng([self.seed, n, seed]),
        )
        hidden = {
            arc: noise.normal(size=n)
            for arc in sorted(map(self.graph.ordered, self.graph.bidirected))
        }
        columns: dict[str, np.ndarray] = {}
        for v in self.graph.vertices:
            inputs = [
                KINDS[self.kinds[p]][1](columns[p])
                for p in self.graph.ordered(self.graph.parents[v])
            ]
            terms = inputs + [np.tanh(inputs[0]) * np.tanh(second) for second in inputs[1:2]]
            terms += [u for arc, u in hidden.items() if v in arc]
            weights = slopes.uniform(0.3, 0.6, len(terms)) * slopes.choice([-1, 1], len(terms))
            score = (
                noise.normal(size=n)
                + sum(w * t for w, t in zip(weights, terms)) / max(1, len(terms) / 2) ** 0.5
            )
            columns[v] = (
                np.full(n, do) if v == "A" and do is not None else KINDS[self.kinds[v]][0](score)
            )
        return pd.DataFrame(columns)

    def truth(self, n: int = 300_000) -> float:
        return float(self.sample(n, 0, 1).Y.mean() - self.sample(n, 0, 0).Y.mean())


def teaching(name: str) -> tuple[pd.DataFrame, str, str, list[str]]:
    file, treatment, outcome, confounders = TEACHING[name]
    return pd.read_csv(DATA / file).dropna(subset=outcome), treatment, outcome, confounders.split()


def with_steps(n: int, width: int, seed: int) -> pd.DataFrame:
    """Confounding by interactions and steps. The average effect of A is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(width, n))
    a = rng.logistic(size=n) < 0.5 * x[0] + 0.8 * (x[1] > 0.5) + 0.4 * x[2] * x[3] - 0.3
    y = a * (1 + 0.5 * x[0]) + x[0] + 1.5 * (x[1] > 0.5) + x[2] * x[3] + np.sin(2 * x[4])
    return pd.DataFrame(
        {f"X{j}": v for j, v in enumerate(x)} | {"A": 1 * a, "Y": y + rng.normal(size=n)}
    )
