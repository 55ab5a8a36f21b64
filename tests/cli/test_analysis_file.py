"""One file for a whole analysis, and the same again from its result."""

import html
import json
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

import pyroverma as pv
from benchmarks import policies as design
from pyroverma.ask.options import Options
from pyroverma.cli import main
from pyroverma.cli.settings import SETTINGS

GRAPH = """T[t] -> R[t] -> A[t] -> Y;  T[t] -> A[t]
{T[<t], R[<t], A[<t]} -> {T[t], A[t]};  A[<t] -> R[t]
U [latent];  U -> {R[t], Y}
"""
POLICIES = """
never: {"T[t]": no, "A[t]": no}
always: {"T[t]": {every: 1}, "A[t]": {start_when: "R[t] == 1"}}
"""
ANALYSIS = """
format_version = 1
data = "tables/data.csv"
graph = "graph.txt"
visits = 2
outcome = "Y"
policies = "policies.yaml"

[options]
seed = 3

[show]
contrast = ["always", "never"]

[write]
output = "out/result.json"
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study/tables").mkdir(parents=True)
    design.sample(design.law(2), 3000, 0).to_csv("study/tables/data.csv", index=False)
    for name, text in {"graph.txt": GRAPH, "policies.yaml": POLICIES, "a.toml": ANALYSIS}.items():
        Path("study", name).write_text(text)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        seen = capsys.readouterr()
        assert stopped.value.code == code, seen.err
        return seen

    return run


def test_the_file_the_flags_the_result_and_the_report_all_give_the_librarys_numbers(run, tmp_path):
    policies = {"never": design.policy(2, []), "always": design.policy(2, [1, 2])}
    expected = pv.estimate(
        pv.ADMG.parse(GRAPH, 2),
        "study/tables/data.csv",
        design.treatments(2),
        "Y",
        policies=policies,
        seed=3,
    ).contrast("always", "never")
    printed = [
        run(f"run {tmp_path}/study/a.toml --json --report r.html").out,
        run(
            "estimate study/tables/data.csv --graph study/graph.txt --visits 2 --outcome Y --json "
            "--policies study/policies.yaml --seed 3 --contrast always,never"
        ).out,
    ]
    page = Path("r.html").read_text()
    assert str(tmp_path) not in page
    shown = re.search(r"format_version: 1\n[^<]*", page)[0]
    Path("study/tables/shown.yaml").write_text(html.unescape(shown))
    Path("study/printed.json").write_text(printed[1])
    for name in ("graph.txt", "policies.yaml", "a.toml"):
        Path("study", name).unlink()
    for stored in ("out/result.json", "printed.json", "tables/shown.yaml"):
        printed.append(run(f"run study/{stored} --json").out)
    first, *others = map(json.loads, printed)
    assert (first["estimate"], first["se"]) == pytest.approx((expected.estimate, expected.se))
    for other in others:
        assert {key for key in first if other[key] != first[key]} <= {"analysis"}


def test_a_changed_table_is_pointed_out(run):
    run("run study/a.toml")
    with open("study/tables/data.csv", "a") as file:
        file.write("\n")
    with pytest.raises(pv.PyrovermaWarning, match="has changed"):
        main(["run", "study/out/result.json"])


@pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
def test_a_condition_that_no_row_meets_gets_one_warning(run):
    Path("study/policies.yaml").write_text(POLICIES.replace("== 1", "== 2"))
    assert run("run study/a.toml").err.count("No row meets the condition “R is 2”") == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("outcome =", "outcomes =", "no key 'outcomes' in a.toml. Did you mean 'outcome'"),
        ("contrast =", "contrasts =", "no key 'contrasts' in [show] of a.toml"),
        ("[show]", "[show]\ntreatment = 'A'", "belongs at the top"),
        ("[show]", "[cohort]\nvisits = 2\n[show]", "visits twice"),
        ("visits = 2", "visits = 2.5", "visits in a.toml takes a number of visits"),
        ("visits = 2", "nuisance = {Y = 'A1 + R1'}", "nuisance in a.toml takes text"),
        ("version = 1", "version = 2", "later version"),
        ('graph = "graph.txt"', 'model = "mine.py:model"', "runs no code"),
        ('graph = "graph.txt"', 'graph = "graph.dot"', "no graph file study/graph.dot"),
        ('data = "tables/data.csv"', "", "must name its table"),
        ('"tables/data.csv"', '"C:\\Users\\data.csv"', "with /"),
        ('"out/result.json"', '"a.toml"', "would overwrite the input"),
        ("output =", "plot = 'x.svg'\nexport = 'tables/data.csv'\noutput =", "would overwrite"),
        ("[show]", "[show]\ncosts = {T1 = 1}", "--cost is for --best"),
        ("[show]", "[show]\nbest = 2", "is for a cohort"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(run, old, new, message):
    Path("study/a.toml").write_text(ANALYSIS.replace(old, new))
    assert message in run("run study/a.toml", 2).err
    assert not Path("study/out").exists()


def test_every_option_that_is_plain_data_is_a_setting():
    assert {f.name for f in fields(Options)} - SETTINGS.keys() == {"densities", "projection"}
