"""One Verma constraint and one ordinary one: Z → A → M → Y, with A ↔ Y.

The graph is from Nabi, Guo and Liu; the coefficients are ours.
"""

import pyro
import pyro.distributions as dist
import torch


def verma_ordinary() -> None:
    u = pyro.sample("U", dist.Normal(0.0, 1.0), infer={"latent": True})
    z = pyro.sample("Z", dist.Bernoulli(0.45))
    a = pyro.sample("A", dist.Bernoulli(logits=-0.6 + 1.2 * z + 0.8 * u))
    m = pyro.sample("M", dist.Bernoulli(logits=-0.6 + 1.3 * a))
    pyro.sample("Y", dist.Normal(1 + m + 0.7 * u + 0.4 * m * u, torch.exp(0.2 * u)))
