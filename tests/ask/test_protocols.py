"""Protocols against a plain simulation of their definitions, one person at a time."""

import itertools

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from pyroverma.ask import rules
from pyroverma.ask.policies import Arm
from pyroverma.ask.protocols import in_words, setting_at, unrolled
from pyroverma.present.labels import Labels

NUMBERS = [0, 6, 12, 18, 24, 30, 36, 42]
RANDOM = np.random.default_rng(0)
BP = RANDOM.normal(size=(300, len(NUMBERS)))
NATURAL = RANDOM.binomial(1, 0.3, BP.shape)
HIGH = pv.Rule("bp[t]", lambda d: d["bp[t]"] > 1)


def assigned(policy):
    """(person, visit): what the unrolled policy gives. The natural values are fixed beforehand."""
    table = pd.DataFrame({f"bp{n}": BP[:, i] for i, n in enumerate(NUMBERS)})
    table[[f"drug{n}" for n in NUMBERS]] = NATURAL
    for name, setting in cloudpickle.loads(cloudpickle.dumps(unrolled(policy, NUMBERS))).items():
        if isinstance(setting, pv.Rule):
            setting = rules.values(setting, table[list(setting.reads)], "It")
        table[name] = setting
    return table.filter(like="drug").to_numpy()


def started(holds, natural, grace):
    first, on = None, 0
    for i in range(len(NUMBERS)):
        if first is None and holds(i):
            first = i
        if first is not None and not on:
            on = 1 if i - first >= grace else natural[i]
        yield on


def repeated(natural, least, most, instead):
    last = None
    for i, number in enumerate(NUMBERS):
        now = 1 if last is None or i - last >= most else 0 if i - last < least else natural[i]
        now = instead.get(f"drug{number}", now)
        last = i if now else last
        yield now


@pytest.mark.parametrize("grace", [0, 1, 2, 9])
def test_a_start_within_a_grace_period(grace):
    rising = pv.Rule(
        ["bp[t]", "bp[t - 1]", "t"], lambda d: (d["bp[t]"] > d["bp[t - 1]"] + 1) & (d.t != 18)
    )
    plain = [
        (HIGH, lambda bp: lambda i: bp[i] > 1),
        (rising, lambda bp: lambda i: i > 0 and bp[i] > bp[i - 1] + 1 and NUMBERS[i] != 18),
    ]
    for rule, holds in plain:
        expected = [list(started(holds(bp), own, grace)) for bp, own in zip(BP, NATURAL)]
        assert assigned({"drug[t]": pv.start_when(rule, grace)}).tolist() == expected


@pytest.mark.parametrize("instead", [{}, {"drug6": 1}, {"drug0": 0, "drug18": 0}])
def test_a_window_counts_from_the_last_time(instead):
    for least, most in itertools.combinations_with_replacement([1, 2, 3, 4, 9], 2):
        expected = [list(repeated(own, least, most, instead)) for own in NATURAL]
        assert assigned({"drug[t]": pv.every(least, most), **instead}).tolist() == expected


def test_what_is_certain_is_a_level_and_the_rest_is_one_rule():
    found = [setting_at({"test[t]": pv.every(3, 4)}, "test", i, i + 1) for i in range(3)]
    assert found == [1, 0, 0]
    policy = {"test[t]": pv.every(3, 4)}
    assert setting_at(policy, "test", 5, 6) == 0
    assert setting_at(policy, "test", 3, 4) is setting_at(policy, "test", 7, 8)
    assert setting_at(policy, "drug", 3, 4) is None


def test_before_the_first_visit_a_treatment_is_0_and_the_rest_is_empty():
    seen = []
    rule = pv.Rule(["test[t-1]", "drug[t-2]", "bp[t-1]", "t"], lambda d: seen.append(d) or 0)
    first = unrolled({"drug[t]": rule}, [5, 6], ["test[t]"])["drug5"]
    rules.values(first, pd.DataFrame(index=range(1)), "It")
    np.testing.assert_array_equal(seen[0].to_numpy(), [[0, 0, np.nan, 5]])


def test_a_column_named_t_stays_a_column_where_there_are_no_visits():
    rule = pv.Rule("t", lambda d: d.t)
    assert unrolled({"A1": rule}, [1, 2]) == {"A1": rule}


def test_a_start_by_chance_and_an_empty_result():
    rows = pd.DataFrame({"bp[t]": [np.nan, 1, 0], "drug[t-1]": [0, 0, 1]})
    copied = pv.start_when(pv.Rule("bp[t]", lambda d: d["bp[t]"])).at("drug", 1)
    assert rules.values(copied, rows, "It").tolist() == [0, 1, 1]
    tossed = pv.start_when(pv.Rule([], lambda d: {1: 0.25, 0: 0.75})).at("drug", 1)
    assert rules.chances(tossed, rows, "It", int)[1].tolist() == [0.25, 0.25, 1]


def test_an_arm_takes_templates_and_single_visits():
    arm = Arm.of({"drug[3]": 0, "drug[ t ]": 1, "test[t]": pv.every(2)}, ("test[t]", "drug[t]"))
    assert list(arm.policy) == ["test[t]", "drug[t]", "drug3"]
    assert in_words(arm.policy, Labels.of({"test": "Test", "drug": "Drug"})) == (
        "Test: given at the first visit and then every 2 visits, and at no other. "
        "Drug: 1 at every visit. Drug at visit 3, instead: 0."
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: pv.every(0), "from 1"),
        (lambda: pv.every(3, 2), "from 3"),
        (lambda: pv.every(2.5), "whole number"),
        (lambda: pv.start_when(HIGH, -1), "grace"),
        (lambda: pv.start_when(lambda d: d), "pv.Rule"),
        (lambda: pv.Rule("bp[t+1]", abs), "none to come"),
        (lambda: Arm.of({"drug": 1}, ("drug[t]",)), r"Did you mean 'drug\[t\]'"),
        (lambda: Arm.of({"drug[t-1]": 1}, ("drug[t]",)), "past"),
        (lambda: Arm.of({"drug3": pv.every(2)}, ("drug[t]",)), "all visits"),
        (lambda: assigned({"drug[t]": 1, "drug7": 0}), "visits are 0 to 42"),
        (lambda: assigned({"drug[t]": pv.start_when(pv.Rule("bp[t]", lambda d: 2))}), "^It must"),
        (
            lambda: assigned({"drug[t]": pv.start_when(pv.Rule("bp[t]", lambda d: d.bp))}),
            r"^It raised AttributeError.*given only bp\[t\]\.$",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(pv.DataError, match=message):
        mistake()
