"""A hidden disease, and a test that acts only through the drug that follows it.

At each visit a person has a symptom, and may be tested. A test shows the marker, a noisy reading
of the disease H. A high marker makes the drug likely, and once started it is never stopped. Then
the person may be lost, or die. Every coefficient is a `pyro.param`, so the model can be fitted.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor


def linear(name: str, start: list[float], *terms: Tensor | float) -> Tensor:
    """The terms, each times a coefficient that starts at the value given."""
    coefficients = pyro.param(f"clinic.{name}", torch.tensor(start))
    return sum((b * term for b, term in zip(coefficients, terms)), torch.zeros(()))


def clinic(visits: int = 6, n: int = 100, recall: float = 0.0) -> None:
    """Clinicians can see the whole chart, so the graph has it as a cause of tests and drugs.

    :param recall: how far the chart sways them, beside the visit's own findings.
    """
    spread = pyro.param("clinic.spread", torch.tensor([0.8, 0.5]), dist.constraints.positive)
    with pyro.plate("people", n):
        age = pyro.sample("age", dist.Normal(0.0, 1.0))
        here = torch.ones(n, dtype=torch.bool)
        drug = chart = torch.zeros(n)
        course, noise = linear("onset", [0.3], age), 1.0
        for t in range(1, visits + 1):
            with poutine.mask(mask=here):
                h = pyro.sample(f"H{t}", dist.Normal(course, noise), infer={"latent": True})
                symptom = pyro.sample(
                    f"symptom{t}", dist.Normal(linear("symptom", [0.6], h), spread[0])
                )
                odds = linear("test", [0.6, 0.3], 1.0, symptom) + recall * chart
                test = pyro.sample(f"test{t}", dist.Bernoulli(logits=odds))
                with poutine.mask(mask=test == 1):
                    marker = pyro.sample(f"marker{t}", dist.Normal(h, spread[1]))
                high = test * (marker > 1)
                odds = linear("drug", [-4.5, 4.7, 0.3], 1.0, high, symptom) + recall * chart
                chance = torch.where(drug == 1, 1.0, odds.sigmoid())
                drug = pyro.sample(f"drug{t}", dist.Bernoulli(chance))
                odds = linear("lost", [-4.4, 0.3, -0.3], 1.0, symptom, drug)
                lost = pyro.sample(f"lost{t}", dist.Bernoulli(logits=odds))
                with poutine.mask(mask=lost == 0):
                    odds = linear("death", [-4.5, 0.8, 0.3, -0.6], 1.0, h, age, drug)
                    death = pyro.sample(f"death{t}", dist.Bernoulli(logits=odds))
            here = here & (lost == 0) & (death == 0)
            chart = 0.5 * chart + symptom + high + drug
            course, noise = linear("course", [0.85, 0.05, -0.15], h, age, drug), 0.5
