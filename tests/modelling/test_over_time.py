"""Cohort models in the styles that people write them, against answers in closed form."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyroverma as pv
from tests.reference import cohorts

TREATED, UNTREATED = 1 - 0.9 ** np.arange(1, 4), 1 - 0.8 ** np.arange(1, 4)


def coin(name, chance=0.5, **options):
    return pyro.sample(name, dist.Bernoulli(chance), **options)


def visit(t):
    return coin(f"D{t}", 0.2 - 0.1 * coin(f"A{t}"))


def masked():
    with pyro.plate("people", 50):
        alive = torch.ones(50)
        for t in pyro.markov(range(1, 4)):
            with poutine.mask(mask=alive.bool()):
                alive = alive * (1 - visit(t))
            if not alive.any():
                break


def broken_off():
    t = 1
    while t < 4 and visit(t).item() == 0:
        t += 1


def dead_stay_dead():
    dead = torch.zeros(())
    for t in (1, 2, 3):
        with poutine.mask(mask=dead == 0):
            dead = coin(f"D{t}", torch.where(dead == 1, 1.0, 0.2 - 0.1 * coin(f"A{t}")))


def by_threshold():
    for t in (1, 2, 3):
        draw = pyro.sample(f"U{t}", dist.Uniform(0.0, 1.0), infer={"latent": True})
        if pyro.deterministic(f"D{t}", (draw < 0.2 - 0.1 * coin(f"A{t}")).float()):
            break


def in_a_plate():
    with pyro.plate("people", 10, dim=-2), pyro.plate("weeks", 3, dim=-1):
        visit("")


def lost_last():
    for t in (1, 2, 3):
        if visit(t) or coin(f"lost{t}", 0.3):
            return


@pytest.mark.parametrize(
    "fn", [masked, broken_off, dead_stay_dead, by_threshold, in_a_plate, lost_last]
)
def test_one_cohort_however_it_is_written(fn):
    model = pv.CausalModel(fn)
    assert pv.ADMG.parse(model.template, 3).directed == {(f"A{t}", f"D{t}") for t in (1, 2, 3)}
    found = pv.oracle(model, "A[t]", event="D[t]", scale="ratio")
    assert found.at(3).exact == (fn in (dead_stay_dead, in_a_plate))
    for t, truth in enumerate(TREATED / UNTREATED, 1):
        assert found.at(t).truth == pytest.approx(truth, abs=4 * found.at(t).truth_error + 1e-6)
    counts = model.cohort(20_000, 0, {"A[t]": 0, "A2": 1}, event="D[t]").at_risk()
    np.testing.assert_allclose(counts.events / counts.at_risk, [0.2, 0.1, 0.2], atol=0.02)
    assert counts.lost.any() == (fn is lost_last)


def competing():
    for t in (1, 2, 3):
        a = coin(f"A{t}")
        if not coin(f"stays{t}", 0.9) or coin(f"K{t}", 0.5) or coin(f"D{t}", 0.2 - 0.1 * a):
            return


def test_competing_events_happen_unless_the_effect_is_direct():
    model, ends = pv.CausalModel(competing), {"competing": "K[t]", "lost": "stays[t]"}
    for effect, truth in (("total", 0.05 * (1 + 0.45 + 0.45**2)), ("direct", TREATED[2])):
        found = pv.oracle(model, "A[t]", "D3", 1, population=40_000, effect=effect, **ends)
        assert found.truth == pytest.approx(truth, abs=4 * found.truth_error)
    first = model.cohort(20_000, 0, event="D[t]", **ends).at_risk().iloc[0] / 20_000
    np.testing.assert_allclose(first, [1, 0.45 * 0.15, 0.45, 0.1], atol=0.015)
    with pytest.raises(pv.ModelError, match=r"also ends at stays\[t\], K\[t\]"):
        model.cohort(100, event="D[t]")


def test_the_error_of_a_simulated_truth_is_its_spread():
    model = pv.CausalModel(broken_off)
    each = [pv.oracle(model, "A[t]", "D3", population=1000, seed=seed) for seed in range(60)]
    errors = [(one.truth - TREATED[2] + UNTREATED[2]) / one.truth_error for one in each]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.3)


def test_an_outcome_that_the_dead_lack_has_no_mean():
    with pytest.raises(pv.ModelError, match="A3 has no value for some people"):
        pv.oracle(pv.CausalModel(masked), "A1", "A3", population=1000)


@pytest.mark.parametrize("name", ["clinic", "registry"])
def test_the_bundled_cohorts_are_the_reference_designs(load, name):
    model, generator = load(name, visits=4), getattr(cohorts, name)
    assert pv.ADMG.parse(model.template, 6) == pv.ADMG.parse(getattr(cohorts, name.upper()), 6)
    ours = model.cohort(40_000, 0, event="death[t]", lost="lost[t]").to_frame()
    theirs = generator(40_000, 4, 0)
    assert list(ours) == list(theirs)
    for summary in ("mean", "std", "cov"):
        a, b = (getattr(table.drop(columns="id"), summary)() for table in (ours, theirs))
        np.testing.assert_allclose(a, b, atol=0.04)


def test_from_the_clinic_to_an_estimate_and_its_variance(load):
    model, treatments = load("clinic", visits=4), ["test[t]", "drug[t]"]
    high = pv.Rule(["marker[t]"], lambda d: d["marker[t]"] > 1)
    policies = {"rarely": {"test[t]": pv.every(3), "drug[t]": pv.start_when(high)}}
    truth = pv.oracle(model, treatments, "death[t]", population=10_000, policies=policies)
    truth = truth.at(4)["rarely"]
    assert truth.truth == pytest.approx(
        cohorts.clinic(400_000, 4, 0, 3)[-1], abs=4 * truth.truth_error
    )
    cohort = model.cohort(10_000, 1, event="death[t]")
    found = pv.estimate(model, cohort, treatments, policies=policies).at(4)["rarely"]
    assert found.estimate == pytest.approx(truth.truth, abs=4 * found.se)
    assert (truth.variances["verma"] / 10_000) ** 0.5 == pytest.approx(found.se, rel=0.3)


def test_a_two_part_outcome_and_an_event_of_it():
    def model():
        b = coin("B", 0.2 + 0.3 * coin("A"))
        pyro.sample("Y", dist.LogNormal(1.0, 0.5) if b else dist.Delta(torch.tensor(0.0)))

    model = pv.CausalModel(model)
    found = pv.oracle(model, "A", "Y", basis=1)
    assert found.exact and found.truth == pytest.approx(0.3 * math.exp(1.125), rel=1e-4)
    odds = pv.oracle(model, "A", "B", event=0, scale="odds_ratio")
    assert odds.exact and odds.truth == pytest.approx(0.25)


def test_a_rare_branch_that_would_mix_rows_is_drawn_one_by_one():
    def model():
        w = pyro.sample("W", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("Y", dist.Normal(w.sum() if coin("A", 0.01) else w.sum(-1), 1e-3))

    data = pv.CausalModel(model).sample(50, seed=0, do={"A": 1})
    np.testing.assert_allclose(data.Y, data["W[0]"] + data["W[1]"], atol=0.01)


def test_a_rule_is_rolled_once_for_a_person_whose_branch_it_decides():
    def model():
        a = coin("A")
        pyro.sample("Y", dist.Normal(5.0, 0.1) if a else dist.Delta(torch.tensor(0.0)))

    rule = pv.Rule([], lambda d: {1: 0.2, 0: 0.8})
    data = pv.CausalModel(model).sample(20_000, seed=0, do={"A": rule})
    assert (data.Y > 0).equals(data.A == 1) and data.A.mean() == pytest.approx(0.2, abs=0.012)


def test_a_dose_is_shifted_from_its_natural_value():
    def model():
        for t in (1, 2):
            pyro.sample(f"Y{t}", dist.Normal(pyro.sample(f"A{t}", dist.Normal(t, 1.0)) ** 2, 1.0))

    more = {"A[t]": pv.Rule("A[t]", lambda d: d["A[t]"] + 1)}
    found = pv.oracle(pv.CausalModel(model), "A[t]", "Y[t]", more)
    assert [found.at(t).truth for t in (1, 2)] == pytest.approx([5, 10], rel=1e-4)


def test_a_masked_value_that_is_used_is_a_hidden_cause():
    def model():
        with poutine.mask(mask=coin("T") == 1):
            result = pyro.sample("R", dist.Normal(0.0, 1.0))
        pyro.sample("Y", dist.Normal(result, 1.0))

    with pytest.warns(pv.PyrovermaWarning, match="Y reads R also where a mask"):
        assert frozenset("RY") in pv.CausalModel(model).admg.bidirected


def test_a_partly_observed_site_is_one_vertex():
    def model(y, seen):
        with pyro.plate("data", len(y)):
            pyro.sample("Y", dist.Normal(coin("A"), 1.0), obs=y, obs_mask=seen)

    model = pv.CausalModel(model, args=(torch.zeros(10), torch.arange(10) < 7))
    assert model.admg == pv.ADMG.parse("A -> Y")
    assert model.sample(30, seed=0).Y.nunique() == 30


@pytest.mark.filterwarnings("ignore:A, Y depend on")
@pytest.mark.parametrize("randomised", [True, False])
def test_clusters_confound_only_a_treatment_that_follows_them(randomised):
    def model(site):
        with pyro.plate("sites", 6):
            level = pyro.sample("level", dist.Normal(0.0, 0.3))
            arm = coin("arm", 0.5 if randomised else level.sigmoid())
        with pyro.plate("people", len(site)):
            a = pyro.deterministic("A", arm[site], event_dim=0)
            pyro.sample("Y", dist.Normal(a + level[site], 1.0))

    assert bool(pv.CausalModel(model, args=(torch.arange(60) % 6,)).admg.bidirected) != randomised


def test_numbered_covariates_are_no_visits():
    def model():
        a = coin("A", sum(coin(f"W{j}") for j in (1, 2, 3, 4)) / 5)
        for t in (1, 2, 3):
            if coin(f"D{t}", 0.2 - 0.1 * a):
                break

    assert pv.CausalModel(model).template == "{W1, W2, W3, W4} -> A; A -> D[t]"


def out_of_step():
    for t in (1, 2, 3):
        if coin(f"D{t}", 0.2 - 0.1 * coin(f"A{t - 1}")):
            break


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.cohort(10, event="E[t]"), "no site that the model draws at each visit"),
        (lambda m: m.cohort(10, event="D[t]", lost="D[t]"), "different sites"),
        (lambda m: m.cohort(10, do={"A[t]": 2}, event="D[t]"), "never takes"),
        (lambda m: m.cohort(10, do={"A7": 1, "A[t]": 0}, event="D[t]"), "visits are 1 to 3"),
        (lambda m: pv.oracle(m, "A[t]"), "Name the outcome"),
        (lambda m: pv.oracle(m, "A[t]", "A[t]", event="D[t]"), "one event"),
        (lambda m: pv.oracle(m, "A[t]", "D[t]", population=1000).at(4), "They are 1, 2, 3"),
        (lambda m: pv.CausalModel(out_of_step).cohort(10, event="D[t]"), "A is numbered from 0"),
        (lambda m: pv.load_model("napkin").cohort(10, event="Y[t]"), "has no visits"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(pv.PyrovermaError, match=message):
        call(pv.CausalModel(broken_off))
