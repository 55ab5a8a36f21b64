"""One result of each kind, for the report's tests."""

import pytest

import pyroverma as pv
from benchmarks import policies as design
from benchmarks.cohort_designs import cohort, cohort_graph
from benchmarks.drawing import CLINIC
from benchmarks.ordinary_designs import with_steps
from tests.referees import shared


def adjustment():
    data = with_steps(1200, 9, 0).eval("Y = Y > 1")
    data = data.rename(
        columns={"A": "quit smoking", "Y": "death", "X0": "years of smoking before the first exam"}
    )
    return pv.estimate(
        "quit smoking -> death",
        data,
        "quit smoking",
        "death",
        covariates=list(data)[:9],
        scale="ratio",
    )


def napkin():
    model = pv.load_model("napkin")
    return pv.compare(model, model.sample(3000, 0), "A", "Y")


def policies():
    named = {"never test": [], "test at the last visit": [2], "always test": [1, 2]}
    arms = {name: design.policy(2, tests) for name, tests in named.items()}
    data = design.sample(design.law(2), 5000, 0)
    return pv.estimate(design.design(2)["graph"], data, design.treatments(2), "Y", policies=arms)


def curve():
    data, graph = cohort(2000, 0, curve=True), cohort_graph(3, curve=True)
    treatments, losses, deaths = ([f"{x}{t}" for t in (1, 2, 3)] for x in "ACD")
    return pv.estimate(
        graph, data, treatments, deaths, censoring=losses, policies={"always": 1, "never": 0}
    )


def clinic(visits=12, n=4000, **options):
    cohort = pv.load_model("clinic", visits=visits).cohort(n, 0, event="death[t]", lost="lost[t]")
    if_high = pv.start_when(pv.Rule("marker[t]", lambda d: d["marker[t]"] > 1))
    arms = {f"every {k}": {"test[t]": pv.every(k), "drug[t]": if_high} for k in (2, 3, 4, 6)}
    return pv.estimate(CLINIC, cohort, policies=arms, **options)


def pbcseq():
    layout = {"time": "day", "every": 365.25, "until": "futime", "status": "status"}
    cohort = pv.Cohort(shared("pbcseq.csv"), "id", **layout, event=2, competing=1, visits=10)
    labels = {
        "time": {"label": "Time since randomisation", "unit": "years"},
        "status": {"levels": {2: "death", 1: "transplant"}},
        "trt": {"label": "Drug", "levels": {1: "D-penicillamine", 0: "placebo"}},
        "bili": {"label": "Bilirubin", "unit": "mg/dl"},
    }
    covariates = ["age", "sex", "bili[t]", "albumin[t]"]
    return pv.estimate(data=cohort, treatment="trt", covariates=covariates, labels=labels).at(5)


def basicdata():
    cohort = pv.Cohort(shared("basicdata.csv"), "id", "t0", event="Y", competing="D")
    with pytest.warns(pv.PositivityWarning):
        return pv.estimate(data=cohort, treatment="A[t]", covariates=["L3", "L1[t]", "L2[t]"])


COHORTS = [clinic, pbcseq, basicdata]
EXAMPLES = [adjustment, napkin, policies, curve]
