"""Many rows, many vertices, many designs, and a cluster."""

import tempfile
import threading
import time
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import pyroverma as pv
from benchmarks.timing import duration, in_fresh_process, peak_megabytes, report, seconds


def many_rows() -> None:
    model, times = pv.load_model("frontdoor"), []
    for n in (10**6, 10**7):
        data = model.sample(n, seed=0)
        call = partial(pv.estimate, model, data, "A", "Y")
        times.append(seconds(call))
    pandas = seconds(lambda: data.groupby(["X", "Z", "A", "M"]).Y.sum())
    report(
        "10 million rows",
        duration(times[1]),
        f"pandas group-by sum: {duration(pandas)}",
        f"{times[1] / pandas:.1f}× as long",
    )
    report(
        "10 million rows",
        duration(times[1]),
        f"1 million rows: {duration(times[0])}",
        f"{times[1] / times[0]:.1f}× as long",
    )
    tracemalloc.start()
    call()
    extra, size = tracemalloc.get_traced_memory()[1] / 2**20, data.memory_usage().sum() / 2**20
    tracemalloc.stop()
    report(
        "10 million rows, extra memory",
        f"{extra:.0f} MB",
        f"the frame: {size:.0f} MB",
        f"{extra / size:.2f}×",
    )


def plain_napkin(n: int) -> torch.Tensor:
    u1, u2 = torch.rand(n), torch.randn(n)
    w = torch.bernoulli(torch.sigmoid(0.5 + u1 + 0.5 * u2))
    z = torch.bernoulli(torch.sigmoid(-0.7 + w))
    a = torch.bernoulli(torch.sigmoid(0.5 + 1.2 * z + 0.4 * u2 + 0.0 * z * u2))
    linear, square, c = u1 - 1 / 2, u1**2 - 1 / 3, 1 - a
    mean = 3 + a + 0.7 * u1 + 0.25 * square + (0.5 * a + 0.5 * c) * (0.4 * linear + 0.4 * square)
    loading = (2.0 * a + 2.0 * c) * (0.75 * linear + 0.9 * square)
    sd = (-0.1 + 0.15 * linear + (1.5 * a + 0.0 * c) * (0.9 * linear + 0.7 * square)).exp()
    skew = (torch.distributions.Chi2(3.0).sample((n,)) - 3) / 6**0.5
    return mean + sd * (torch.randn(n) + loading * skew) / (1 + loading**2).sqrt()


def sampling() -> None:
    model = pv.load_model("napkin")
    ours, plain = (
        seconds(lambda: model.sample(10**6, seed=0), 9),
        seconds(lambda: plain_napkin(10**6), 9),
    )
    report(
        "Sampling 1 million Napkin rows",
        duration(ours),
        f"plain torch: {duration(plain)}",
        f"{ours / plain:.1f}× as long",
    )


def exact_grid() -> None:
    for name in ("frontdoor", "napkin"):
        model = pv.load_model(name)
        # The study covers three estimands; the sampled population here, only one.
        exact = seconds(partial(pv.study, "grid", model, progress=False), 1, warm=False) / 2187
        sampled = seconds(partial(_one_population, model))
        report(
            f"Exact grid, {name}, each design",
            duration(exact),
            f"one population of 250,000: {duration(sampled)}",
            f"{sampled / exact:.0f}× faster",
        )


def _one_population(model: pv.CausalModel) -> None:
    pv.compare(model, model.sample(250_000, seed=0), "A", "Y", basis=1, inference="wald")


def wide_problem(seed: int, n: int) -> tuple[pv.ADMG, pd.DataFrame, str, float]:
    """30 binary vertices in districts of four, with three parents each, and an effect."""
    rng, names = np.random.default_rng(seed), [f"V{i}" for i in range(30)]
    parents = {v: sorted(rng.choice(i, min(i, 3), replace=False)) for i, v in enumerate(names)}
    district = rng.permutation(30) // 4
    graph = pv.ADMG(
        names,
        [(names[p], v) for v in names for p in parents[v]],
        [(names[i], names[j]) for i in range(30) for j in range(i) if district[i] == district[j]],
    )
    slopes = rng.uniform(0.4, 1.0, (30, 3)) * rng.choice([-1, 1], (30, 3))

    def draw(size: int, do: dict[str, int]) -> pd.DataFrame:
        noise = np.random.default_rng(seed + size)
        hidden, columns = noise.normal(size=(8, size)), dict[str, np.ndarray]()
        for i, v in enumerate(names):
            logit = 0.7 * hidden[district[i]] + sum(
                s * (columns[names[p]] - 0.5) for s, p in zip(slopes[i], parents[v])
            )
            drawn = (noise.logistic(size=size) < logit).astype(np.int8)
            columns[v] = np.full_like(drawn, do[v]) if v in do else drawn
        return pd.DataFrame(columns)

    treatment = next(
        v
        for v in graph.ordered(graph.parents["V29"])[::-1]
        if not graph.children[v] & graph.district(v)
    )
    truth = draw(400_000, {treatment: 1}).V29.mean() - draw(400_000, {treatment: 0}).V29.mean()
    return graph, draw(n, {}), treatment, truth


