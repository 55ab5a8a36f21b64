"""Two Verma constraints in sequence: neither Z1 nor Z2 acts on Y except through M.

The graph is from Nabi, Guo and Liu; the coefficients are ours.
"""

import pyro
import pyro.distributions as dist


def sequential() -> None:
    u1 = pyro.sample("U1", dist.Normal(0.0, 1.0), infer={"latent": True})
    u2 = pyro.sample("U2", dist.Normal(0.0, 1.0), infer={"latent": True})
    z1 = pyro.sample("Z1", dist.Bernoulli(0.5))
    l1 = pyro.sample("L1", dist.Bernoulli(logits=-0.3 + 0.7 * z1 + 0.8 * u1))
    z2 = pyro.sample("Z2", dist.Bernoulli(logits=-0.4 + 0.4 * z1 + 0.5 * l1))
    l2 = pyro.sample("L2", dist.Bernoulli(logits=-0.6 + 0.3 * z1 + 0.3 * l1 + 0.6 * z2 + 0.8 * u2))
    m = pyro.sample("M", dist.Bernoulli(logits=-0.8 + 0.3 * z1 + 0.5 * l1 + 0.4 * z2 + 0.5 * l2))
    pyro.sample("Y", dist.Normal(1 + m + 0.7 * u1 + 0.7 * u2, 1.0))
