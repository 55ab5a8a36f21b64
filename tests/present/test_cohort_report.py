"""The report's tables, against the results and against counts made from the raw table."""

import html
import io
import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from pyroverma.present.clock import Clock, labels_of
from tests.present import examples
from tests.referees import shared

MARKUP = "<i>$x_{$</i> 5%"


def report(result, folder, **more):
    pv.write_report(result, folder / "r.html", **more)
    return re.sub(r'src="[^"]*"', "", (folder / "r.html").read_text(encoding="utf-8"))


def table(page, name):
    """Each row's name and the numbers in its cells."""
    text = re.search(rf'<table id="{name}".*?</table>', page, re.S)[0].partition("<tbody>")[2]
    rows = re.findall(r"<tr><th[^>]*>(.*?)</th>(.*?)</tr>", text, re.S)
    numbers = (
        re.findall(r"-?\d+\.?\d*", re.sub("<[^>]*>", " ", r).replace(",", "")) for _, r in rows
    )
    return [(html.unescape(name), list(map(float, x))) for (name, _), x in zip(rows, numbers)]


def close(*values, within=0.006):
    return pytest.approx(list(values), abs=within)


@cache
def registry():
    drawn = pv.load_model("registry", visits=4).cohort(900, 0, event="death[t]", lost="lost[t]")
    rows = drawn.to_frame()
    rows = rows.assign(sex=rows.id % 2, crp=rows.crp.mask((rows.id % 10 == 0) & (rows.visit == 1)))
    return rows, pv.Cohort(rows, "id", "visit", event="death", lost="lost")


def estimate(**options):
    covariates, options = ["sex", "bp[t]", "crp[t]"], {"missing": "carry"} | options
    return pv.estimate(None, registry()[1], "drug[t]", covariates=covariates, **options)


def test_every_table_agrees_with_the_result_and_the_rows(tmp_path):
    labels = {"death": MARKUP, "time": {"unit": "6 months"}, "sex": {"levels": {1: MARKUP}}}
    found, rows = estimate(policies={"never": 0, "always": 1}, labels=labels), registry()[0]
    page, last = report(found, tmp_path), found.at(4)
    assert "<i>$" not in page and f"risk of {MARKUP} by 24 months" in html.unescape(page)
    kept = rows.assign(never=rows.drug == 0, always=rows.drug == 1)
    kept[["never", "always"]] = kept.groupby("id")[["never", "always"]].cummin()
    following = kept.groupby("visit")[["never", "always"]].sum()
    for name, cells in table(page, "estimates"):
        e = last[name]
        assert cells == close(following[name][4], e.crude, e.estimate, *e.ci())
    each = [last.contrast("always", "never", scale) for scale in ("difference", "ratio")]
    expected = [x for e in each for x in (e.estimate, *e.ci())]
    assert table(page, "contrasts")[0][1][:6] == close(*expected)
    for name, cells in table(page, "curves"):
        each = [found.at(visit)[name] for visit in (1, 2, 3, 4)]
        assert cells == close(*(x for e in each for x in (e.estimate, *e.ci())))
    ended = [rows.death.sum(), rows.lost.sum()]
    assert [cells[0] for _, cells in table(page, "flow")] == [900, 900, *ended, 900 - sum(ended)]
    counts = rows.groupby("visit").agg({"id": "size", "death": "sum", "lost": "sum"})
    assert [cells for _, cells in table(page, "at-risk")] == counts.values.tolist()
    first, shown = rows[rows.visit == 1], dict(table(page, "baseline"))
    groups = [first, first[first.drug == 0], first[first.drug == 1]]
    assert shown["crp, mean (SD)"] == close(
        *(x for g in groups for x in (g.crp.mean(), g.crp.std()))
    )
    assert shown["crp, missing"][::2] == [g.crp.isna().sum() for g in groups]
    assert shown[f"sex = {MARKUP}, n (%)"][::2] == [g.sex.sum() for g in groups]
    columns = ["following", "used", "effective_n", "mean_weight", "largest_weight"]
    weights = [cells for _, cells in table(page, "visits") if cells]
    assert np.allclose(weights, found.visits()[columns], atol=0.5)
    curves, at_risk = found.plot().axes
    assert [t.get_text() for t in curves.get_xticklabels()] == ["0", "6", "12", "18", "24"]
    assert list(curves.lines[1].get_ydata()) == [0, *(e.estimate for e in found["never"].values())]
    counted = sorted(
        (t.get_position(), t.get_text()) for t in at_risk.texts if not t.get_position()[1]
    )
    at_end = kept.query("visit == 4 and never and death == 0 and lost == 0")
    assert [int(text) for _, text in counted] == [*following.never, len(at_end)]


