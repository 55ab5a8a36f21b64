import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks import policies as design
from pyroverma.present.wording import number
from tests.referees import HERE, LatentLaw, law_frame, random_admg

QUESTIONS = json.loads((HERE / "reference/policy_bounds.json").read_text())
TWO = design.design(2)["graph"], design.treatments(2)


def rule(reads, table):
    table = np.asarray(table)

    def chances(d):
        rows = table[tuple(d[v].to_numpy().astype(int) for v in reads)]
        return {level: rows[..., level] for level in range(table.shape[-1])}

    return pv.Rule(reads, chances)


@pytest.mark.parametrize("case", QUESTIONS, ids=lambda c: c["kind"])
def test_reference_questions_reach_the_bound(case):
    arms = [{a: rule(**given) for a, given in case[arm].items()} for arm in ("first", "second")]
    law = law_frame(case["vertices"], case["levels"], case["law"])
    call = (case["graph"], law, case["treatments"], case["outcome"])
    options = {"levels": arms, "counts": "p", "among": case["among"] and dict([case["among"]])}
    if not case["identified"]:
        with pytest.raises(pv.NotIdentifiedError, match="one district"):
            pv.estimate(*call, **options)
        return
    found = pv.estimate(*call, **options)
    assert found.estimate == pytest.approx(case["effect"], abs=1e-8)
    assert found.se**2 * found.n == pytest.approx(case["bound"], rel=1e-5)


@pytest.mark.parametrize("visits", [1, 2, 3])
def test_test_and_treat_reaches_the_bound_and_raises_no_alarm(visits):
    case = design.design(visits)
    call = (case["graph"], design.law(visits), design.treatments(visits), "Y")
    found = pv.compare(*call, policies=design.policies(visits), counts="p")
    for policy in case["policies"]:
        ours, plain = (found[str(policy["tests"]), name] for name in ("verma", "g-formula"))
        assert [ours.estimate, plain.estimate] == pytest.approx([policy["value"]] * 2, abs=1e-8)
        assert ours.se**2 * ours.n == pytest.approx(policy["bound"], rel=1e-5)
        assert plain.se**2 * plain.n == pytest.approx(policy["g_formula_variance"], rel=1e-5)
        assert ours.efficiency == pytest.approx(
            policy["g_formula_variance"] / policy["bound"], rel=1e-5
        )


@pytest.mark.parametrize("regressions", [False, True])
def test_random_policies_equal_the_intervention_on_a_latent_model(regressions, monkeypatch):
    monkeypatch.setattr("pyroverma.plan.routing._regressions_first", lambda *_: regressions)
    rng, answered = np.random.default_rng(0), 0
    for _ in range(50):
        graph = random_admg(rng, 5, 0.6, 0.15)
        law, policy = LatentLaw(graph, rng), {}
        data = law.frame()
        for i in sorted(rng.choice(4, 2, replace=False)):
            reads = [j for j in range(i) if rng.random() < 0.4]
            table = rng.dirichlet([1, 1], [2] * len(reads))
            policy[f"V{i}"] = rule([f"V{j}" for j in reads], table)
            law.factors[i] = table, [*reads, i]
        try:
            found = pv.estimate(graph, data, list(policy), "V4", levels=policy, counts="p")
        except pv.NotIdentifiedError:
            continue
        answered += 1
        assert found.estimate == pytest.approx(law.mean("V4", {}), abs=1e-8), graph
    assert answered > 25


@pytest.mark.parametrize("text", ["A -> Y; T <-> Y", "L -> {T, Y}; A -> Y; T <-> L"])
def test_a_treatment_that_only_a_rule_reads_is_not_adjusted_for(text, monkeypatch):
    monkeypatch.setattr("pyroverma.plan.routing._regressions_first", lambda *_: True)
    law = LatentLaw(pv.ADMG.parse(text), np.random.default_rng(0))
    policy = {"T": 1, "A": pv.Rule("T", lambda d: 1 - d["T"])}
    found = pv.estimate(text, law.frame(), ["T", "A"], "Y", levels=policy, counts="p")
    assert found.estimate == pytest.approx(law.mean("Y", {"A": 0}), abs=1e-8)


@pytest.fixture(scope="module")
def data():
    return design.sample(design.law(2), 5000, 0)


def estimate(data, **options):
    return pv.estimate(TWO[0], data, TWO[1], "Y", **options)


def test_contrasts_come_from_the_covariance(data):
    found = estimate(data, policies=design.policies(2) | {"usual": {}})
    a, b, contrast = found["[2]"], found["[]"], found.contrast("[2]", "[]")
    variance = a.se**2 + b.se**2 - 2 * found.covariance.loc["[2]", "[]"]
    assert (contrast.estimate, contrast.se**2) == pytest.approx((a.estimate - b.estimate, variance))
    assert found.contrast("[2]", "[]", "ratio").estimate == pytest.approx(a.estimate / b.estimate)
    pair = estimate(data, levels=(design.policy(2, [2]), design.policy(2, [])))
    assert pair.estimate == pytest.approx(contrast.estimate, abs=0.05 * pair.se)
    assert found["usual"].estimate == pytest.approx(data.Y.mean(), abs=0.5 * found["usual"].se)
    assert b.arms.rows[0] == len(data.query("T1 + A1 + T2 + A2 == 0"))


