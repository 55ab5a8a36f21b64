import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroverma as pv
from tests.referees import VARIANCES

LEVELS = {"ate": (1, 0), "mean1": 1, "mean0": 0}
LABELS = {"fixed Z=0": "fixed0", "fixed Z=1": "fixed1", "equal": "equal", "optimal": "optimal"}


@pytest.mark.parametrize("case", VARIANCES, ids=lambda c: f"{c['model']}-{c['estimand']}")
def test_exact_variances(load, case):
    model = load(case["model"], **case["params"])
    for basis in (1, 2, 3):
        found = pv.oracle(model, "A", "Y", LEVELS[case["estimand"]], basis)
        expected = {
            label: case[key] for label, key in (LABELS | {"verma": f"verma{basis}"}).items()
        }
        assert found.exact
        assert found.truth == pytest.approx(case["truth"], rel=1e-4)
        assert found.variances == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["frontdoor", "napkin"])
def test_the_sampled_oracle_agrees_within_its_error(load, name):
    exact, sampled = (
        pv.oracle(load(name), "A", "Y", basis=1, population=p) for p in (None, 250_000)
    )
    assert sampled.truth == pytest.approx(exact.truth, abs=3 * sampled.truth_error)
    for label, variance in exact.variances.items():
        assert sampled.variances[label] == pytest.approx(variance, abs=3 * sampled.errors[label])
        assert sampled.errors[label] < 0.05 * variance


@pytest.mark.parametrize(("name", "treatment"), [("verma_ordinary", "A"), ("sequential", "M")])
def test_several_constraints(load, name, treatment):
    found = pv.oracle(load(name), treatment, "Y")
    gains = found.constraint_gains().gain
    assert len(gains) == 3
    assert (
        0 < gains.min() <= gains.iloc[:2].max() < gains["all jointly"] == pytest.approx(found.gain)
    )
    assert found.restrictions().variance.is_monotonic_decreasing
    assert pv.oracle(
        load(name), treatment, "Y", projection="alternating"
    ).variances == pytest.approx(found.variances)
    estimate = pv.estimate(load(name), load(name).sample(200_000, seed=0), treatment, "Y")
    assert estimate.se**2 * estimate.n == pytest.approx(found.variances["verma"], rel=0.03)
    assert estimate.estimate == pytest.approx(found.truth, abs=3.5 * estimate.se)


def three_levels():
    u = pyro.sample("U", dist.Beta(2.0, 3.0))
    z = pyro.sample("Z", dist.Bernoulli(0.4))
    a = pyro.sample(
        "A", dist.Categorical(logits=torch.stack([0 * u + 0 * z, u + z, 2 * u - z], -1))
    )
    m = pyro.sample("M", dist.Bernoulli(torch.tensor([0.2, 0.5, 0.7])[a]))
    pyro.sample("Y", dist.Bernoulli(0.1 + 0.5 * m + 0.3 * u))


def plated():
    with pyro.plate("data", 50):
        three_levels()


def sized():
    with pyro.plate("data", 6):
        pyro.sample("N", dist.Normal(torch.zeros(6), 1.0), infer={"latent": True})
        three_levels()


def branching():
    u = pyro.sample("U", dist.Beta(2.0, 3.0))
    z = pyro.sample("Z", dist.Bernoulli(0.4))
    a = pyro.sample("A", dist.Categorical(logits=torch.tensor([0.0, u + z, 2 * u - z])))
    m = pyro.sample("M", dist.Bernoulli([0.2, 0.5, 0.7][int(a)]))
    pyro.sample("Y", dist.Bernoulli((0.6 if m else 0.1) + 0.3 * u))


def test_a_three_level_treatment_however_it_is_written():
    found = [
        pv.oracle(pv.CausalModel(fn, "U"), "A", "Y", levels=(2, 0))
        for fn in (three_levels, plated, sized, branching)
    ]
    for one in found:
        assert one.exact
        assert one.truth == pytest.approx(0.25, rel=1e-6)
        assert one.variances == pytest.approx(found[0].variances, rel=1e-5)
    assert found[0].completeness().complete


@pytest.mark.parametrize(
    "noise",
    [
        dist.Gamma(2.5, 2.0),
        dist.Exponential(2.0),
        dist.LogNormal(0.0, 0.4),
        dist.Laplace(1.0, 0.5),
        dist.HalfNormal(2.0),
        dist.Poisson(3.0),
        dist.Binomial(5, 0.3),
    ],
    ids=lambda d: type(d).__name__,
)
def test_each_rule_gives_its_distributions_moments(noise):
    def model():
        pyro.deterministic("Y", pyro.sample("A", dist.Bernoulli(0.5)) + pyro.sample("U", noise))

    found = pv.oracle(pv.CausalModel(model, "U"), "A", "Y", levels=1, basis=1)
    assert found.exact
    assert found.truth == pytest.approx(1 + float(noise.mean), rel=1e-4)
    assert found.variances["verma"] == pytest.approx(2 * float(noise.variance), rel=1e-4)


@pytest.mark.parametrize(
    ("noise", "step", "reason"),
    [
        (dist.StudentT(8.0), False, "no Gauss rule"),
        (dist.Normal(0.0, 1.0), True, "had not converged"),
    ],
)
def test_where_integration_cannot_serve_it_samples_and_says_so(noise, step, reason):
    def model():
        u, a = pyro.sample("U", noise), pyro.sample("A", dist.Bernoulli(0.5))
        pyro.sample("Y", dist.Normal(a * (u > 0.5 if step else 0.3085 + u), 1.0))

    with pytest.warns(pv.PyrovermaWarning, match=reason):
        found = pv.oracle(pv.CausalModel(model, "U"), "A", "Y")
    assert not found.exact
    assert found.truth == pytest.approx(0.3085, abs=3.5 * found.truth_error)


def test_oracle_tables_as_nuisances(napkin):
    exact, data = pv.oracle(napkin, "A", "Y"), napkin.sample(2000, seed=0)
    found = pv.estimate(napkin, data, "A", "Y", nuisance=exact, basis=1)
    np.testing.assert_allclose(
        found.nuisance_values["p(Z=1)"], 1 / (1 + np.exp(0.7 - data.W)), rtol=1e-6
    )
    assert found.estimate == pytest.approx(1, abs=3.5 * found.se)


def test_sample_sizes(napkin):
    found = pv.oracle(napkin, "A", "Y", basis=1)
    assert found.sample_size(width=0.2)["verma"] == np.ceil(7.245991 * (1.959964 / 0.1) ** 2)
    assert found.sample_size(power=0.8, effect=0.25)["optimal"] == np.ceil(
        7.96839 * (2.801585 / 0.25) ** 2
    )
