import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import pyroverma as pv
from benchmarks.continuous import model
from benchmarks.continuous_models import DESIGNS
from tests.referees import FRONT_DOOR

WALD = {"inference": "wald"}


def truth(name):
    return (
        model(name).sample(400_000, 0, {"A": 1}).Y - model(name).sample(400_000, 0, {"A": 0}).Y
    ).mean()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_default_finds_the_intervention(name):
    found = pv.compare(
        model(name), model(name).sample(4000, seed=0), "A", "Y", covariates=DESIGNS[name][1]
    )
    for one in found.values():
        assert one.estimate == pytest.approx(truth(name), abs=3.5 * one.se)
    assert found["verma"].se <= found["optimal"].se <= found["equal"].se
    assert found["verma"].nuisance.startswith("ml")
    fit = found["verma"].nuisance_fit.set_index("column")
    assert fit.held_out["Y"] < 0.9 * fit.baseline["Y"]


def test_continuous_roots_become_covariates_unasked():
    data = model("five covariates").sample(1000, seed=0)
    call = (model("five covariates"), data, "A", "Y")
    found = pv.estimate(*call, nuisance="glm", **WALD)
    assert found.estimate == pytest.approx(
        pv.estimate(
            *call, covariates=DESIGNS["five covariates"][1], nuisance="glm", **WALD
        ).estimate
    )
    assert "X1, X2, X3, X4, X5" in found.notes[0]


def test_the_influence_function_with_a_gaussian_mediator():
    rng, n = np.random.default_rng(0), 800
    x, u = rng.normal(size=(2, n))
    a = (rng.random(n) < 1 / (1 + np.exp(-0.5 * x - u))).astype(int)
    m = 0.7 * a + 0.3 * x + rng.normal(size=n)
    y = m + x + u + rng.normal(size=n)
    found = pv.estimate(
        "A -> M -> Y; A <-> Y",
        {"X": x, "A": a, "M": m, "Y": y},
        "A",
        "Y",
        levels=1,
        covariates="X",
        nuisance="glm",
        **WALD,
    )

    pi = (
        LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cholesky")
        .fit(x[:, None], a)
        .predict_proba(x[:, None])[:, 1]
    )
    mediator, outcome = (
        LinearRegression().fit(np.c_[x, a], m),
        LinearRegression().fit(np.c_[x, a, m], y),
    )
    own, treated = mediator.predict(np.c_[x, a]), mediator.predict(np.c_[x, np.ones(n)])
    ratio = stats.norm.pdf(m, treated, np.std(m - own)) / stats.norm.pdf(m, own, np.std(m - own))
    expected = (
        ratio * (y - outcome.predict(np.c_[x, a, m]))
        + a / pi * (outcome.predict(np.c_[x, pi, m]) - outcome.predict(np.c_[x, pi, treated]))
        + outcome.predict(np.c_[x, a, treated])
    )
    np.testing.assert_allclose(found.influence + found.estimate, expected, atol=1e-8)


def test_glm_is_unpenalised_maximum_likelihood_for_many_levels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=900)
    a = np.digitize(x + 2 * rng.normal(size=900), [-1, 1])
    found = pv.estimate(
        "A -> Y",
        {"X": x, "A": a, "Y": a + x + rng.normal(size=900)},
        "A",
        "Y",
        covariates="X",
        nuisance="glm",
        **WALD,
    )
    expected = (
        LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cg")
        .fit(x[:, None], a)
        .predict_proba(x[:, None])
    )
    np.testing.assert_allclose(found.nuisance_values.filter(like="p(A"), expected, atol=1e-7)


def test_a_wrong_outcome_regression_leaves_the_estimate_consistent():
    name = "one covariate"
    data = model(name).sample(60_000, seed=0)
    found = pv.estimate(
        model(name), data, "A", "Y", covariates="X", nuisance={"Y": "Y ~ 1"}, **WALD
    )
    assert found.nuisance_values["E[Y]"].std() < 1e-9  # so the plug-in alone would give 0
    assert found.estimate == pytest.approx(truth(name), abs=3.5 * found.se)
    assert truth(name) > 15 * found.se


