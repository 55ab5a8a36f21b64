"""Two simulated cohorts with a row for each visit, and an estimator written for each design.

`clinic` has a hidden disease state, and a test that acts only through the drug that follows it. In
`registry` the measured state is the whole state. Given a policy, a generator returns the true risk
by each visit. The estimators know the right treatment and loss models, and are not cross-fitted.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

CLINIC = """
    H[t] [latent];  {age, H[t-1], drug[t-1]} -> H[t];  H[t] -> {symptom[t], marker[t], death[t]}
    {symptom[t], symptom[<t], test[<t], marker[<t], drug[<t]} -> {test[t], drug[t]}
    test[t] -> {marker[t], drug[t]};  marker[t] -> drug[t]
    {symptom[t], drug[t]} -> lost[t];  {age, drug[t]} -> death[t]
"""
REGISTRY = """
    {bp[t-1], crp[t-1], drug[t-1]} -> {bp[t], crp[t]};  {bp[t], crp[t], drug[t-1]} -> drug[t]
    {bp[t], crp[t], drug[t]} -> {lost[t], death[t]}
"""
REGISTRY_POLICIES = {
    "always": lambda bp: np.ones_like(bp),
    "never": np.zeros_like,
    "if high": lambda bp: 1.0 * (bp > 0.5),
}


def clinic(n, visits, seed, every=None):
    """The policy `every=k` tests at visits 1, 1 + k, ..., and gives the drug from the first marker over 1 on."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    h, drug, here, rows, risk = (
        0.3 * age + rng.normal(size=n),
        np.zeros(n, bool),
        np.ones(n, bool),
        [],
        [],
    )
    for t in range(1, visits + 1):
        symptom = 0.6 * h + 0.8 * rng.normal(size=n)
        test = (
            rng.random(n) < expit(0.6 + 0.3 * symptom)
            if every is None
            else np.full(n, (t - 1) % every == 0)
        )
        marker = np.where(test, h + 0.5 * rng.normal(size=n), np.nan)
        high = marker > 1
        drug = drug | (
            rng.random(n) < expit(-4.5 + 4.7 * high + 0.3 * symptom) if every is None else high
        )
        lost = (rng.random(n) < expit(-4.4 + 0.3 * symptom - 0.3 * drug)) & (every is None)
        death = ~lost & (rng.random(n) < expit(-4.5 + 0.8 * h + 0.3 * age - 0.6 * drug))
        if every is None:
            row = dict(
                id=np.arange(n),
                visit=t,
                age=age,
                symptom=symptom,
                test=1 * test,
                marker=marker,
                drug=1 * drug,
            )
            rows.append(
                pd.DataFrame(row | dict(lost=1 * lost, death=np.where(lost, np.nan, death)))[here]
            )
        here = here & ~lost & ~death
        risk.append(1 - here.mean())
        h = 0.85 * h + 0.05 * age - 0.15 * drug + 0.5 * rng.normal(size=n)
    return pd.concat(rows, ignore_index=True) if every is None else np.array(risk)


def registry(n, visits, seed, policy=None):
    """A policy is a function from bp to the drug."""
    rng = np.random.default_rng(seed)
    (bp, crp), drug, here, rows, risk = (
        rng.normal(size=(2, n)),
        np.zeros(n),
        np.ones(n, bool),
        [],
        [],
    )
    for t in range(1, visits + 1):
        drug = (
            1.0 * (rng.random(n) < expit(-1 + 2 * drug + 0.5 * bp + 0.2 * crp))
            if policy is None
            else policy(bp)
        )
        lost = (rng.random(n) < expit(-4.4 + 0.3 * bp - 0.2 * drug)) & (policy is None)
        death = ~lost & (rng.random(n) < expit(-4.4 + 0.5 * bp + 0.3 * crp - 0.4 * drug))
        if policy is None:
            row = dict(id=np.arange(n), visit=t, bp=bp, crp=crp, drug=drug.astype(int))
            rows.append(
                pd.DataFrame(row | dict(lost=1 * lost, death=np.where(lost, np.nan, death)))[here]
            )
        here = here & ~lost & ~death
        risk.append(1 - here.mean())
        bp, crp = (
            0.7 * bp - 0.25 * drug + 0.7 * rng.normal(size=n),
            0.6 * crp + 0.2 * bp + 0.7 * rng.normal(size=n),
        )
    return pd.concat(rows, ignore_index=True) if policy is None else np.array(risk)


def _design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _ridge(x, y):
    return np.linalg.solve(x.T @ x + 1e-2 * np.eye(x.shape[1]), x.T @ y)


def _glm(x, y, poisson=False):
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        mean = np.exp(x @ beta) if poisson else expit(x @ beta)
        curvature = (x.T * (mean if poisson else mean * (1 - mean))) @ x + 1e-3 * np.eye(len(beta))
        step = np.linalg.solve(curvature, x.T @ (y - mean) - 1e-3 * beta)
        beta += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            break
    return beta


