"""The engine on exact laws, against bounds and interventions found without it."""

from itertools import pairwise

import numpy as np
import pytest

import pyroverma as pv
from tests.referees import BOUNDS, CASES, LatentLaw, case_frame, mean_given, random_admg

IDENTIFIED = [case for case in BOUNDS if case["identified"]]


def run(case, frame=None, call=pv.estimate, **options):
    frame = case_frame(case) if frame is None else frame
    return call(case["graph"], frame, case["treatment"], case["outcome"], counts="p", **options)


@pytest.mark.filterwarnings("ignore:basis= does not apply")
@pytest.mark.parametrize("case", IDENTIFIED, ids=lambda c: c["name"])
def test_the_cramer_rao_bound_is_reached(case):
    frame = case_frame(case)
    for total, options in [(1, {}), (1000, {"inference": "wald", "basis": 2})]:
        found = run(case, frame.assign(p=frame.p * total), **options)
        assert found.n == pytest.approx(total)
        assert found.estimate == pytest.approx(case["ate"], abs=1e-9)
        assert found.se**2 * found.n == pytest.approx(case["bound"], rel=1e-6)
        assert frame.p @ found.influence**2 == pytest.approx(case["bound"], rel=1e-6)


@pytest.mark.parametrize("case", IDENTIFIED, ids=lambda c: c["name"])
def test_more_constraints_never_lose(case):
    found = run(case, call=pv.compare)
    for one in found.values():
        assert one.estimate == pytest.approx(case["ate"], abs=1e-9)
        assert one.se >= found["verma" if one.method == "verma" else "optimal"].se - 1e-9
    assert run(case, constraints=[]).se == pytest.approx(found["optimal"].se, rel=1e-7)
    for chosen in ["verma", *([c] for c in pv.ADMG.parse(case["graph"]).constraints())]:
        some = run(case, constraints=chosen)
        assert some.estimate == pytest.approx(case["ate"], abs=1e-9)
        assert found["verma"].se - 1e-9 <= some.se <= found["optimal"].se + 1e-9


@pytest.mark.parametrize("name", ["sequential", "two_fixings", "random6", "random8", "random19"])
def test_alternating_projections_reach_the_joint_solve(name):
    found = run(CASES[name], projection="alternating")
    np.testing.assert_allclose(found.influence, run(CASES[name]).influence, atol=1e-7)


@pytest.mark.parametrize("seed", range(60))
def test_the_identified_value_is_the_intervention(seed):
    rng = np.random.default_rng(seed)
    graph = random_admg(rng, int(rng.integers(4, 7)), 0.55, 0.25)
    law = LatentLaw(graph, rng, {v: 3 for v in graph.vertices if rng.random() < 0.2})
    checked = 0
    for outcome in graph.vertices[-2:]:
        for treatment in graph.vertices[: graph.position[outcome]]:
            # Tian and Pearl: identified unless a child shares the treatment's district.
            ancestors = graph.ancestors(outcome)
            blocked = graph.children[treatment] & ancestors & graph.district(treatment, ancestors)
            try:
                found = pv.estimate(graph, law.frame(), treatment, outcome, counts="p", levels=1)
            except pv.NotIdentifiedError:
                assert blocked
            else:
                assert found.estimate == pytest.approx(law.mean(outcome, {treatment: 1}), abs=1e-9)
            checked += 1
    assert checked


@pytest.mark.parametrize("text", ["A -> M -> Y; A -> R -> Y; A <-> Y", "A -> M -> R -> Y; A <-> Y"])
def test_two_mediators(text):
    graph = pv.ADMG.parse(text)
    law = LatentLaw(graph, np.random.default_rng(0))
    truth = law.mean("Y", {"A": 1}) - law.mean("Y", {"A": 0})
    assert pv.estimate(graph, law.frame(), "A", "Y", counts="p").estimate == pytest.approx(truth)


def test_a_latent_parallel_mediator_is_refused():
    with pytest.raises(pv.NotIdentifiedError):
        pv.ADMG.parse("A -> M -> Y; A -> R -> Y; A <-> Y; R [latent]").identify("A", "Y")


