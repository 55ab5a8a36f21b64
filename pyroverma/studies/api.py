"""`pv.study`."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyroverma.errors import OptionError, listing, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.loading import load_model, with_params
from pyroverma.studies import designs, finite_sample, presets
from pyroverma.studies.arena import Arena
from pyroverma.studies.running import FORMAT_VERSION, Task, run_tasks
from pyroverma.writing import require_writable, write_csv

KINDS = ("finite-sample", "grid", "basis")
_PARTS = "0.1.0"  # in each folder's fingerprint: change it only if stored parts become wrong
MOST_DESIGNS = 1_000_000
Runner = Callable[[Mapping[str, Task]], dict[str, np.ndarray]]


@torch.inference_mode(False)
def study(
    kind: str,
    model: CausalModel | str,
    treatment: Names = "A",
    outcome: str = "Y",
    *,
    levels: tuple[Any, Any] = (1, 0),
    covariates: Names = (),
    policies: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    censoring: Names = (),
    grid: Mapping[str, Sequence[Any]] | None = None,
    sizes: Sequence[int] = presets.SIZES,
    replications: int = presets.REPLICATIONS,
    nuisances: Sequence[str] | None = None,
    basis: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a study of the contrast of two levels and of both their means, and return a tidy table.

    :param kind: "finite-sample" draws `replications` samples of each of the `sizes`. "grid"
        ranks the designs in `grid` by the gain over the optimal indexed estimator, and "basis"
        by the gain of Y…Y^`basis` over Y. The defaults are the paper's.
    :param levels: two levels or policies. With `policies`, each one's mean is studied instead.
    :param nuisances: of "saturated", "working" (additive) and "oracle". With continuous vertices,
        "ml" and "working"; for policies, "auto" and "saturated" too.
    :param out: a folder for the table, the figures, and the finished parts from which an
        interrupted study resumes.
    :param client: a `dask.distributed.Client` to run on.
    """
    if kind not in KINDS:
        raise OptionError(f"A study is one of {', '.join(KINDS)}, not {kind!r}.")
    if isinstance(levels, str | Mapping) or not hasattr(levels, "__len__") or len(levels) != 2:
        raise OptionError(f"A study compares two levels of the treatment, not {levels!r}.")
    model = model if isinstance(model, CausalModel) else load_model(model)
    if ends := [f"{variable}[t]" for variable in model._sites.endings]:
        raise OptionError(
            f"A simulation study is of a plain table, and this model's follow-up ends at "
            f"{listing(ends)}. For a cohort, use plan_study."
        )
    name = getattr(model.fn, "__name__", type(model.fn).__name__).strip("<>")
    if out is not None:
        require_writable(Path(out) / f"{name}-{kind}.csv", "A study", ())
    degree = basis or (3 if kind == "basis" else 1)
    points = None if kind == "finite-sample" else _designs(kind, model, grid)
    valid = len(sizes) and all(isinstance(n, Integral) and n >= 10 for n in sizes)
    if kind == "finite-sample" and (grid is not None or replications < 2 or not valid):
        raise OptionError(
            "A finite-sample study takes no grid, at least 2 replications, and sizes of 10 or more."
        )
    settings = (
        kind,
        treatment,
        outcome,
        levels,
        covariates,
        points,
        list(sizes),
        replications,
        nuisances,
        degree,
        seed,
    )
    extra = {k: v for k, v in {"among": among, "censoring": names(censoring)}.items() if v}
    arms = list(policies.values()) if policies else list(levels)
    ruled = [arm for arm in arms if isinstance(arm, Mapping)]
    # A rule's text does not say what it does, but the rows drawn under it do.
    drawn = [
        hashlib.sha256(model.sample(500, 0, arm).to_numpy(float).tobytes()).hexdigest()
        for arm in ruled
    ]
    stamp = (settings, extra, policies, drawn) if extra or policies or drawn else settings
    folder = (
        None if out is None else Path(out) / "parts" / f"{name}-{kind}-{_fingerprint(model, stamp)}"
    )
    options = {"basis": degree, "covariates": covariates, "seed": seed, **extra}
    if policies or ruled:
        both = {"ate": tuple(levels), "first": (levels[0],), "second": (levels[1],)}
        estimands = {str(name): (arm,) for name, arm in policies.items()} if policies else both
        arenas = [Arena.of(model, treatment, outcome, estimands, options)]
    else:
        arenas = _arenas(model, treatment, outcome, levels, options)
    runner = partial(
        run_tasks, folder=folder, client=client, title=f"{name} {kind}" if progress else None
    )
    if points is None:
        table = _finite_sample(arenas, sizes, replications, nuisances, runner)
    else:
        table = _ranked(
            arenas, points, tuple(range(1, degree + 1)) if kind == "basis" else (degree,), runner
        )
    table = table.assign(format_version=FORMAT_VERSION)
    table.insert(0, "model", name)
    if out is not None:
        from pyroverma.drawing.figures import save
        from pyroverma.drawing.studies import figures

        write_csv(table, Path(out) / f"{name}-{kind}.csv")
        for suffix, figure in figures(kind, table).items():
            save(figure, Path(out) / f"{name}-{kind}{suffix}.png")
    return table


