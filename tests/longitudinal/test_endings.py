"""Losses, competing events, blanks and the ways of sampling, in a cohort's estimate."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import pyroverma as pv
from tests.longitudinal import designs
from tests.longitudinal.designs import STATE, cohort_of


def frequent(t, *state):
    return designs.linear(t, *state) + 2


@pytest.fixture(scope="module")
def table():
    return designs.registry(8000, 3, 0, hazard=frequent, rival=True)


def risk(table, **options):
    options = {"treatment": "drug[t]", "covariates": STATE, "levels": 1} | options
    return pv.estimate(data=cohort_of(table, competing="other"), **options).at(3)


@pytest.mark.parametrize("effect", ["total", "direct"])
def test_both_effects_are_those_of_intervening(table, effect):
    design = {"hazard": frequent, "rival": True, "direct": effect == "direct"}
    found = risk(table, effect=effect)
    truth = designs.registry(500_000, 3, 1, np.ones_like, **design)[-1]
    assert found.estimate == pytest.approx(truth, abs=3 * found.se)
    assert f"{effect} effect" in found.summary()


def test_eliminating_a_rival_raises_the_risk(table):
    total, direct = (risk(table, effect=effect) for effect in ("total", "direct"))
    assert direct.estimate - total.estimate > 2 * total.se


def test_with_no_treatment_and_no_covariate_it_is_the_crude_risk(table):
    cohort = cohort_of(table, competing="other")
    counts = cohort.at_risk()
    seen = counts.at_risk - counts.lost
    free = (1 - (counts.events + counts.competing) / seen).cumprod().shift(fill_value=1)
    found = pv.estimate(data=cohort).to_frame()
    assert found.estimate.values == pytest.approx((free * counts.events / seen).cumsum(), abs=3e-4)


def test_blanks_are_refused_carried_or_dropped(table):
    gappy = table.assign(crp=table.crp.mask(np.random.default_rng(0).random(len(table)) < 0.2))
    with pytest.raises(pv.DataError, match=r"crp of id \d+ at visit 1.*carry"):
        risk(gappy)
    found, whole = risk(gappy, missing="carry"), risk(table)
    assert found.estimate == pytest.approx(whole.estimate, abs=whole.se)
    assert f"crp ({gappy.crp.isna().sum():,})" in " ".join(found.summary().split())
    with pytest.warns(pv.PyrovermaWarning, match="selects on survival"):
        assert risk(gappy, missing="drop").estimate > whole.estimate + 2 * whole.se


def test_an_arm_with_no_events_has_an_honest_limit():
    n = 400
    rows = pd.DataFrame({"id": np.repeat(range(n), 2), "visit": [1, 2] * n})
    rows = rows.assign(arm=rows.id % 2, lost=0, death=1 * (rows.id % 20 == 0))
    rows.loc[(rows.id % 20 == 1) & (rows.visit == 2), "death"] = 1
    cohort = cohort_of(rows[(rows.visit == 1) | (rows.id % 20 != 0)])
    low, high = pv.estimate(data=cohort, treatment="arm", levels=1).at(1).ci()
    assert low == 0 and 3.84 / 203.84 < high < 5 / 200  # no less than Wilson's
    ratios = pv.estimate(data=cohort, treatment="arm", scale="ratio")
    assert list(ratios) == ["death2"]
    assert ratios.at(2).estimate == pytest.approx(1, abs=0.02)
    with pytest.raises(pv.DataError, match="left out at death1"):
        ratios.at(1)


def test_counts_are_repeated_people(table):
    few = table[table.id < 1500].assign(copies=lambda d: 1 + d.id % 3)
    long = few.loc[few.index.repeat(few.copies)]
    long = long.assign(id=3 * long.id + long.groupby(["id", "visit"]).cumcount())
    counted, repeated = risk(few, counts="copies"), risk(long)
    assert (counted.estimate, counted.se) == pytest.approx((repeated.estimate, repeated.se))


def test_weights_undo_a_biased_sample(table):
    chance = 0.3 + 0.7 * table.groupby("id").death.max().fillna(0)  # all who die are sampled
    kept = chance.index[np.random.default_rng(0).random(len(chance)) < chance]
    sample = table[table.id.isin(kept)].assign(w=lambda d: 1 / d.id.map(chance))
    whole, weighted = risk(table), risk(sample, weights="w")
    assert weighted.estimate == pytest.approx(whole.estimate, abs=2 * weighted.se)
    assert risk(sample).estimate > 2 * whole.estimate


def test_copies_within_a_cluster_add_nothing(table):
    few = table[table.id < 1000].assign(site=lambda d: d.id)
    copied = pd.concat(few.assign(id=few.id + 1000 * k) for k in range(4))
    assert risk(copied, cluster="site").se == pytest.approx(risk(few).se, rel=0.1)


def test_subgroups_are_analysed_apart(table):
    marked = table.assign(sex=np.where(table.id % 2, "f", "m"))
    found, alone = risk(marked, by="sex"), risk(marked[marked.sex == "f"])
    assert list(found) == ["f", "m"]
    assert found["f"].estimate == pytest.approx(alone.estimate, abs=0.1 * alone.se)


def test_a_learner_never_sees_the_rows_that_it_predicts(table):
    class Spy(LogisticRegression):
        def fit(self, x, y, sample_weight=None):
            self.seen_ = {row.tobytes() for row in np.asarray(x)}
            return super().fit(x, y, sample_weight)

        def predict_proba(self, x):
            overlaps.append(sum(row.tobytes() in self.seen_ for row in np.asarray(x)))
            return super().predict_proba(x)

    overlaps = []
    found = risk(table, nuisance={"drug": Spy(), "death": Spy()})
    assert len(overlaps) >= 30 and not any(overlaps)
    assert found.estimate == pytest.approx(risk(table).estimate, abs=found.se / 2)


def test_a_baseline_treatment_loses_nothing_to_the_number_of_visits():
    rng, n = np.random.default_rng(0), 600
    age, arm = rng.normal(size=n), rng.integers(2, size=n)
    died, left = rng.exponential(np.exp(-0.7 * age + 0.3 * arm)), rng.uniform(0.5, 3, n)
    people = pd.DataFrame(
        {"age": age, "arm": arm, "end": np.minimum(died, left), "dead": 1 * (died < left)}
    )
    coarse, fine = (
        pv.estimate(
            data=pv.Cohort(people, until="end", status="dead", event=1, every=1 / k, visits=k),
            treatment="arm",
            covariates="age",
        ).at(k)
        for k in (2, 100)
    )
    assert fine.estimate == pytest.approx(coarse.estimate, abs=coarse.se / 3)
    assert fine.se == pytest.approx(coarse.se, rel=0.05)


def test_a_front_door_at_each_visit_goes_to_the_general_engine():
    def draw(n, seed, do=None):
        rng, rows, here, dead = np.random.default_rng(seed), [], np.ones(n, bool), np.zeros(n, bool)
        hidden = rng.random(n) < 0.5
        for t in (1, 2):
            a = rng.random(n) < (0.2 + 0.6 * hidden if do is None else do)
            m = rng.random(n) < 0.2 + 0.6 * a
            y = rng.random(n) < 0.05 + 0.3 * hidden + 0.2 * m
            rows.append(pd.DataFrame({"id": range(n), "t": t, "A": a, "M": m, "Y": y})[here])
            dead |= y & here
            here &= ~y & ((rng.random(n) > 0.1 + 0.2 * m) | (do is not None))
        return pd.concat(rows).astype(int) if do is None else dead.mean()

    cohort = pv.Cohort(draw(20_000, 0), id="id", visit="t", event="Y")
    graph = "U [latent]; U -> {A[t], Y[t]}; A[t] -> M[t] -> Y[t]"
    found = pv.estimate(graph, cohort, "A[t]", levels=1).at(2)
    assert found.estimate == pytest.approx(draw(10**6, 1, 1), abs=3 * found.se)
    with pytest.raises(pv.NotIdentifiedError):
        pv.estimate(f"{graph}; A[t] -> Y[t]", cohort, "A[t]", levels=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["bp"]}, r"changes.*bp\[t\]"),
        ({"covariates": ["pb[t]"]}, "pb"),
        ({"covariates": ["drug[t]"]}, "is a treatment"),
        ({"outcome": "other[t]"}, "make it the Cohort's event"),
        ({"outcome": "bp[t]", "covariates": []}, "no value after death"),
        ({"among": {"drug1": 1}}, "among= does not apply"),
        ({"levels": pv.Rule("age", abs)}, "neither in the graph nor in covariates"),
        ({"levels": {"drug9": 1}}, "drug9"),
        ({"treatment": None}, "Name the treatment"),
    ],
)
def test_a_call_that_does_not_fit_the_cohort_is_named(table, options, words):
    with pytest.raises(pv.PyrovermaError, match=words):
        risk(table[table.id < 300], **options)