def _chance(x, y, among=slice(None)):
    """Each row's probability of what it did, from one logistic model over all visits."""
    p = expit(x @ _glm(x[among], y[among]))
    return np.where(y == 1, p, 1 - p)


def _one_visit_back(value, who, death):
    """For those at risk now: 1 from here on if they die, else 0 now and their later predicted risks."""
    return np.where(death[:, None] == 1, 1.0, np.column_stack([np.zeros(len(who)), value[who]]))


def clinic_estimate(table, every, free=True):
    """The risk curve and its standard errors. `free` leaves the skipped tests to happen; without it, the g-formula."""
    d = {name: table[name].to_numpy(float) for name in table}
    who, visit = table.id.to_numpy(), table.visit.to_numpy()
    n, visits = who.max() + 1, visit.max()
    before = table.groupby("id").drug.shift(fill_value=0).to_numpy(float)
    high, due, stay = d["marker"] > 1, (visit - 1) % every == 0, 1 - d["lost"]
    wanted = np.maximum(before, high & due)
    test_weight = np.where(
        due | (not free), (d["test"] == due) / _chance(_design(d["symptom"]), d["test"]), 1
    )
    drug_chance = np.where(
        before == 1, 1, _chance(_design(high, d["symptom"]), d["drug"], before == 0)
    )
    drug_weight = (
        (d["drug"] == wanted) / drug_chance * stay / _chance(_design(d["symptom"], d["drug"]), stay)
    )

    weight, belief, steps = np.ones(n), np.zeros(n), []
    for t in range(1, visits + 1):
        rows = np.flatnonzero(visit == t)
        people = who[rows]
        early = 0.6 * belief[people] + 0.4 * d["symptom"][rows]  # a running summary of the past
        belief[people] = late = np.where(
            d["test"][rows] == 1, 0.3 * early + 0.7 * d["marker"][rows], early
        )
        tested = weight[people] * test_weight[rows]
        weight[people] = tested * drug_weight[rows]
        steps.append((rows, early, late, tested, weight[people]))

    value, score = np.zeros((n, 0)), np.zeros((n, visits))
    for t, (rows, early, late, tested, weight) in reversed(list(enumerate(steps))):
        people, seen = who[rows], stay[rows] == 1

        def features(state, drug):
            base = _design(state, state**2, d["age"][rows])
            return np.column_stack([base, base * drug[:, None]])

        target = _one_visit_back(value, people, d["death"][rows])
        fitted = features(late, wanted[rows]) @ _ridge(
            features(late, d["drug"][rows])[seen], target[seen]
        )
        score[people, t:] += weight[:, None] * (target - fitted)
        if due[rows[0]] or not free:
            x, done = features(early, before[rows]), d["test"][rows] == due[rows]
            target, fitted = fitted, x @ _ridge(x[done], fitted[done])
            score[people, t:] += tested[:, None] * (target - fitted)
        value = np.zeros((n, visits - t))
        value[people] = fitted
    score += value
    return score.mean(0), score.std(0) / np.sqrt(n)


def registry_estimate(table, policy, marginal=True):
    """The risk curve and its standard errors. `marginal` averages the past out of each weight; without it, they multiply."""
    d = {name: table[name].to_numpy(float) for name in table}
    who, visit = table.id.to_numpy(), table.visit.to_numpy()
    n, visits = who.max() + 1, visit.max()
    bp, crp, stay, wanted = d["bp"], d["crp"], 1 - d["lost"], policy(d["bp"])
    before = table.groupby("id").drug.shift(fill_value=0).to_numpy(float)
    staying = stay / _chance(_design(bp, d["drug"]), stay)
    follows = d["drug"] == wanted
    chance = _chance(_design(before, bp, crp), d["drug"])
    state = _design(bp, crp, bp**2, crp**2, bp * crp)

    weight, steps = np.ones(n), []
    for t in range(1, visits + 1):
        rows = np.flatnonzero(visit == t)
        carried, here = weight[who[rows]], chance[rows]
        if marginal:  # E[weight so far | state] and p(drug | state): the earlier drug has no other way to the outcome
            carried = np.exp(state[rows] @ _glm(state[rows], carried, poisson=True))
            here = _chance(state[rows], d["drug"][rows])
        weight[who[rows]] = carried * follows[rows] / here * staying[rows]
        steps.append((rows, weight[who[rows]]))

    value, score = np.zeros((n, 0)), np.zeros((n, visits))
    for t, (rows, weight) in reversed(list(enumerate(steps))):
        people, seen, x = who[rows], stay[rows] == 1, state[rows]
        target = _one_visit_back(value, people, d["death"][rows])
        beta = _ridge(np.column_stack([x, x * d["drug"][rows, None]])[seen], target[seen])
        fitted = np.column_stack([x, x * wanted[rows, None]]) @ beta
        score[people, t:] += weight[:, None] * (target - fitted)
        value = np.zeros((n, visits - t))
        value[people] = fitted
    score += value
    return score.mean(0), score.std(0) / np.sqrt(n)