def _fingerprint(model: CausalModel, settings: Any) -> str:
    """Changes with the settings and with the model, so that stale parts are never reused."""
    code = getattr(inspect.unwrap(model.fn), "__code__", None)
    source = Path(code.co_filename) if code else None
    text = source.read_bytes() if source and source.is_file() else b""
    draws = model.sample(200, seed=0, latent=True).to_numpy(float).tobytes()
    return hashlib.sha256(
        repr((_PARTS, settings, model.kwargs)).encode() + text + draws
    ).hexdigest()[:12]


def _designs(
    kind: str, model: CausalModel, grid: Mapping[str, Sequence[Any]] | None
) -> designs.Designs:
    if grid is None and presets.takes_tuning(model):
        grid = presets.GRIDS[kind]
    size = int(np.prod([len(values) for values in grid.values()], dtype=float)) if grid else 0
    if not grid or not 0 < size <= MOST_DESIGNS:
        raise OptionError(
            f"Give the parameters to vary, as in grid={{'slope': [0, 1]}} (--grid slope=0,1), "
            f"with 1 to {MOST_DESIGNS:,} combinations."
        )
    return dict(zip(grid, map(list, zip(*product(*grid.values())))))


def _arenas(
    model: CausalModel, treatment: Names, outcome: str, levels: Any, options: Mapping[str, Any]
) -> list[Arena]:
    a, b = levels
    first, second = {"ate": (a, b), f"mean{a}": a}, {f"mean{b}": b}
    if not presets.takes_tuning(model):
        return [Arena.of(model, treatment, outcome, first | second, options)]
    # In the paper's designs, the arm whose mean is wanted takes the target's parameters.
    return [
        Arena.of(with_params(model, {"target": target}), treatment, outcome, estimands, options)
        for target, estimands in ((a, first), (b, second))
    ]


def _finite_sample(
    arenas: Sequence[Arena],
    sizes: Sequence[int],
    replications: int,
    nuisances: Sequence[str] | None,
    runner: Runner,
) -> pd.DataFrame:
    batched = arenas[0].analysis is not None
    allowed: tuple[str, ...] = ("saturated", "working", "oracle") if batched else ("ml", "working")
    default = allowed
    if "g-formula" in arenas[0].labels:
        default, allowed = ("auto",), ("auto", "saturated", *allowed)
    nuisances = tuple(nuisances or default)
    if not set(nuisances) <= set(allowed):
        raise OptionError(f"For this model, nuisances may be {', '.join(allowed)}.")
    step = finite_sample.TASK if batched else 10
    starts = range(0, replications, step)
    tasks = {
        f"{i}-{n}-{start}": partial(
            finite_sample.replicate,
            arena,
            n,
            start,
            min(step, replications - start),
            nuisances,
            (arena.options["seed"], i),
        )
        for i, arena in enumerate(arenas)
        for n in sizes
        for start in starts
    }
    done = runner(tasks)
    rows: list[dict[str, Any]] = []
    for (i, arena), n in product(enumerate(arenas), sizes):
        results = np.concatenate([done[f"{i}-{n}-{start}"] for start in starts], 1)
        rows += finite_sample.summarise(arena, n, nuisances, results)
    return pd.DataFrame(rows)


def _ranked(
    arenas: Sequence[Arena], points: designs.Designs, orders: tuple[int, ...], runner: Runner
) -> pd.DataFrame:
    sweeps = [designs.Sweep.of(arena, points, orders) for arena in arenas]
    step = designs.TASK if sweeps[0].rule is not None else 1
    starts = range(0, designs.count(points), step)
    tasks = {
        f"{i}-{start}": partial(sweep.run, designs.pick(points, slice(start, start + step)))
        for i, sweep in enumerate(sweeps)
        for start in starts
    }
    done, tables = runner(tasks), []
    for i, arena in enumerate(arenas):
        results = np.concatenate([done[f"{i}-{start}"] for start in starts])
        vermas = ["verma"] if len(orders) == 1 else [f"verma{k}" for k in orders]
        labels = arena.labels[:-1] + vermas
        for j, estimand in enumerate(arena.estimands):
            wide = pd.DataFrame(results[:, j], columns=[*labels, "relative_error"])
            reference = "g-formula" if "g-formula" in labels else "optimal"
            gain = 100 * (wide[reference if len(orders) == 1 else vermas[0]] / wide[vermas[-1]] - 1)
            # Ties go to the greater gain over equal weights.
            order = np.lexsort([-(wide["equal"] / wide[vermas[-1]]).round(9), -gain.round(7)])
            about = pd.DataFrame({"estimand": estimand, "design": wide.index, **points})
            about = about.assign(
                rank=np.argsort(order) + 1, gain=gain, relative_error=wide["relative_error"]
            )
            long = [about.assign(estimator=label, variance=wide[label]) for label in labels]
            tables.append(pd.concat(long).sort_values("rank", kind="stable"))
    table = pd.concat(tables, ignore_index=True)
    if failed := int(table.variance.isna().sum()):
        warn(
            f"{failed:,} variances are left empty, as their estimators need a cell of "
            "probability zero."
        )
    return table
