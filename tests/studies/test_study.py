import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyroverma as pv
from pyroverma.studies import finite_sample, presets
from pyroverma.studies.arena import Arena
from tests.referees import VARIANCES

SMALL = {"sizes": [60, 2000], "replications": 300, "progress": False}


def test_the_presets_have_the_papers_sizes():
    assert [np.prod([len(v) for v in grid.values()]) for grid in presets.GRIDS.values()] == [
        2187,
        1296,
    ]


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
@pytest.mark.parametrize("name", ["napkin", "verma_ordinary"])
def test_a_batch_of_samples_equals_one_call_for_each(load, name):
    model = load(name)
    arena = Arena.of(model, "A", "Y", {"ate": (1, 0), "mean1": 1}, {"basis": 1, "seed": 0})
    data = model.sample(3 * 500, seed=0)
    source = arena.source({name: data[name].to_numpy() for name in data}, 3)
    for kind, nuisance in {
        "saturated": "saturated",
        "working": "glm",
        "oracle": arena.oracles[0],
    }.items():
        estimates, variances = arena.solve(source, kind, 500)
        alone = pv.compare(
            model, data[1000:], "A", "Y", levels=1, basis=1, nuisance=nuisance, inference="wald"
        ).to_frame()
        np.testing.assert_allclose(estimates[2, 1], alone.estimate, rtol=1e-6)
        np.testing.assert_allclose(variances[2, 1][:-1], 500 * alone.se[:-1] ** 2, rtol=1e-5)


def test_finite_sample_counts_failures_and_resumes(napkin, tmp_path, monkeypatch):
    whole = pv.study("finite-sample", napkin, **SMALL)
    large = whole[whole.n == 2000]
    assert (abs(large.n_variance - large.oracle_variance) < 3.5 * large.n_variance_error).all()
    assert whole[whole.n == 60].failed.max() > 0
    assert (whole.replications == 300).all()

    calls, real = [], finite_sample.replicate

    def interrupted(*args):
        calls.append(args)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*args)

    monkeypatch.setattr(finite_sample, "replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pv.study("finite-sample", napkin, out=tmp_path, **SMALL)
    assert not list(tmp_path.glob("*.csv"))
    pd.testing.assert_frame_equal(
        pv.study("finite-sample", napkin, out=tmp_path, **SMALL), whole, check_exact=True
    )
    assert len(calls) == 8 + 1
    assert len(pd.read_csv(tmp_path / "napkin-finite-sample.csv")) == len(whole)
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.parametrize("name", ["frontdoor", "napkin"])
def test_a_grid_holds_the_reference_designs(load, name, tmp_path):
    grid = {"eta_sigma_t": [1.0, 3.0], "eta_sigma_c": [-1.0, 1.0], "eta_kappa_c": [-1.0]}
    table = pv.study("basis", load(name), grid=grid, out=tmp_path, progress=False)
    found = (
        table.query("eta_sigma_t == 3 and eta_sigma_c == -1")
        .set_index(["estimand", "estimator"])
        .variance
    )
    for case in (c for c in VARIANCES if c["model"] == name and "eta_sigma_t" in c["params"]):
        for label in ("optimal", "verma1", "verma2", "verma3"):
            assert found[case["estimand"], label] == pytest.approx(case[label], rel=1e-4)
    ranked = table.query("estimand == 'ate'").drop_duplicates("design")
    assert list(ranked["rank"]) == [1, 2, 3, 4]
    assert ranked.gain.is_monotonic_decreasing


def switching(shape="flat", slope=1.0):
    a = pyro.sample("A", dist.Bernoulli(0.5))
    pyro.sample("Y", dist.Normal(a, slope * (2.0 if shape == "wide" else 1.0)))


@pytest.mark.parametrize(
    ("grid", "expected"), [({"shape": ["flat", "wide"]}, [4, 16]), ({"slope": [1, 3]}, [4, 36])]
)
def test_any_model_and_any_grid(grid, expected):
    table = pv.study("grid", pv.CausalModel(switching), grid=grid, progress=False)
    found = table.query("estimand == 'ate' and estimator == 'verma'").sort_values("design").variance
    assert list(found) == pytest.approx(expected)
    with pytest.raises(pv.DataError, match="parameters to vary"):
        pv.study("grid", pv.CausalModel(switching))


def test_a_model_with_a_continuous_covariate():
    from benchmarks.continuous import model

    table = pv.study(
        "finite-sample",
        model("one covariate"),
        sizes=[300],
        replications=4,
        nuisances=["working"],
        progress=False,
    )
    assert (table.failed == 0).all()
    assert (abs(table.bias) < 4 * (table.oracle_variance / 300) ** 0.5).all()
