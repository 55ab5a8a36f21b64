import json
import pickle
import random

import numpy as np
import pandas as pd
import polars as pl
import pyro
import pytest
import torch

import pyroverma as pv
from tests.referees import FRONT_DOOR


@pytest.fixture(scope="module")
def data(napkin):
    return napkin.sample(3000, seed=0)


@pytest.fixture(scope="module")
def clean(napkin, data):
    return pv.estimate(napkin, data, "A", "Y")


def same(found, expected, factor=1):
    assert (found.estimate, found.se) == pytest.approx(
        (factor * expected.estimate, abs(factor) * expected.se), rel=1e-6
    )


@pytest.mark.parametrize(
    "options", [{}, {"inference": "bootstrap", "resamples": 20}, {"nuisance": "ml"}]
)
def test_a_call_repeats_and_leaves_no_trace(napkin, data, options):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            list(pyro.get_param_store()),
        )

    before, untouched = state(), data.copy()
    first, second = (pv.estimate(napkin, data, "A", "Y", **options) for _ in range(2))
    assert first.to_dict() == second.to_dict()
    assert state() == before
    assert data.equals(untouched)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_torchs_modes_do_not_matter(napkin, data, clean, mode):
    with mode():
        same(pv.estimate(napkin, data, "A", "Y"), clean)


@pytest.mark.parametrize("basis", ["auto", 3, "splines"])
def test_units_and_origin_do_not_matter(napkin, data, basis):
    moved = pv.estimate(napkin, data.assign(Y=3e7 - 4e4 * data.Y), "A", "Y", basis=basis)
    same(moved, pv.estimate(napkin, data, "A", "Y", basis=basis), -4e4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.set_index(np.repeat("same", len(d))),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"W": "category", "Z": bool, "A": "uint8"}),
        lambda d: d.astype(str),
        lambda d: d.assign(
            A=np.where(d.A, np.where(d.Z, "YES", " yes"), "No"), Z=d.Z.map({0: "lo", 1: "hi"})
        ),
        lambda d: d.rename(columns=lambda name: f" {name.lower()}"),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: {
            name: torch.tensor(d[name].to_numpy(), dtype=torch.float64, requires_grad=True)
            for name in d
        },
    ],
)
def test_tables_in_memory(napkin, data, clean, convert):
    same(pv.estimate(napkin, convert(data), "A", "Y"), clean)


def test_labels_need_levels_and_the_direction_is_printed(napkin, data, clean):
    labelled = data.assign(A=data.A.map({0: "low", 1: "high"}))
    with pytest.raises(pv.DataError, match="which to compare with which"):
        pv.estimate(napkin, labelled, "A", "Y")
    found = pv.estimate(napkin, labelled, "A", "Y", levels=("high", "low"))
    same(found, clean)
    assert "higher with A = high than with A = low" in found.summary().splitlines()[0]
    assert "E[Y(A=high)] − E[Y(A=low)]" in found.summary()


def test_functions_as_a_basis(napkin, data):
    powers = pv.estimate(napkin, data, "A", "Y", basis=2, inference="wald")
    same(
        pv.estimate(napkin, data, "A", "Y", basis=[lambda y: y, torch.square], inference="wald"),
        powers,
    )


@pytest.mark.parametrize("nuisance", ["saturated", "glm"])
def test_counts_equal_repeated_rows(napkin, data, nuisance):
    times = np.arange(len(data)) % 3
    repeated = pv.estimate(napkin, data.loc[data.index.repeat(times)], "A", "Y", nuisance=nuisance)
    same(
        pv.estimate(napkin, data.assign(k=times), "A", "Y", counts="k", nuisance=nuisance), repeated
    )


def test_missing_values_are_never_dropped_unannounced(napkin, data):
    holed = data.assign(Y=data.Y.mask(data.index < 7))
    with pytest.raises(pv.DataError, match=r"7 of 3,000 rows .*Y: 7"):
        pv.estimate(napkin, holed, "A", "Y")
    with pytest.warns(pv.PyrovermaWarning, match="Dropped 7"):
        found = pv.estimate(napkin, holed, "A", "Y", missing="drop")
    same(found, pv.estimate(napkin, data[7:], "A", "Y"))
    assert (found.n, found.dropped) == (2993, 7)
    assert "7 rows" in found.summary()


def test_compare_agrees_with_estimate_and_with_the_papers_weights(napkin, data):
    options = {"inference": "wald", "basis": 1}
    found = pv.compare(napkin, data, "A", "Y", **options)
    assert list(found) == ["fixed Z=0", "fixed Z=1", "equal", "optimal", "verma"]
    same(
        pv.estimate(napkin, data, "A", "Y", method="fixed", index={"Z": 1}, **options),
        found["fixed Z=1"],
    )
    zero, one = found["fixed Z=0"], found["fixed Z=1"]
    difference = zero.influence - one.influence
    alpha = zero.influence @ difference / (difference @ difference)
    assert found["optimal"].estimate == pytest.approx(
        (1 - alpha) * zero.estimate + alpha * one.estimate
    )
    assert found["equal"].estimate == pytest.approx((zero.estimate + one.estimate) / 2)
    verma = found["verma"]
    assert verma.se == pytest.approx(verma.influence.std() / 3000**0.5)
    assert verma.gain == pytest.approx(100 * ((found["optimal"].se / verma.se) ** 2 - 1))
    assert verma.ci() == pytest.approx(verma.estimate + 1.959964 * verma.se * np.array([-1, 1]))