def test_saturated_formulas_give_the_saturated_estimate(napkin):
    data, formulas = napkin.sample(2000, seed=0), {"A": "A ~ W * Z", "Y": "C(W) * Z * A"}
    found = pv.estimate(napkin, data, "A", "Y", nuisance=formulas, basis=1, **WALD)
    expected = pv.estimate(napkin, data, "A", "Y", basis=1, **WALD)
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-6)


def test_scikit_learn_estimators_for_any_vertex():
    name = "skewed mediator"
    forest = RandomForestRegressor(20, min_samples_leaf=30)
    learners = {"A": LogisticRegression(), "M": forest, "Y": LinearRegression(), "Z": "Z ~ X"}
    call = (model(name), model(name).sample(2000, seed=0), "A", "Y")
    found = pv.estimate(*call, covariates="X", nuisance=learners, **WALD)
    assert found.estimate == pytest.approx(truth(name), abs=3.5 * found.se)
    assert found.estimate == pv.estimate(*call, covariates="X", nuisance=learners, **WALD).estimate
    assert not hasattr(forest, "estimators_")
    with pytest.raises(pv.DataError, match="regressor"):
        pv.estimate(*call, covariates="X", nuisance={"Y": LogisticRegression()})


class Watcher(RegressorMixin, BaseEstimator):
    """Fails if it scores a cluster that it was fitted on, or was fitted without a rare level."""

    def fit(self, x, y):
        assert x.rare.sum() > 0
        self.seen_ = set(x.place.round(6))
        self.model_ = DummyRegressor().fit(x, y)
        return self

    def predict(self, x):
        places = set(x.place.round(6))
        assert places == self.seen_ or not places & self.seen_
        return self.model_.predict(x)


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PositivityWarning")
@pytest.mark.parametrize("seed", range(4))
def test_folds_keep_clusters_whole_and_rare_levels_present(seed):
    rng, cluster = np.random.default_rng(0), np.arange(300) // 5
    data = pd.DataFrame(
        {"id": cluster, "place": cluster / 7, "rare": cluster < 2, "A": np.arange(300) >= 150}
    )
    found = pv.estimate(
        "A -> Y",
        data.assign(Y=rng.normal(size=300)),
        "A",
        "Y",
        covariates=["place", "rare"],
        cluster="id",
        nuisance={"Y": Watcher()},
        seed=seed,
    )
    assert np.isfinite(found.se)


def test_the_users_densities_for_a_continuous_index():
    name = "Napkin, continuous Z"
    call = (model(name), model(name).sample(4000, seed=0), "A", "Y")
    found = pv.compare(*call, densities={"Z": [dist.Uniform(-1.0, 1.5), stats.norm(0.3, 0.7)]})
    assert list(found)[:2] == ["fixed Z~density 1", "fixed Z~density 2"]
    for one in found.values():
        assert one.estimate == pytest.approx(1, abs=3.5 * one.se)
    with pytest.raises(pv.DataError, match="held at a density"):
        pv.estimate(*call, method="fixed", index={"Z": 0.5})
    with pytest.raises(pv.DataError, match="where Z has data"):
        pv.estimate(*call, method="fixed", index={"Z": stats.norm(40, 1)})


def test_blocks_by_name_and_with_a_discrete_column():
    name = "Napkin, three-column W"
    data = model(name).sample(2000, seed=0)
    expected = pv.estimate(model(name), data, "A", "Y", covariates="X", nuisance="glm", **WALD)
    renamed = data.rename(columns={"W[0]": "p", "W[1]": "q", "W[2]": "r"}).assign(
        s=np.arange(2000) % 3
    )
    for columns, slack in (("pqr", 1e-9), ("spqr", expected.se / 4)):
        found = pv.estimate(
            model(name),
            renamed,
            "A",
            "Y",
            covariates="X",
            blocks={"W": list(columns)},
            nuisance="glm",
            **WALD,
        )
        assert found.estimate == pytest.approx(expected.estimate, abs=slack)


