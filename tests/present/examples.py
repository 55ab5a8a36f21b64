"""One result of each kind, for the report's tests."""

import pyroverma as pv
from benchmarks import policies as design
from benchmarks.cohort_designs import cohort, cohort_graph
from benchmarks.ordinary_designs import with_steps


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


EXAMPLES = [adjustment, napkin, policies, curve]
