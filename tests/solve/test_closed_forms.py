"""The engine and the explicit χ, against the paper's formulas and one another."""

from itertools import product

import numpy as np
import pytest

import pyroverma as pv
from tests.referees import CASES, LatentLaw, case_frame, distance_from_span, mean_given


def at(law, values, given, **fixed):
    """E[values | given], at each row's own `given` except for the values in `fixed`."""
    table = mean_given(law, values, given).groupby([law[v] for v in given]).first()
    return np.array(
        [
            table[key if len(key) > 1 else key[0]]
            for key in zip(*(law.assign(**fixed)[v] for v in given))
        ]
    )


def front_door_influence(law, a0, z0):
    def mu(**fixed):
        return at(law, law.Y, ["X", "Z", "A", "M"], Z=z0, **fixed)

    def pi(a, **fixed):
        return at(law, a == law.A, ["X", "Z"], **fixed)

    def f_m(m, **fixed):
        return at(law, m == law.M, ["X", "Z", "A"], **fixed)

    def f_z(z):
        return at(law, z == law.Z, ["X"])

    def xi(m):
        return sum(mu(M=m, A=a) * pi(a, Z=z0) for a in (0, 1))

    rho = [sum(f_m(m, A=a0, Z=z) * f_z(z) for z in (0, 1)) for m in (0, 1)]
    kappa = [sum(mu(M=m, A=a) * rho[m] for m in (0, 1)) for a in (0, 1)]
    gamma = sum(xi(m) * f_m(m, A=a0) for m in (0, 1))
    ratio = np.choose(law.M, rho) / np.choose(law.M, [f_m(0, Z=z0), f_m(1, Z=z0)])
    inner = ratio * (law.Y - mu()) + (law.A - pi(1, Z=z0)) * (kappa[1] - kappa[0])
    outer = (a0 == law.A) / pi(a0) * (np.choose(law.M, [xi(0), xi(1)]) - gamma)
    return (z0 == law.Z) / f_z(z0) * inner + outer + gamma - law.p @ gamma


def napkin_influence(law, a0, z0):
    mu, pi = at(law, law.Y, ["W", "Z", "A"], Z=z0, A=a0), at(law, a0 == law.A, ["W", "Z"], Z=z0)
    kappa = law.p @ pi
    psi = law.p @ (mu * pi) / kappa
    inner = (a0 == law.A) * (law.Y - mu) + (mu - psi) * ((a0 == law.A) - pi)
    return ((z0 == law.Z) / at(law, z0 == law.Z, ["W"]) * inner + pi * (mu - psi)) / kappa


def fixed(name, law, a0, z0):
    options = {
        "levels": a0,
        "method": "fixed",
        "index": {"Z": z0},
        "counts": "p",
        "inference": "wald",
    }
    return pv.estimate(CASES[name]["graph"], law, "A", "Y", **options).influence


@pytest.mark.parametrize(("a0", "z0"), list(product((0, 1), repeat=2)))
@pytest.mark.parametrize(
    ("name", "formula"), [("frontdoor", front_door_influence), ("napkin", napkin_influence)]
)
def test_influence_functions(load, name, formula, a0, z0):
    for law in (case_frame(CASES[name]), load(name).sample(1500, seed=0).assign(p=1 / 1500)):
        np.testing.assert_allclose(fixed(name, law, a0, z0), formula(law, a0, z0), atol=1e-9)


def test_the_front_door_embedding_lemma():
    law, graph = case_frame(CASES["frontdoor"]), pv.ADMG.parse(CASES["frontdoor"]["graph"])
    f_z = [at(law, z == law.Z, ["X"]) for z in (0, 1)]
    rho = [
        sum(at(law, m == law.M, ["X", "Z", "A"], A=1, Z=z) * f_z[z] for z in (0, 1)) for m in (0, 1)
    ]
    found = pv.chi(
        graph,
        law,
        graph.constraints()[0],
        lambda d: (2 * d.Z - 1) / np.choose(d.Z, f_z),
        lambda d: 2 * np.choose(d.M, rho) * d.Y,  # the paper's weight has no reference, ours 1/2
        counts="p",
    )
    np.testing.assert_allclose(
        found, fixed("frontdoor", law, 1, 1) - fixed("frontdoor", law, 1, 0), atol=1e-9
    )


