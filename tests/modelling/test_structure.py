import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyroverma as pv


def assigned(a, b):
    mean = torch.zeros(2)
    mean[0] = a
    return mean.sum()


def in_place(a, b):
    mean = torch.zeros(())
    mean.add_(a)
    return mean


def through_view(a, b):
    mean = torch.zeros(2)
    mean[:1].add_(a)
    return mean.sum()


CONSTRUCTS = {
    "item": (lambda a, b: a.item(), "A"),
    "float": (lambda a, b: float(b), "B"),
    "math.exp": (lambda a, b: math.exp(b / 50), "B"),
    "if": (lambda a, b: 1.0 if a else 0.0, "A"),
    "rare if": (lambda a, b: 1.0 if b > 4.5 else 0.0, "B"),
    "narrow if": (lambda a, b: 1.0 if 0.5 < b.item() < 0.51 else 0.0, "B"),
    "if on two": (lambda a, b: 1.0 if a and b < -1 else 0.0, "AB"),
    "list index": (lambda a, b: [0.0, 2.0][int(a)], "A"),
    "torch.tensor": (lambda a, b: torch.tensor([a, b]).sum(), "AB"),
    "numpy": (lambda a, b: float(np.tanh(b.numpy())), "B"),
    "item assignment": (assigned, "A"),
    "in place": (in_place, "A"),
    "in place through a view": (through_view, "A"),
    "zeros_like": (lambda a, b: torch.zeros_like(a) + b, "B"),
    "where": (lambda a, b: torch.where(b > 9, a, 0.0), "AB"),
}


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_constructs_that_fool_a_tracer(name):
    mean, parents = CONSTRUCTS[name]

    def model():
        a = pyro.sample("A", dist.Bernoulli(0.4))
        b = pyro.sample("B", dist.Normal(0.0, 1.0))
        pyro.sample("Y", dist.Normal(mean(a, b), 1.0))

    assert set(pv.CausalModel(model).dag.edges) == {(p, "Y") for p in parents}


@pytest.mark.parametrize("delta", [False, True])
@pytest.mark.parametrize("rows", [None, 5])
def test_deterministic_sites_are_vertices(delta, rows):
    def body():
        a = pyro.sample("A", dist.Normal(0.0, 1.0))
        d = pyro.sample("D", dist.Delta(2 * a)) if delta else pyro.deterministic("D", 2 * a)
        pyro.sample("Y", dist.Normal(d, 0.01))

    def plated():
        with pyro.plate("data", rows):
            body()

    model = pv.CausalModel(plated if rows else body)
    assert set(model.dag.edges) == {("A", "D"), ("D", "Y")}
    assert model.vectorised
    data = model.sample(12, seed=0)
    np.testing.assert_allclose(data.D, 2 * data.A)
    np.testing.assert_allclose(model.sample(12, seed=0, do={"D": 3}).Y, 3, atol=0.1)


