import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyroverma as pv


@pytest.mark.parametrize(
    ("total", "vectorised"),
    [(lambda w: w.sum(-1), True), (lambda w: w.sum(), False), (lambda w: w[0] + w[1], False)],
)
def test_rows_are_never_mixed(total, vectorised):
    def fn():
        w = pyro.sample("W", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("Y", dist.Normal(total(w), 1e-3))

    model = pv.CausalModel(fn)
    assert model.vectorised == vectorised
    for n in (2, 30):
        data = model.sample(n, seed=0)
        np.testing.assert_allclose(data.Y, data["W[0]"] + data["W[1]"], atol=0.01)


def test_a_seed_repeats_and_leaves_the_random_state_alone():
    model, state = pv.load_model("napkin"), torch.get_rng_state()
    assert model.sample(50, seed=3).equals(model.sample(50, seed=3))
    assert not model.sample(50, seed=3).equals(model.sample(50, seed=4))
    assert torch.equal(state, torch.get_rng_state())
    assert {"U1", "U2"} <= set(model.sample(1, seed=0, latent=True))


def test_do_gives_the_papers_counterfactual_mean():
    data = pv.load_model("napkin").sample(200_000, seed=0, do={"A": 1})
    assert (data.A == 1).all()
    assert data.Y.mean() == pytest.approx(4.35, abs=4 * data.Y.sem())


def test_fix_is_the_observed_law_reweighted():
    model = pv.load_model("napkin")
    reference = dist.Bernoulli(0.3)
    fixed = pv.fix(model, "Z", reference=reference).sample(300_000, seed=0)
    data = model.sample(300_000, seed=1)
    weights = pv.fixing_weights(model, data, "Z", reference={"Z": {0: 0.7, 1: 0.3}})
    for statistic in ("Z", "Z * W", "A * Y"):
        expected = (weights * data.eval(statistic)).mean()
        assert fixed.eval(statistic).mean() == pytest.approx(expected, rel=0.01)


def test_fix_composes_with_other_handlers():
    fn = pv.load_model("napkin").fn
    conditioned = poutine.condition(pv.fix(fn, "Z"), {"W": torch.ones(5)})
    with pyro.plate("rows", 5):
        trace = poutine.trace(conditioned).get_trace()
    assert torch.equal(trace.nodes["Z"]["fn"].probs, torch.full((5,), 0.5))
    assert trace.nodes["W"]["is_observed"]


def test_fix_refuses_what_it_cannot_do():
    model = pv.load_model("napkin")
    with pytest.raises(pv.GraphError, match="A cannot be fixed"):
        pv.fix(model, "A")
    with pytest.raises(pv.ModelError, match="reference="):
        pv.fix(model.fn, "Y")()
    with pytest.raises(pv.ModelError, match="no such site"):
        pv.fix(model.fn, "Q")()


def test_a_model_from_a_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "import pyro, pyro.distributions as dist\n"
        "def model(shift=0.0):\n"
        "    u = pyro.sample('U', dist.Normal(shift, 0.01))\n"
        "    pyro.sample('Y', dist.Normal(u, 0.01))\n"
    )
    data = pv.load_model(f"{path}:model", shift=5.0, latent=["U"]).sample(3, seed=0)
    assert list(data) == ["Y"]
    np.testing.assert_allclose(data.Y, 5, atol=0.1)


@pytest.mark.parametrize("plate", [{}, {"size": 4}, {"size": 40, "subsample_size": 4}])
def test_any_number_of_rows_from_any_plate(plate):
    def fn():
        with pyro.plate("data", **plate):
            a = pyro.sample("A", dist.Normal(torch.zeros(4), 1.0))
            pyro.sample("Y", dist.Normal(a, 1e-3))

    data = pv.CausalModel(fn).sample(11, seed=0)
    assert data.A.nunique() == 11
    np.testing.assert_allclose(data.Y, data.A, atol=0.01)


def test_a_branch_after_a_masked_death_is_drawn_in_few_runs():
    runs = []

    def program():
        runs.append(1)
        alive = torch.tensor(True)
        for t in (1, 2, 3):
            with poutine.mask(mask=alive):
                used = pyro.sample(f"used{t}", dist.Bernoulli(0.5))
                cost = dist.LogNormal(0.0, 1.0) if used else dist.Delta(torch.tensor(0.0))
                pyro.sample(f"cost{t}", cost)
                alive = alive & (pyro.sample(f"death{t}", dist.Bernoulli(0.3)) == 0)

    model = pv.CausalModel(program)
    runs.clear()
    rows = pd.concat([model.sample(1000, seed=seed) for seed in range(5)])
    assert len(runs) < 500
    assert rows.cost3.notna().mean() == pytest.approx(0.49, abs=0.03)
    assert ((rows.cost3 > 0) == (rows.used3 == 1)).all()
