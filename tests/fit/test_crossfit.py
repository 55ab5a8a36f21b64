import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pyroverma.fit.crossfit import cross_fit

RNG = np.random.default_rng(0)
X, FOLD, WEIGHT = RNG.normal(size=(90, 2)), np.arange(90) % 3, RNG.integers(1, 4, 90)
Y = X @ RNG.normal(size=(2, 2)) + RNG.normal(size=(90, 2))


def test_a_pipeline_with_weights_matches_scikit_learn():
    learner, y = make_pipeline(StandardScaler(), LogisticRegression()), np.arange(90) // 30
    weights = {"logisticregression__sample_weight": WEIGHT}
    expected = cross_val_predict(
        learner, X, y, cv=PredefinedSplit(FOLD), params=weights, method="predict_proba"
    )
    assert cross_fit(learner, X, y, WEIGHT, FOLD, classify=True)[0] == pytest.approx(expected)


def test_other_matrices_are_predicted_by_the_same_fits():
    own, moved = cross_fit(LinearRegression(), X, Y, None, FOLD, classify=False, at=[X + 1])
    fit = LinearRegression().fit(X[FOLD != 1], Y[FOLD != 1])
    assert own[FOLD == 1] == pytest.approx(fit.predict(X[FOLD == 1]))
    assert moved[FOLD == 1] == pytest.approx(fit.predict(X[FOLD == 1] + 1))


def test_a_learner_that_takes_no_weights_gets_repeated_rows():
    rows, learner = np.repeat(np.arange(90), WEIGHT), KNeighborsRegressor()
    counted = cross_fit(learner, X, Y, WEIGHT, FOLD, classify=False)[0]
    repeated = cross_fit(learner, X[rows], Y[rows], None, FOLD[rows], classify=False)[0]
    assert counted[rows] == pytest.approx(repeated)


def test_a_search_is_tuned_on_whole_groups():
    # Tuned on rows, one neighbour wins by recognising the group, and doubles the error on new ones.
    site = np.tile(np.arange(90), 4)
    y = RNG.normal(size=90)[site]
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 100]})
    found = cross_fit(search, X[site], y, None, FOLD[site], classify=False, groups=site)[0]
    assert found.std() < 0.4 * y.std()
