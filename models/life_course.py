"""SYNTHETIC education and income, shaped like the Napkin application of Nabi, Guo and Liu.

Their Finnish data are not public. Every coefficient here is invented, and nothing
drawn from this model says anything about real people. At n = 520 the four
subgroups of `sex` by `verbal` hold about 130 rows each.
"""

import pyro
import pyro.distributions as dist
import torch


def life_course() -> None:
    aspiration = pyro.sample("aspiration", dist.Normal(0.0, 1.0), infer={"latent": True})
    contacts = pyro.sample("contacts", dist.Normal(0.0, 1.0), infer={"latent": True})
    sex = pyro.sample("sex", dist.Bernoulli(0.5))
    verbal = pyro.sample("verbal", dist.Bernoulli(0.5))  # childhood score above the mean
    ses = pyro.sample(  # middle or high parental status
        "ses", dist.Bernoulli(logits=0.3 * verbal + 0.6 * aspiration + 0.6 * contacts)
    )
    grades = pyro.sample(  # primary-school grades above the mean
        "grades", dist.Bernoulli(logits=-0.5 + 0.6 * ses + 0.7 * verbal - 0.3 * sex)
    )
    drive = -0.6 + 0.9 * grades + 0.3 * verbal + 0.5 * aspiration
    education = pyro.sample(  # 0 secondary or less, 1 lower tertiary, 2 higher tertiary
        "education", dist.OrderedLogistic(drive, torch.tensor([-0.6, 0.8]))
    )
    log_euros = 9.75 + 0.18 * education + 0.25 * sex + 0.05 * verbal + 0.15 * contacts
    pyro.sample("income", dist.LogNormal(log_euros, 0.45))