def test_discreteness_can_be_overridden():
    rng = np.random.default_rng(0)
    z, a = rng.integers(0, 2, (2, 3000))
    m = rng.binomial(4, 0.4 + 0.1 * a + 0.05 * z)
    call = (FRONT_DOOR, {"Z": z, "A": a, "M": m, "Y": m + rng.normal(size=3000)}, "A", "Y")
    assert "p(M=4)" in pv.estimate(*call).nuisance_values
    found = pv.estimate(*call, continuous="M", **WALD)
    assert found.columns.kind["M"] == "number"
    assert not [name for name in found.nuisance_values if "M" in name]


def test_directions_that_vary_with_a_covariate_near_the_bound():
    name = "one covariate"
    bound = pv.oracle(model(name), "A", "Y").variances["verma"]
    found = pv.estimate(model(name), model(name).sample(20_000, seed=0), "A", "Y", covariates="X")
    assert found.se**2 * found.n == pytest.approx(bound, rel=0.05)


def test_tensor_product_bases():
    name = "one covariate"
    call, options = (
        (model(name), model(name).sample(3000, seed=0), "A", "Y"),
        {"covariates": "X", "nuisance": "ml"},
    )
    plain, square, own, splines = (
        pv.estimate(*call, basis=basis, **options)
        for basis in (
            1,
            pv.TensorBasis(2),
            pv.TensorBasis([lambda d: d.X, lambda d: d.X**2]),
            pv.TensorBasis("splines", 2),
        )
    )
    assert (own.estimate, own.se) == pytest.approx((square.estimate, square.se), rel=1e-6)
    assert max(square.se, splines.se) < plain.se
    assert splines.estimate == pytest.approx(truth(name), abs=3.5 * splines.se)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "options", [{"covariates": "X", "nuisance": "ml"}, {"nuisance": "saturated"}]
)
def test_targeting_agrees_with_one_step_and_solves_its_equation(frontdoor, binary, options):
    source = model("one covariate") if "covariates" in options else frontdoor
    data = source.sample(2000, seed=0)
    call = (source, data.assign(Y=data.Y.median() < data.Y) if binary else data, "A", "Y")
    one_step, targeted = (pv.estimate(*call, targeted=t, **options) for t in (False, True))
    assert targeted.estimate == pytest.approx(one_step.estimate, abs=0.1 * one_step.se)
    assert abs(targeted.equation_residual) < 1e-6 * one_step.se


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PositivityWarning")
@pytest.mark.filterwarnings("ignore:The targeted verma estimate is over two")
def test_targeting_keeps_a_bounded_outcome_in_range_and_steady():
    rng, outside = np.random.default_rng(0), 0
    mean = np.clip(1.6 + 0.7 * stats.norm.ppf(np.linspace(0, 1, 1001)[1:-1]), 0, 1).mean()
    for _ in range(25):
        x = rng.normal(size=80)  # the treated have low x, where Y still rises toward its ceiling
        a = rng.logistic(size=80) > 9 + 8 * x
        data = {"X": x, "A": a, "Y": np.clip(1.6 + 0.7 * x + 0.05 * rng.normal(size=80), 0, 1)}
        options = {"levels": 1, "covariates": "X", "nuisance": {"Y": "A * X"}, **WALD}
        one_step = pv.estimate("A -> Y", data, "A", "Y", **options)
        outside += one_step.estimate > 1
        targeted = pv.estimate("A -> Y", data, "A", "Y", targeted=True, bounds=(0, 1), **options)
        assert mean - 0.15 <= targeted.estimate <= 1
        far = abs(targeted.estimate - one_step.estimate) > 2 * one_step.se + 1e-3
        assert any("should nearly agree" in text for text in targeted.warnings) == far
    assert outside
