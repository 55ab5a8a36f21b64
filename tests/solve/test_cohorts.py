from functools import cache, partial
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor

import pyroverma as pv
from benchmarks import cohort_designs as designs
from benchmarks.cohort_designs import TESTED, cohort, cohort_graph
from tests.referees import shared

A, C, D = ["A1", "A2"], ["C1", "C2"], ["D1", "D2"]
ALWAYS = dict.fromkeys(A, 1)
IF_HIGH = {f"A{t}": pv.Rule(f"L0_{t}", lambda d: d.iloc[:, 0] > 0) for t in (1, 2)}


@cache
def truth():
    return cohort(400_000, 99, 2, policy=ALWAYS).Y.mean()


def estimate(data, **options):
    return pv.estimate(cohort_graph(2), data, A, "Y", censoring=C, **({"levels": 1} | options))


def test_dropout_and_a_rule_on_a_measurement():
    data = cohort(4000, 0, 2)
    found = pv.estimate(
        cohort_graph(2), data, A, "Y", censoring=C, policies={"all": 1, "high": IF_HIGH}
    )
    assert found["all"].estimate == pytest.approx(truth(), abs=3 * found["all"].se)
    high = cohort(400_000, 99, 2, policy=IF_HIGH).Y.mean()
    assert found["high"].estimate == pytest.approx(high, abs=3 * found["high"].se)
    assert (found["all"].n, found["all"].lost) == (4000, data[C].sum().to_dict())
    visits = found["all"].visits().set_index("after")
    assert visits.following["A2"] == len(data.query("A1 == 1 and C1 == 0 and A2 == 1"))
    assert (visits.effective_n < visits.following).all()
    assert "no one is lost" in found["all"].summary()


def test_either_half_of_the_models_may_be_wrong():
    data, measured = cohort(20_000, 1, 2), [f"L{j}_{t}" for j in range(3) for t in (1, 2)]
    crude = data.query("A1 == 1 and A2 == 1").Y.mean()
    for wrong in (
        dict.fromkeys([*measured[1::2], "Y"], DummyRegressor()),
        dict.fromkeys(A + C, DummyClassifier()),
    ):
        found = estimate(data, nuisance=wrong)
        assert found.estimate == pytest.approx(truth(), abs=3.5 * found.se)
        assert abs(crude - truth()) > 5 * found.se


def complete_graph(data):
    return "; ".join(f"{a} -> {b}" for a, b in combinations(data, 2))


def three_visits(n, binary):
    """Each treatment adds 0.1 to the mean of Y, and each measurement 0.2."""
    rng, data = np.random.default_rng(0), pd.DataFrame()
    for name in ["X", "L1", "A1", "L2", "A2", "L3", "A3"]:
        data[name] = rng.integers(0, 2, n)
    mean = 0.1 * (data.A1 + data.A2 + data.A3) + 0.2 * (data.L1 + data.L2 + data.L3)
    data["C"] = (rng.random(n) < 0.05) * 1
    data["Y"] = (rng.random(n) < mean) * 1.0 if binary else rng.normal(mean, 0.1)
    return data.assign(Y=data.Y.mask(data.C == 1))


def always(data, **options):
    return pv.estimate(
        complete_graph(data), data, ["A1", "A2", "A3"], "Y", levels=1, censoring="C", **options
    )


@pytest.mark.parametrize(
    ("binary", "nuisance"), [(True, "auto"), (False, "auto"), (True, "glm"), (False, "ml")]
)
def test_a_protocol_that_rules_the_policy_out_is_named(binary, nuisance):
    data = three_visits(8000, binary)
    data.loc[data.eval("L1 + L2 + L3 == 3"), "A3"] = 0
    with pytest.raises(pv.DataError, match=r"A3=1'.*visit 3.*L1 = 1.*L2 = 1.*L3 = 1, A3 = 1"):
        always(data, nuisance=nuisance)


def test_a_protocol_is_found_beside_a_continuous_covariate():
    data = three_visits(2000, True).assign(X=lambda d: np.sin(d.index))
    data.loc[data.eval("L1 + L2 + L3 == 3"), "A3"] = 0
    with pytest.raises(pv.DataError, match=r"\(L1 = 1, L2 = 1, L3 = 1, A3 = 1\)"):
        always(data)


def test_a_few_heavy_weights_make_no_protocol():
    data = three_visits(1000, True)
    stratum = data.query("L1 + L2 + L3 == 3")
    few = stratum.query("A3 == 0")[:6]
    data = pd.concat([data.drop(stratum.index), few])
    weighted = data.assign(w=np.where(data.index.isin(few.index), 20, 1))
    found = pv.estimate(
        complete_graph(data),
        weighted,
        ["A1", "A2", "A3"],
        "Y",
        levels=1,
        censoring="C",
        weights="w",
    )
    assert found.estimate == pytest.approx(0.6, abs=3 * found.se)