def test_results_can_be_stored(clean):
    assert json.loads(json.dumps(clean.to_dict(), allow_nan=False))["format_version"] == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(clean)).influence, clean.influence)


def test_pairwise_contrasts_by_subgroup(load):
    model = load("life_course")
    data, call = model.sample(6000, seed=0), ("education", "income")
    found = pv.estimate(
        model, data, *call, levels="pairwise", by="sex", covariates="verbal", inference="wald"
    )
    alone = pv.estimate(
        model,
        data[data.sex == 1],
        *call,
        levels=(2, 1),
        covariates=["sex", "verbal"],
        inference="wald",
    )
    same(found[1, 2, 1], alone)
    influence = np.array([found[1, a, b].influence for a, b in [(1, 0), (2, 0), (2, 1)]])
    np.testing.assert_allclose(
        found.covariance.iloc[3:, 3:], influence @ influence.T / alone.n**2, rtol=1e-6
    )
    assert not found.covariance.iloc[:3, 3:].any().any()


def test_a_subgroup_that_cannot_be_estimated_is_reported(napkin, data):
    grouped = data.assign(site=np.where((data.index < 100) & (data.A == 1), "small", "large"))
    with pytest.warns(pv.PositivityWarning, match="site = small"):
        found = pv.estimate(napkin, grouped, "A", "Y", by="site")
    assert (list(found), list(found.refused)) == (["large"], ["small"])


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_ratios_match_the_two_by_two_table(scale):
    table = pd.DataFrame({"A": [1, 1, 0, 0], "Y": ["ill", "well"] * 2, "k": [30, 70, 15, 85]})
    found = pv.estimate(
        "A -> Y", table, "A", "Y", counts="k", scale=scale, event="ill", inference="wald"
    )
    value, variance = {
        "ratio": (2.0, 1 / 30 - 1 / 100 + 1 / 15 - 1 / 100),
        "odds_ratio": (30 * 85 / (70 * 15), (1 / table.k).sum()),
    }[scale]
    assert found.estimate == pytest.approx(value)
    assert found.ci() == pytest.approx(value * np.exp(1.959964 * variance**0.5 * np.array([-1, 1])))


def test_a_treatment_with_no_path_to_the_outcome_has_no_effect(data):
    found = pv.estimate(
        "W -> Y; W -> A; Z -> A", data.assign(Y=data.Y - data.A), "A", "Y", constraints=[]
    )
    assert (found.estimate, found.se, found.p_value) == pytest.approx((0, 0, 1), abs=1e-12)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.rename(columns={"Z": "Zz"}), {}, "Did you mean 'Zz'"),
        (lambda d: d.assign(A=d.Y), {}, "treatment A is continuous"),
        (lambda d: d.assign(A=1), {}, "never takes the value 0"),
        (lambda d: d.assign(Y=np.inf), {}, "infinite"),
        (lambda d: d.assign(Y=np.where(d.A, "x", "y")), {}, "event="),
        (lambda d: d.assign(Y=d.Y.astype(object).mask(d.index == 4, "<5")), {}, "'<5'"),
        (lambda d: d.assign(k=-1), {"counts": "k"}, "negative"),
        (lambda d: d[:0], {}, "no complete row"),
        (lambda d: d.assign(W=d.Y), {"nuisance": "saturated"}, "needs discrete"),
        (lambda d: d, {"metod": "equal"}, "Did you mean 'method'"),
        (lambda d: d, {"method": "fixed"}, "index="),
        (lambda d: d, {"method": "fixed", "index": {"W": 0}}, "not in this effect's index"),
        (lambda d: d, {"basis": 0}, "degree"),
        (lambda d: d, {"levels": (1, 1)}, "two different"),
        (lambda d: d, {"covariates": ["Z"]}, "caused by W"),
        (lambda d: d, {"scale": "odds_ratio"}, "between 0 and 1"),
        (lambda d: d, {"nuisance": {"Y": "Y ~ A + nothing"}}, "It may use W, Z, A"),
    ],
)
def test_mistakes_are_named(napkin, data, change, options, message):
    with pytest.raises(pv.PyrovermaError, match=message):
        pv.estimate(napkin, change(data), "A", "Y", **options)


def test_a_table_too_large_is_refused_by_name():
    rng, causes = np.random.default_rng(0), [f"Z{i}" for i in range(7)]
    data = {name: rng.normal(size=600) for name in [*causes, "W", "Y"]} | {"A": np.arange(600) % 2}
    graph = "; ".join(f"W -> {z} -> A" for z in causes) + "; A -> Y; W <-> A; W <-> Y"
    with pytest.raises(pv.DataError, match=r"Z6 .*the limit is 65,536"):
        pv.estimate(graph, data, "A", "Y")


def test_the_graph_alone_is_used(frontdoor):
    data = frontdoor.sample(2000, seed=1)
    same(
        pv.estimate(FRONT_DOOR, data, "A", "Y", covariates="X", basis=1),
        pv.estimate(frontdoor, data, "A", "Y", covariates="X", basis=1),
    )
