"""Parameters that are fixed or fitted, data that bypass a site, and policies."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Predictive

import pyroverma as pv
from benchmarks import policies as design


def line(n, a=None, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    with pyro.plate("data", n):
        a = pyro.sample("A", dist.Bernoulli(0.5), obs=a)
        pyro.sample("Y", dist.Normal(slope * a, 1.0), obs=y)


def unplated():
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    pyro.sample("Y", dist.Normal(slope * pyro.sample("A", dist.Bernoulli(0.5)), 1.0))


def learnt(n=5):
    slope = pyro.param("slope", torch.tensor(0.0))
    with pyro.plate("data", n):
        pyro.sample("Y", dist.Normal(slope * pyro.sample("A", dist.Bernoulli(0.5)), 1.0))


FIXED = {"slope": torch.tensor(-2.0)}


@pytest.mark.parametrize(
    ("fn", "args"),
    [
        (poutine.condition(line, FIXED), (9,)),
        (
            poutine.replay(
                line,
                poutine.trace(lambda: pyro.sample("slope", dist.Delta(FIXED["slope"]))).get_trace(),
            ),
            (9,),
        ),
        (poutine.substitute(learnt, FIXED), ()),
        (poutine.condition(unplated, FIXED), ()),
    ],
)
def test_what_the_user_fixed_stays_fixed(fn, args):
    model = pv.CausalModel(fn, args=args)
    assert model.sample(20_000, 3, {"A": 1}).Y.mean() == pytest.approx(-2, abs=0.03)
    assert pv.oracle(model, "A", "Y").truth == pytest.approx(-2)
    table = pv.study("finite-sample", model, sizes=[200], replications=5, progress=False)
    assert table.query("estimand == 'ate'").truth.to_numpy() == pytest.approx(-2)


TABLE = torch.stack([torch.arange(40.0) % 2, torch.arange(40.0).sin()], 1)


def observed(read):
    def model():
        with pyro.plate("data", 40):
            a = pyro.sample("A", dist.Bernoulli(0.5), obs=TABLE[:, 0].clone())
            pyro.sample("Y", dist.Normal(read(a), 1.0))

    return pv.CausalModel(model)


@pytest.mark.parametrize(
    "read",
    [
        lambda a: TABLE[:, 0].long() * 2.0,
        lambda a: TABLE @ torch.ones(2),
        lambda a: torch.tensor(3 * TABLE.numpy()[:, 0]),
    ],
)
def test_a_copy_of_the_data_is_refused(read):
    with pytest.raises(pv.ModelError, match="Y reads the tensor given to A"):
        observed(read)


@pytest.mark.parametrize("read", [lambda a: a + TABLE[:, 1], lambda a: a - TABLE[:, 0].mean()])
def test_another_column_or_a_summary_is_no_bypass(read):
    assert observed(read).admg == pv.ADMG.parse("A -> Y")


def test_a_plain_callable_is_a_site():
    def model():
        a = pyro.sample("A", dist.Bernoulli(0.5))
        pyro.sample("Y", lambda shift: shift + torch.randn(()), 2 * a)

    found = pv.CausalModel(model)
    assert found.admg == pv.ADMG.parse("A -> Y")
    assert found.sample(500, 0, {"A": 1}).Y.mean() == pytest.approx(2, abs=0.2)


def test_inference_mode_is_not_the_users_fault():
    with torch.inference_mode():
        assert pv.oracle(
            pv.CausalModel(poutine.substitute(learnt, FIXED)), "A", "Y"
        ).truth == pytest.approx(-2)


@pytest.mark.filterwarnings("ignore:Sampling a population")
@pytest.mark.parametrize(
    ("outcome", "truth"),
    [
        (lambda a: dist.Normal(a * torch.linspace(0, 2, 50), 1.0), 1),
        (lambda a: dist.BetaBinomial(1.0, 1.0, 1 + 4 * a), 2),
        (lambda a: dist.Binomial(5 - 4 * a, 0.5), -2),
        (lambda a: dist.ZeroInflatedDistribution(dist.Exponential(1.0), gate=0.6 - 0.4 * a), 0.4),
    ],
)
def test_exact_must_be_earned(outcome, truth):
    def model():
        with pyro.plate("data", 50):
            pyro.sample("Y", outcome(pyro.sample("A", dist.Bernoulli(0.5))))

    found = pv.oracle(pv.CausalModel(model), "A", "Y")
    assert found.truth == pytest.approx(truth, abs=1e-6 + 4 * found.truth_error)
    assert found.exact or "cannot serve" in found.method


def test_an_integral_that_a_sample_contradicts_is_not_called_exact():
    class Shifted(dist.Normal):
        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + self.loc

    def model():
        pyro.sample("Y", Shifted(pyro.sample("A", dist.Bernoulli(0.5)), 1.0))

    with pytest.warns(pv.PyrovermaWarning, match="a sample from the model disagrees"):
        assert pv.oracle(pv.CausalModel(model), "A", "Y").truth == pytest.approx(2, abs=0.02)


def test_draws_from_mcmc_and_from_predictive():
    data = pv.CausalModel(poutine.condition(line, FIXED), args=(9,)).sample(2000, 0)
    with torch.random.fork_rng():
        chain = MCMC(NUTS(line), 40, 40, disable_progbar=True)
        chain.run(2000, *(torch.tensor(data[c].values).float() for c in "AY"))
        predicted = Predictive(line, chain.get_samples(), return_sites=["slope", "A", "Y"])(9)
    for draws in (chain.get_samples(), predicted):
        model = pv.CausalModel(line, args=(9,), posterior=draws)
        assert pv.oracle(model, "A", "Y").truth == pytest.approx(-2, abs=0.15)
    with pytest.raises(pv.ModelError, match="Did you mean 'slope'"):
        pv.CausalModel(line, args=(9,), posterior={"slop": torch.ones(3)})


def front_door(discrete, n):
    b = pyro.sample("b", dist.Normal(torch.zeros(4), 2.0).to_event(1))
    with pyro.plate("data", n):
        u = pyro.sample("U", dist.Bernoulli(0.5) if discrete else dist.Normal(0.5, 0.7))
        a = pyro.sample("A", dist.Bernoulli(logits=b[0] * (u - 0.5)))
        m = pyro.sample("M", dist.Bernoulli(logits=b[1] * a - 1))
        pyro.sample("Y", dist.Normal(b[2] * m + b[3] * (u - 0.5), 0.8))


@pytest.mark.parametrize("discrete", [False, True])
def test_a_fitted_model_recovers_the_effect(discrete):
    true = poutine.condition(front_door, {"b": torch.tensor([1.5, 2.0, 1.0, 1.5])})
    source, model = (pv.CausalModel(fn, "U", args=(discrete, 300)) for fn in (true, front_door))
    state = torch.get_rng_state()
    fitted = model.fit(source.sample(4000, 0))
    assert pv.oracle(fitted, "A", "Y").truth == pytest.approx(
        pv.oracle(source, "A", "Y").truth, abs=0.06
    )
    assert not list(pyro.get_param_store()) and torch.equal(state, torch.get_rng_state())


def test_fit_is_seeded_keeps_params_and_says_when_it_stops_short():
    model, data = (
        pv.CausalModel(learnt),
        pv.CausalModel(poutine.substitute(learnt, FIXED)).sample(998, 0),
    )
    assert pv.oracle(model.fit(data), "A", "Y").truth == pytest.approx(
        data.query("A == 1").Y.mean(), abs=0.01
    )
    assert pv.oracle(model, "A", "Y").truth == pytest.approx(0, abs=1e-9)
    with pytest.warns(pv.PyrovermaWarning, match="not converged"):
        first, second = (pv.CausalModel(line, args=(9,)).fit(data, steps=5) for _ in range(2))
    assert torch.equal(first.posterior["slope"], second.posterior["slope"])
    with pytest.raises(pv.DataError, match="A holds 2"):
        model.fit(data.assign(A=2))


def test_policies_in_samples_oracles_and_studies(load):
    model, treatments = load("test_and_treat"), design.treatments(2)
    coin = pv.Rule("R1", lambda d: {1: 0.2 + 0.5 * d.R1, 0: 0.8 - 0.5 * d.R1})
    policies = {"once": design.policy(2, [2]), "coin": {"T1": 1, "A1": coin}}
    for name, exact in pv.oracle(model, treatments, "Y", policies=policies).items():
        rows = model.sample(100_000, 5, policies[name])
        assert exact.exact and exact.truth == pytest.approx(rows.Y.mean(), abs=4 * rows.Y.sem())
    assert rows.groupby("R1").A1.mean().tolist() == pytest.approx([0.2, 0.7], abs=0.01)
    table = pv.study(
        "finite-sample",
        model,
        treatments,
        policies=policies,
        sizes=[2000],
        replications=3,
        progress=False,
    )
    assert (table.failed == 0).all() and (
        table.query("estimator == 'verma'").bias.abs() < 0.05
    ).all()


def test_the_oracle_for_the_treated():
    def model():
        x = pyro.sample("X", dist.Bernoulli(0.5))
        pyro.sample("Y", dist.Normal(x * pyro.sample("A", dist.Bernoulli(0.2 + 0.4 * x)), 1.0))

    for population in (None, 50_000):
        found = pv.oracle(pv.CausalModel(model), "A", "Y", among={"A": 1}, population=population)
        assert found.truth == pytest.approx(0.75, abs=1e-6 + 4 * found.truth_error)
    assert np.isfinite(found.variances["verma"])
