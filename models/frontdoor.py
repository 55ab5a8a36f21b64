"""The extended front-door design of Nabi, Guo and Liu. The defaults are their Experiment 1."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


def frontdoor(
    target: int = 1,
    eta_int: float = -0.5,
    eta_mu_t: float = 1.0,
    eta_mu_c: float = 1.0,
    eta_sigma_t: float = 1.5,
    eta_sigma_c: float = 1.5,
    eta_kappa_t: float = 2.0,
    eta_kappa_c: float = 2.0,
) -> None:
    def z_logit(x: Tensor) -> Tensor:
        return -0.55 + x

    def m_logit(a: Tensor | int, z: Tensor | int, x: Tensor) -> Tensor:
        return -0.35 + 1.2 * a + 0.55 * z + 0.5 * x + 0.3 * a * z

    def profile(a: int) -> Tensor:
        """q_a(m, x): the probability of the observed mediator had the treatment been `a`."""
        p_z = torch.sigmoid(z_logit(x))
        p_m = (1 - p_z) * torch.sigmoid(m_logit(a, 0, x)) + p_z * torch.sigmoid(m_logit(a, 1, x))
        return m * p_m + (1 - m) * (1 - p_m)

    u = pyro.sample("U", dist.Uniform(0.0, 1.0), infer={"latent": True})
    u1, u2 = u - 1 / 2, u**2 - 1 / 3
    x = pyro.sample("X", dist.Bernoulli(logits=-0.15))
    z = pyro.sample("Z", dist.Bernoulli(logits=z_logit(x)))
    a = pyro.sample("A", dist.Bernoulli(logits=-0.2 + 1.1 * z + 0.45 * x + u1 + eta_int * z * x))
    m = pyro.sample("M", dist.Bernoulli(logits=m_logit(a, z, x)))

    q_t, q_c = profile(target), profile(1 - target)
    mean = 3 + m + 0.4 * x + 0.7 * u + 0.25 * u2
    mean = mean + (eta_mu_t * q_t + eta_mu_c * q_c) * (0.4 * u1 + 0.4 * u2)
    log_sd = -0.1 + 0.15 * u1 + (eta_sigma_t * q_t + eta_sigma_c * q_c) * (0.9 * u1 + 0.7 * u2)
    loading = (eta_kappa_t * q_t + eta_kappa_c * q_c) * (0.75 * u1 + 0.9 * u2)
    scale = log_sd.clamp(-3, 3).exp() / (1 + loading**2).sqrt()
    skew = (pyro.sample("chi2", dist.Chi2(3.0), infer={"latent": True}) - 3) / 6**0.5
    pyro.sample("Y", dist.Normal(mean + scale * loading * skew, scale))
