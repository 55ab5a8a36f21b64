"""Random cohorts, each written twice: as a Pyro program in some style, and in plain NumPy.

A visit has some of: a hidden state H, a season Z, a measurement L, a test T and its result R, a
gate G and the cost C that it opens, the treatment A, and the endings lost, K (competing) and D.
"""

from contextlib import ExitStack, nullcontext
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy.special import expit

import pyroverma as pv

ENDINGS = ("lost", "K", "D")
ROLES = ("lost", "competing", "event")
GATES = {"R": "T", "C": "G"}
PEOPLE = 7


@dataclass
class Design:
    """`causes` has each variable's terms: a parent, its lag or "sum" for its past, and a slope."""

    visits: int
    causes: dict[str, list[tuple[str, int | str, float]]]
    normal: set[str]
    death: str  # mask, dist.mask, break or where
    loop: str  # range, markov or plate
    parts: str  # if or mixture, for the result and the cost
    plated: bool
    obs_mask: bool

    @staticmethod
    def random(seed):
        rng = np.random.default_rng([25, seed])
        chosen = [["H"], ["Z"], ["L"], ["T", "R"], ["G", "C"], ["A"], ["lost"], ["K"], ["D"]]
        order = [v for own in chosen if own[0] in "LAD" or rng.random() < 0.4 for v in own]
        causes = {}
        for i, v in enumerate(order):
            terms = [("W", 0)] + [(p, 0) for p in order[:i]]
            terms += [(p, lag) for p in order for lag in (1, rng.choice([2, 3]), "sum")]
            causes[v] = [
                (p, lag, float(rng.choice([-0.5, 0.5])) / (4 if lag == "sum" else 1))
                for p, lag in terms
                if p not in ENDINGS and (v != "Z" or p == "W")
                if (p, lag, v) == ("A", 0, "D") or rng.random() < (0.4 if lag in (0, 1) else 0.08)
            ]
        death = rng.choice(["mask", "dist.mask", "break", "where"], p=[0.35, 0.15, 0.35, 0.15])
        plated = death != "break" and rng.random() < 0.6
        parts = "if" if not plated and rng.random() < 0.6 else "mixture"
        long = rng.random() < 0.15 and (parts != "if" or not {"T", "G"} & set(order))
        normal = {v for v in ("W", "H", "L") if rng.random() < 0.6} | {"Z", "R"}
        loop = rng.choice(["range", "markov", "plate"])
        visits = 10 if long else int(rng.integers(2, 5))
        obs_mask = plated and rng.random() < 0.4
        return Design(visits, causes, normal, str(death), str(loop), parts, plated, obs_mask)

    @property
    def ends(self):
        return {role: f"{v}[t]" for role, v in zip(ROLES, ENDINGS) if v in self.causes}

    def parents(self, v, t):
        for p, lag, slope in self.causes[v]:
            steps = range(1, t) if lag == "sum" else [t - lag] * int(t > lag)
            yield from (("W" if p == "W" else f"{p}{s}", slope) for s in steps)

    def linear(self, v, t, values, tanh):
        """A result that was not taken, and a cost that was not run up, count as 0."""
        start = -2.5 if v in ENDINGS else 0.1
        return start + sum(b * tanh(values[p]) for p, b in self.parents(v, t)) + 0 * values[""]

    def dag(self):
        """Among those at risk."""
        graph = nx.DiGraph()
        graph.add_node("W")
        for t in range(1, self.visits + 1):
            for v in self.causes:
                graph.add_node(f"{v}{t}")
                own = [p for p, _ in self.parents(v, t)] + [f"{GATES.get(v)}{t}"] * (v in GATES)
                own += [f"T{p[1:]}" for p in own if p[0] == "R"]
                graph.add_edges_from((p, f"{v}{t}") for p in own)
        return graph

    def simulate(self, n, seed, policy=None, prevented=()):
        """The share who have had each ending, by each visit. `policy` gives T or A its value."""
        rng, here = np.random.default_rng(seed), np.ones(n, bool)
        w = rng.normal(size=n) if "W" in self.normal else rng.random(n) < 0.5
        values, ended = {"": np.zeros(n), "W": 1.0 * w}, {v: [0.0] for v in ENDINGS}
        for t in range(1, self.visits + 1):
            for v in self.causes:
                x = self.linear(v, t, values, np.tanh)
                if v in GATES:
                    x = x + rng.normal(size=n)
                    x = values[f"{GATES[v]}{t}"] * (np.exp(x) if v == "C" else x)
                else:
                    x = x + rng.normal(size=n) if v in self.normal else rng.random(n) < expit(x)
                x = policy(v, t, x, values) if policy and v in "TA" else x * (v not in prevented)
                values[f"{v}{t}"] = np.broadcast_to(x, n).astype(float)
                if v in ENDINGS:
                    ended[v].append(ended[v][-1] + (here & (x == 1)).mean())
                    here = here & (x == 0)
        return {v: np.array(shares[1:]) for v, shares in ended.items()}

    def model(self):
        seen = torch.arange(PEOPLE) % 3 > 0

        def site(v, t, values, here):
            x, name = self.linear(v, t, values, torch.tanh), f"{v}{t}"
            fn = dist.Normal(x, 1.0) if v in self.normal else dist.Bernoulli(logits=x)
            gate, options = values.get(f"{GATES.get(v)}{t}"), {"infer": {"latent": v == "H"}}
            if v == "R" and self.parts == "if" and not gate:
                return torch.zeros(())
            if v == "C" and self.parts == "if":
                fn = dist.LogNormal(x, 1.0) if gate else dist.Delta(torch.tensor(0.0))
            elif v == "C":
                fn = dist.MaskedMixture(gate == 1, dist.Delta(0 * gate), dist.LogNormal(x, 1.0))
                fn._validate_args = fn.component1._validate_args = False
            if v == "L" and self.obs_mask:
                options |= {"obs": torch.ones(seen.shape), "obs_mask": seen}
            if self.death == "where" and v in ENDINGS:
                fn = dist.Bernoulli(torch.where(here, x.sigmoid(), 0.0))
            with poutine.mask(mask=here) if self.death == "mask" else nullcontext():
                if self.death == "dist.mask":  # a mixture's own `mask` hides the method
                    fn = dist.TorchDistribution.mask(fn, here)
                if v == "R" and self.parts != "if":
                    with poutine.mask(mask=gate == 1):
                        return gate * pyro.sample(name, fn)
                return pyro.sample(name, fn, **options)

        def program():
            count, dim = self.visits, -1 - ("Z" in self.causes)
            with ExitStack() as stack:
                if self.plated:
                    stack.enter_context(pyro.plate("people", PEOPLE, dim=dim))
                w = pyro.sample(
                    "W", dist.Normal(0, 1) if "W" in self.normal else dist.Bernoulli(0.5)
                )
                values, here = {"": torch.zeros(()), "W": w}, torch.tensor(True)
                if "Z" in self.causes:
                    with pyro.plate("visits", count, dim=-1):
                        z = pyro.sample(
                            "Z", dist.Normal(self.linear("Z", 1, values, torch.tanh), 1)
                        )
                    values |= {f"Z{s + 1}": z[..., s : s + 1] for s in range(count)}
                steps = pyro.plate("steps", count) if self.loop == "plate" else range(count)
                for step in pyro.markov(steps) if self.loop == "markov" else steps:
                    for v in (v for v in self.causes if v != "Z"):
                        values[f"{v}{step + 1}"] = x = site(v, step + 1, values, here)
                        if v in ENDINGS and self.death == "break":
                            if x:
                                return
                        elif v in ENDINGS:
                            here = here & (x == 0)

        if "Z" in self.causes:
            seen = seen[:, None]
        return pv.CausalModel(program)