def regression(n, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    scale = pyro.param("scale", torch.tensor(0.01), constraint=dist.constraints.positive)
    doubled = pyro.deterministic("doubled", 2 * slope)
    with pyro.plate("data", n):
        a = pyro.sample("A", dist.Bernoulli(logits=slope))
        m = pyro.sample("M", dist.Bernoulli(logits=a))
        pyro.sample("Y", dist.Normal(doubled * m, scale), obs=y)


def test_a_prior_outside_the_plate_is_shared_and_no_confounder():
    y = torch.full((7,), 99.0)
    model = pv.CausalModel(regression, args=(7,), kwargs={"y": y})
    assert model.admg == pv.ADMG.parse("A -> M -> Y")
    data = model.sample(500, seed=1)
    assert len(data) == 500
    assert data.Y[data.M == 1].std() < 0.02
    assert data.Y.abs().max() < 20
    assert (y == 99).all()
    assert "scale" not in pyro.get_param_store()


def test_latent_chains_and_latents_with_observed_parents():
    def model():
        u = pyro.sample("U", dist.Normal(0.0, 1.0), infer={"latent": True})
        v = pyro.sample("V", dist.Normal(u, 1.0))
        z = pyro.sample("Z", dist.Bernoulli(0.5))
        h = pyro.sample("H", dist.Normal(z, 1.0))
        a = pyro.sample("A", dist.Bernoulli(logits=u + h))
        m = pyro.sample("M", dist.Bernoulli(logits=a + h))
        pyro.sample("Y", dist.Normal(m + v, 1.0))

    expected = pv.ADMG.parse("Z -> A -> M -> Y; Z -> M; A <-> M; A <-> Y")
    assert pv.CausalModel(model, latent=["V", "H"]).admg == expected


@pytest.mark.parametrize("chance", [0.5, 1e-6])
def test_changing_sites_are_refused(chance):
    def model():
        if pyro.sample("A", dist.Bernoulli(chance)):
            pyro.sample("B", dist.Normal(0.0, 1.0))

    with pytest.raises(pv.ModelError, match="B can be absent"):
        pv.CausalModel(model)


def test_input_that_is_no_site_becomes_a_hidden_cause():
    def by_argument(x):
        with pyro.plate("data", len(x)):
            a = pyro.sample("A", dist.Bernoulli(logits=x))
            pyro.sample("Y", dist.Normal(a + x, 1.0))

    def by_noise():
        u = torch.randn(())
        a = pyro.sample("A", dist.Bernoulli(logits=u))
        pyro.sample("Y", dist.Normal(a + u, 1.0))

    for fn, args in [(by_argument, (torch.linspace(-1, 1, 9),)), (by_noise, ())]:
        with pytest.warns(pv.PyrovermaWarning, match="hidden common cause"):
            assert pv.CausalModel(fn, args=args).admg == pv.ADMG.parse("A -> Y; A <-> Y")


def test_an_observation_used_behind_its_site_is_refused():
    def model(a):
        with pyro.plate("data", len(a)):
            pyro.sample("A", dist.Bernoulli(0.5), obs=a)
            pyro.sample("Y", dist.Normal(a, 1.0))

    with pytest.raises(pv.ModelError, match="Y reads the tensor given to A"):
        pv.CausalModel(model, args=(torch.ones(4),))


def pair():
    a = pyro.sample("A", dist.Bernoulli(0.5))
    pyro.sample("Y", dist.Normal(a, 1.0))


def test_condition_works_and_do_says_why_not():
    conditioned = pv.CausalModel(poutine.condition(pair, {"A": torch.tensor(1.0)}))
    assert conditioned.admg == pv.ADMG.parse("A -> Y")
    with pytest.raises(pv.ModelError, match=r"poutine\.do"):
        pv.CausalModel(poutine.do(pair, {"A": torch.tensor(1.0)}))


def test_pyro_module():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = PyroModule[torch.nn.Linear](2, 1)
            self.scale = PyroParam(torch.tensor(1.0), dist.constraints.positive)
            self.shift = PyroSample(dist.Normal(0.0, 1.0))

        def forward(self):
            shift = self.shift
            with pyro.plate("data", 3):
                w = pyro.sample("W", dist.Normal(torch.zeros(2), 1.0).to_event(1))
                a = pyro.sample("A", dist.Bernoulli(logits=self.layer(w)[..., 0] + shift))
                pyro.sample("Y", dist.Normal(a + shift, self.scale))

    model = pv.CausalModel(Model())
    assert model.admg == pv.ADMG.parse("W -> A -> Y")
    assert list(model.sample(10, seed=0)) == ["W[0]", "W[1]", "A", "Y"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pv.CausalModel(pair, latent=["a"]), "Did you mean 'A'"),
        (lambda: pv.CausalModel(regression), "args="),
        (lambda: pv.CausalModel(lambda: pyro.factor("f", torch.zeros(()))), "reweights"),
        (lambda: pv.CausalModel(pair).sample(5, do={"A": 2}), "never takes"),
        (lambda: pv.CausalModel(pair).sample(0), "positive integer"),
        (lambda: pv.load_model("napkn"), "Did you mean 'napkin'"),
        (lambda: pv.load_model("napkin", eta_in=1), "Did you mean 'eta_int'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(pv.ModelError, match=message):
        call()