def test_those_left_out_are_counted_and_are_in_no_other_table(tmp_path):
    with pytest.warns(pv.PyrovermaWarning, match="dropped"):
        page = report(estimate(missing="drop"), tmp_path)
    used = registry()[0].query("id % 10 != 0")
    assert [cells[0] for _, cells in table(page, "flow")[:4]] == [900, 90, 810, used.death.sum()]
    assert table(page, "baseline")[0][1][0] == table(page, "at-risk")[0][1][0] == 810


def test_nothing_that_does_not_apply_appears(tmp_path):
    page = report(pv.estimate(data=registry()[1]), tmp_path).partition("<body>")[2].lower()
    for word in ("strateg", "graph", "competing", "constraint", "doubt", "balance", "gain"):
        assert word not in page


def test_exports_say_which_visit_and_arm_each_number_is_for():
    found = estimate(by="sex", policies={"=never": 0}, labels={"time": "Month", "death": MARKUP})
    frame = pd.read_csv(io.StringIO(found.to_csv())).set_index(["by sex", "arms", "visit"])
    assert frame.estimate[1, "'=never", 3] == pytest.approx(found.at(3)[1, "=never"].estimate)
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [e["visit"] for e in stored["estimates"].values()] == [1, 2, 3, 4] * 2
    assert stored["at_risk"][0]["at_risk"] == 900 and len(stored["visits"]) == 8
    assert "month 3, sex=1" in found.to_latex() and r"5\%" in found.to_latex()


def test_a_graph_is_drawn_with_what_is_tested_and_what_doubt_would_change(tmp_path):
    found = examples.clinic(visits=4, n=1500)
    best = found.best(4)
    page = html.unescape(report(found, tmp_path, also=[best]))
    curve = found.at(4).contrast("every 6", "every 2").sensitivity("test[t] -> death[t]")
    headings = ["Protocol", "Who was studied", "Risk curves", "Who followed", "What was tested"]
    places = [page.index(text) for text in (best.sentence(), *headings, curve.sentence())]
    assert places == sorted(places)
    assert "test: given at the first visit and then every 3 visits" in page


@pytest.mark.parametrize(
    ("every", "time", "said"),
    [
        (365.25, {"unit": "years"}, "2 years"),
        (365.25, {"unit": "days"}, "730.5 days"),
        (182.625, {"unit": "6 months"}, "12 months"),
        (6, {"label": "Follow-up", "unit": "month"}, "12 months"),
        (365.25, "Year", "year 2"),
        (365.25, "Years since entry", "visit 2"),
    ],
)
def test_the_second_visits_end_in_the_users_words(every, time, said):
    rows = {"end": [3 * every] * 2, "how": ["died", "alive"]}
    cohort = pv.Cohort(rows, every=every, until="end", status="how", event="died")
    labels = labels_of(cohort, {"time": time})
    assert (Clock.of(cohort, labels).end(1), labels.name(cohort.event)) == (said, "died")


def test_the_trials_baseline_table_is_that_of_its_file(tmp_path):
    page = report(examples.pbcseq(), tmp_path)
    first = pd.read_csv(shared("pbcseq.csv")).groupby("id").first()
    ages = [
        g.age.agg(["mean", "std"]) for g in (first, first[first.trt == 1], first[first.trt == 0])
    ]
    assert dict(table(page, "baseline"))["age, mean (SD)"] == close(*np.ravel(ages), within=0.051)
    assert "risk of death by 5 years" in page and "transplant still happens" in page


def test_balance_is_shown_for_the_least_balanced_comparison(tmp_path):
    found = estimate(policies={"never": 0, "always": 1, "never again": 0}).at(2)
    worst = found.contrast("always", "never").balance().before.abs().max()
    assert worst > 0.2
    said = f"between “always” and “never”, in standard deviations, is {worst:.2f} before"
    assert said in report(found, tmp_path)
