"""How the estimators behave in samples of growing size."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from pyroverma.errors import PyrovermaWarning
from pyroverma.studies.arena import Arena

TASK, _BATCH, _BATCH_ROWS = 250, 50, 1_000_000


def replicate(
    arena: Arena, n: int, start: int, count: int, nuisances: Sequence[str], seed: Sequence[int]
) -> np.ndarray:
    """(estimate or variance, replication, nuisance, estimand, label)."""
    model, parts = arena.model, []
    shared = model._shared(arena.options["seed"])
    step = 1 if arena.analysis is None else max(1, min(_BATCH, _BATCH_ROWS // n))
    for first in range(start, start + count, step):
        sets = min(step, start + count - first)
        own = int(np.random.SeedSequence([*seed, n, first]).generate_state(1)[0])
        frame = model._sample(n * sets, own, {}, False, shared)
        if arena.analysis is None:
            with warnings.catch_warnings():  # a study reports failures as counts
                warnings.simplefilter("ignore", PyrovermaWarning)
                parts.append(
                    np.stack([arena.solve_singly(frame, kind) for kind in nuisances], 1)[:, None]
                )
        else:
            source = arena.source({name: frame[name].to_numpy() for name in frame}, sets)
            parts.append(np.stack([arena.solve(source, kind, n) for kind in nuisances], 2))
    return np.concatenate(parts, 1)


def summarise(
    arena: Arena, n: int, nuisances: Sequence[str], results: np.ndarray
) -> Iterator[dict[str, Any]]:
    z = float(special.ndtri(0.975))
    for j, (estimand, truth) in enumerate(zip(arena.estimands, arena.oracles)):
        for i, nuisance in enumerate(nuisances):
            for k, label in enumerate(arena.labels):
                estimate, variance = results[:, :, i, j, k]
                done = np.isfinite(estimate) & np.isfinite(variance)
                row = {
                    "estimand": estimand,
                    "nuisance": nuisance,
                    "n": n,
                    "estimator": label,
                    "replications": len(done),
                    "failed": int((~done).sum()),
                    "truth": truth.truth,
                    "oracle_variance": truth.variances.get(label, np.nan),
                }
                if done.sum() > 1:
                    error, half = (
                        estimate[done] - truth.truth,
                        z * np.sqrt(variance[done].clip(0) / n),
                    )
                    squares = n * (error - error.mean()) ** 2 * len(error) / (len(error) - 1)
                    spread = squares.std(ddof=1) / len(error) ** 0.5
                    row |= {
                        "bias": error.mean(),
                        "bias_error": error.std(ddof=1) / len(error) ** 0.5,
                        "n_variance": squares.mean(),
                        "n_variance_error": spread,
                        "n_variance_low": squares.mean() - z * spread,
                        "n_variance_high": squares.mean() + z * spread,
                        "coverage": (abs(error) <= half).mean(),
                        "interval_length": 2 * half.mean(),
                    }
                yield row
