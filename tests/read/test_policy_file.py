"""What a policy file says, against the same rule worked out by hand."""

import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from pyroverma.ask import rules
from pyroverma.ask.protocols import in_words, unrolled
from pyroverma.read.policy_file import read_policies, unmet

RANDOM = np.random.default_rng(0)
KIND, ARM = RANDOM.integers(0, 3, 600), RANDOM.integers(0, 2, 600)
# With no noise, a policy's value is exactly the share that it treats.
TRIAL = pd.DataFrame({"X": KIND, "A": ARM, "Y": ARM * 1.0})


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, name="p.yaml"):
        Path(name).write_text(text)
        return read_policies(name)

    return read


def treated(policies, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.PyrovermaWarning)  # the outcome has no noise
        found = pv.estimate("X -> {A, Y}; A -> Y", table, "A", "Y", policies=policies)
    return found["p"].estimate


@pytest.mark.parametrize(
    ("labels", "dtype", "setting", "kinds"),
    [
        ([0.1, 0.3, 0.7], "float32", '{if: "X <= 0.3", then: 1, else: 0}', [0, 1]),
        ([0.1, 0.3, 0.7], "Float32", '{if: "X ≥ 0.7 or X == 0.1", then: 1, else: 0}', [0, 2]),
        (np.float32([0.1, 0.3, 0.7]), float, "{reads: X, table: [[0.3, 1]], else: 0}", [1]),
        (["no", "unsure", "Yes"], object, "{reads: X, table: [[yes, 1]], else: 0}", [2]),
        (["no", "unsure", "yes"], object, "{reads: X, table: [[false, on]], else: off}", [0]),
        (["1", "2", "3+"], object, '{if: "X == 2.0", then: 1.0, else: 0}', [1]),
        (["008", "010", "012"], object, "{reads: X, table: [[010, 1]], else: 0}", [1]),
        (["1:10", "1:30", "x"], object, "{reads: X, table: [[1:30, 1]], else: 0}", [1]),
        (
            ["a or b", "a", "<5"],
            object,
            "{if: \"X = 'a or b' or X = '<5'\", then: y, else: n}",
            [0, 2],
        ),
        ([0, 1, 2], int, "{if: X > 0, then: {if: X > 1, then: 0, else: 1}, else: 0}", [1]),
    ],
)
def test_a_value_matches_the_column_as_the_user_sees_it(read, labels, dtype, setting, kinds):
    table = TRIAL.assign(X=pd.Series(np.array(labels)[KIND]).astype(dtype))
    expected = np.isin(KIND, kinds).mean()
    assert treated(read(f"p:\n  A: {setting}"), table) == pytest.approx(expected, abs=0.01)


def test_a_rule_in_python_gets_32_bit_numbers_as_they_were():
    table = TRIAL.assign(X=np.float32([0.1, 0.3, 0.7])[KIND])
    found = treated({"p": pv.Rule("X", lambda d: d.X <= 0.3)}, table)
    assert found == pytest.approx((KIND < 2).mean(), abs=0.01)


@pytest.mark.parametrize("labels", [["off", "on"], ["No", "Yes"], [False, True], [0, 1]])
@pytest.mark.parametrize("level", ["on", "yes", "true", "1", "1.0"])
def test_any_yes_sets_a_yes_or_no_treatment(read, labels, level):
    table = TRIAL.assign(A=np.array(labels)[ARM])
    assert treated(read(f"p:\n  A: {level}"), table) == pytest.approx(1, abs=0.01)


def test_a_word_means_its_value_label_and_not_the_code_1(read):
    table = TRIAL.assign(A=ARM + 1, X=KIND + 1)
    table.attrs["value_labels"] = {"A": {1: "No", 2: "Yes"}, "X": {1: "low", 2: "mid", 3: "high"}}
    policies = read("[p]\nA = { if = 'X == High', then = true, else = 'no' }", "p.toml")
    assert treated(policies, table) == pytest.approx((KIND == 2).mean(), abs=0.01)