def _wide(seed: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    graph, data, treatment, truth = wide_problem(seed, 100_000)
    call, start = pv.estimate, time.perf_counter()
    found = call(graph, data, treatment, "V29")
    return time.perf_counter() - start, peak_megabytes(), (found.estimate - truth) / found.se


def many_vertices() -> None:
    times, peaks, errors = np.array([in_fresh_process(_wide, seed) for seed in range(6)]).T
    report(
        "30 vertices, 100,000 rows, six graphs",
        f"{times.min():.1f}–{times.max():.1f} s",
        f"peak memory {peaks.max():.0f} MB",
        f"within {abs(errors).max():.1f} se of the truth",
    )


def _learnt(n: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(10, n)), rng.normal(size=n)
    z = rng.logistic(size=n) < 0.4 * x[0]
    a = rng.logistic(size=n) < z + 0.5 * np.sin(x[1]) + 0.7 * u - 0.5
    m = 0.5 * a + 0.2 * z + 0.2 * x[2] * x[3] + rng.normal(size=n)
    data = {f"X{j}": x[j] for j in range(10)} | {"Z": z, "A": a, "M": m}
    data["Y"] = m + np.tanh(x[4:].sum(0)) + u + rng.normal(size=n)

    def call(rows: int) -> None:
        part = {name: values[:rows] for name, values in data.items()}
        pv.estimate("Z -> A -> M -> Y; Z -> M; A <-> Y", part, "A", "Y", covariates=list(data)[:10])

    call(600)
    return seconds(lambda: call(n), 1, warm=False), peak_megabytes()


def learners() -> None:
    (small, _), (large, peak) = (in_fresh_process(_learnt, n) for n in (10_000, 100_000))
    report(
        "`ml`, 100,000 rows, ten covariates, continuous mediator",
        f"{duration(large)}, {peak:.0f} MB",
        f"10,000 rows: {duration(small)}",
        f"{large / small:.1f}× as long",
    )


def study_losing_a_worker(
    client: Any, model: pv.CausalModel, options: dict[str, Any]
) -> pd.DataFrame:
    """A finite-sample study, during which one worker is stopped while it has work."""
    stopped: list[str] = []
    finished = threading.Event()

    def stop() -> None:
        while not stopped and not finished.wait(0.2):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not finished.wait(0.3):
                stopped.append(busy[0])
                client.sync(client.scheduler.remove_worker, address=busy[0], stimulus_id="stopped")

    watcher = threading.Thread(target=stop)
    watcher.start()
    try:
        table = pv.study("finite-sample", model, client=client, **options)
    finally:
        finished.set()
        watcher.join()
    if not stopped:
        raise RuntimeError("The study ended before a worker could be stopped.")
    return table


def cluster() -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    model = pv.load_model("frontdoor")
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1.5GB",
            host="127.0.0.1",
            dashboard_address=None,
        ) as local,
        Client(local) as client,
    ):
        for part in range(100):
            model.sample(10**6, seed=part).to_parquet(f"{folder}/{part:03}.parquet")
        data = dd.read_parquet(folder)
        start = time.perf_counter()
        found = pv.estimate(model, data, "A", "Y")
        ours = time.perf_counter() - start
        peak = max(client.run(peak_megabytes).values())
        dask = seconds(lambda: data.groupby(["X", "Z", "A", "M"]).Y.sum().compute(), 1, warm=False)
        report(
            f"{found.n:,} rows of Parquet, two workers capped at 1.5 GB",
            f"{duration(ours)}, {peak:.0f} MB a worker",
            f"Dask group-by sum: {duration(dask)}",
            f"{ours / dask:.1f}× as long",
        )
