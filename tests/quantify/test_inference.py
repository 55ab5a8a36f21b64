import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks.framingham import COVARIATES, GRAPH
from tests.referees import framingham


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
@pytest.mark.parametrize("nuisance", ["saturated", "glm"])
def test_the_jackknife_refits_everything(napkin, nuisance):
    data = napkin.sample(400, seed=1).assign(clinic=np.arange(400) % 25)
    options = {"basis": 2, "nuisance": nuisance}
    left = [
        pv.estimate(napkin, data[data.clinic != k], "A", "Y", inference="wald", **options).estimate
        for k in range(25)
    ]
    found = pv.estimate(napkin, data, "A", "Y", inference="jackknife", cluster="clinic", **options)
    assert found.se == pytest.approx(np.std(left) * 24**0.5, rel=0.01)
    assert "jackknife over 25 groups" in found.summary()


def test_the_bootstrap_agrees_with_resampling_by_hand(napkin):
    data = napkin.sample(600, seed=2)
    draws = (data.sample(frac=1, replace=True, random_state=s) for s in range(200))
    with pytest.warns(pv.PyrovermaWarning):  # a resample may reject the constraint, or empty a cell
        by_hand = [
            pv.estimate(napkin, d, "A", "Y", inference="wald", basis=1).estimate for d in draws
        ]
    found = pv.estimate(napkin, data, "A", "Y", inference="bootstrap", basis=1)
    assert found.se == pytest.approx(np.std(by_hand), rel=3 / 400**0.5)


@pytest.mark.parametrize("inference", ["wald", "auto", "bootstrap"])
def test_copies_within_clusters_add_no_information(napkin, inference):
    data = napkin.sample(1000, seed=0).rename_axis("person").reset_index()
    once = pv.estimate(napkin, data, "A", "Y", basis=1, inference=inference)
    thrice = pv.estimate(
        napkin, pd.concat([data] * 3), "A", "Y", basis=1, inference=inference, cluster="person"
    )
    expected = once.se * (1000 / 999) ** 0.5  # a variance from clusters is corrected for its mean
    assert thrice.se == pytest.approx(expected, rel=1e-8 if inference == "wald" else 0.02)
    assert thrice.checks.p_value == pytest.approx(once.checks.p_value, abs=0.05)


def test_auto_refits_in_small_samples_only(napkin):
    assert pv.estimate(napkin, napkin.sample(500, seed=0), "A", "Y").inference == "jackknife"
    assert pv.estimate(napkin, napkin.sample(30_000, seed=0), "A", "Y").inference == "wald"


def test_sorted_rows_do_not_shrink_the_interval(napkin):
    data = napkin.sample(2000, seed=0)
    found = pv.estimate(napkin, data.sort_values("Y"), "A", "Y")
    assert found.se == pytest.approx(pv.estimate(napkin, data, "A", "Y").se, rel=0.05)


def test_auto_takes_a_richer_basis_only_where_it_pays(napkin):
    assert pv.estimate(napkin, napkin.sample(20_000, seed=0), "A", "Y").basis == "Y"
    # Here Y's spread reveals the hidden cause of the treatment, so Y² informs about the mean.
    rng, n = np.random.default_rng(0), 40_000
    u, z = rng.random(n) < 0.5, rng.random(n) < 0.5
    a = rng.random(n) < np.where(u, 0.9, 0.1) * np.where(z, 1, 0.5) + 0.04
    m = rng.random(n) < np.where(a ^ z, 0.9, 0.15)
    y = m + np.where(u, 4 + 0.1 * rng.normal(size=n), 2 * rng.normal(size=n))
    call = ("Z -> A -> M -> Y; Z -> M; A <-> Y", {"Z": z, "A": a, "M": m, "Y": y}, "A", "Y")
    found, plain = pv.estimate(*call, levels=1), pv.estimate(*call, levels=1, basis=1)
    assert found.basis != "Y"
    assert found.se < 0.99 * plain.se


@pytest.fixture(scope="module")
def forced(frontdoor):
    """The front-door model, except that Z = 1 forces M = 1."""
    natural = frontdoor.sample(20_000, seed=0)
    treated = frontdoor.sample(20_000, seed=1, do={"M": 1})
    return pd.concat([natural[natural.Z == 0], treated[treated.Z == 1]])


@pytest.mark.parametrize("nuisance", ["saturated", "glm"])
def test_a_structural_zero(frontdoor, forced, nuisance):
    call, options = (frontdoor, forced, "A", "Y"), {"nuisance": nuisance, "inference": "wald"}
    with pytest.warns(pv.PositivityWarning, match=r"Z = 1, M = 0.*structural zero.*fixed Z=1"):
        dropped = pv.compare(*call, **options)
    assert list(dropped) == ["fixed Z=0", "equal", "optimal", "verma"]
    assert dropped["optimal"].estimate == pytest.approx(dropped["fixed Z=0"].estimate)
    assert dropped["verma"].se < dropped["optimal"].se
    assert dropped["verma"].overlap.structural_zeros == ["Z = 1, M = 0"]
    with pytest.warns(pv.PositivityWarning, match="extrapolation"):
        assert (
            np.isfinite(pv.compare(*call, unsupported="extrapolate", **options).to_frame())
            .all()
            .all()
        )
    with pytest.raises(pv.DataError, match="Z = 1, M = 0"):
        pv.estimate(*call, unsupported="raise", **options)
    with pytest.raises(pv.DataError, match="Z = 1, M = 0"):
        pv.estimate(*call, method="fixed", index={"Z": 1}, **options)