@pytest.mark.parametrize("binary", [True, False])
def test_a_history_that_is_empty_by_chance_is_filled_from_a_model_and_said(binary):
    data = three_visits(2500, binary)
    data.loc[data.eval("X + L1 + L2 + L3 + A1 + A2 == 6"), "A3"] = 0
    with pytest.warns(pv.PositivityWarning, match=r"About [5-7]% .* filled from a model"):
        found = always(data)
    assert found.estimate == pytest.approx(0.6, abs=3 * found.se)
    for options in ({"nuisance": "saturated"}, {"unsupported": "raise"}):
        with pytest.raises(pv.DataError, match="visit 3"):
            always(data, **options)


@pytest.mark.parametrize("outcome", ["Y", D])
def test_tallying_a_discrete_cohort_changes_nothing(outcome, monkeypatch):
    rng, n = np.random.default_rng(0), 3000
    data, risk = pd.DataFrame(index=range(n)), 0
    for name in ["L1", "A1", "C1", "D1", "L2", "A2", "C2", "D2"]:
        data[name] = (rng.random(n) < (0.4 if name[0] in "LA" else 0.1) + 0.1 * risk) * 1.0
        risk = data[name] if name[0] in "LA" else risk
    data["Y"] = (rng.random(n) < 0.3 + 0.2 * data.A2) * 1.0
    data = data.drop(columns=D if outcome == "Y" else "Y")
    for i, name in enumerate(data):
        if name in C + D:
            data.loc[data[name] == 1, data.columns[i + 1 :]] = np.nan
    call = partial(pv.estimate, complete_graph(data), data, A, outcome, censoring=C)
    tallied = call().to_frame()[["estimate", "se"]]
    monkeypatch.setattr("pyroverma.read.records.Source.compress", lambda self, _: self)
    assert tallied.to_numpy() == pytest.approx(call().to_frame()[["estimate", "se"]].to_numpy())


def test_a_risk_curve():
    data = cohort(4000, 0, 2, curve=True)
    found = pv.estimate(cohort_graph(2, curve=True), data, A, D, censoring=C)
    curves = found.curves()
    for level, (_, curve) in zip((1, 0), curves.groupby("curve", sort=False)):
        risks = cohort(400_000, 99, 2, curve=True, policy=dict.fromkeys(A, level))[D].mean()
        assert (abs(curve.estimate - risks.values) < 3 * curve.se).all()
    assert (curves.band_low < curves.ci_low).all() and (curves.ci_high < curves.band_high).all()
    assert found.covariance.iloc[0, 1] > 0
    assert len(found.plot().axes[0].lines) == 2


@cache
def risks():
    data = cohort(1500, 0, 2, curve=True)
    found = pv.estimate(cohort_graph(2, curve=True), data, A, D, censoring=C, levels=1)
    return data, found.to_frame()


@pytest.mark.parametrize(
    ("labels", "event", "survival"),
    [
        ((0, 1), 0, True),
        ((0, 1), "1", False),
        (("no", "yes"), "No", True),
        (("alive", "dead"), "dead", False),
        (("alive", "dead"), "alive", True),
        ((1, 2), 2, False),
        ((1, 0), 1, True),
    ],
)
def test_a_curve_in_any_labels_and_a_curve_of_survival(labels, event, survival):
    data, expected = risks()
    data = data.assign(**{d: data[d].map(dict(enumerate(labels))) for d in D})
    found = pv.estimate(cohort_graph(2, curve=True), data, A, D, censoring=C, levels=1, event=event)
    ours = found.to_frame()
    np.testing.assert_allclose(abs(survival - ours.estimate), expected.estimate, atol=1e-4)
    np.testing.assert_allclose(ours.se, expected.se, atol=1e-5)
    assert found.is_curve


def test_a_misspelt_event_makes_no_curve():
    data = {"A": [0, 1] * 20, "D1": ["alive"] * 30 + ["dead"] * 10}
    data["D2"] = ["alive"] * 20 + ["dead"] * 20
    with pytest.raises(pv.DataError, match="never takes the value 'daed'"):
        pv.estimate("A -> {D1, D2}", data, "A", ["D1", "D2"], event="daed")


@pytest.mark.parametrize("outcome", ["D2", ["D2", "D1"]])
def test_gaps_after_an_event_that_was_not_named_as_one(outcome):
    ask = partial(pv.estimate, cohort_graph(2, curve=True), risks()[0], A, outcome, censoring=C)
    with pytest.raises(pv.DataError, match=r"every row with D1 = 1, .* in order of time"):
        ask()


