import json
import shlex
from pathlib import Path

import pytest

import pyroverma as pv
from benchmarks import policies as design
from pyroverma.cli import main
from tests.referees import shared

TOML = """
[never]
T1 = 0
A1 = 0
T2 = 0
A2 = 0

[always]
T1 = 1
A1 = { copy = "R1" }
T2 = 1
A2 = { if = "R1 == 1 or R2 > 0", then = 1, else = 0 }
"""
YAML = """
never: {T1: no, A1: 0, T2: 0, A2: {chances: {0: 1.0}}}
always:
  T1: yes
  A1: {reads: R1, table: [[0, 0], [1, 1]]}
  T2: 1
  A2: {reads: [R1, R2], table: [[0, 0, 0]], else: 1}
"""
CALL = "estimate data.csv --model test_and_treat --outcome Y --policies "


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design.sample(design.law(2), 3000, 0).to_csv("data.csv", index=False)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        seen = capsys.readouterr()
        assert stopped.value.code == code, seen.err
        return seen

    return run


@pytest.mark.parametrize(
    ("name", "text"), [("p.toml", TOML), ("p.yaml", YAML)], ids=["toml", "yaml"]
)
def test_policies_from_a_file_equal_the_librarys(run, name, text):
    Path(name).write_text(text)
    policies = {"never": design.policy(2, []), "always": design.policy(2, [1, 2])}
    expected = pv.estimate(
        design.design(2)["graph"], "data.csv", design.treatments(2), "Y", policies=policies
    )
    found = json.loads(run(f"{CALL}{name} --json --export t.tex").out)["estimates"]
    assert [found[p]["estimate"] for p in policies] == pytest.approx(
        [e.estimate for e in expected.values()]
    )
    ratio = json.loads(run(f"{CALL}{name} --levels always,never --scale ratio --json").out)
    assert ratio["estimate"] == pytest.approx(
        expected.contrast("always", "never", "ratio").estimate
    )
    assert "tabular" in Path("t.tex").read_text()


def test_outputs_are_checked_before_the_work(run):
    for flag, message in (
        ("--report r.pdf", "not as .pdf"),
        ("--export data.csv/t.csv", "Cannot write"),
    ):
        assert message in run(f"estimate absent.csv --graph 'A -> Y' {flag}", 2).err


@pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
def test_a_warning_appears_once_and_no_folder_is_named(run, tmp_path):
    with open("data.csv", "a") as file:
        file.write("0,0,0,0,0,0,\n")
    line = f"estimate {tmp_path}/data.csv --graph 'T1 -> Y' --treatment T1 --outcome Y"
    seen = run(f"{line} --missing drop --report {tmp_path}/r.html")
    assert (seen.out + seen.err).count("Dropped 1 of") == 1
    assert str(tmp_path) not in Path("r.html").read_text()


def test_fit(run):
    found = json.loads(run("fit data.csv --graph 'T1 -> A1 -> Y' --json").out)
    assert found["deviance"] == pytest.approx(pv.fit_graph("T1 -> A1 -> Y", "data.csv").deviance)
    assert "same fit" in run("fit data.csv --graph 'T1 -> A1' --graph 'A1 -> T1'").out


def test_widen(run):
    Path("long.csv").write_text("who,exam,x\n1,1,5\n1,2,6\n2,1,7\n")
    assert run("widen long.csv --id who --visit exam --lost C").out.splitlines()[2] == "2,7,,1.0,"


@pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
def test_framingham_as_a_cohort_in_one_command(run):
    graph = "{SYSBP[<t], CURSMOKE[<t]} -> SYSBP[t] -> CURSMOKE[t]; CURSMOKE[<t] -> CURSMOKE[t]; "
    graph += "{SYSBP[t], CURSMOKE[t]} -> {LOST[t], DEATH[t]}; U [latent]; U -> {SYSBP[t], DEATH[t]}"
    widened = "--id RANDID --visit PERIOD --lost LOST --ended-by DEATH --skipped lost --visits 3"
    roles = "--treatment CURSMOKE[t] --outcome DEATH[t] --censoring LOST[t] --covariates SEX,AGE1"
    seen = run(f"estimate {shared('framingham.csv')} --graph '{graph}' {widened} {roles} --json")
    last = json.loads(seen.out)["estimates"]["DEATH3"]
    assert last["n"] == 4434 and last["ci_low"] > 0
