"""Programs and files made with the releases e8df700 and 2bfe05f keep working."""

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pyroverma as pv
from tests.release import record, record_policies

RELEASE = json.loads((record.HERE / "release.json").read_text())
LATER = json.loads(record_policies.STORED.read_text())


@pytest.mark.parametrize("part", ["members", "parameters", "flags"])
def test_the_surface_only_grows(part):
    now = record.surface()[part]
    for name, offered in (*RELEASE[part].items(), *LATER[part].items()):
        assert set(offered) <= set(now[name]), name


def test_every_option_is_still_taken():
    options = pv.estimate(record.FRONT_DOOR, record.table(), "A", "Y").options
    given = {name: getattr(options, name) for name in (*RELEASE["options"], *LATER["options"])}
    found = pv.estimate(record.FRONT_DOOR, record.table(), "A", "Y", **given)
    assert found.estimate == pytest.approx(RELEASE["estimate"]["estimate"])


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
@pytest.mark.parametrize("name", record.CALLS)
def test_results_on_discrete_graphs(name):
    found = record.results(name)
    assert list(found) == list(RELEASE["results"][name])
    for label, expected in RELEASE["results"][name].items():
        # A ratio's stored variance has the noise of the jackknife's groups. test_inference.py
        # holds it to the delta method's.
        kept = (0, 5) if name == "ratio" else range(len(expected))
        for i in kept:
            assert found[label][i] == pytest.approx(expected[i], rel=1e-6, abs=1e-7), label


def assert_holds(now, then):
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        assert len(now) >= len(then)
        for one, other in zip(now, then):
            assert_holds(one, other)
    elif isinstance(then, str):
        assert isinstance(now, str)
    else:
        assert now == (then if then is None else pytest.approx(then, rel=1e-6))


def test_json_keeps_its_keys_and_values():
    data = record.table()
    assert_holds(pv.estimate(record.FRONT_DOOR, data, "A", "Y").to_dict(), RELEASE["estimate"])
    assert_holds(pv.estimate(record.BARE, data, "A", "Y", by="X").to_dict(), RELEASE["estimates"])


def test_a_policy_file_gives_the_same_json_and_csv(tmp_path):
    assert_holds(record_policies.command(tmp_path), {key: LATER[key] for key in ("json", "csv")})


def test_a_stored_study_resumes_from_its_parts(tmp_path, monkeypatch):
    shutil.copytree(record.HERE / "study", tmp_path, dirs_exist_ok=True)
    # The folder's name hashes random draws, whose last bits depend on the processor.
    model = pv.load_model("verma_ordinary")
    settings = ("finite-sample", "A", "Y", (1, 0), (), None, [300], 20, None, 1, 0)
    text = repr(("0.1.0", settings, {})).encode() + Path(model.fn.__code__.co_filename).read_bytes()
    stamp = hashlib.sha256(text + model.sample(200, 0, latent=True).to_numpy(float).tobytes())
    (parts,) = (tmp_path / "parts").iterdir()
    parts.rename(parts.with_name(f"verma_ordinary-finite-sample-{stamp.hexdigest()[:12]}"))
    stored = pd.read_csv(tmp_path / "verma_ordinary-finite-sample.csv")
    fresh = pv.study("finite-sample", "verma_ordinary", **record.STUDY)
    monkeypatch.setattr("pyroverma.studies.finite_sample.replicate", pytest.fail)
    resumed = pv.study("finite-sample", "verma_ordinary", out=tmp_path, **record.STUDY)
    for table in (fresh, resumed):
        pd.testing.assert_frame_equal(table[stored.columns], stored, rtol=1e-5, check_dtype=False)
