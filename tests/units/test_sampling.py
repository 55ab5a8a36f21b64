import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from pyroverma.errors import DataError
from pyroverma.units import Units

RNG = np.random.default_rng(0)
Y, WEIGHT = RNG.normal(size=(120, 1)), RNG.uniform(1, 4, 120)
STRATUM, CLUSTER = np.arange(120) // 30, np.arange(120) % 3


def variance(units, values=Y):
    return (units.scores(values) ** 2).sum()


def test_clusters_give_the_sandwich_of_statsmodels():
    site = np.arange(120) % 11
    fit = sm.WLS(Y, np.ones(120), WEIGHT).fit(cov_type="cluster", cov_kwds={"groups": site})
    units = Units.of(120, weights=WEIGHT, cluster=site)
    assert variance(units) == pytest.approx(fit.bse[0] ** 2)
    assert (units.count, units.df, units.n) == (11, 10, 120)


def test_strata_give_the_survey_formula():
    z = WEIGHT * (Y[:, 0] - np.average(Y[:, 0], weights=WEIGHT)) / WEIGHT.sum()
    totals = pd.Series(z).groupby([STRATUM, CLUSTER]).sum()
    units = Units.of(120, weights=WEIGHT, cluster=CLUSTER, strata=STRATUM)
    assert variance(units) == pytest.approx(3 * totals.groupby(level=0).var().sum())
    assert (units.count, units.df) == (12, 8)


@pytest.mark.parametrize("given", [{}, {"strata": STRATUM}, {"cluster": CLUSTER}])
def test_counts_are_repeated_rows(given):
    counts = np.arange(120) % 7
    rows = np.repeat(np.arange(120), counts)
    counted = Units.of(120, counts=counts, **given)
    repeated = Units.of(len(rows), **{name: v[rows] for name, v in given.items()})
    assert variance(counted) == pytest.approx(variance(repeated, Y[rows]))
    assert (counted.count, counted.df, counted.n) == (repeated.count, repeated.df, repeated.n)


def test_folds_keep_clusters_whole_and_spread_them():
    fold = Units.of(120, cluster=CLUSTER, strata=STRATUM).folds(3, seed=1)
    assert (pd.Series(fold).groupby([STRATUM, CLUSTER]).nunique() == 1).all()
    assert (pd.crosstab(STRATUM, fold) == 10).all(axis=None)
    rare = np.arange(120) < 5
    assert sorted(Units.of(120).folds(5, 0, rare)[rare]) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "given, words",
    [
        ({"weights": [1, -1, 1]}, "negative"),
        ({"counts": [0, 0, 0]}, "all zero"),
        ({"weights": [1, np.nan, 1]}, "missing"),
        ({"weights": ["a", "b", "c"]}, "numbers"),
        ({"cluster": ["a", None, pd.NA]}, "missing in 2"),
        ({"cluster": [1, 1, 1]}, "one cluster"),
        ({"cluster": [1, 1, 1], "strata": [1, 2, 3]}, "in each stratum"),
        ({"strata": [1, 2]}, "one entry"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(DataError, match=words):
        Units.of(3, **given)
