"""What a table of estimates says beneath itself."""

import pyroverma as pv
from benchmarks import policies as design


def test_estimators_fitted_in_different_ways_are_each_named():
    data = design.sample(design.law(2), 1000, 0)
    text = str(pv.compare(design.design(2)["graph"], data, design.treatments(2), "Y", levels=0))
    assert "g-formula: saturated" in text
    assert "verma: nested" in text
    assert "g-formula: jackknife" in text
    assert "verma: Wald" in text
    assert text.count("  models") == text.count("  inference") == 1


def test_what_all_estimators_share_is_said_once_and_of_none():
    model = pv.load_model("napkin")
    text = str(pv.compare(model, model.sample(1000, 0), "A", "Y"))
    assert "\n  inference     jackknife over 50 groups\n" in text
    assert text.count("saturated") == 1


def test_a_note_that_holds_for_every_subgroup_is_given_once():
    data = pv.load_model("napkin").sample(1200, 0)
    data = data.assign(site=data.index % 2, age=20 + data.index % 41)
    text = str(pv.estimate("A -> Y", data, "A", "Y", covariates="age", by="site"))
    assert text.count("Whole numbers read as quantities: age") == 1
    assert "site = 0: Whole" not in text
