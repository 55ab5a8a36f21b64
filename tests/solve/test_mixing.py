"""Weights on the index must not feed on estimation error."""

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from tests.referees import FRONT_DOOR, LatentLaw, random_admg

TWO_KERNELS = [
    "Z -> A -> M -> Y; Z -> M; W -> Z; W -> A; Z <-> A; W <-> Y",
    "Z -> A -> M -> Y; Z -> B -> M; Z <-> Y",
]


def assert_noise_buys_nothing(graph, treatment, outcome, rng, **options):
    law = LatentLaw(graph, rng).frame()
    exact = pv.compare(graph, law, treatment, outcome, counts="p", **options)
    # A direction of pure noise has variance 1 / n: at 10**12 the rank tolerance alone removes it.
    for n in (10**12, 10**8):
        sample = law.assign(p=rng.multinomial(n, law.p))
        found = pv.compare(
            graph, sample, treatment, outcome, counts="p", inference="wald", **options
        )
        for label, one in found.items():
            assert one.se**2 * n == pytest.approx(exact[label].se ** 2, rel=0.01), label
            assert one.estimate == pytest.approx(exact[label].estimate, abs=10 / n**0.5), label


@pytest.mark.parametrize("constraints", ["all", "verma", []])
@pytest.mark.parametrize("text", TWO_KERNELS)
def test_an_index_that_two_kernels_share_out(text, constraints):
    rng = np.random.default_rng(0)
    assert_noise_buys_nothing(pv.ADMG.parse(text), "A", "Y", rng, constraints=constraints)


@pytest.mark.parametrize("seed", range(25))
def test_every_estimator_keeps_its_variance_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    while True:
        graph = random_admg(rng, 6, 0.45, 0.2)
        if graph.children["V2"] and not graph.siblings["V2"] and "V2" in graph.ancestors("V5"):
            break
    assert_noise_buys_nothing(graph, "V2", "V5", rng)


@pytest.mark.parametrize(
    "options", [{}, {"basis": 1}, {"basis": [np.tanh]}, {"nuisance": "ml"}], ids=str
)
def test_no_effect_on_the_mediator_does_not_shrink_the_standard_error(options):
    # Here all the estimators have one influence function, so none can beat equal weights.
    n, ratios = 20_000, []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        u, z = rng.normal(size=n), rng.random(n) < 0.4
        a, m = z + u - 0.4 > rng.logistic(size=n), rng.random(n) < 0.35 + 0.2 * z
        data = pd.DataFrame({"Z": z, "A": a, "M": m, "Y": m + 0.7 * u + rng.normal(size=n)})
        found = pv.compare(FRONT_DOOR, data, "A", "Y", inference="wald", **options)
        ratios += [found[label].se / found["equal"].se for label in ("optimal", "verma")]
    assert min(ratios) > 0.9


def test_positive_weights_are_the_plain_optimal_ones():
    graph = pv.ADMG.parse("W -> Z -> A -> Y; W <-> A; W <-> Y")
    rng, n = np.random.default_rng(0), 5000
    law = LatentLaw(graph, rng, {"Z": 3}).frame()
    sample = law.loc[rng.choice(len(law), n, p=law.p), list(graph.vertices)]
    found = pv.compare(graph, sample, "A", "Y", inference="wald")
    fixed = np.stack([found[f"fixed Z={z}"].influence for z in range(3)])
    precision = np.linalg.inv(fixed @ fixed.T / n)
    assert (precision.sum(1) > 0).all()
    assert found["optimal"].se ** 2 * n == pytest.approx(1 / precision.sum(), rel=1e-8)