def test_subgroups_and_clusters(data):
    table = data.assign(site=data.index % 2, person=data.index)
    found = estimate(table, policies=design.policies(2), by="site")
    alone = estimate(table[table.site == 1], policies=design.policies(2))
    assert found.contrast("[1]", "[]")[1].se == pytest.approx(alone.contrast("[1]", "[]").se)
    copies = estimate(pd.concat([table] * 3), levels=0, cluster="person")
    assert copies.se == pytest.approx(estimate(data, levels=0).se, rel=0.1)


def test_a_rule_may_read_the_column_that_defines_the_subgroups(data):
    table = data.assign(site=np.where(data.index % 2, "north", "south"))
    local = pv.Rule(["site", "R1"], lambda d: (d.site == "north") & (d.R1 == 1))
    found = estimate(table, policies={"local": {"T1": 1, "A1": local}}, by="site")
    for site, setting in (("north", pv.Rule("R1", lambda d: d.R1)), ("south", 0)):
        alone = estimate(table[table.site == site], levels={"T1": 1, "A1": setting})
        assert found[site, "local"].estimate == pytest.approx(alone.estimate)


def test_a_direct_effect_of_the_test_shows_the_g_formula(data):
    flipped = (data.T2 == 1) & (data.index % 2 == 0)
    with pytest.warns(pv.ConstraintWarning) as caught:
        found = estimate(data.assign(Y=data.Y.mask(flipped, 0)), levels=0)
    assert number(found.g_formula.estimate, found.g_formula.se) in str(caught[-1].message)
    assert found.g_formula.estimate == pytest.approx(
        design.design(2)["policies"][0]["value"], abs=0.12
    )


@pytest.mark.parametrize("options", [{}, {"nuisance": "saturated"}, {"covariates": "X"}])
def test_a_history_that_no_one_has_is_named(data, options):
    table = data[:2000].query("not (A1 == 1 and A2 == 0)").assign(X=lambda d: np.sin(d.index))
    policies = {"never": design.policy(2, []), "stop": {"A1": 1, "A2": 0}}
    with pytest.raises(pv.DataError, match=r"'stop'.*visit 2.*A1 = 1.*A2 = 0"):
        estimate(table, policies=policies, **options)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda d: d.R1, "raised AttributeError"),
        (lambda d: d.R2 + 5, "unknown level"),
        (lambda d: [0, 1, 0, 1, 1], "one value for each row"),
        (lambda d: {0: 0.5, 1: 0.6}, "sum to 1.1"),
    ],
)
def test_a_faulty_rule_is_named(data, fn, message):
    with pytest.raises(pv.DataError, match=f"rule for A2 in the policy 'mine'.*{message}"):
        estimate(data, policies={"mine": {"A2": pv.Rule("R2", fn)}})


def test_a_rule_cannot_read_the_future(data):
    with pytest.raises(pv.GraphError, match="cycle"):
        estimate(data, levels={"A1": pv.Rule("R2", lambda d: d.R2)})


def test_rules_see_labels():
    rows = pd.DataFrame(product(["low", "high"], ["drug", "none"], [0, 1]), columns=["X", "A", "Y"])
    policy = {"A": pv.Rule("X", lambda d: np.where(d.X == "high", "drug", "none"))}
    table = rows.assign(k=[10, 10, 30, 10, 10, 40, 15, 15])
    found = pv.estimate("X -> A -> Y; X -> Y", table, "A", "Y", levels=policy, counts="k")
    assert found.estimate == pytest.approx((60 * 0.25 + 80 * 0.8) / 140)


def test_visits_in_graph_text():
    text = "T[t] -> R[t] -> A[t] -> Y; T[t] -> A[t]; {T[<t], R[<t], A[<t]} -> {T[t], A[t]}"
    graph = pv.ADMG.parse(text + "; A[<t] -> R[t]; U [latent]; U -> {R[t], Y}", visits=3)
    assert graph == pv.ADMG.parse(design.design(3)["graph"])
    assert graph == pv.load_model("test_and_treat", visits=3).admg
    two = pv.ADMG.parse(text, visits=2)
    at = {t.get_text(): t.get_position()[0] for t in two.plot().axes[0].texts}
    assert max(at[f"{v}1"] for v in "TRA") < min(at[f"{v}2"] for v in "TRA") < at["Y"]
    assert "π(A2 | R2)" in str(graph.identify({"A2": pv.Rule("R2", len)}, "Y"))


def test_a_covariate_does_not_multiply_the_projection_by_the_rows():
    case, data = design.design(3), design.sample(design.law(3), 4000, 0)
    data["W"] = np.random.default_rng(0).integers(0, 2, len(data))
    found = pv.estimate(case["graph"], data, design.treatments(3), "Y", levels=0, covariates="W")
    never = case["policies"][0]
    assert found.estimate == pytest.approx(never["value"], abs=3 * found.se)
    assert found.se**2 * len(data) < 1.5 * never["bound"]
