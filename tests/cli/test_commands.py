import json
import re
import shlex
import subprocess
import sys
from html.parser import HTMLParser

import pandas as pd
import pytest

import pyroverma as pv
from benchmarks.framingham import COVARIATES, GRAPH
from pyroverma.cli import main
from tests.referees import framingham

pytestmark = pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
EFFECT = "--treatment A --outcome Y"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, napkin):
    monkeypatch.chdir(tmp_path)
    napkin.sample(1000, seed=0).to_csv("data.csv", index=False)

    def call(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(command))
        captured = capsys.readouterr()
        assert stopped.value.code == status, captured.err
        return captured

    return call


def test_help_does_not_import_torch():
    found = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pyroverma", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "estimate" in found.stdout
    assert "torch" not in found.stderr


def test_demo(run):
    out = run("demo").out
    for text in ("W <-> Y", "Y ⫫ Z | A after fixing Z", "1.0000", "fixed Z=1", "verma"):
        assert text in out
    rows = re.findall(r"by visit \d+ +(\S+) +(\S+) +(\S+) to (\S+)", out)
    assert len(rows) == 6
    for truth, estimate, low, high in (map(float, row) for row in rows):
        assert abs(estimate - truth) < high - low < 0.06


def test_sample_then_estimate_equals_the_library(run, napkin):
    run("sample --model napkin -n 800 --seed 3 -o drawn.csv")
    found = json.loads(run(f"estimate drawn.csv --model napkin {EFFECT} --json").out)
    expected = pv.estimate(napkin, napkin.sample(800, seed=3), "A", "Y")
    assert (found["estimate"], found["se"], found["n"]) == pytest.approx(
        (expected.estimate, expected.se, 800)
    )


def test_a_graph_from_a_file(run, tmp_path, napkin):
    (tmp_path / "mine.dagitty").write_text(
        run("graph --model napkin --dagitty --plot graph.svg").out, "utf-16"
    )
    assert "index: Z" in run(f"graph --graph mine.dagitty {EFFECT}").out
    assert json.loads(run("check data.csv --graph mine.dagitty --json").out)["df"] == 2
    assert (tmp_path / "graph.svg").stat().st_size > 1000


def test_flags_reach_the_estimator(run, napkin):
    found = json.loads(
        run(
            f"estimate data.csv --model napkin {EFFECT} --levels 0 --method fixed --index "
            "Z=1 --basis 2 --inference wald --json"
        ).out
    )
    expected = pv.estimate(
        napkin, "data.csv", "A", "Y", levels=0, method="fixed", index={"Z": 1}, inference="wald"
    )
    assert (found["estimate"], found["se"]) == pytest.approx((expected.estimate, expected.se))


def test_study(run, tmp_path):
    run("study all --model napkin --grid eta_int=0,0.5 --sizes 200 --replications 10 -o out")
    assert {p.name for p in (tmp_path / "out").glob("*.csv")} == {
        f"napkin-{k}.csv" for k in ("finite-sample", "grid", "basis")
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"estimate dat.csv --model napkin {EFFECT}", "Did you mean 'data.csv'"),
        (f"check data.csv {EFFECT}", "either --model or --graph"),
        (f"estimate data.csv --graph 'A -> Y; A <-> Y' {EFFECT}", "not identified"),
        (f"estimate data.csv --model napkin {EFFECT} --report data.csv", "overwrite"),
        (f"estimate data.csv --model napkin {EFFECT} --inference best", "must be one of"),
        ("graph --graph absent.dot", "no graph file"),
        ("graph --graph 'A -> B' --plot a.docx", "docx"),
        ("sample --model napkin -o data.csv/x.csv", "Cannot write"),
        ("sample --model absent.py:f", "no model file"),
        ("study finite-sample --model napkin --sizes many", "sizes"),
    ],
)
def test_a_mistake_is_one_message(run, command, message):
    captured = run(command, status=2)
    assert message in captured.err
    assert not captured.out


def test_framingham(run):
    framingham().to_csv("framingham.csv", index=False)
    captured = run(
        f"estimate framingham.csv --graph '{GRAPH}' --treatment CURSMOKE --outcome YEARS "
        f"--covariates {','.join(COVARIATES)} "
        "--nuisance glm --inference wald --unsupported extrapolate --method optimal --json"
    )
    found = json.loads(captured.out)
    assert (found["estimate"], found["se"], found["n"]) == pytest.approx(
        (-0.00635, 0.00379, 3977), abs=1e-5
    )
    assert "PositivityWarning: No row has (PREVHYP = 1, HYPERTEN = 0)" in captured.err


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_everything_written(run, tmp_path):
    names = {"W": "$\\bad{$", "Z": "<blink>x</blink>", "A": "=1+1", "Y": "{{ 7 * 7 }}"}
    data = pd.read_csv("data.csv").eval("Y = Y + Z").rename(columns=names)
    data.to_csv("odd.csv", index=False)
    w, z, a, y = names.values()
    graph = pv.ADMG(directed=[(w, z), (z, a), (a, y)], bidirected=[(w, a), (w, y)])
    (tmp_path / "odd.txt").write_text(graph.to_dagitty())
    run(f"estimate odd.csv --graph odd.txt --treatment '{a}' --outcome '{y}' --report out.html")
    report = Page((tmp_path / "out.html").read_text())
    for heading in (
        "Estimates",
        "Assumptions",
        "Identifying formula",
        "Constraint checks",
        "Overlap",
        "torch",
        "--report out.html",
        "The data reject",
    ):
        assert heading in report.text
    assert all(
        attributes["src"].startswith("data:")
        for _, attributes in report.tags
        if "src" in attributes
    )
    with pytest.warns(pv.ConstraintWarning):
        found = pv.compare(graph, data, a, y)
    shown = [found, found["verma"], found["verma"].checks, graph.constraints()[0]]
    for page in [report, *(Page(item._repr_html_()) for item in shown)]:
        assert z in page.text
        assert "blink" not in [tag for tag, _ in page.tags]
    assert "<blink>" not in graph._repr_svg_()
