"""A cohort from its file to its report, in one command."""

import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import pyroverma as pv
from benchmarks.drawing import CLINIC
from pyroverma.cli import main
from tests.present import examples
from tests.referees import shared


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        seen = capsys.readouterr()
        assert stopped.value.code == 0, seen.err
        return seen.out

    return run


def test_a_policy_file_gives_what_the_same_policies_give_in_python(run):
    run("sample --model clinic --visits 4 -n 1500 --event death[t] --lost lost[t] -o clinic.csv")
    Path("graph.txt").write_text(CLINIC)
    policy = 'every {0}:\n  test[t]: {{every: {0}}}\n  drug[t]: {{start_when: "marker[t] > 1"}}\n'
    Path("policies.yaml").write_text("".join(map(policy.format, (2, 3, 4, 6))))
    layout = "clinic.csv --id id --visit visit --event death --lost lost --graph graph.txt"
    text = run(
        f"estimate {layout} --policies policies.yaml --at 4 --contrast 'every 6,every 2' "
        "--best 4 --uses test[t] "
        "--cost test[t]=0.002 --doubt 'test[t] -> death[t]=0.01' -o result.json"
    )
    stored = json.loads(Path("result.json").read_text())
    found = examples.clinic(visits=4, n=1500, doubt={"test[t] -> death[t]": 0.01})
    contrast, best = found.at(4).contrast("every 6", "every 2"), found.best(4, {"test[t]": 0.002})
    assert (stored["ci_low"], stored["ci_high"]) == pytest.approx(contrast.ci(), abs=1e-5)
    assert stored["best"]["contenders"] == list(best.contenders)
    assert "Expected total of test up to visit 4" in text
    assert json.loads(run("run result.json --json")) == stored
    tested = run(f"check {layout} --policies policies.yaml --json")
    assert json.loads(tested)["constraints"] == stored["constraints"]["constraints"] != []


def test_a_trial_as_it_was_exported(run):
    run(
        f"estimate {shared('pbcseq.csv')} --id id --time day --every 365.25 --until futime "
        "--status status --event 2 --competing 1 --visits 10 --treatment trt --at 5 "
        "--covariates age,sex,bili[t],albumin[t] --plot r.png --report r.html --export r.csv"
    )
    found = pd.read_csv("r.csv").iloc[0]
    assert found.ci_low < 0 < found.ci_high and found.se < 1.25 * 0.052  # the crude difference's
    assert Path("r.png").read_bytes()[1:4] == b"PNG"
    assert pv.__version__ in Path("r.html").read_text(encoding="utf-8")
