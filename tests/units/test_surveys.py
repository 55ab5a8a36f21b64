import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks import unit_designs
from benchmarks.ordinary_designs import DATA

DESIGN = {"cluster": "site", "strata": "stratum", "weights": "w"}


@pytest.fixture(scope="module")
def survey():
    return unit_designs.survey(8, 30, 0).data.eval("old = X > 0")


def linearised(data, inside, unit):
    """The textbook variance of a difference of weighted means, within a domain."""
    total = pd.Series(0.0, data.index)
    for arm, sign in ((1, 1), (0, -1)):
        w = data.w * (inside & (arm == data.A))
        total += sign * w * (data.Y - np.average(data.Y, weights=w)) / w.sum()
    units = total.groupby([data.stratum, unit]).sum().groupby(level=0)
    return (units.var() * units.size()).sum() ** 0.5


@pytest.mark.parametrize("nuisance", ["saturated", "glm"])
@pytest.mark.parametrize("cluster", ["site", None])
def test_the_variance_is_taken_within_strata(survey, nuisance, cluster):
    options = DESIGN | {"cluster": cluster, "nuisance": nuisance}
    expected = linearised(survey, True, survey.site if cluster else survey.index)
    found = pv.estimate("A -> Y", survey, "A", "Y", inference="wald", **options)
    assert (found.se, found.df) == pytest.approx((expected, 8 if cluster else len(survey) - 8))
    for inference in ("jackknife", "bootstrap"):
        found = pv.estimate("A -> Y", survey, "A", "Y", inference=inference, **options)
        assert found.se == pytest.approx(expected, rel=0.05)


def test_a_subgroup_keeps_the_clusters_that_it_lacks(survey):
    data = survey.assign(part=survey.old & ~((survey.stratum < 3) & (survey.site == 0)))
    found = pv.estimate("A -> Y", data, "A", "Y", by="part", inference="wald", **DESIGN)
    assert found[True].se == pytest.approx(linearised(data, data.part, data.site))
    assert found.covariance is None


def test_the_strata_may_be_a_covariate_too(survey):
    ask = lambda name: pv.estimate(  # noqa: E731
        "A -> Y", survey.eval("copy = stratum"), "A", "Y", covariates=[name], **DESIGN
    )
    assert ask("stratum").se == pytest.approx(ask("copy").se)


def test_strata_of_one_cluster_each_are_refused(survey):
    with pytest.raises(pv.DataError, match="one cluster of site in each stratum"):
        pv.estimate("A -> Y", survey.query("site == 0"), "A", "Y", **DESIGN)


def test_partitions_give_the_same_variance(survey):
    parted = pytest.importorskip("dask.dataframe").from_pandas(survey, npartitions=3)
    found, expected = (pv.estimate("A -> Y", d, "A", "Y", **DESIGN) for d in (parted, survey))
    assert found.se == pytest.approx(expected.se)


@pytest.mark.skipif(not (DATA / "nhanes.csv").exists(), reason="PYROVERMA_DATA has no nhanes.csv")
def test_nhanes_agrees_with_the_survey_package():
    design = {"weights": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA", "missing": "drop"}
    with pytest.warns(pv.PyrovermaWarning, match="Dropped 745"):
        found = pv.estimate(
            "RIAGENDR -> HI_CHOL",
            DATA / "nhanes.csv",
            "RIAGENDR",
            "HI_CHOL",
            levels=(2, 1),
            **design,
        )
    assert (round(found.estimate, 4), round(found.se, 4), found.df) == (0.0223, 0.0075, 16)
