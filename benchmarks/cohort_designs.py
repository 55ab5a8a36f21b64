"""Simulated cohorts, with the truth from following a policy in the simulation itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pyroverma as pv

Policy = Mapping[str, Any]


def _assigned(
    name: str, natural: np.ndarray, policy: Policy | None, columns: Mapping[str, Any]
) -> np.ndarray:
    given = (policy or {}).get(name, natural)
    if isinstance(given, pv.Rule):
        given = given.fn(pd.DataFrame({v: columns[v] for v in given.reads}))
    return np.broadcast_to(given, natural.shape).astype(float)


def cohort_graph(visits: int, width: int = 3, curve: bool = False) -> pv.ADMG:
    """Measurements, then treatment (A), then loss (C), then for a curve death (D)."""
    now, past = (", ".join(f"L{j}_[{t}]" for j in range(width)) for t in ("t", "<t"))
    text = f"{{{past}, A[<t]}} -> {{{now}, A[t], C[t]}}; {{{now}}} -> {{A[t], C[t]}}; "
    text += "A[t] -> C[t]; U [latent]; "
    if curve:
        return pv.ADMG.parse(text + f"U -> {{{now}, D[t]}}; {{{now}, A[t]}} -> D[t]", visits)
    return pv.ADMG.parse(text + f"U -> {{{now}, Y}}; {{{now}, A[t]}} -> Y", visits)


def cohort(
    n: int,
    seed: int,
    visits: int = 3,
    width: int = 3,
    curve: bool = False,
    policy: Policy | None = None,
) -> pd.DataFrame:
    """A hidden frailty, feedback, and loss that depends on the measurements. No one is lost under
    a policy.
    """
    rng = np.random.default_rng(seed)
    frailty, columns = rng.normal(size=n), dict[str, np.ndarray]()
    x, a, total = np.zeros((width, n)), np.zeros(n), np.zeros(n)
    here, dead = np.ones(n, bool), np.zeros(n, bool)
    for t in range(1, visits + 1):
        x = (
            0.4 * x
            + 0.4 * np.sin(np.roll(x, 1, 0))
            + 0.4 * frailty
            - 0.4 * a
            + 0.8 * rng.normal(size=x.shape)
        )
        columns |= {f"L{j}_{t}": np.where(here, x[j], np.nan) for j in range(width)}
        logit = (
            0.5 * np.tanh(x[0])
            + 0.3 * (x[1] > 0)
            + 0.3 * np.sin(x[2])
            + (visits / 2) ** 0.8 * (2 * a - 1) * (t > 1) / 1.5
        )
        a = _assigned(f"A{t}", rng.random(n) < expit(logit), policy, columns)
        lost = (
            rng.random(n) < expit(-2.6 - visits / 10 + 0.4 * x[0] + 0.3 * np.abs(x[1]) - 0.3 * a)
        ) & (policy is None)
        columns |= {f"A{t}": np.where(here, a, np.nan), f"C{t}": np.where(here, lost, np.nan)}
        here &= ~lost
        risk = 0.4 * x[0] + 0.3 * np.abs(x[1]) + 0.2 * np.tanh(x[0] * x[2]) - 0.5 * a
        total += risk
        if curve:
            dead |= here & (rng.random(n) < expit(-2.2 + risk + 0.5 * frailty))
            columns[f"D{t}"] = np.where(here | (dead & (policy is not None)), dead, np.nan)
            here &= ~dead
    outcome = {} if curve else {"Y": np.where(here, total + frailty + rng.normal(size=n), np.nan)}
    return pd.DataFrame(columns | outcome)


TESTED = """
    T[t] -> R[t] -> A[t] -> Y;  T[t] -> A[t];  L[t] -> {T[t], A[t], Y}
    {L[<t], T[<t], R[<t], A[<t]} -> {T[t], A[t]};  A[<t] -> {R[t], L[t]};  L[<t] -> L[t]
    U [latent];  U -> {L[t], R[t], Y}
"""


def tested(n: int, seed: int, visits: int = 3, policy: Policy | None = None) -> pd.DataFrame:
    """Test and treat, with a measurement before each test. An untested result is empty."""
    rng = np.random.default_rng(seed)
    ill, columns = rng.random(n) < 0.4, dict[str, np.ndarray]()
    x, positive, treated = np.zeros((3, n))
    for t in range(1, visits + 1):
        columns[f"L{t}"] = x = 0.5 * x + 0.8 * ill - 0.3 * treated + rng.normal(size=n)
        columns[f"T{t}"] = test = _assigned(
            f"T{t}", rng.random(n) < expit(0.4 + 0.4 * np.tanh(x) + 0.2 * positive), policy, columns
        )
        result = test * (rng.random(n) < expit(-1.5 + 2.8 * ill - 0.3 * treated))
        columns[f"R{t}"], positive = np.where(test == 1, result, np.nan), positive + result
        natural = rng.random(n) < expit(-1.3 + 0.9 * positive + 0.3 * x + 0.4 * treated)
        columns[f"A{t}"] = _assigned(f"A{t}", natural, policy, columns)
        treated = treated + columns[f"A{t}"]
    y = 1 - 1.5 * ill + (0.6 * ill - 0.1) * treated - 0.3 * np.abs(x) + rng.normal(size=n)
    return pd.DataFrame(columns | {"Y": y})
