"""Random programs over time, against their own design, Pyro's handlers and plain NumPy."""

import numpy as np
import pyro
import torch
from pyro import poutine

import pyroverma as pv
from tests.modelling.cohort_programs import ENDINGS, Design

SIZE, CLEAR = 20_000, 4.5  # standard errors: the full sweep makes some 4,000 comparisons
HIGH = pv.Rule(["L[t]"], lambda d: d["L[t]"] > 0.5)
FOUND = pv.Rule(["R[t]"], lambda d: d["R[t]"] > 0.5)
KEPT_ON = pv.Rule(["A[t]", "A[t-1]"], lambda d: np.maximum(d["A[t]"], d["A[t-1]"]))


def every_other(v, t, natural, x):
    if v == "T":
        return t % 2
    return (x.get(f"A{t - 1}", 0) == 1) | (x[f"R{t}"] > 0.5)


def treating(assign):
    return lambda v, t, natural, x: assign(t, natural, x) if v == "A" else natural


POLICIES = {
    "always": ({"A[t]": 1}, treating(lambda t, natural, x: 1)),
    "if high": ({"A[t]": HIGH}, treating(lambda t, natural, x: x[f"L{t}"] > 0.5)),
    "kept on": ({"A[t]": KEPT_ON}, treating(lambda t, a, x: np.maximum(a, x.get(f"A{t - 1}", 0)))),
    "tested": ({"T[t]": pv.every(2), "A[t]": pv.start_when(FOUND)}, every_other),
}


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--cohorts")))


def assert_close(found, expected, sizes):
    """Two sets of shares, from samples of the given sizes."""
    share = (np.asarray(found) + expected) / 2
    error = np.sqrt(share * (1 - share) * sum(1 / size for size in sizes))
    assert (abs(found - expected) <= CLEAR * error).all(), (found, expected)


def moved_by_interventions(model, sites):
    """The edges that show when Pyro's own handlers change one site and hold the others."""

    def run(values):
        with pyro.validation_enabled(False):
            trace = poutine.trace(poutine.condition(model.fn, values)).get_trace()
            trace.compute_log_prob(lambda name, _: name in sites)
        return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}

    with torch.random.fork_rng():
        torch.manual_seed(0)
        base = run({name: torch.zeros(()) for name in sites if name.startswith(ENDINGS)})
        values = {name: site["value"] for name, site in base.items() if name in (*sites, "Z")}
        for name in values.keys() - {"Z"}:
            other = 1 - values[name] if model._sites.units[name].discrete else values[name] + 1
            after = run(values | {name: other})
            for child in values.keys() - {name, "Z"}:
                a, b = base[child], after.get(child)
                if b is None or not torch.allclose(a["log_prob"], b["log_prob"], equal_nan=True):
                    yield name, child


def test_a_random_cohort(seed):
    design = Design.random(seed)
    model, expected = design.model(), design.dag()
    at_risk = {edge for edge in model.dag.edges if not edge[0].startswith(ENDINGS)}
    assert (set(model.dag), at_risk) == (set(expected), set(expected.edges))
    plain = [name for name in expected if name[0] != "Z" and not (design.obs_mask and "L" in name)]
    if not design.obs_mask:  # whose parts Pyro's handlers know by other names
        assert set(moved_by_interventions(model, plain)) <= set(model.dag.edges)
    hidden = [name for name in expected if name[0] == "H"]
    written = pv.ADMG.parse(model.template, design.visits)
    drawn = pv.ADMG.from_networkx(expected, hidden)
    assert drawn.directed <= written.directed and drawn.bidirected <= written.bidirected
    if "[<" not in model.template:  # which is written for several lags that reach the first visit
        assert drawn == written or design.death == "where"

    size = SIZE if model._sampler.quick else 2000
    counts = model.cohort(size, seed, **design.ends).at_risk().cumsum() / size
    natural = design.simulate(5 * SIZE, seed)
    for column, v in zip(("lost", "competing", "events"), ENDINGS):
        if v in design.causes:
            assert_close(counts[column].to_numpy(), natural[v], (size, 5 * SIZE))

    names = ["always", "tested" if "T" in design.causes else ("if high", "kept on")[seed % 2]]
    direct = seed % 3 == 0 and "K" in design.causes
    found = pv.oracle(
        model,
        ["T[t]", "A[t]"] if "T" in design.causes else "A[t]",
        policies={name: POLICIES[name][0] for name in names},
        population=None if design.visits == 2 and model.vectorised else size,
        effect="direct" if direct else "total",
        seed=seed,
        **design.ends,
    )
    for name in names:
        curve = [found.at(t + 1)[name] for t in range(design.visits)]
        risks = design.simulate(5 * SIZE, seed, POLICIES[name][1], ["lost", *"K" * direct])["D"]
        last = curve[-1]
        own = np.inf if last.exact else last.truth * (1 - last.truth) / last.truth_error**2
        assert_close([one.truth for one in curve], risks, (own, 5 * SIZE))
