"""The Napkin design of Nabi, Guo and Liu. The defaults are their Experiment 1."""

import pyro
import pyro.distributions as dist


def napkin(
    target: int = 1,
    eta_int: float = 0.0,
    eta_mu_t: float = 0.5,
    eta_mu_c: float = 0.5,
    eta_sigma_t: float = 1.5,
    eta_sigma_c: float = 0.0,
    eta_kappa_t: float = 2.0,
    eta_kappa_c: float = 2.0,
) -> None:
    u1 = pyro.sample("U1", dist.Uniform(0.0, 1.0), infer={"latent": True})
    u2 = pyro.sample("U2", dist.Normal(0.0, 1.0), infer={"latent": True})
    w = pyro.sample("W", dist.Bernoulli(logits=0.5 + u1 + 0.5 * u2))
    z = pyro.sample("Z", dist.Bernoulli(logits=-0.7 + w))
    a = pyro.sample("A", dist.Bernoulli(logits=0.5 + 1.2 * z + 0.4 * u2 + eta_int * z * u2))

    linear, square = u1 - 1 / 2, u1**2 - 1 / 3
    t = (a == target).to(u1.dtype)  # the target arm
    c = 1 - t
    mean = 3 + a + 0.7 * u1 + 0.25 * square
    mean = mean + (eta_mu_t * t + eta_mu_c * c) * (0.4 * linear + 0.4 * square)
    spread = (eta_sigma_t * t + eta_sigma_c * c) * (0.9 * linear + 0.7 * square)
    loading = (eta_kappa_t * t + eta_kappa_c * c) * (0.75 * linear + 0.9 * square)
    scale = (-0.1 + 0.15 * linear + spread).exp() / (1 + loading**2).sqrt()
    skew = (pyro.sample("chi2", dist.Chi2(3.0), infer={"latent": True}) - 3) / 6**0.5
    pyro.sample("Y", dist.Normal(mean + scale * loading * skew, scale))