def test_the_napkin_embedding_lemma():
    law, graph = case_frame(CASES["napkin"]), pv.ADMG.parse(CASES["napkin"]["graph"])
    kappa = [law.p @ at(law, law.A, ["W", "Z"], Z=z) for z in (0, 1)]
    found = pv.chi(
        graph,
        law,
        graph.constraints()[0],
        lambda d: d.A / np.choose(d.Z, kappa) * (2 * d.Z - 1) / np.choose(d.Z, [0.3, 0.7]),
        "Y",
        reference={0: 0.3, 1: 0.7},
        counts="p",
    )
    np.testing.assert_allclose(
        found, fixed("napkin", law, 1, 1) - fixed("napkin", law, 1, 0), atol=1e-9
    )


def every_chi(graph, law, constraints):
    def cells(vertices):
        names = sorted(vertices)
        return [
            lambda d, v=v: (d[names] == v).all(axis=1)
            for v in law[names].drop_duplicates().to_numpy()
        ]

    return [
        pv.chi(graph, law, c, f, g, counts="p")
        for c in constraints
        for f in cells(c.left | c.given)
        for g in cells(c.right)
    ]


@pytest.mark.parametrize(
    "name", ["frontdoor", "napkin", "verma_ordinary", "two_fixings", "random3"]
)
def test_the_engine_projects_onto_the_span_of_the_explicit_chi(name):
    case = CASES[name]
    law, graph = case_frame(case), pv.ADMG.parse(case["graph"])
    chis = every_chi(graph, law, graph.constraints())
    found = pv.compare(graph, law, case["treatment"], case["outcome"], counts="p")
    efficient = found["verma"].influence
    assert np.linalg.matrix_rank(np.array(chis), 1e-9) == len(law) - 1 - case["dimension"]
    assert max(abs(law.p @ (chi * efficient)) for chi in chis) < 1e-10
    assert distance_from_span(found["equal"].influence - efficient, chis, law.p) < 1e-9


@pytest.mark.parametrize("vertices", ["D", "BD", "BDA"])
def test_chi_after_several_fixings_is_orthogonal_to_the_models_scores(vertices):
    graph = pv.ADMG.parse(CASES["two_fixings"]["graph"])
    rng = np.random.default_rng(0)
    model = LatentLaw(graph, rng)
    law = model.frame()
    constraint = pv.Constraint(frozenset("B"), frozenset("Y"), frozenset("D"), frozenset(vertices))
    chi = pv.chi(graph, law, constraint, lambda d: d.B * (1 + d.D), "Y", counts="p")
    assert law.p @ chi**2 > 1e-3
    for i, (table, axes) in enumerate(list(model.factors)):
        # The joint is linear in each table, so this difference is an exact tangent.
        model.factors[i] = rng.dirichlet([1.0] * table.shape[-1], table.shape[:-1]), axes
        assert abs(chi @ (model.frame().p - law.p)) < 1e-13
        model.factors[i] = table, axes


def test_with_nothing_fixed_chi_is_a_product_of_residuals():
    law, graph = case_frame(CASES["chain"]), pv.ADMG.parse("A -> M -> Y")
    found = pv.chi(graph, law, graph.constraints()[0], lambda d: d.A, "Y", counts="p")
    expected = (law.A - mean_given(law, law.A, ["M"])) * (law.Y - mean_given(law, law.Y, ["M"]))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert (pv.fixing_weights(graph, law, [], counts="p") == 1).all()
    with pytest.raises(pv.DataError, match="may use"):
        pv.chi(graph, law, graph.constraints()[0], lambda d: d.A * d.Y, "Y", counts="p")
