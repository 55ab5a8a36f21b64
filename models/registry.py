"""A measured state that is the whole state: the past matters only through the last visit.

At each visit a person's blood pressure (bp) and inflammation (crp) are measured, and the drug may
be given. Then the person may be lost, or die. Every coefficient is a `pyro.param`, so the model
can be fitted.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor


def linear(name: str, start: list[float], *terms: Tensor | float) -> Tensor:
    """The terms, each times a coefficient that starts at the value given."""
    coefficients = pyro.param(f"registry.{name}", torch.tensor(start))
    return sum((b * term for b, term in zip(coefficients, terms)), torch.zeros(()))


def registry(visits: int = 12, n: int = 100) -> None:
    change = pyro.param("registry.spread", torch.tensor([0.7, 0.7]), dist.constraints.positive)
    with pyro.plate("people", n):
        here = torch.ones(n, dtype=torch.bool)
        bp = crp = drug = torch.zeros(n)
        for t in pyro.markov(range(1, visits + 1)):
            spread = change if t > 1 else torch.ones(2)
            with poutine.mask(mask=here):
                last = bp, crp, drug
                mean = linear("bp", [0.7, 0.0, -0.25], *last)
                bp = pyro.sample(f"bp{t}", dist.Normal(mean, spread[0]))
                mean = linear("crp", [0.2, 0.6, 0.0], *last)
                crp = pyro.sample(f"crp{t}", dist.Normal(mean, spread[1]))
                odds = linear("drug", [-1.0, 0.5, 0.2, 2.0], 1.0, bp, crp, drug)
                drug = pyro.sample(f"drug{t}", dist.Bernoulli(logits=odds))
                odds = linear("lost", [-4.4, 0.3, 0.0, -0.2], 1.0, bp, crp, drug)
                lost = pyro.sample(f"lost{t}", dist.Bernoulli(logits=odds))
                with poutine.mask(mask=lost == 0):
                    odds = linear("death", [-4.4, 0.5, 0.3, -0.4], 1.0, bp, crp, drug)
                    death = pyro.sample(f"death{t}", dist.Bernoulli(logits=odds))
            here = here & (lost == 0) & (death == 0)
