"""Random graphs over visits, with laws that follow them, and random policies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import pyroverma as pv

ORDER = ("H", "L", "T", "R", "A", "lost", "rival", "death")  # H is hidden; T and A are set
LEVELS = {"lost": -2.5, "rival": -2.5, "death": -1.5}
VISITS = 3


def _rule(rng, name):
    """A level, None for the natural course, or the values that a rule reads and its table."""
    now = [(v, 0) for v in ORDER[1 : ORDER.index(name) + 1]]
    known = now + [(v, 1) for v in "LTRA"]
    if (kind := rng.random()) < 0.5:
        return None if kind < 0.1 else int(kind < 0.3)
    reads = [known[i] for i in rng.choice(len(known), 2, replace=False)]
    return reads, rng.permutation([0, 1, 1, rng.choice([0, 0.5])]).reshape(2, 2)


def _named(variable, lag):
    return f"{variable}[t{'-1' * lag}]"


@dataclass
class RandomCohort:
    effects: dict  # from (tail, lag, head)
    rules: dict

    @staticmethod
    def of(seed):
        rng, effects = np.random.default_rng(seed), {}
        for i, head in enumerate(ORDER):
            for tail, lag in [(v, 0) for v in ORDER[: min(i, 5)]] + [(v, 1) for v in ORDER[:5]]:
                confounds = tail == "H" and head in ("T", "A", "lost")
                if rng.random() < (0.04 if confounds else 0.2 if lag else 0.5):
                    effects[tail, lag, head] = rng.choice([-1, 1]) * rng.uniform(0.8, 1.6)
        return RandomCohort(effects, {name: _rule(rng, name) for name in "TA"})

    @property
    def graph(self):
        edges = (f"{_named(tail, lag)} -> {head}[t]" for tail, lag, head in self.effects)
        return "; ".join(["H[t] [latent]", *(f"{v}[t]" for v in ORDER[1:]), *edges])

    @property
    def policy(self):
        def setting(rule):
            names, table = [_named(*read) for read in rule[0]], rule[1]

            def chances(rows):
                p = table[tuple(rows[name].fillna(0).astype(int) for name in names)]
                return {1: p, 0: 1 - p}

            return pv.Rule(names, chances)

        given = {f"{name}[t]": rule for name, rule in self.rules.items() if rule is not None}
        return {key: setting(r) if isinstance(r, tuple) else r for key, r in given.items()}

    def draw(self, n, seed, intervene=False):
        """The rows; or under the policy, the risk and the total of R by the last visit."""
        rng, rows, here = np.random.default_rng(seed), [], np.ones(n, bool)
        values, deaths, total = {(v, 1): np.zeros(n, int) for v in ORDER}, 0.0, 0.0
        for t in range(1, VISITS + 1):
            for name in ORDER:
                causes = (
                    c * (values[tail, lag] - 0.5)
                    for (tail, lag, head), c in self.effects.items()
                    if head == name
                )
                values[name, 0] = 1 * (rng.random(n) < expit(LEVELS.get(name, 0) + sum(causes)))
                rule = ({"lost": 0} | self.rules).get(name) if intervene else None
                if rule is not None:
                    p = (
                        rule[1][tuple(values[r] for r in rule[0])]
                        if isinstance(rule, tuple)
                        else rule
                    )
                    values[name, 0] = 1 * (rng.random(n) < p)
            row = {v: values[v, 0] for v in ORDER[1:]}
            row["rival"] = row["rival"] * (1 - row["lost"])
            row["death"] = row["death"] * (1 - row["lost"]) * (1 - row["rival"])
            if not intervene:
                rows.append(pd.DataFrame({"id": np.arange(n), "visit": t, **row})[here])
            deaths, total = deaths + np.mean(here * row["death"]), total + np.mean(here * row["R"])
            here = here & (row["lost"] + row["rival"] + row["death"] == 0)
            values |= {(v, 1): values[v, 0] for v in ORDER}
        return (deaths, total) if intervene else pd.concat(rows)

    def errors(self, n):
        """Of the risk, its g-formula and the total, in standard errors. None if refused."""
        marks = {"event": "death", "competing": "rival", "lost": "lost"}
        cohort = pv.Cohort(self.draw(n, 0), id="id", visit="visit", **marks)
        try:
            found = pv.estimate(self.graph, cohort, ["T[t]", "A[t]"], levels=self.policy).at(VISITS)
        except pv.NotIdentifiedError:
            return None
        risk, total = self.draw(25 * n, 1, intervene=True)
        pairs = [(found, risk), (found.g_formula or found, risk)]
        try:
            pairs.append((found.uses("R[t]"), total))
        except pv.NotIdentifiedError:
            pairs.append(pairs[0])
        return [(e.estimate - truth) / e.se for e, truth in pairs]
