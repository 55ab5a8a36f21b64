"""Samples whose independent units are few, or are not the rows. In each the effect is 1."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Sample(NamedTuple):
    data: pd.DataFrame
    options: dict[str, Any]


def clusters(count: int, size: int, randomised: bool, seed: int) -> Sample:
    """Whole clusters are treated, and three of their traits are recorded."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    traits, x = rng.normal(size=(count, 3)), rng.normal(size=len(site))
    a = np.arange(count) % 2 if randomised else rng.binomial(1, expit(0.7 * traits[:, 0]))
    shared = a + 0.5 * traits[:, 0] + 0.4 * rng.normal(size=count)
    data = pd.DataFrame(traits[site], columns=["S1", "S2", "S3"]).assign(
        X=x, A=a[site], Y=shared[site] + x + rng.normal(size=len(site)), site=site
    )
    return Sample(data, {"covariates": ["S1", "S2", "S3", "X"], "cluster": "site"})


def within_clusters(count: int, size: int, seed: int) -> Sample:
    """People are treated one by one, and the effect differs between their clusters."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    level, effect = rng.normal(size=(2, count))[:, site]
    x = rng.normal(size=len(site))
    a = rng.binomial(1, expit(0.6 * x))
    y = a * (1 + 0.3 * effect) + x + 0.5 * level + rng.normal(size=len(site))
    data = pd.DataFrame({"X": x, "A": a, "Y": y, "site": site})
    return Sample(data, {"covariates": ["X"], "cluster": "site"})


def many_covariates(people: int, width: int, seed: int) -> Sample:
    """Eight covariates act on the outcome, and three of those on the treatment."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(people, width))
    a = rng.binomial(1, expit(0.3 * x[:, :3].sum(1)))
    data = pd.DataFrame(x).add_prefix("x")
    y = a + 0.3 * x[:, :8].sum(1) + rng.normal(size=people)
    return Sample(data.assign(A=a, Y=y), {"covariates": list(data)})


def survey(strata: int, size: int, seed: int) -> Sample:
    """Two clusters from each stratum. Small strata are oversampled, and have a larger effect."""
    rng = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(strata), 2 * size)
    site = np.repeat(np.arange(2 * strata), size)
    weight, effect = np.linspace(1, 4, strata), np.linspace(1, -1, strata)
    effect += 1 - np.average(effect, weights=weight)
    level, gain = 0.3 * rng.normal(size=(2, 2 * strata))[:, site]
    x = rng.normal(size=len(site))
    a = rng.binomial(1, expit(0.6 * x))
    y = a * (effect[stratum] + gain) + x + level + rng.normal(size=len(site))
    data = pd.DataFrame(
        {"X": x, "A": a, "Y": y, "stratum": stratum, "site": site % 2, "w": weight[stratum]}
    )
    options = {"covariates": ["X"], "cluster": "site", "strata": "stratum", "weights": "w"}
    return Sample(data, options)
