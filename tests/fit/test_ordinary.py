"""Analyses of columns as real ones are, with default options."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.tree import DecisionTreeRegressor

import pyroverma as pv
from benchmarks.ordinary_designs import KINDS, TEACHING, RandomProblem, teaching, with_steps
from pyroverma import progress
from tests.referees import shared

FRONT_DOOR = "A -> M -> Y; A <-> Y"


def drawn(confounders, a="A", y="Y"):
    return f"{{{', '.join(confounders)}}} -> {{{a}, {y}}}; {a} -> {y}"


def adjusted(data, **options):
    return pv.estimate(
        "A -> Y", data, "A", "Y", covariates=[c for c in data if c[0] == "X"], **options
    )


def mediated(kind, n, seed, do=None, link=0.8):
    rng = np.random.default_rng(seed)
    x, u, e = rng.normal(size=(3, n))
    a = rng.random(n) < expit(0.5 * x + u)
    a = a if do is None else np.full(n, do)
    shape, acts = KINDS[kind]
    m = shape(link * a + 0.3 * x + e)
    return pd.DataFrame({"X": x, "A": a, "M": m, "Y": link * acts(m) + x + u + rng.normal(size=n)})


@pytest.mark.parametrize(
    ("name", "low", "high"), [("NHEFS", 3.2, 3.7), ("NSW", 1300, 2100), ("401(k)", 7200, 8800)]
)
def test_published_answers_drawn_or_listed(name, low, high):
    shared(TEACHING[name][0])
    data, a, y, confounders = teaching(name)
    found = pv.estimate(drawn(confounders, a, y), data, a, y)
    listed = pv.estimate(f"{a} -> {y}", data, a, y, covariates=confounders)
    assert low < found.estimate < high
    assert (found.estimate, found.se) == pytest.approx((listed.estimate, listed.se))


@pytest.mark.parametrize("kind", KINDS)
def test_mediators_of_every_shape(kind):
    truth = (mediated(kind, 200_000, 0, 1).Y - mediated(kind, 200_000, 0, 0).Y).mean()
    found = pv.estimate(FRONT_DOOR, mediated(kind, 2000, 1), "A", "Y", covariates="X")
    assert found.estimate == pytest.approx(truth, abs=3 * found.se)
    assert found.se < 0.08


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PositivityWarning")
def test_random_graphs():
    errors = []
    for seed in range(1000, 1030):
        problem = RandomProblem.of(seed)
        found = pv.estimate(problem.graph, problem.sample(400, 0), "A", "Y")
        errors.append((found.estimate - problem.truth(30_000)) / found.se)
    assert np.abs(errors).max() < 4 and 0.6 < np.std(errors) < 1.4


def test_many_collinear_confounders_drawn():
    rng, data = np.random.default_rng(0), with_steps(1500, 5, 0)
    dummies = pd.get_dummies(rng.integers(0, 25, len(data)), prefix="Xd")
    data = data.join(dummies).assign(Xcopy=2 * data.X0)
    found = pv.estimate(drawn(data.filter(like="X")), data, "A", "Y")
    assert found.estimate == pytest.approx(adjusted(data).estimate, abs=0.1 * found.se)
    assert found.estimate == pytest.approx(1, abs=3 * found.se)


def test_a_mediator_that_adjustment_does_not_need_gets_no_model():
    data = mediated("capped", 800, 0)
    found = pv.estimate("X -> {A, M, Y}; A -> M -> Y; A -> Y", data, "A", "Y")
    assert found.estimate == pytest.approx(adjusted(data).estimate)


@pytest.mark.parametrize(
    "options", [{}, {"covariates": "X"}, {"covariates": "X", "nuisance": "glm"}]
)
def test_uptake_that_needs_an_offer(options):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=2000), rng.integers(0, 2, 2000)
    m = a * (rng.random(2000) < 0.5)
    data = {"X": x, "A": a, "M": m, "Y": 3 * m + x + rng.normal(size=2000)}
    found = pv.estimate("A -> M -> Y; A -> Y", data, "A", "Y", **options)
    assert found.estimate == pytest.approx(1.5, abs=3 * found.se)


def test_counts_and_the_bootstrap_do_not_move_the_answer():
    data = with_steps(600, 5, 0)
    plain, counted = adjusted(data), data.assign(k=1 + data.index % 5)
    many, repeated = adjusted(counted, counts="k"), adjusted(data.loc[data.index.repeat(counted.k)])
    assert many.estimate == pytest.approx(repeated.estimate, abs=0.1 * repeated.se)
    assert adjusted(data, inference="bootstrap", resamples=40).se == pytest.approx(
        plain.se, rel=0.25
    )


class Keeper(RegressorMixin, BaseEstimator):
    seen = None

    def fit(self, x, y):
        Keeper.seen, self.model_ = x.assign(Y=y), LinearRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.model_.predict(x)


def test_a_learner_sees_the_users_units():
    data = with_steps(300, 5, 0).eval("Y = 1000 + 50 * Y")
    adjusted(data, nuisance={"Y": Keeper()})
    assert Keeper.seen.X0.isin(data.X0).all()
    assert abs(Keeper.seen.Y.to_numpy()[:, None] - data.Y.to_numpy()).min(1).max() < 1e-9


@pytest.mark.parametrize(
    ("package", "name"), [("xgboost", "XGBRegressor"), ("lightgbm", "LGBMRegressor")]
)
def test_boosting_libraries_take_any_names(package, name):
    learner = getattr(pytest.importorskip(package), name)(
        n_estimators=20, n_jobs=1, verbosity=0 if package == "xgboost" else -1
    )
    data = with_steps(1000, 5, 0).rename(
        columns=lambda c: c.replace("X", "X[") + "]" * (c[0] == "X")
    )
    found = pv.estimate("A -> Y", data, "A", "Y", covariates="X", nuisance={"Y": learner})
    assert found.estimate == pytest.approx(1, abs=3 * found.se)


def test_the_seed_reaches_a_search():
    search = GridSearchCV(
        DecisionTreeRegressor(), {"min_samples_leaf": [5, 10, 20]}, cv=KFold(2, shuffle=True)
    )
    assert (
        len({adjusted(with_steps(300, 5, 0), nuisance={"Y": search}).estimate for _ in range(3)})
        == 1
    )


def test_formulas_keep_their_state_and_a_mediators_model_is_explained():
    def run(**models):
        return pv.estimate(
            FRONT_DOOR, mediated("capped", 800, 0), "A", "Y", nuisance=models, inference="wald"
        )

    assert run(Y="A + I(M - np.median(M))").estimate == pytest.approx(run(Y="A + M").estimate)
    assert any("M needs no density" in note for note in run(M=LinearRegression()).notes)


def test_two_weak_links_are_announced():
    with pytest.warns(pv.PyrovermaWarning, match="both links are weak"):
        pv.estimate(FRONT_DOOR, mediated("rounded", 1000, 0, link=0.0), "A", "Y", covariates="X")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_alone(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", -1)
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    adjusted(with_steps(300, 5, 0))
    assert ("Fitting" in capsys.readouterr().err) == terminal