@pytest.mark.parametrize(
    ("setting", "expected", "words"),
    [
        ("{add: -1, leaving_at_least: 1}", [0, 1, 1, 4], "less 1 where that leaves at least 1"),
        ("{multiply: 1.5, at_most: 6}", [0, 1.5, 3, 6], "times 1.5, but at most 6"),
        ("{at_least: 2}", [2, 2, 2, 5], "its natural value, but at least 2"),
        ("{multiply: 0.15, add: -0.1, leaving_at_least: 0.2}", [0, 1, 0.2, 0.65], "unchanged"),
        (
            "{if: 'bp[t] > bp[t-1] and t >= 2', then: {add: 1}, else: {natural: true}}",
            [0, 2, 2, 5],
            "plus 1 if bp is above bp 1 visit earlier and the visit is at least 2; otherwise",
        ),
        ("{if: 'bp[t] != 7', then: 1, else: 0}", [1, 1, 0, 0], "bp is not 7"),
        ("{if: 'bp[t] is empty', then: {copy: 'bp[t-1]'}, else: 0}", [0, 0, 8, 0], "is empty"),
    ],
)
def test_doses(read, setting, expected, words):
    policy = cloudpickle.loads(cloudpickle.dumps(read(f"p:\n  A[t]: {setting}")["p"]))
    rows = pd.DataFrame({"A2": [0, 1, 2, 5], "bp1": 8, "bp2": [6, 9, np.nan, 7]})
    rule = unrolled(policy, [1, 2])["A2"]
    assert rules.values(rule, rows[list(rule.reads)], "It") == pytest.approx(expected)
    assert words in in_words(policy)


def test_protocols(read):
    text = """format_version = 2
    ["as written"]
    "test[t]" = { every = [3, 6] }
    "drug[t]" = { start_when = "marker[t] > 1", grace = 1 }
    """
    policy = read(text, "p.toml")["as written"]
    assert policy["test[t]"] == pv.every(3, 6)
    rule = unrolled(policy, [1, 2])["drug2"]
    rows = pd.DataFrame(
        {"marker1": [2, 0, 0, 0], "marker2": [0, 2, 2, 0], "drug1": 0, "drug2": [0, 0, 1, 1]}
    )
    assert rules.values(rule, rows, "It").tolist() == [1, 0, 1, 0]
    assert "first visit at which marker is above 1" in in_words(policy)


def test_a_condition_that_no_row_ever_meets_is_named_once(read):
    setting = "{if: 'X[t] > 1 or X[t] == 0.5', then: 1, else: 0}"
    policies = read(f"p:\n  A[t]: {setting}\nq:\n  A[t]: {setting}")
    for policy in policies.values():
        for rule in unrolled(policy, [1, 2]).values():
            rules.values(rule, pd.DataFrame({"X1": [0, 1], "X2": [0, 2]}), "It")
    (notice,) = unmet(policies)
    assert notice.text.startswith("No row meets the condition “X is 0.5” in")
    assert not unmet(policies)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p: !!python/object/apply:os.mkdir [made]", "Cannot read"),
        ("p: {A: {if: \"__import__('os').mkdir('made')\", then: 1, else: 0}}", "condition"),
        ("p: {A: 0}\np: {A: 1}", "'p' is repeated on line 2"),
        ("p: &a {A: 0}\nq: *a", "aliases"),
        ("p: {A: {cpy: R1}}", "Did you mean 'copy'"),
        ("p: {A[t]: 1}", "goes in quotes"),
        ("[1, 2]", "each policy's name"),
        ("format_version: 3\np: {A: 1}", "later version"),
        ("p: {A: {add: one}}", "add must be a number"),
        ("p: {A: {at_least: 3, at_most: 2}}", "lower limit"),
        ("p: {A: {every: [3, 2]}}", "For A in the policy 'p'"),
        ("p: {A: {if: X > 1, then: 1}}", "if, then and else"),
        ("p: {A: {chances: {0: 0.5, 1: 0.6}}}", "sum to 1"),
        ("p: {A: {if: X == high, then: 1, else: 0}}", "X, which holds numbers"),
        ("p: {A: {reads: X, table: [[0, 1]]}}", "no row in its table for X = 1"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_run(read, text, message):
    with pytest.raises(pv.DataError, match=message):
        treated(read(text), TRIAL)
    assert not Path("made").exists()
