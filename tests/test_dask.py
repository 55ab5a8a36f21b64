import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pyroverma as pv
from benchmarks.continuous import model
from benchmarks.scale import study_losing_a_worker
from pyroverma.cli import main


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("napkin", {"inference": "wald"}),
        ("napkin", {"inference": "jackknife"}),
        ("napkin", {"cluster": "id", "counts": "k"}),
        ("verma_ordinary", {"nuisance": "glm"}),
        ("one covariate", {"nuisance": "glm", "inference": "jackknife", "resamples": 10}),
    ],
)
@pytest.mark.filterwarnings("ignore::pyroverma.errors.PyrovermaWarning")
def test_partitions_give_the_in_memory_result(load, name, options):
    source = model(name) if " " in name else load(name)
    data = source.sample(3000, seed=0).sort_values(
        "A", ignore_index=True
    )  # so partitions lack levels
    data = data.assign(Y=data.Y.mask(data.index < 700), id=data.index % 40, k=1 + data.index % 2)
    calls = [(source, table, "A", "Y") for table in (data, dd.from_pandas(data, npartitions=5))]
    expected, found = (pv.compare(*call, missing="drop", **options) for call in calls)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-9, atol=1e-9)
    assert found["verma"].checks.statistic == pytest.approx(
        expected["verma"].checks.statistic, rel=1e-6
    )


def test_learners_fit_on_a_stated_subsample(monkeypatch):
    monkeypatch.setattr("pyroverma.fit.training.MOST_TRAINING_ROWS", 2000)
    source = model("one covariate")
    found = pv.estimate(
        source, dd.from_pandas(source.sample(8000, seed=0), npartitions=4), "A", "Y"
    )
    assert "of the 8,000 rows" in found.nuisance
    assert found.n == 8000
    assert found.estimate == pytest.approx(pv.oracle(source, "A", "Y").truth, abs=3.5 * found.se)


def test_check_constraints_and_row_values(load):
    data = load("verma_ordinary").sample(3000, seed=0)
    call = (load("verma_ordinary"), dd.from_pandas(data, npartitions=3))
    assert pv.check_constraints(*call).p_value == pytest.approx(
        pv.check_constraints(call[0], data).p_value
    )
    with pytest.raises(pv.DataError, match="not gathered"):
        _ = pv.estimate(*call, "A", "Y").influence


@pytest.mark.xdist_group("cluster")
def test_a_folder_of_parquet_on_a_cluster(client, napkin, tmp_path, capsys):
    data = napkin.sample(4000, seed=0).assign(Z=lambda d: d.Z.map({0: "low", 1: "high"}))
    dd.from_pandas(data, npartitions=4).to_parquet(tmp_path)
    with pytest.raises(SystemExit):
        main(
            [
                "estimate",
                str(tmp_path),
                "--model",
                "napkin",
                "--treatment",
                "A",
                "--outcome",
                "Y",
                "--json",
                "--scheduler",
                client.scheduler.address,
            ]
        )
    found, expected = json.loads(capsys.readouterr().out), pv.estimate(napkin, data, "A", "Y")
    assert (found["estimate"], found["se"]) == pytest.approx(
        (expected.estimate, expected.se), rel=1e-9
    )


@pytest.mark.xdist_group("cluster")
def test_a_study_is_the_same_anywhere(client, napkin):
    options = {"sizes": [200, 300, 400, 500], "replications": 60, "progress": False}
    here = pv.study("finite-sample", napkin, **options)
    grid = {"grid": {"eta_int": [0, 0.5]}, "progress": False}
    pd.testing.assert_frame_equal(
        pv.study("grid", napkin, client=client, **grid),
        pv.study("grid", napkin, **grid),
        check_exact=True,
    )
    pd.testing.assert_frame_equal(
        pv.study("finite-sample", napkin, client=client, **options), here, check_exact=True
    )
    pd.testing.assert_frame_equal(
        study_losing_a_worker(client, napkin, options), here, check_exact=True
    )