def test_dropout_coded_the_other_way_round():
    data = cohort(1000, 0, 2).eval("C1 = 1 - C1").eval("C2 = 1 - C2")
    with pytest.raises(pv.DataError, match=r"C1 = 0 or C2 = 0, .* coded 1 for those lost"):
        pv.estimate(cohort_graph(2), data, A, "Y", censoring=C)


@pytest.mark.parametrize("curve", [False, True])
def test_values_filled_in_after_a_loss_teach_the_models_nothing(curve):
    data, graph = cohort(2000, 0, 2, curve=curve), cohort_graph(2, curve=curve)
    later = [name for name in data if not name.endswith("1")]
    filled = data.copy()
    filled.loc[data.C1 == 1, later] = 0
    empty, zeros = (
        pv.estimate(graph, d, A, D if curve else ["Y"], censoring=C, nuisance="glm").to_frame()
        for d in (data, filled)
    )
    np.testing.assert_allclose(zeros.estimate, empty.estimate, atol=1e-5)


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
def test_risks_stay_in_range_and_do_not_fall():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, time = rng.normal(size=120), rng.choice([1, 2, 3, 4], 120, p=[0.03, 0.01, 0.01, 0.95])
        data = {"X": x, "A": rng.random(120) < expit(x)} | {f"D{t}": time <= t for t in (1, 2, 3)}
        found = pv.estimate(
            "A -> {D1, D2, D3}", data, "A", ["D1", "D2", "D3"], levels=1, covariates="X"
        )
        risks = [e.estimate for e in found.values()]
        assert (np.diff([0, *risks, 1]) >= -1e-12).all()


def test_any_other_gap_is_named():
    data = cohort(1000, 0, 2)
    data.loc[data.query("C1 == 0").index[:3], "L1_2"] = np.nan
    with pytest.raises(pv.DataError, match=r"no dropout or event explains \(L1_2: 3\)"):
        estimate(data)


def test_missing_at_random():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=5000), rng.integers(0, 2, 5000)
    y = np.where(rng.random(5000) < expit(1 - x), a * (1 + 2 * x) + rng.normal(size=5000), np.nan)
    found = pv.estimate(
        "A -> Y", {"X": x, "A": a, "Y": y}, "A", "Y", covariates="X", missing="at_random"
    )
    assert (found.n, found.estimate) == pytest.approx((5000, 1), abs=3 * found.se)
    assert found.crude < 1 - 5 * found.se
    assert "missing at random" in found.summary()


@pytest.mark.parametrize("total", [1, 1000])
@pytest.mark.parametrize("options", [{"censoring": "C"}, {"missing": "at_random"}])
def test_losses_are_counted_in_people_however_few(total, options):
    law = pd.DataFrame({"A": [0, 0, 0, 1, 1, 1], "C": [0, 0, 1] * 2, "Y": [0, 1, np.nan] * 2})
    law["p"] = np.array([300, 100, 100, 100, 300, 100]) / (1000 / total)
    graph = "A -> Y" + "; A -> C" * ("censoring" in options)
    found = pv.estimate(graph, law, "A", "Y", counts="p", inference="wald", **options)
    assert found.estimate == pytest.approx(0.5)
    assert list(found.lost.values()) == pytest.approx([0.2 * total])


@pytest.mark.parametrize("drawn", [False, True])
def test_a_loss_makes_no_hedge_of_the_napkin(drawn):
    model, rng = pv.load_model("napkin"), np.random.default_rng(0)
    data = model.sample(4000, seed=0).assign(X=rng.normal(size=4000))
    data["C"] = (rng.random(4000) < expit(data.W + data.A - 2)) * 1
    data["Y"] = data.Y.mask(data.C == 1)
    graph = f"{model.admg}" + "; {W, A} -> C" * drawn
    options = {"censoring": "C"} if drawn else {"missing": "at_random"}
    found = pv.estimate(graph, data, "A", "Y", covariates="X", **options)
    assert found.estimate == pytest.approx(pv.oracle(model, "A", "Y").truth, abs=3 * found.se)


def test_sampling_weights_give_the_weighted_means_and_their_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"A": np.arange(600) % 2, "Y": rng.normal(size=600), "w": rng.lognormal(size=600)}
    )
    arm = data[data.A == 1]
    mean = np.average(arm.Y, weights=arm.w)
    for scale in (1, 1e4):
        found = pv.estimate(
            "A -> Y",
            data.assign(w=data.w * scale),
            "A",
            "Y",
            levels=1,
            weights="w",
            inference="wald",
        )
        assert (found.n, found.estimate) == pytest.approx((600, mean))
        assert found.se == pytest.approx(
            np.linalg.norm(arm.w * (arm.Y - mean)) / arm.w.sum(), rel=1e-6
        )
    for w, message in ((-1.0, "negative"), (np.nan, "missing"), (0.0, "all zero")):
        with pytest.raises(pv.DataError, match=message):
            pv.estimate("A -> Y", data.assign(w=w), "A", "Y", weights="w")


