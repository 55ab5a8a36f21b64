"""Variations on the reference cohorts. Given a policy, each simulates the truth by intervening."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pyroverma as pv

REGISTRY_POLICIES = {
    "always": 1,
    "never": 0,
    "if high": pv.Rule("bp[t]", lambda d: 1 * (d["bp[t]"] > 0.5)),
}
STATE, BOTH = ["bp[t]", "crp[t]"], ["test[t]", "drug[t]"]
_MARKS = {"id": "id", "visit": "visit", "event": "death", "lost": "lost"}


def cohort_of(table, **more):
    return pv.Cohort(table, **_MARKS, **more)


def start_above(threshold, grace=0):
    return pv.start_when(pv.Rule("marker[t]", lambda d: d["marker[t]"] > threshold), grace)


def protocol(least=3, most=None, threshold=1.0, grace=0):
    """The policy that `clinic` simulates when it is given the same arguments."""
    return {"test[t]": pv.every(least, most), "drug[t]": start_above(threshold, grace)}


def linear(t, bp, crp, drug, old):
    return -4.4 + 0.5 * bp + 0.3 * crp - 0.4 * drug


def winding(t, bp, crp, drug, old):
    """It changes with time, and so does the drug's effect. It is not linear."""
    curved = 0.9 * np.sqrt(abs(bp)) + 0.6 * (crp > 0.5) + 0.3 * np.tanh(bp * crp)
    return -5.2 + 0.7 * np.sin(t / 3) + curved - drug * (0.9 - 0.05 * t)


def registry(n, visits, seed, policy=None, hazard=linear, echo=0.0, rival=False, direct=False):
    """With an `echo`, the drug of the visit before also lowers the next pressure. With a `rival`
    there is a competing event, which `direct` eliminates; the losses are then heavier too.
    """
    rng = np.random.default_rng(seed)
    bp, crp = rng.normal(size=(2, n))
    drug, here, dead, rows, risk = np.zeros(n), np.ones(n, bool), np.zeros(n, bool), [], []
    for t in range(1, visits + 1):
        old, usual = drug, rng.random(n) < expit(-1 + 2 * drug + 0.5 * bp + 0.2 * crp)
        drug = 1.0 * usual if policy is None else policy(bp)
        leaving = -4.4 + 0.3 * bp - 0.2 * drug + rival * (1.5 + 0.4 * bp)
        lost = (rng.random(n) < expit(leaving)) & (policy is None)
        other = ~lost & (rng.random(n) < expit(-3 + 0.6 * bp + 0.3 * drug)) & rival & (not direct)
        death = ~lost & ~other & (rng.random(n) < expit(hazard(t, bp, crp, drug, old)))
        if policy is None:
            row = {"id": np.arange(n), "visit": t, "bp": bp, "crp": crp, "drug": drug.astype(int)}
            row |= {"lost": 1 * lost, "death": np.where(lost, np.nan, death)}
            rows.append(pd.DataFrame(row | ({"other": 1 * other} if rival else {}))[here])
        dead, here = dead | here & death, here & ~lost & ~other & ~death
        risk.append(dead.mean())
        noise = 0.7 * rng.normal(size=(2, n))
        bp, crp = 0.7 * bp - 0.25 * drug - echo * old + noise[0], 0.6 * crp + 0.2 * bp + noise[1]
    return pd.concat(rows, ignore_index=True) if policy is None else np.array(risk)


def clinic(n, visits, seed, least=None, most=None, threshold=1.0, grace=0, harm=0.0, effect=1.0):
    """With `least`, the true risks and the expected tests so far under that `protocol`.

    Each test adds `harm` to its visit's hazard. With no `effect`, the drug does nothing.
    """
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    h, drug, here = 0.3 * age + rng.normal(size=n), np.zeros(n, bool), np.ones(n, bool)
    since, waited, rows, risk, tests = np.full(n, np.inf), np.zeros(n), [], [], []
    for t in range(1, visits + 1):
        symptom = 0.6 * h + 0.8 * rng.normal(size=n)
        test = rng.random(n) < expit(0.6 + 0.3 * symptom)
        if least:
            test = (since >= (most or least)) | test & (since >= least)
        since = np.where(test, 1, since + 1)
        marker = np.where(test, h + 0.5 * rng.normal(size=n), np.nan)
        starts = rng.random(n) < expit(-4.5 + 4.7 * (marker > 1) + 0.3 * symptom)
        waited += (waited > 0) | (marker > threshold)
        drug = drug | ((waited > grace) | starts & (waited > 0) if least else starts)
        lost = (rng.random(n) < expit(-4.4 + 0.3 * symptom - 0.3 * drug)) & (not least)
        hazard = expit(-4.5 + 0.8 * h + 0.3 * age - 0.6 * effect * drug) + harm * test
        death = ~lost & (rng.random(n) < hazard)
        if not least:
            row = {"id": np.arange(n), "visit": t, "age": age, "symptom": symptom, "test": 1 * test}
            row |= {"marker": marker, "drug": 1 * drug, "lost": 1 * lost}
            rows.append(pd.DataFrame(row | {"death": np.where(lost, np.nan, death)})[here])
        tests.append(np.mean(test & here))
        here = here & ~lost & ~death
        risk.append(1 - here.mean())
        h = 0.85 * h + 0.05 * age - 0.15 * effect * drug + 0.5 * rng.normal(size=n)
    return (np.array(risk), np.cumsum(tests)) if least else pd.concat(rows, ignore_index=True)


def doses(n, visits, seed, shift=None):
    """A continuous dose, and an outcome after the last visit. With a `shift`, its true mean."""
    rng = np.random.default_rng(seed)
    state, dose, rows = rng.normal(size=n), np.zeros(n), []
    for t in range(1, visits + 1):
        dose = 0.5 * state + 0.3 * dose + rng.normal(size=n) + (shift or 0.0)
        rows.append(pd.DataFrame({"id": np.arange(n), "visit": t, "state": state, "dose": dose}))
        state = 0.6 * state - 0.8 * np.tanh(dose) + 0.7 * rng.normal(size=n)
    score = state + 0.3 * state**2 + rng.normal(size=n)
    return pd.concat([row.assign(score=score) for row in rows]) if shift is None else score.mean()
