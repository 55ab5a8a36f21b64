"""Every option, on every route, changes the answer or is named in a warning or an error."""

import re
import warnings
from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy.special import expit

import pyroverma as pv
from pyroverma.ask.options import Options

GRAPH = "Z -> {A, M}; A -> M -> Y; A <-> Y"
OVER_TIME = (
    "Z -> {L[t], A[t]}; {L[t-1], A[t-1]} -> {L[t], A[t]}; L[t] -> A[t]; {L[t], A[t]} -> Y[t]"
)


def people(rng, n):
    return pd.DataFrame(
        {
            "Z": rng.integers(0, 2, n),
            "X": rng.normal(size=n),
            "score": rng.integers(0, 3, n),
            "age": rng.integers(0, 14, n),
            "w": rng.integers(1, 3, n),
            "site": np.arange(n) % 20,
            "region": np.arange(n) % 2,
        }
    ).assign(gappy=lambda d: d.X.mask(d.index < 9), coded=lambda d: d.X.mask(d.index < 9, -9))


@cache
def table(discrete, forced):
    d = people(rng := np.random.default_rng(0), n := 400)
    u = rng.normal(size=n)
    d["A"] = rng.binomial(1, expit(1.5 * d.Z + u - 1))
    d["A"] |= d.Z * (forced and not discrete)
    m = d.A + (0.5 + 9 * (forced and discrete)) * d.Z + rng.normal(size=n)
    d["M"] = 1 * (m > 0.7) if discrete else m
    return d.assign(Y=d.M + u + d.score + 0.2 * d.age + rng.gamma(2, 1, n) + 3)


@cache
def cohort(forced):
    d = people(rng := np.random.default_rng(0), n := 500).rename_axis("id").reset_index()
    visits, level, a = [], 0, 0
    for visit in (1, 2, 3):
        level = 0.5 * level - 0.5 * a + 0.5 * d.Z + rng.normal(size=n)
        a = rng.binomial(1, expit(level + a - 0.5)) | d.Z * forced
        y = rng.binomial(1, expit(0.5 * level - 0.5 * a + 0.5 * d.score + 0.1 * d.age - 3))
        visits.append(d.assign(visit=visit, L=level, A=a, Y=y))
    rows = pd.concat(visits).sort_values(["id", "visit"])
    rows = rows[rows.groupby("id").Y.cumsum() == rows.Y]
    return pv.Cohort(rows, id="id", visit="visit", event="Y")


def ask(route, forced=False, **options):
    """With `forced`, Z = 1 leaves a later vertex no choice."""
    if route in ("regressions", "cohort"):
        options = {"folds": 2} | options
    if route == "cohort":
        return pv.estimate(OVER_TIME, cohort(forced), "A[t]", **options)
    data = table(route != "regressions", forced)
    if route == "checks":
        return pv.check_constraints(GRAPH, data, **options)
    if route == "fitted tables":
        options = {"covariates": "X", "nuisance": "glm", "inference": "wald"} | options
    return pv.estimate(GRAPH, data, "A", "Y", **options)


# Each option's value, and the other options that give it an occasion to act.
CASES = {
    "levels": (1, {}),
    "policies": ({"all": 1, "none": 0}, {}),
    "among": ({"A": 1}, {}),
    "scale": ("ratio", {}),
    "event": (1, {}),
    "covariates": ("score", {}),
    "by": ("region", {}),
    "censoring": ("Z", {}),
    "missing": ("drop", {"covariates": "gappy"}),
    "missing_values": ([-9], {"covariates": "coded", "missing": "drop"}),
    "weights": ("w", {}),
    "counts": ("w", {}),
    "cluster": ("site", {}),
    "strata": ("region", {}),
    "discrete": ("age", {"covariates": "age", "nuisance": "glm"}),
    "continuous": ("score", {"covariates": "score", "nuisance": "glm"}),
    "blocks": ({"Z": ["Z", "region"]}, {}),
    "method": ("equal", {}),
    "index": ({"Z": 1}, {"method": "fixed"}),
    "densities": ({"Z": [dist.Normal(0.0, 1.0)]}, {}),
    "basis": (3, {}),
    "constraints": ([], {}),
    "projection": ("alternating", {"projection": "joint"}),
    "nuisance": ({"A": "ml", "Y": "glm"}, {}),
    "folds": (3, {}),
    "clip": (0.4, {}),
    "inference": ("bootstrap", {"resamples": 3}),
    "resamples": (4, {}),
    "unsupported": ("raise", {"forced": True}),
    "targeted": (True, {}),
    "bounds": ((0, 1), {"targeted": True}),
    "seed": (1, {"covariates": "X", "nuisance": "ml", "folds": 2}),
    "memory": (0, {}),
    "effect": ("direct", {}),
    "doubt": ({"Z -> Y": 0.5}, {}),
    "labels": ({"Y": "Pressure"}, {}),
}


def answer(route, options):
    """The numbers and the words, or else None; and all that was warned of or refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = ask(route, **options)
        except pv.PyrovermaError as error:
            return None, str(error)
        numbers = found.to_frame().select_dtypes("number").to_numpy()
    # Alternating projections reach the joint one, and differ from it in the last digits alone.
    digits = 20 if "projection" in options else 8
    tilted = getattr(found, "equation_residual", None) is not None
    shown = (numbers.round(digits) + 0.0).tobytes(), "Pressure" in str(found), tilted
    return shown, " ".join(str(w.message) for w in caught)


@cache
def by_default(route):
    return answer(route, {})


def test_no_option_is_left_out():
    assert set(CASES) == {field.name for field in fields(Options)}


@pytest.mark.parametrize("option", CASES)
@pytest.mark.parametrize("route", ["tables", "fitted tables", "regressions", "cohort", "checks"])
def test_an_option_acts_or_is_named(route, option):
    value, others = CASES[option]
    found, said = answer(route, others | {option: value})
    if not re.search(rf"\b{option}\b", said):
        assert found is not None or value == "raise", said
        assert found != (answer(route, others) if others else by_default(route))[0]
    elif found is not None and not others and f"{option}= does not apply" in said:
        assert found == by_default(route)[0]