def test_dask_gives_the_answer_in_memory():
    data = cohort(1500, 0, 2).assign(w=lambda d: 1 + d.index % 3, home=lambda d: d.index // 2)
    here, there = (
        estimate(d, weights="w", cluster="home")
        for d in (data, dd.from_pandas(data, npartitions=3))
    )
    assert (there.estimate, there.se) == pytest.approx((here.estimate, here.se), rel=1e-6)


def test_the_treated_need_overlap_only_among_themselves():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    a = (rng.random(5000) < 0.5) & (x > 0.5)
    data = {"X": x, "A": a, "Y": a * x + x + rng.normal(size=5000)}
    found = pv.estimate("A -> Y", data, "A", "Y", covariates="X", among={"A": 1})
    assert found.estimate == pytest.approx(x[a].mean(), abs=3 * found.se)
    with pytest.warns(pv.PositivityWarning):
        pv.estimate("A -> Y", data, "A", "Y", covariates="X")


@pytest.mark.parametrize("nuisance", ["saturated", "glm", "ml"])
@pytest.mark.parametrize("continuous", [False, True])
def test_the_diagnostics_among_the_treated_are_of_weights_toward_them(nuisance, continuous):
    rng = np.random.default_rng(0)
    x = (
        rng.normal(size=3000)
        if continuous and nuisance != "saturated"
        else rng.integers(0, 3, 3000)
    )
    a = rng.random(3000) < expit(x - 2)
    data = {"X": x, "A": a * 1, "Y": a + x + rng.normal(size=3000)}
    found = pv.estimate("A -> Y", data, "A", "Y", covariates="X", among={"A": 1}, nuisance=nuisance)
    odds = (found.nuisance_values["p(A=1)"] / found.nuisance_values["p(A=0)"]).to_numpy()
    weight = np.where(a, 1, odds * (~a).mean() / a.mean())
    np.testing.assert_allclose(found.fixing_weights["A"], weight, rtol=1e-6)
    assert found.overlap.weights.effective_n[0] == pytest.approx(
        weight.sum() ** 2 / (weight @ weight)
    )
    kish = odds[~a].sum() ** 2 / (odds[~a] @ odds[~a])
    assert found.visits().effective_n.tolist() == pytest.approx([a.sum(), kish])


def test_the_gain_survives_covariates():
    graph, data = pv.ADMG.parse(TESTED, 2), designs.tested(5000, 0, 2)
    found = pv.estimate(graph, data, ["T1", "T2", *A], "Y", levels=0)
    shortcut = pv.estimate(graph, data, A, "Y", levels=0, method="g-formula")
    assert found.se < 1.02 * shortcut.se < 0.7 * found.g_formula.se
    never = designs.tested(400_000, 99, 2, dict.fromkeys(A, 0)).Y.mean()
    assert found.estimate == pytest.approx(never, abs=3 * found.se)


def test_nsw_with_survey_controls():
    data = pd.read_csv(shared("nsw_cps.csv"))
    found = pv.estimate(
        "treat -> re78", data, "treat", "re78", covariates=list(data)[1:-1], among={"treat": 1}
    )
    assert found.ci()[0] < 1794 < found.ci()[1] and found.se < 950


def test_nhefs_keeps_everyone():
    data = pd.read_csv(shared("nhefs.csv"))
    found = pv.estimate(
        "qsmk -> wt82_71", data, "qsmk", "wt82_71", covariates=list(data)[3:], missing="at_random"
    )
    assert found.n == 1629 and 3.2 < found.estimate < 3.7


def test_widening():
    long = pd.DataFrame(
        {"id": [1, 1, 2, 3, 3], "t": [1, 2, 1, 1, 2], "x": [5, 6, 7, 8, 9], "died": [0, 0, 0, 1, 1]}
    )
    wide = pv.widen(long, id="id", visit="t", lost="C", event="died")
    expected = [[5, 0, 6, 0], [7, 1, np.nan, np.nan], [8, 0, 9, 1]]
    np.testing.assert_array_equal(wide[["x1", "C1", "x2", "died2"]], expected)
    with pytest.raises(pv.DataError, match="repeated: id 1 at t 1"):
        pv.widen(pd.concat([long, long[:1]]), id="id", visit="t")
    with pytest.warns(pv.PyrovermaWarning, match="id 1 misses t 1"):
        pv.widen(long[1:], id="id", visit="t")
