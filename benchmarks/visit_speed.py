"""The cost of a cohort: against estimators written by hand, R's lmtp, and itself at other sizes."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks.timing import duration, peak_megabytes, report
from benchmarks.visits import FAR, LARGE, grid
from tests.longitudinal.designs import BOTH, cohort_of, protocol
from tests.reference import cohorts as reference

HERE = Path(__file__).parent


def _cpu(fn: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fn()
        times.append(time.process_time() - start)
    return min(times)


def _always(table: Any) -> Any:
    """It includes making the Cohort, the g-formula and the tests."""
    return pv.estimate(reference.REGISTRY, cohort_of(table), "drug[t]", levels=1).at(None)


def _tested(table: pd.DataFrame, policies: dict[str, Any]) -> Any:
    return (
        pv.estimate(reference.CLINIC, cohort_of(table), BOTH, policies=policies).at(None).to_frame()
    )


def _against(what: str, ours: float, name: str, theirs: float) -> None:
    report(what, duration(ours), f"{name}: {duration(theirs)}", f"{ours / theirs:.1f}× as long")


def by_hand() -> None:
    mc.quiet()
    for n, visits in ((10_000, 24), (20_000, 60)):
        table = reference.registry(n, visits, 0)
        theirs = _cpu(partial(reference.registry_estimate, table, np.ones_like))
        what = f"`registry`, {n:,} people, {visits} visits"
        _against(what, _cpu(partial(_always, table), 2), "by hand", theirs)
    for visits in (6, 12):
        table = reference.clinic(10_000, visits, 0)
        ours = _cpu(partial(_tested, table, {"every 3": protocol()}))
        theirs = _cpu(partial(reference.clinic_estimate, table, 3))
        _against(f"`clinic`, 10,000 people, {visits} visits", ours, "by hand", theirs)


def growth() -> None:
    mc.quiet()
    sizes = (10_000, 30), (10_000, 60), (10_000, 120), (100_000, 30)
    times = {size: _cpu(partial(_always, reference.registry(*size, 0)), 2) for size in sizes}
    for visits in (60, 120):
        what, half = f"`registry`, 10,000 people, {visits} visits", visits // 2
        _against(what, times[10_000, visits], f"{half} visits", times[10_000, half])
    _against("`registry`, 100,000 people, 30 visits", times[sizes[3]], "10,000", times[sizes[0]])
    table = reference.clinic(10_000, 6, 0)
    many, one = (_cpu(partial(_tested, table, p)) for p in (grid(), {"every 3": protocol()}))
    _against("`clinic`, 6 visits, 12 policies", many, "one policy", one)


def lmtp() -> None:
    mc.quiet()
    if not (rscript := HERE.parent / ".peers/lmtp/bin/Rscript").exists():
        return
    table, truth = reference.registry(5000, 12, 0), reference.registry(LARGE, 12, FAR, np.ones_like)
    wide = cohort_of(table).to_wide()
    for t in range(1, 13):
        lost = wide.pop(f"lost{t}")
        wide[f"C{t}"] = np.where(wide[f"death{t}"].isna(), 0, 1 - lost.fillna(0))
    with tempfile.TemporaryDirectory() as folder:
        wide.to_csv(path := f"{folder}/wide.csv", index=False)
        command = [str(rscript), str(HERE / "lmtp.R"), path, "12"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    theirs, risk, se = map(float, done.stdout.split()[-3:])
    ours, found = _cpu(partial(_always, table)), _always(table)
    report(
        "`registry`, 5,000 people, a 12-visit curve",
        f"{duration(ours)}, error {found.estimate - truth[-1]:+.4f}, se {found.se:.4f}",
        f"lmtp: {duration(theirs)}, error {risk - truth[-1]:+.4f}, se {se:.4f}",
        f"{theirs / ours:.0f}× faster",
    )


def million() -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    mc.quiet()
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**workers, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        for part in range(50):
            table = reference.registry(20_000, 24, part)
            table.assign(id=table.id + 20_000 * part).to_parquet(f"{folder}/{part:02}.parquet")
        start = time.perf_counter()
        found = _always(dd.read_parquet(folder))
        ours, peak = time.perf_counter() - start, max(client.run(peak_megabytes).values())
    truth = reference.registry(4 * LARGE, 24, FAR, np.ones_like)[-1]
    report(
        f"`registry`, {found.n:,} people, 24 visits, two workers capped at 1.5 GB",
        f"{duration(ours)}, {peak:.0f} MB a worker",
        f"the truth: {truth:.4f}",
        f"{found.estimate:.4f}, se {found.se:.4f}",
    )
