"""A test that helps only through the treatment that follows it.

At each visit a person may be tested (T), gets a result (R, 0 if untested), and may be treated (A).
A hidden illness causes positive results and a poor outcome. Treatment helps the ill, and harms the
others a little. Y is 1 for a good outcome.
"""

import pyro
import pyro.distributions as dist
import torch


def test_and_treat(visits: int = 2) -> None:
    ill = pyro.sample("U", dist.Bernoulli(0.4), infer={"latent": True})
    tested = positive = treated = torch.zeros(())
    for t in range(1, visits + 1):
        test = pyro.sample(
            f"T{t}", dist.Bernoulli(logits=0.6 + 0.2 * tested + 0.3 * positive - 0.3 * treated)
        )
        shows = torch.sigmoid(-1.5 + 2.8 * ill - 0.4 * treated)
        result = pyro.sample(f"R{t}", dist.Bernoulli(test * shows))
        tested, positive = tested + test, positive + result
        drug = pyro.sample(
            f"A{t}", dist.Bernoulli(logits=-1.0 + 1.6 * positive - 0.15 * tested + 0.4 * treated)
        )
        treated = treated + drug
    pyro.sample("Y", dist.Bernoulli(logits=1.0 - 2.0 * ill + (1.8 * ill - 0.4) * treated / visits))