@pytest.mark.parametrize("seed", range(8))
def test_on_a_dag_the_projection_is_onto_the_known_tangent_space(seed):
    rng = np.random.default_rng(seed)
    graph = random_admg(rng, 5, 0.5, 0)
    graph = pv.ADMG(graph.vertices, {*graph.directed, ("V2", "V4")})
    law = LatentLaw(graph, rng).frame()
    propensity = mean_given(law, law.V2, list(graph.parents["V2"]))
    weighted = law.V4 * law.V2 / propensity
    given = list(graph.parents["V2"])
    start = weighted - mean_given(law, weighted, ["V2", *given]) + mean_given(law, weighted, given)
    expected = sum(
        mean_given(law, start, [v, *graph.parents[v]])
        - mean_given(law, start, list(graph.parents[v]))
        for v in graph.vertices
    )
    found = pv.estimate(graph, law, "V2", "V4", levels=1, counts="p")
    np.testing.assert_allclose(found.influence, expected, atol=1e-8)


def test_a_covariate_reaches_the_same_bound_as_a_vertex():
    case = CASES["frontdoor"]
    assert run(case, covariates=["X"]).se ** 2 == pytest.approx(case["bound"], rel=1e-6)


@pytest.mark.parametrize("case", BOUNDS, ids=lambda c: c["name"])
def test_the_directions_fill_the_codimension(case):
    found = pv.completeness(case["graph"], case_frame(case), counts="p")
    assert found.dimension == case["dimension"]
    assert found.rank == np.prod(case["levels"]) - 1 - case["dimension"]
    assert found.complete


@pytest.mark.parametrize("seed", range(20))
def test_completeness_on_other_graphs(seed):
    rng = np.random.default_rng(100 + seed)
    graph = random_admg(rng, 6, 0.4, 0.35)
    assert pv.completeness(graph, LatentLaw(graph, rng).frame(), counts="p").complete


def test_a_long_chain_needs_no_joint_table():
    names = [f"V{i}" for i in range(40)]
    rng, columns = np.random.default_rng(0), {"V0": np.arange(20_000) % 2}
    for before, name in pairwise(names):
        columns[name] = np.where(rng.random(20_000) < 0.98, columns[before], 1 - columns[before])
    with pytest.warns(pv.PositivityWarning, match="extreme"):  # each link is nearly deterministic
        found = pv.estimate(" -> ".join(names), columns, "V0", "V39", inference="wald")
    assert found.estimate == pytest.approx(0.96**39, abs=4 * found.se)


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
def test_with_structural_zeros_an_answer_is_right_or_refused():
    answered = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        graph = random_admg(rng, 5, 0.6, 0.25)
        law = LatentLaw(graph, rng)
        table, axes = law.factors[rng.integers(1, 4)]
        if axes[0] < 5 and len(axes) > 1:
            table[1] = [0.0, 1.0]  # one value of a parent forces the vertex
        try:
            found = pv.compare(graph, law.frame(), "V2", "V4", counts="p")
        except (pv.NotIdentifiedError, pv.DataError):
            continue
        truth = law.mean("V4", {"V2": 1}) - law.mean("V4", {"V2": 0})
        assert list(found.to_frame().estimate) == pytest.approx([truth] * len(found), abs=1e-7), (
            seed
        )
        answered += bool(found["verma"].overlap.empty)
    assert answered > 10


@pytest.mark.parametrize("case", IDENTIFIED, ids=lambda c: c["name"])
def test_sampling_noise_is_not_mistaken_for_a_direction(case):
    # A redundant direction would lower the variance by an amount that does not vanish with n.
    law, n = case_frame(case), 10**10
    found = run(
        case, law.assign(p=np.random.default_rng(0).multinomial(n, law.p)), inference="wald"
    )
    assert found.se**2 * n == pytest.approx(case["bound"], rel=1e-3)
    assert found.estimate == pytest.approx(case["ate"], abs=4 * found.se)
