import html
import re

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from pyroverma.drawing.figures import as_svg
from pyroverma.present.labels import Labels

MARKUP = "<script>$x_{$ 5%"
LABELS = {
    "qsmk": {"label": "Smoking", "levels": {"1": "quit", 0: "went on"}},
    "wt": {"label": MARKUP, "unit": "kg"},
    "sx": {"label": "Sex", "levels": {0: "men", 1: "women"}},
    "ag": "Age",
}


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"ag": rng.normal(size=400), "sx": rng.integers(0, 2, 400)})
    return data.assign(qsmk=rng.integers(0, 2, 400), wt=data.ag + rng.normal(size=400))


def estimate(data, **options):
    return pv.estimate("qsmk -> wt", data, "qsmk", "wt", nuisance="glm", **options)


def test_labels_change_the_words_and_nothing_that_a_program_reads(tmp_path):
    plain, found = (estimate(table(), covariates="ag", by="sx", labels=x) for x in (None, LABELS))
    assert found.to_frame().equals(plain.to_frame())
    assert list(found.to_dict()["estimates"]) == list(plain.to_dict()["estimates"])
    said = found[1].to_dict()["sentence"]
    assert said.startswith(f"Among those with Sex = women, the mean of {MARKUP} (in kg) would")
    assert "with Smoking = quit than with Smoking = went on" in said
    assert "Sex=women" in found.to_latex() and r"5\%" in found.to_latex()
    assert said in found.to_csv()
    assert "Sex=men" in as_svg(found.plot()) and "Age" in as_svg(found[0].plot_balance())
    pv.write_report(found, tmp_path / "r.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "r.html").read_text())
    assert "<script" not in page and f"Smoking on {MARKUP}</h1>" in html.unescape(page)
    assert not re.search(r"\b(qsmk|wt|sx)\b", page[: page.index("<h2>What it rests on")])


def test_a_stata_files_own_labels_are_used_and_the_users_prevail(tmp_path):
    named = {"sx": {0: "male", 1: "female"}, "qsmk": {0: "smoker", 1: "quitter"}}
    table().to_stata(tmp_path / "t.dta", write_index=False, value_labels=named)
    found = estimate(tmp_path / "t.dta", by="sx", labels={"sx": {"levels": {1: "women"}}})
    assert all(words in str(found) for words in ("sx=male", "sx=women", "qsmk = quitter"))


def test_a_policy_is_said_in_the_users_words():
    rule = pv.Rule("ag", lambda d: 1 * (d.ag > 0))
    found = estimate(
        table(), covariates="ag", policies={"old": rule, "all": {"qsmk": 1}}, labels=LABELS
    )
    assert "Smoking: by a rule that reads Age." in str(found) and "Smoking: quit." in str(found)


def test_a_variables_label_serves_each_of_its_visits():
    labels = Labels.of(
        {"L1[t]": "One", "L": "Any", "Y": {"levels": {1: "dead"}}}, None, ["L12", "Y.3"]
    )
    assert [labels.name(v) for v in ("L12", "L1[t]", "L3")] == ["One 2", "One[t]", "Any 3"]
    assert labels.term("Y.3 = 1.0") == "Y.3 = dead"


def test_slips_are_named():
    with pytest.warns(
        pv.PyrovermaWarning, match=r"'qsmok', which is no column\. Did you mean 'qsmk'"
    ):
        estimate(table(), labels={"qsmok": "Smoking"})
    with pytest.raises(pv.DataError, match=r"no key 'units'\. Did you mean 'unit'"):
        estimate(table(), labels={"wt": {"units": "kg"}})


@pytest.mark.parametrize(("labels", "said"), [(None, "Y"), ({"Y": "relapse"}, "relapse")])
def test_a_wide_tables_variable_is_named_without_its_separator(labels, said):
    cohort = pv.Cohort({"Y.1": [0, 0, 1] * 20, "Y.2": [0, 1, 1] * 20}, event="Y.[t]")
    assert f"Risk of {said} by visit 2" in str(pv.estimate(data=cohort, labels=labels))
