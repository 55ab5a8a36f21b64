"""Fitted parameters, against posteriors that are known in closed form or by brute force."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoDelta, AutoNormal
from scipy import special, stats
from torch.distributions import constraints

import pyroverma as pv


def fitted(fn, data, *args, **options):
    return pv.CausalModel(fn, args=(10, *args)).fit(data, **options).posterior


def drawn(fn, n, *args, **known):
    values = {name: torch.tensor(value) for name, value in known.items()}
    return pv.CausalModel(pyro.condition(fn, values), args=(10, *args)).sample(n, seed=0)


def assert_like(draws, mean, sd, slack=0.15):
    """`slack` allows for 1,000 draws, whose mean is off by 0.03 sd and whose sd by 2%."""
    assert float(draws.mean()) == pytest.approx(mean, abs=slack * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=slack)


def assert_on_grid(draws, grid, log_density, slack=0.15):
    weight = special.softmax([log_density(value) for value in grid])
    mean = weight @ grid
    assert_like(draws, mean, (weight @ (grid - mean) ** 2) ** 0.5, slack)


def trial(n, unit=1.0):
    b = pyro.sample("b", dist.Normal(0.0, 10 * unit))
    with pyro.plate("data", n):
        pyro.sample("Y", dist.Normal(b * pyro.sample("A", dist.Bernoulli(0.5)), unit))


def table(unit=1.0, n=400):
    a = np.arange(n) % 2
    return pd.DataFrame({"A": a, "Y": unit * (5 * a + np.random.default_rng(0).normal(size=n))})


def exact(data, unit=1.0):
    y = data.Y[data.A == 1].dropna()
    return y.sum() / (len(y) + 0.01), unit / (len(y) + 0.01) ** 0.5


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e3, 1e7])
def test_an_outcome_on_any_scale(unit):
    assert_like(fitted(trial, table(unit), unit)["b"], *exact(table(unit), unit))


@pytest.mark.parametrize("priors", [True, False])
def test_scales_that_differ_and_are_not_known(priors):
    def model(n):
        def unknown(name, prior):
            if priors:
                return pyro.sample(name, prior)
            return pyro.param(name, prior.mean.clamp(max=1.0), constraint=prior.support)

        level, slope, odds = (unknown(k, dist.Normal(0.0, 1e6)) for k in ("level", "slope", "odds"))
        sd = unknown("sd", dist.LogNormal(0.0, 5.0))
        with pyro.plate("data", n):
            a = pyro.sample("A", dist.Bernoulli(logits=odds))
            pyro.sample("Y", dist.Normal(level + slope * a, sd))

    data = table(1000.0).assign(Y=lambda d: d.Y + 40_000)[np.arange(400) % 4 > 0]
    arms = data.groupby("A").Y
    found = pv.CausalModel(model, args=(10,)).fit(data)
    rows = pd.concat([found.sample(2000, seed) for seed in range(25)])
    assert rows.A.mean() == pytest.approx(2 / 3, abs=0.02)
    assert list(rows.groupby("A").Y.mean()) == pytest.approx(list(arms.mean()), abs=70)
    assert rows.Y[rows.A == 1].std() == pytest.approx(1000, rel=0.1)


def test_empty_outcomes_say_nothing():
    data = table().assign(Y=lambda d: d.Y.mask(d.index % 5 == 0))
    assert_like(fitted(trial, data)["b"], *exact(data))


def test_empty_treatments_are_summed_over():
    data = table(n=200).assign(Y=lambda d: d.Y - 4 * d.A, A=lambda d: d.A.mask(d.index % 3 > 0))
    known, y = data.dropna(), data.Y[data.A.isna()]

    def density(b):
        mixed = np.log(stats.norm.pdf(y) + stats.norm.pdf(y, b)).sum()
        return mixed + stats.norm.logpdf(known.Y, b * known.A).sum() - b**2 / 200

    assert_on_grid(fitted(trial, data)["b"], np.linspace(0, 2, 100), density)


def confounder(n, positive):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("data", n):
        x = pyro.sample("X", (dist.LogNormal if positive else dist.Normal)(mean, 1.0))
        pyro.sample("Y", dist.Normal(x.log() if positive else x, 0.5))


@pytest.mark.parametrize("positive", [False, True])
def test_empty_covariates_are_integrated_over(positive):
    data = drawn(confounder, 300, positive, mean=1.0)
    data["X"] = data.X.mask(data.Y > 1)  # so the complete rows are biased
    x, y = (np.log if positive else np.array)(data.X.dropna()), data.Y[data.X.isna()]
    precision = len(x) + len(y) / 1.25 + 0.01
    found = fitted(confounder, data, positive)["mean"]
    assert_like(found, (x.sum() + y.sum() / 1.25) / precision, precision**-0.5)


def test_a_vector_that_is_partly_empty():
    covariance = torch.tensor([[1.0, 0.8], [0.8, 1.0]])

    def model(n):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("data", n):
            pyro.sample("W", dist.MultivariateNormal(mean.expand(2), covariance))

    data = drawn(model, 200, mean=1.0)
    data["W[1]"] = data["W[1]"].mask(data["W[0]"] > 1)
    both, one = data.dropna().mean(axis=1), data["W[0]"][data["W[1]"].isna()]
    precision = len(both) / 0.9 + len(one) + 0.01
    mean = (both.sum() / 0.9 + one.sum()) / precision
    assert_like(fitted(model, data)["mean"], mean, precision**-0.5)


def test_a_hidden_chain_of_states():
    def model(n):
        stay = pyro.sample("stay", dist.Beta(1.0, 1.0))
        with pyro.plate("people", n):
            h = torch.zeros(())
            for t in pyro.markov(range(1, 13)):
                chance = h * stay + (1 - h) * 0.2
                h = pyro.sample(f"H{t}", dist.Bernoulli(chance), infer={"latent": True})
                pyro.sample(f"Y{t}", dist.Normal(2 * h, 1.0))

    data = drawn(model, 100, stay=0.8)
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    shows = np.nan_to_num(stats.norm.pdf(data.to_numpy().T[..., None], [0, 2]), nan=1.0)

    def forward(stay):
        belief = np.array([1.0, 0.0])
        for seen in shows:
            belief = belief @ np.array([[0.8, 0.2], [1 - stay, stay]]) * seen
        return np.log(belief.sum(1)).sum()

    assert_on_grid(fitted(model, data)["stay"], np.linspace(0.5, 0.99, 100), forward)


def test_a_hidden_chain_of_numbers():
    """Its states are correlated given the data, so a normal law for each alone would be biased."""

    def model(n):
        drift = pyro.sample("drift", dist.LogNormal(0.0, 2.0))
        with pyro.plate("people", n):
            h = torch.zeros(())
            for t in pyro.markov(range(1, 5)):
                h = pyro.sample(f"H{t}", dist.Normal(h, drift), infer={"latent": True})
                pyro.sample(f"Y{t}", dist.Normal(h, 1.0))

    data, walk = drawn(model, 200, drift=0.5), np.minimum.outer(*[np.arange(1, 5)] * 2)

    def density(drift):
        law = stats.multivariate_normal(cov=drift**2 * walk + np.eye(4))
        return law.logpdf(data).sum() + stats.lognorm.logpdf(drift, 2.0)

    assert_on_grid(fitted(model, data)["drift"], np.linspace(0.3, 0.8, 100), density)


def two_visits(n, masked):
    risk = pyro.sample("risk", dist.Beta(1.0, 1.0))
    with pyro.plate("people", n):
        alive = torch.tensor(True)
        for t in (1, 2):
            with poutine.mask(mask=alive if masked else True):
                pyro.sample(f"drug{t}", dist.Bernoulli(0.5))
                alive = alive & (pyro.sample(f"death{t}", dist.Bernoulli(risk)) == 0)


def beta(deaths, survivals):
    law = stats.beta(1 + deaths, 1 + survivals)
    return law.mean(), law.std()


@pytest.mark.parametrize("masked", [False, True])
def test_a_cohort_counts_only_those_at_risk(masked):
    rows = {"id": np.repeat(range(100), 2), "visit": [1, 2] * 100, "drug": [0, 0, 1, 1] * 50}
    rows = pd.DataFrame(rows).assign(death=lambda d: 1 * (d.id < np.where(d.visit == 1, 30, 40)))
    rows = rows[(rows.visit == 1) | rows.id.between(30, 89)]  # and the last ten leave
    cohort = pv.Cohort(rows, id="id", visit="visit", event="death")
    assert_like(fitted(two_visits, cohort, masked)["risk"], *beta(30 + 10, 70 + 50))


def test_what_a_mask_hides_and_what_it_shows():
    """Padding is not read. Those who were seen at the second visit had lived through the first."""
    first, second = [1] * 30 + [0] * 30 + [np.nan] * 40, [-1] * 30 + [0] * 60 + [1] * 10
    data = pd.DataFrame({"drug1": 0, "death1": first, "drug2": 1, "death2": second})
    assert_like(fitted(two_visits, data, True)["risk"], *beta(30 + 10, 70 + 60))


def learnt(fitted_model):
    nodes = poutine.trace(fitted_model, param_only=True).get_trace().nodes
    pyro.clear_param_store()
    return {name: site["value"].tolist() for name, site in nodes.items() if "fn" in site}


@pytest.mark.parametrize("order", [("lost", "moved", "death"), ("death", "moved", "lost")])
def test_a_loop_that_breaks_at_endings_in_any_order(order):
    def model():
        risks = pyro.param("risks", torch.tensor([0.1, 0.2, 0.3]), constraints.unit_interval)
        for t in (1, 2, 3):
            pyro.sample(f"drug{t}", dist.Bernoulli(0.5))
            for name, risk in zip(order, risks):
                if pyro.sample(f"{name}{t}", dist.Bernoulli(risk)):
                    return

    model = pv.CausalModel(model)
    cohort = model.cohort(500, 0, event="death[t]", competing="moved[t]", lost="lost[t]")
    rows = model.sample(500, 0)
    rows = rows.drop(columns="lost3") if order[-1] == "lost" else rows  # which no cohort shows
    shares = [np.nanmean(rows.filter(like=name)) for name in order]
    assert learnt(model.fit(cohort))["risks"] == pytest.approx(shares, abs=0.002)


def test_a_column_that_is_computed_from_a_hidden_coin():
    def model(n):
        rate = pyro.sample("rate", dist.Beta(1.0, 1.0))
        with pyro.plate("people", n):
            drug = torch.zeros(())
            for t in (1, 2, 3):
                start = pyro.sample(f"start{t}", dist.Bernoulli(rate), infer={"latent": True})
                drug = pyro.deterministic(f"drug{t}", torch.maximum(drug, start), event_dim=0)

    courses = [[1, 1, 1]] * 30 + [[0, 0, 1]] * 20 + [[np.nan, 0, 0]] * 40
    data = pd.DataFrame(courses, columns=["drug1", "drug2", "drug3"])
    assert_like(fitted(model, data)["rate"], *beta(30 + 20, 2 * 20 + 3 * 40))
    data.loc[7, "drug2"] = 0
    with pytest.warns(pv.PyrovermaWarning, match="cannot give 1 of the 90 rows.*: 7"):
        fitted(model, data)


@pytest.mark.parametrize("prior", [True, False])
def test_a_hierarchy_does_not_collapse(prior):
    def model(group):
        if prior:
            spread = pyro.sample("spread", dist.HalfNormal(2.0))
        else:
            spread = pyro.param("spread", torch.tensor(1.0), constraint=constraints.positive)
        level = pyro.sample("level", dist.Normal(torch.zeros(12), spread).to_event(1))
        with pyro.plate("data", len(group)):
            pyro.sample("Y", dist.Normal(level[group], 1.0))

    group, rng = torch.arange(120) % 12, np.random.default_rng(0)
    data = pd.DataFrame({"Y": 0.7 * rng.normal(size=12)[group] + rng.normal(size=120)})
    means, grid = data.Y.groupby(group.numpy()).mean().to_numpy(), np.linspace(0.01, 3, 300)
    fit = stats.norm.logpdf(means, 0, (grid[:, None] ** 2 + 0.1) ** 0.5).sum(1)
    weight = special.softmax(fit - grid**2 / 8) if prior else fit == fit.max()
    shrunk = weight @ (grid**2 / (grid**2 + 0.1)) * means
    found = pv.CausalModel(model, args=(group,)).fit(data).posterior["level"]
    assert found.mean(0).numpy() == pytest.approx(shrunk, abs=0.06)


def by_hand(n, unit=1.0):
    loc = pyro.param("loc", torch.tensor(0.0))
    scale = pyro.param("scale", torch.tensor(1.0), constraint=constraints.positive)
    pyro.sample("b", dist.Normal(loc, scale))


def test_a_guide_is_honoured():
    data = table()
    assert_like(fitted(trial, data, guide=by_hand)["b"], *exact(data), slack=0.4)
    point = fitted(trial, data, guide=AutoDelta)["b"]
    assert point.std() == 0 and float(point[0]) == pytest.approx(exact(data)[0], abs=0.01)
    assert not list(pyro.get_param_store())


def test_a_guide_that_stops_far_away_is_reported():
    def timid(n, unit):
        pyro.sample("b", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 70.0))

    with pytest.warns(pv.PyrovermaWarning, match="not converged.*guide timid"):
        fitted(trial, table(1000.0), 1000.0, guide=timid, steps=700)


def test_a_guide_is_refused_by_name():
    def idle(n):
        pass

    with pytest.raises(pv.ModelError, match="guide idle does not draw b"):
        fitted(trial, table(), guide=idle)
    with pytest.raises(pv.ModelError, match="guide AutoNormal draws Y"):
        fitted(trial, table(), guide=AutoNormal(poutine.block(trial, hide=["A"])))
    with pytest.raises(pv.ModelError, match="not str"):
        fitted(trial, table(), guide="normal")


def test_what_the_fit_cannot_do_is_said():
    def model(n, kind):
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        with pyro.plate("data", n):
            pyro.sample(
                "Y", dist.Normal(b * (pyro.sample("A", getattr(dist, kind)(1.0)) > 0.5), 1.0)
            )

    data = table(n=40).assign(A=lambda d: d.A.mask(d.index < 5))
    with pytest.warns(pv.PyrovermaWarning, match="Y reads A only through a comparison"):
        fitted(model, data, "StudentT")
    with pytest.raises(pv.ModelError, match="cannot sum over A"):
        fitted(model, data, "Poisson")
    with pytest.warns(pv.PyrovermaWarning, match="no value of Y"):
        assert_like(fitted(trial, data.assign(Y=np.nan))["b"], 0, 10)
    with pytest.raises(pv.DataError, match="no value of any site"):
        fitted(trial, data * np.nan)
    with pytest.raises(pv.DataError, match="steps must be"):
        fitted(trial, data, steps=0)
    with pytest.raises(pv.DataError, match="Cohort of it first"):
        fitted(two_visits, pd.DataFrame({"drug": [0, 1], "death": [0, 1]}), True)


def test_a_best_value_at_infinity_is_reported():
    def model(n):
        b = pyro.param("b", torch.tensor(0.0))
        with pyro.plate("data", n):
            pyro.sample("Y", dist.Bernoulli(logits=b * pyro.sample("A", dist.Bernoulli(0.5))))

    with pytest.warns(pv.PyrovermaWarning, match="give b no finite best value"):
        fitted(model, pd.DataFrame({"A": [0, 1] * 20, "Y": [0, 0, 1, 0] * 10}))
