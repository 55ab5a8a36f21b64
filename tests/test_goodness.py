import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyroverma as pv
from benchmarks import goodness
from benchmarks import policies as design
from tests.referees import HERE, LatentLaw, law_frame, random_admg, shared

FITS = json.loads((HERE / "reference/nested_fits.json").read_text())


@pytest.mark.parametrize("case", FITS, ids=range(len(FITS)))
def test_reference_fits(case):
    found = pv.fit_graph(
        case["graph"], law_frame(case["vertices"], case["levels"], case["counts"]), "p"
    )
    assert (found.df, found.deviance) == pytest.approx((case["df"], case["deviance"]), abs=0.01)
    assert found.converged


def test_wisconsin():
    found = pv.fit_graph("X -> E; E -> M; X -> Y; E <-> Y", shared("wisconsin.csv"), "count")
    assert (found.deviance, found.df) == pytest.approx((5.5745, 6), abs=1e-4)


def test_a_dag_has_its_closed_form():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (900, 3)), columns=list("ABC"))
    first, second = pd.crosstab(data.A, data.B), pd.crosstab(data.B, data.C, normalize="index")
    law = pv.fit_graph("A -> B -> C", data).law
    expected = [first.loc[a, b] * second.loc[b, c] / 900 for a, b, c in law[list("ABC")].values]
    np.testing.assert_allclose(law.p, expected)


def test_a_latent_models_law_fits_exactly():
    rng = np.random.default_rng(1)
    for _ in range(25):
        graph = random_admg(rng, 5, 0.4, 0.35)
        law = LatentLaw(graph, rng, {"V1": 3, "V3": 3}).frame()
        np.testing.assert_allclose(pv.fit_graph(graph, law, "p").law.p, law.p, atol=1e-6)


def test_no_inequality_is_imposed():
    """This table breaks the instrumental inequality, which no latent model can."""
    table = law_frame(["Z", "A", "Y"], [2, 2, 2], [90, 2, 4, 4, 2, 90, 4, 4])
    assert pv.fit_graph("Z -> A -> Y; A <-> Y", table, "p").deviance == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("visits", "others"), [(1, 4), (2, 28), (3, 172)])
def test_structural_zeros_come_off_the_degrees_of_freedom(visits, others):
    case, law = design.design(visits), design.law(visits)
    found = pv.fit_graph(case["graph"], law.assign(p=law.p * 1e6), "p")
    assert found.df == len(law) - 1 - others - case["rank"]  # `others` are those of T and A
    assert found.structural_zeros == [f"T{t} = 0, R{t} = 1" for t in range(1, visits + 1)]
    assert found.sample(2000, 0).query("R1 > T1").empty


def test_a_sparse_table_is_bootstrapped():
    graph, data = design.design(2)["graph"], design.sample(design.law(2), 300, 0)
    found = pv.fit_graph(graph, data)
    assert found.converged and found.bootstrapped and "bootstrap" in found.summary()
    assert found.p_value == pv.fit_graph(graph, data).p_value > 0.01
    assert not pv.fit_graph(graph, design.sample(design.law(2), 50_000, 0)).bootstrapped


def test_p_values_of_a_true_dag_are_uniform_on_a_sparse_table():
    p = [goodness.one_fit(goodness.DAG, 200, seed)[0] for seed in range(100)]
    assert stats.kstest(p, "uniform").pvalue > 0.001


def test_p_values_of_a_true_verma_constraint_are_not_small_on_a_sparse_table():
    p = [goodness.one_fit(goodness.FRONT_DOOR, 60, seed)[0] for seed in range(12)]
    assert abs(np.mean(p) - 0.5) < 3 * (1 / 12 / len(p)) ** 0.5


def test_a_sparse_independence_gets_the_exact_test():
    table = {"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], "k": [4, 1, 1, 3]}
    found = [pv.fit_graph("A; B", table, "k", seed=s) for s in range(100)]
    exact = stats.fisher_exact([[4, 1], [1, 3]]).pvalue
    assert np.mean([f.p_value for f in found]) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("graph", ["A -> B -> C -> D", "A -> B -> C -> D; B <-> D"])
def test_a_false_graph_is_rejected_on_a_sparse_table(graph):
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (120, 3)), columns=list("ABC"))
    found = pv.fit_graph(graph, data.assign(B=data.B % 2, C=data.C % 2, D=data.A))
    assert found.bootstrapped and found.p_value < 0.01


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("pyroverma.fit.district._MOST_STEPS", 1)
    with pytest.warns(pv.PyrovermaWarning, match="not converged"):
        assert not pv.fit_graph(
            design.design(1)["graph"], design.sample(design.law(1), 500, 0)
        ).converged


def test_a_ranking_names_the_graphs_that_cannot_be_told_apart():
    law = LatentLaw(pv.ADMG.parse("A -> B -> C"), np.random.default_rng(3)).frame()
    graphs = {"collider": "A -> B; C -> B", "chain": "A -> B -> C", "fork": "B -> {A, C}"}
    found = pv.fit_graph(graphs, law.assign(p=(law.p * 1e5).round()), "p")
    assert list(found)[-1] == "collider"
    assert found.equivalent == [("chain", "fork")]
    assert list(found.to_frame().tied) == [True, True, False]


def test_refusals_name_the_cause():
    rng = np.random.default_rng(0)
    with pytest.raises(pv.DataError, match="B is continuous"):
        pv.fit_graph("A -> B", {"A": np.arange(99) % 2, "B": rng.normal(size=99)})
    names = [f"V{i}" for i in range(9)]
    with pytest.raises(pv.DataError, match=r"V0, V1.* has 9 vertices"):
        pv.fit_graph(" <-> ".join(names), dict(zip(names, rng.integers(0, 2, (9, 50)))))


@pytest.mark.parametrize("continuous", [False, True])
def test_the_fit_as_a_nuisance_is_near_the_bound(continuous):
    case, data = design.design(3), design.sample(design.law(3), 2000, 0)
    noise = np.random.default_rng(0).normal(0, 0.05, len(data))
    call = (case["graph"], data.assign(Y=data.Y + noise) if continuous else data)
    found = pv.estimate(*call, design.treatments(3), "Y", levels=0)
    assert found.nuisance.startswith("nested")
    assert found.se**2 * found.n == pytest.approx(case["policies"][0]["bound"], rel=0.3)
    assert found.estimate == pytest.approx(case["policies"][0]["value"], abs=3 * found.se)
    assert found.checks.statistic > found.checks.df / 3  # the rows were tested, and not the fit


@pytest.mark.parametrize("name", [goodness.TEST_AND_TREAT, goodness.DAG, goodness.FRONT_DOOR])
def test_check_constraints_says_when_a_table_is_too_sparse(name):
    graph, law = goodness.design(name)
    with pytest.warns(pv.PyrovermaWarning, match="too sparse"):
        found = pv.check_constraints(graph, goodness.policies.sample(law, len(law), 0))
    assert "too sparse" in found.headline()
    assert "sparse" not in str(pv.check_constraints(graph, goodness.policies.sample(law, 5000, 0)))
