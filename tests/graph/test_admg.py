from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import pyroverma as pv
from tests.referees import BOUNDS, CASES, LatentLaw, mean_given, random_admg

NAPKIN = pv.ADMG.parse(CASES["napkin"]["graph"])


def test_graphs_are_values():
    one, other = pv.ADMG.parse("A -> B; C <-> B"), pv.ADMG.parse("B <-> C; B <- A")
    assert one == other
    assert len({one, other, one.fix("B")}) == 2
    assert one.directed == {("A", "B")}
    assert one.bidirected == {frozenset("BC")}
    with pytest.raises(AttributeError):
        one.vertices = ()


def test_fixing_in_the_napkin():
    assert [v for v in NAPKIN.vertices if NAPKIN.fixable(v)] == ["Z", "Y"]
    assert NAPKIN.markov_blanket("Z") == {"W"}
    fixed = NAPKIN.fix("Z")
    assert fixed.fixed == {"Z"}
    assert fixed.districts() == [frozenset("WAY")]
    assert fixed.fixable("W")
    assert NAPKIN.fix("A", "W", "Z") == NAPKIN.fix("Z", "W", "A")
    with pytest.raises(pv.GraphError, match="descendant A, Y"):
        NAPKIN.fix("W")


@pytest.mark.parametrize("seed", range(15))
def test_intrinsic_sets_are_the_districts_that_fixing_reaches(seed):
    graph = random_admg(np.random.default_rng(seed), 5, bidirected=0.4)
    reached = [graph]
    for state in reached:
        steps = (state.fix(v) for v in state.vertices if state.fixable(v))
        reached += [step for step in steps if step not in reached]
    assert set(graph.intrinsic_sets()) == {d for state in reached for d in state.districts()}


@pytest.mark.parametrize("seed", range(5))
def test_m_separation_is_independence_in_a_generic_law(seed):
    rng = np.random.default_rng(seed)
    graph = random_admg(rng, 5, 0.35, 0.15)
    law = LatentLaw(graph, rng).frame()
    for a, b in combinations(graph.vertices, 2):
        given = [v for v in graph.vertices if v not in (a, b) and rng.random() < 0.4]
        gap = mean_given(law, law[a], [b, *given]) - mean_given(law, law[a], given)
        assert graph.m_separated(a, b, given) == (gap.abs().max() < 1e-12)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("napkin", ["Y ⫫ Z | A after fixing Z"]),
        ("frontdoor", ["Z ⫫ Y | X, M after fixing M"]),
        ("verma_ordinary", ["Z ⫫ M | A", "Z ⫫ Y | M after fixing M"]),
        ("sequential", ["Z2 ⫫ Y | Z1, L1, M after fixing M", "Z1 ⫫ Y | M after fixing M"]),
    ],
)
def test_the_papers_constraints(load, name, expected):
    graph = load(name).admg
    assert graph == pv.ADMG.parse(CASES[name]["graph"])
    assert list(map(str, graph.constraints())) == expected
    assert [c.is_verma for c in graph.constraints()] == ["fixing" in text for text in expected]


@pytest.mark.parametrize("seed", range(40))
def test_each_constraint_holds_under_the_intervention_it_names(seed):
    rng = np.random.default_rng(seed)
    graph = random_admg(rng, 6, 0.45, 0.3)
    law = LatentLaw(graph, rng)
    for c in graph.constraints():
        assert graph.fix(*c.fixed).m_separated(c.left, c.right, c.given)
        assert c.is_verma != graph.m_separated(c.left, c.right, c.given)
        frame = law.frame()
        frame["p"] *= pv.fixing_weights(graph, frame, graph.ordered(c.fixed), counts="p")
        values = frame[sorted(c.left)].prod(axis=1)
        gap = mean_given(frame, values, [*c.right, *c.given]) - mean_given(
            frame, values, [*c.given]
        )
        assert gap.abs().max() < 1e-12


@pytest.mark.parametrize(
    "case", [c for c in BOUNDS if not c["identified"]], ids=lambda c: c["name"]
)
def test_a_refusal_names_the_obstacle(case):
    with pytest.raises(pv.NotIdentifiedError, match=rf"Hidden causes join .*{case['treatment']}"):
        pv.ADMG.parse(case["graph"]).identify(case["treatment"], case["outcome"])


def test_the_functional_names_its_index_and_keeps_names_as_text():
    assert NAPKIN.identify("A", "Y").index == ("Z",)
    assert str(NAPKIN.identify("A", "Y")).endswith("(index: Z)")
    latex = pv.ADMG(directed=[("a_1 $", r"\input{x}")]).identify("a_1 $", r"\input{x}").latex()
    assert r"\text{a\_1 \$}" in latex
    assert r"\input" not in latex


def test_too_many_intrinsic_sets_are_refused():
    names = [f"V{i}" for i in range(25)]
    with pytest.raises(pv.GraphError, match="limit"):
        pv.ADMG(names, [], combinations(names, 2)).constraints()


def test_networkx_with_latents():
    graph = nx.DiGraph([("U", "A"), ("U", "Y"), ("A", "H"), ("H", "Y")])
    graph.nodes["U"]["latent"] = True
    assert pv.ADMG.from_networkx(graph, latent="H") == pv.ADMG.parse("A -> Y; A <-> Y")
