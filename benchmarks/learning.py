"""Fitted models, cohorts, policies and nested fits, against what a user would otherwise run."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier as Classifier
from sklearn.ensemble import HistGradientBoostingRegressor as Regressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import KFold

import pyroverma as pv
from benchmarks import policies
from benchmarks.cohort_designs import cohort, cohort_graph
from benchmarks.ordinary_designs import DATA, teaching, with_steps
from benchmarks.peers import ask_peer
from benchmarks.timing import duration, in_fresh_process, peak_megabytes, report, seconds


def _cpu(fn: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    found = fn()
    return time.process_time() - start, found


def _adjusted(data: pd.DataFrame, a: str = "A", y: str = "Y", covariates: Any = None) -> float:
    covariates = covariates or [c for c in data if c not in (a, y)]
    return pv.estimate(f"{a} -> {y}", data, a, y, covariates=covariates).estimate


def _boosted_aipw(data: pd.DataFrame) -> float:
    x, a, y = data.drop(columns=["A", "Y"]).to_numpy(), data.A.to_numpy(), data.Y.to_numpy()
    terms = []
    for train, test in KFold(5, shuffle=True, random_state=0).split(x):
        p = Classifier().fit(x[train], a[train]).predict_proba(x[test]).clip(0.01, 0.99)
        outcome = Regressor().fit(np.c_[x, a][train], y[train])
        means = [outcome.predict(np.c_[x[test], np.full(len(test), k)]) for k in (0, 1)]
        each = [m + (a[test] == k) / p[:, k] * (y[test] - m) for k, m in enumerate(means)]
        terms.append(each[1] - each[0])
    return float(np.concatenate(terms).mean())


def _double_ml(data: pd.DataFrame, a: str = "A", y: str = "Y", covariates: Any = None) -> float:
    from doubleml import DoubleMLData, DoubleMLIRM

    table = DoubleMLData(data[[*covariates, a, y]] if covariates else data, y, a)
    forests = (
        kind(100, min_samples_leaf=5, random_state=0)
        for kind in (RandomForestRegressor, RandomForestClassifier)
    )
    return float(DoubleMLIRM(table, *forests).fit().coef[0])


def adjustment() -> None:
    warnings.simplefilter("ignore")
    _adjusted(with_steps(600, 5, 0))  # loads the libraries
    for width, name, peer, count in (
        (100, "boosted AIPW", _boosted_aipw, 8),
        (10, "DoubleML", _double_ml, 20),
    ):
        tables = [with_steps(2000, width, seed) for seed in range(count)]
        ours, theirs = (
            np.array([_cpu(partial(fn, t)) for t in tables]) for fn in (_adjusted, peer)
        )
        shown = [
            f"{duration(r[:, 0].mean())}, RMSE {np.mean((r[:, 1] - 1) ** 2) ** 0.5:.3f}"
            for r in (ours, theirs)
        ]
        report(
            f"2,000 rows, {width} covariates, CPU time",
            shown[0],
            f"{name}: {shown[1]}",
            f"{theirs[:, 0].mean() / ours[:, 0].mean():.1f}× faster",
        )
    for name in ("NHEFS", "401(k)") if DATA.exists() else ():
        own, other = (
            seconds(partial(fn, *teaching(name)), 3, warm=False) for fn in (_adjusted, _double_ml)
        )
        report(
            name,
            duration(own),
            f"DoubleML, 100 trees: {duration(other)}",
            f"{other / own:.0f}× faster",
        )


def _rows(n: int) -> tuple[float, float]:
    _adjusted(with_steps(600, 5, 0))
    return seconds(partial(_adjusted, with_steps(n, 20, 0)), 1, warm=False), peak_megabytes()


def _scaling(what: str, fn: Callable[[int], tuple[float, float]]) -> tuple[float, float]:
    (small, least), (large, peak) = (in_fresh_process(fn, n) for n in (20_000, 200_000))
    report(
        f"200,000 {what}",
        f"{duration(large)}, {peak:.0f} MB",
        f"20,000: {duration(small)}",
        f"{large / small:.1f}× as long",
    )
    return small, least


def many_covariates() -> None:
    _scaling("rows, 20 covariates", _rows)


def _ten_visits(n: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    treatments, losses = ([f"{x}{t}" for t in range(1, 11)] for x in "AC")
    call = partial(
        pv.estimate,
        cohort_graph(10, 5),
        cohort(n, 0, 10, 5),
        treatments,
        "Y",
        levels=1,
        censoring=losses,
    )
    return seconds(call, 1, warm=False), peak_megabytes()


def _boosted_sequence(data: pd.DataFrame, visits: int) -> float:
    """The doubly robust sequential regression for always treating, cross-fitted in five folds."""
    total = 0.0
    for train, test in KFold(5, shuffle=True, random_state=0).split(data):
        fitting, target, corrected = (
            np.isin(np.arange(len(data)), train),
            data.Y.to_numpy(),
            data.Y.to_numpy(),
        )
        for t in range(visits, 0, -1):
            x = data.loc[:, : f"A{t}"].filter(regex="^[LA]").to_numpy()
            here, stays = ~np.isnan(x[:, -1]), (data[f"C{t}"] == 0).to_numpy()
            treated, follows = np.c_[x[:, :-1], np.ones(len(x))], stays & (x[:, -1] == 1)
            mean = Regressor().fit(x[fitting & stays], target[fitting & stays]).predict(treated)
            p = (
                Classifier()
                .fit(x[fitting & here, :-1], follows[fitting & here])
                .predict_proba(x[:, :-1])[:, 1]
            )
            target, corrected = mean, mean + np.where(follows, (corrected - mean) / p.clip(0.01), 0)
        total += corrected[test].sum()
    return total / len(data)


def long_cohort() -> None:
    ours, peak = _scaling("people, ten visits, five covariates at each", _ten_visits)
    theirs = seconds(partial(_boosted_sequence, cohort(20_000, 0, 10, 5), 10), 1, warm=False)
    report(
        "20,000 such people",
        f"{duration(ours)}, {peak:.0f} MB",
        f"boosted sequential regression: {duration(theirs)}",
        f"{theirs / ours:.1f}× faster",
    )


def _visits(visits: int, n: int) -> tuple[float, float, float, str]:
    warnings.simplefilter("ignore")
    model = pv.load_model("test_and_treat", visits=visits)
    arms = {
        str(tests): policies.policy(visits, tests) for tests in ([], [1], [visits], [1, visits])
    }
    call = partial(pv.estimate, model, model.sample(n, 0), policies.treatments(visits), "Y")
    found = call(policies={"[]": arms["[]"]})["[]"]
    one, four = (
        seconds(partial(call, policies=dict(list(arms.items())[-k:])), 3, warm=False)
        for k in (1, 4)
    )
    return (
        one,
        four,
        peak_megabytes(),
        f"{found.nuisance.split()[0].strip(',')}, gain {found.efficiency:.0f}×",
    )


def many_visits() -> None:
    for visits, n in ((3, 2000), (4, 20_000), (5, 20_000)):
        one, four, peak, how = in_fresh_process(_visits, visits, n)
        report(
            f"Four policies, {visits} visits, n = {n:,} ({how})",
            f"{duration(four)}, {peak:.0f} MB",
            f"one policy: {duration(one)}",
            f"{four / one:.1f}× as long",
        )


def _binary_table(graph: pv.ADMG) -> pd.DataFrame:
    rng, n = np.random.default_rng(0), 20_000
    hidden = {arc: rng.normal(size=n) for arc in sorted(map(graph.ordered, graph.bidirected))}
    columns: dict[str, np.ndarray] = {}
    for v in graph.vertices:
        logit = sum(columns[p] - 0.5 for p in graph.parents[v]) + sum(
            u for arc, u in hidden.items() if v in arc
        )
        columns[v] = 1 * (rng.logistic(size=n) < logit)
    return pd.DataFrame(columns).value_counts().reset_index()


def _ten_vertices() -> tuple[float, float]:
    names = [f"V{i}" for i in range(10)]
    graph = pv.ADMG(names, pairwise(names), zip(names, names[2:]))
    return seconds(partial(pv.fit_graph, graph, _binary_table(graph), "count"), 3), peak_megabytes()


def nested_fit() -> None:
    for text in ("A -> B -> C -> D; B <-> D", "A -> B -> C -> D -> E; A <-> C; B <-> D; C <-> E"):
        graph = pv.ADMG.parse(text)
        table = _binary_table(graph)
        job = {
            "data": table.to_dict("list"),
            "directed": list(graph.directed),
            "bidirected": list(map(list, graph.bidirected)),
        }
        theirs, deviance = ask_peer("pyananke_fit", job | {"vertices": graph.vertices})
        ours, found = (
            seconds(partial(pv.fit_graph, graph, table, "count"), 50),
            pv.fit_graph(graph, table, "count"),
        )
        report(
            f"`fit_graph`, {len(graph.vertices)} vertices",
            f"{duration(ours)}, deviance {found.deviance:.3f}",
            f"pyananke: {duration(theirs)}, deviance {deviance:.3f}",
            f"{theirs / ours:.0f}× faster",
        )
    ours, peak = in_fresh_process(_ten_vertices)
    report(
        "`fit_graph`, ten vertices in two districts",
        duration(ours),
        f"peak memory {peak:.0f} MB",
        "",
    )