def test_a_dropped_cell_leaves_no_guess_in_the_estimate(frontdoor):
    data = frontdoor.sample(3000, seed=0).query("not (X == 0 and Z == 0 and A == 1 and M == 0)")
    data = data.query("not (X == 1 and Z == 1 and A == 0 and M == 0)")
    with pytest.warns(pv.PositivityWarning):
        found = pv.compare(frontdoor, data, "A", "Y", basis=1, inference="wald")
    assert list(found) == ["verma"]  # each index value lacks a cell, but not the same one
    # The estimate is a weighted sum of observed outcomes alone: an affine shift in one cell of
    # (X, M) moves it by the effect on M there, whatever a model would fill in.
    shifted = data.assign(Y=data.Y + 5 * data.M * (data.X == 0))
    p_m = data[data.X == 0].groupby(["A", "Z"]).M.mean()
    p_z = data[data.X == 0].Z.value_counts(normalize=True)
    with pytest.warns(pv.PositivityWarning):
        moved = pv.estimate(frontdoor, shifted, "A", "Y", basis=1, inference="wald")
    expected = 5 * (data.X == 0).mean() * ((p_m[1] - p_m[0]) * p_z).sum()
    assert moved.estimate - found["verma"].estimate == pytest.approx(expected, abs=1e-8)


def test_a_resample_that_empties_a_cell_is_reported(napkin):
    data = napkin.sample(1000, seed=0)
    thin = data.drop(data.query("W == 0 and Z == 1 and A == 0").index[1:])
    found = pv.estimate(napkin, thin, "A", "Y")
    assert "1 resamples emptied a cell" in " ".join(found.notes)
    assert found.overlap.thin == {"W = 0, Z = 1, A = 0": 1}


def test_clipping_is_counted_and_can_be_read_back(napkin):
    data = napkin.sample(1000, seed=0)
    free = pv.estimate(napkin, data, "A", "Y", nuisance="glm", inference="wald")
    with pytest.warns(pv.PositivityWarning):
        found = pv.estimate(napkin, data, "A", "Y", nuisance="glm", inference="wald", clip=0.25)
    assert found.overlap.clipped == {"A": (free.nuisance_values["p(A=0)"] < 0.25).sum()}
    np.testing.assert_allclose(
        found.nuisance_values["p(A=0)"], free.nuisance_values["p(A=0)"].clip(0.25)
    )
    weights = found.fixing_weights.Z
    effective = found.overlap.weights.set_index("vertex").effective_n["Z"]
    assert effective == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


def test_framingham_gives_the_reference_figures():
    options = {"nuisance": "glm", "inference": "wald", "unsupported": "extrapolate"}
    with pytest.warns(pv.PyrovermaWarning) as caught:
        found = pv.compare(
            GRAPH, framingham(), "CURSMOKE", "YEARS", covariates=COVARIATES, **options
        )
    expected = [[-0.00147, 0.00505], [-0.01101, 0.00496], [-0.00624, 0.00379], [-0.00635, 0.00379]]
    np.testing.assert_allclose(found.to_frame()[["estimate", "se"]][:4], expected, atol=1e-5)
    assert found["verma"].n == 3977
    assert [w.category for w in caught] == [pv.PositivityWarning, pv.ConstraintWarning]
    assert "PREVHYP = 1, HYPERTEN = 0" in str(caught[0].message)


def test_framingham_by_default_warns_twice_and_refits():
    with pytest.warns(pv.PyrovermaWarning) as caught:
        found = pv.estimate(
            GRAPH, framingham(), "CURSMOKE", "YEARS", covariates=COVARIATES, resamples=8
        )
    assert {w.category for w in caught} == {pv.PositivityWarning, pv.ConstraintWarning}
    assert found.inference == "bootstrap"
    assert "REJECTED" in found.summary()


@pytest.mark.parametrize(
    ("a", "y", "message"),
    [
        ([1] + [0] * 39, np.arange(40.0), r"under 5 rows, in \(A = 1\)"),
        ([1, 0] * 20, np.zeros(40), "standard error is zero"),
    ],
)
def test_an_interval_that_means_nothing_says_so(a, y, message):
    with pytest.warns(pv.PyrovermaWarning, match=message):
        pv.estimate("A -> Y", {"A": a, "Y": y}, "A", "Y")


def test_mediators_that_do_not_overlap_are_noticed():
    rng, a = np.random.default_rng(0), np.arange(1000) % 2
    m = 8 * a + rng.normal(size=1000)
    data = {"A": a, "M": m, "Y": m + rng.normal(size=1000)}
    with pytest.warns(pv.PositivityWarning, match="weights of M"):
        pv.estimate("A -> M -> Y; A <-> Y", data, "A", "Y", nuisance="glm", inference="wald")


@pytest.mark.parametrize("seed", range(3))
def test_the_arms_covariance_does_not_depend_on_the_jackknifes_groups(seed):
    rng, a = np.random.default_rng(seed), np.arange(10_000) % 2
    data = pd.DataFrame({"A": a, "Y": rng.binomial(1, 0.2 + 0.1 * a)})
    risk = data.groupby("A").Y.mean()
    expected = risk[1] / risk[0] * ((1 - risk) / risk / 5000).sum() ** 0.5
    found = pv.estimate("A -> Y", data, "A", "Y", scale="ratio", inference="jackknife")
    assert found.se == pytest.approx(expected, rel=0.005)
