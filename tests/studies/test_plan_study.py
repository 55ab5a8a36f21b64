"""Planned standard errors, power and numbers needed, against closed forms."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

import pyroverma as pv
from pyroverma.cli import main

Z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)
QUICK = {"simulated": 10_000, "replications": 2}


def trial(n=10, share=0.5):
    lift = pyro.sample("lift", dist.Normal(0.1, 0.02))
    with pyro.plate("data", n):
        pyro.sample("Y", dist.Bernoulli(0.2 + lift * pyro.sample("A", dist.Bernoulli(share))))


def variance(share=0.5, treated=0.3):
    return treated * (1 - treated) / share + 0.2 * 0.8 / (1 - share)


@pytest.fixture(scope="module")
def model():
    return pv.CausalModel(trial)


def test_designs_of_a_trial(model, tmp_path):
    designs = {
        "even": {},
        "by argument": {"share": 0.2},
        "by chance": {"A": 0.8},
        "=$x$": {"lift": 0.2},
    }
    plan = pv.plan_study(model, "A", "Y", designs=designs, sizes=[1000, 250], **QUICK)
    truth = np.array([0.1, 0.1, 0.1, 0.2])
    each = np.array([variance(), variance(0.2), variance(0.8), variance(treated=0.4)])
    table = plan.to_frame()
    assert list(table.n) == [250, 1000] * 4
    table = table[table.n == 250]
    assert list(table.truth) == pytest.approx(truth, abs=1e-3)
    assert list(table.se) == pytest.approx((each / 250) ** 0.5, rel=0.03)
    assert list(table.se_without) == pytest.approx(list(table.se))
    assert list(table.needed) == pytest.approx(each * (Z / truth) ** 2, rel=0.06)
    power = stats.norm.sf(1.96 - truth / (each / 250) ** 0.5)
    assert list(table.power) == pytest.approx(power, abs=0.02)
    assert list(plan.sample_size(width=0.1).needed) == pytest.approx(each * 39.2**2, rel=0.06)
    other = plan.sample_size(power=0.975, detect=0.05).needed
    assert list(other) == pytest.approx(each * (3.92 / 0.05) ** 2, rel=0.06)
    assert "prior medians, as if known: lift" in str(plan)
    plan.to_csv(tmp_path / "plan.csv")
    assert pd.read_csv(tmp_path / "plan.csv").design.iloc[-1] == "'=$x$"
    curve = plan.plot().axes[0].lines[0]
    assert np.interp(0.8, *curve.get_data()[::-1]) == pytest.approx(table.needed.iloc[0], rel=0.01)


def test_a_ratio_is_tested_on_its_logarithm(model):
    asked = {"policies": {"no": 0, "yes": 1}, "scale": "ratio", "inference": "wald"}
    plan = pv.plan_study(model, "A", "Y", **asked, **QUICK)
    found, logarithm = plan.sample_size().droplevel("design"), 2 * (0.7 / 0.3 + 0.8 / 0.2)
    assert dict(found.truth) == pytest.approx({"no": 0.2, "yes": 0.3, "yes / no": 1.5}, rel=0.01)
    assert list(found.needed.isna()) == [True, True, False]
    assert found.needed.iloc[2] == pytest.approx(logarithm * (Z / np.log(1.5)) ** 2, rel=0.06)
    half = 1.96 * (logarithm / plan.sample_size(width=1.0).needed.iloc[2]) ** 0.5
    assert 1.5 * (np.exp(half) - np.exp(-half)) == pytest.approx(1, rel=0.03)


def test_a_fitted_model_is_planned_at_its_posterior_median():
    draws = {"lift": torch.tensor([-0.1, 0.25, 0.3, 0.35, 0.4])}
    plan = pv.plan_study(pv.CausalModel(trial, posterior=draws), "A", "Y", **QUICK)
    assert plan.sample_size().truth.item() == pytest.approx(0.3)


def test_no_effect_needs_one_to_detect(model):
    plan = pv.plan_study(model, "A", "Y", designs={"null": {"lift": 0.0}}, **QUICK)
    assert plan.sample_size().needed.isna().all() and "detect=" in str(plan)
    assert plan.sample_size(detect=0.1).needed.item() == pytest.approx(64 * Z**2, rel=0.06)


def test_the_gain_is_that_of_the_exact_oracle(load):
    model, arm = load("test_and_treat"), dict.fromkeys(["T1", "A1", "T2", "A2"], 0)
    exact = pv.oracle(model, list(arm), "Y", levels=arm).sample_size(width=0.05)
    plan = pv.plan_study(model, list(arm), "Y", levels=arm, width=0.05, simulated=50_000)
    found = plan.sample_size().iloc[0]
    assert found.needed == pytest.approx(exact["verma"], rel=0.05)
    assert found.needed_without == pytest.approx(exact["g-formula"], rel=0.05)


def confounded():
    u = pyro.sample("U", dist.Bernoulli(0.5), infer={"latent": True})
    a = pyro.sample("A", dist.Bernoulli(0.2 + 0.6 * u))
    pyro.sample("Y", dist.Bernoulli(0.1 * a + 0.4 * u))


def test_a_design_changes_the_graph():
    model, designs = pv.CausalModel(confounded), {"watch": {}, "randomise": {"A": 0.5}}
    with pytest.warns(pv.PyrovermaWarning, match="watch: The analysis would be refused"):
        needed = pv.plan_study(model, "A", "Y", designs=designs, **QUICK).sample_size().needed
    assert pd.isna(needed.iloc[0])
    assert needed.iloc[1] == pytest.approx(variance() * (Z / 0.1) ** 2, rel=0.06)
    with pytest.raises(pv.NotIdentifiedError):
        pv.plan_study(model, "A", "Y", **QUICK)


def test_a_biased_analysis_gets_no_figures():
    with pytest.warns(pv.PyrovermaWarning, match="no sound standard error for effect"):
        plan = pv.plan_study(pv.CausalModel(confounded), "A", "Y", graph="A -> Y", **QUICK)
    assert plan.to_frame().filter(regex="^(se|power|needed)").isna().all(axis=None)


def followed(n=10, visits=2):
    with pyro.plate("people", n):
        here = torch.ones(n, dtype=torch.bool)
        for t in range(1, visits + 1):
            with poutine.mask(mask=here):
                drug, care = (pyro.sample(f"{x}{t}", dist.Bernoulli(0.5)) for x in ("drug", "care"))
                lost = pyro.sample(f"lost{t}", dist.Bernoulli(0.2))
                with poutine.mask(mask=lost == 0):
                    death = pyro.sample(f"death{t}", dist.Bernoulli(0.4 - 0.1 * drug - 0.2 * care))
            here = here & (lost == 0) & (death == 0)


def test_a_cohort_with_losses():
    """What a design sets and the policy does not is part of the truth. Losses are not."""
    designs = {"cared for": {"care[t]": 1}, "all stay": {"care[t]": 0, "lost[t]": 0}}
    plan = pv.plan_study(
        pv.CausalModel(followed), "drug[t]", event="death[t]", levels=1, designs=designs, **QUICK
    )
    table, hazard, seen = plan.to_frame().query("n == 1000"), np.array([0.1, 0.3]), [0.4, 0.5]
    assert list(table.truth) == pytest.approx(1 - (1 - hazard) ** 2, abs=0.003)
    stay = np.array([0.8, 1.0])
    first = hazard / (1 - hazard) / seen
    greenwood = (1 - hazard) ** 4 * (first + first / (1 - hazard) / seen)
    pooled = (1 - hazard) ** 4 * (first + first / (1 - hazard) / stay)
    assert list(table.se_without) == pytest.approx((greenwood / 1000) ** 0.5, rel=0.05)
    assert list(table.se) == pytest.approx((pooled / 1000) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"designs": {"a": {"shar": 0.2}}}, "Did you mean 'share'"),
        ({"designs": {"a": {"Y": 1}}}, "cannot set Y"),
        ({"designs": {"a": 0.5}}, "A design maps"),
        ({"designs": {"a": {"A": 0.5}}, "among": {"A": 1}}, "natural value of A"),
        ({"cluster": "site"}, "takes no cluster="),
        ({"sizes": [0.5]}, "sizes must"),
        ({"simulated": 10**9}, "simulated must"),
        ({"power": 80}, "power between"),
        ({"detect": 1, "scale": "ratio"}, "other than 1"),
        ({"visit": 3}, "visit= picks"),
        ({"event": "death[t]"}, "Leave out the outcome Y"),
    ],
)
def test_bad_requests(model, given, message):
    with pytest.raises(pv.DataError, match=message):
        pv.plan_study(model, "A", "Y", **given)


def test_group_effects_are_refused():
    def grouped(site):
        level = pyro.sample("level", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        with pyro.plate("people", len(site)):
            pyro.sample("Y", dist.Normal(pyro.sample("A", dist.Bernoulli(0.5)) + level[site], 1.0))

    with pytest.raises(pv.ModelError, match="independent people"):
        pv.plan_study(pv.CausalModel(grouped, args=(torch.arange(40) % 4,)), "A", "Y")


def test_a_simulation_study_sends_a_cohort_here():
    with pytest.raises(pv.DataError, match="use plan_study"):
        pv.study("finite-sample", pv.CausalModel(followed), "drug[t]", "death2")


def test_the_command_fits_a_pilot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    registry = pv.load_model("registry", visits=2)
    pilot = registry.cohort(2000, 0, event="death[t]", lost="lost[t]")
    pilot.to_frame().to_csv("pilot.csv", index=False)
    (tmp_path / "designs.toml").write_text('[short]\nvisits = 1\n"drug[t]" = 0.5')
    line = (
        "--model registry --visits 2 --treatment drug[t] --event death[t] --lost lost[t] "
        "--pilot pilot.csv --id id --visit visit --designs designs.toml --sizes 500 --detect 0.01 "
        "--simulated 5000 --replications 2 -o plan.csv --plot plan.svg"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["plan", *line.split()])
    asked = {"designs": {"short": {"visits": 1, "drug[t]": 0.5}}, "sizes": [500], "detect": 0.01}
    asked |= {"event": "death[t]", "simulated": 5000, "replications": 2}
    plan = pv.plan_study(registry.fit(pilot), "drug[t]", **asked)
    assert pd.read_csv("plan.csv").se.item() == pytest.approx(plan.to_frame().se.item(), rel=0.01)
    assert "A study of death1" in capsys.readouterr().out and (tmp_path / "plan.svg").exists()
