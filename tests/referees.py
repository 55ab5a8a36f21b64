"""Answers from elsewhere: reference files, and latent-variable laws by brute force."""

import json
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks import framingham as study
from benchmarks.ordinary_designs import DATA

HERE = Path(__file__).parent
BOUNDS = json.loads((HERE / "reference/admg_bounds.json").read_text())
VARIANCES = json.loads((HERE / "reference/exact_variances.json").read_text())
CASES = {case["name"]: case for case in BOUNDS}
FRONT_DOOR = "Z -> A -> M -> Y; Z -> M; A <-> Y"


def law_frame(vertices, levels, law):
    frame = pd.DataFrame(product(*map(range, levels)), columns=vertices)
    return frame.assign(p=np.ravel(law))


def case_frame(case):
    return law_frame(case["vertices"], case["levels"], case["law"])


def random_admg(rng, size, directed=0.45, bidirected=0.25):
    names = [f"V{i}" for i in range(size)]
    pairs = list(combinations(names, 2))
    return pv.ADMG(
        names,
        [pair for pair in pairs if rng.random() < directed],
        [pair for pair in pairs if rng.random() < bidirected],
    )


class LatentLaw:
    """Random tables on the DAG with one three-level latent for each bidirected edge."""

    def __init__(self, graph, rng, levels=None):
        self.vertices = list(graph.vertices)
        self.levels = [(levels or {}).get(v, 2) for v in self.vertices]
        hidden = sorted(map(sorted, graph.bidirected))
        sizes = self.levels + [3] * len(hidden)
        self.factors = []
        for i, size in enumerate(sizes):
            parents = []
            if i < len(self.vertices):
                v = self.vertices[i]
                parents = sorted(self.vertices.index(p) for p in graph.parents[v])
                parents += [len(self.vertices) + j for j, pair in enumerate(hidden) if v in pair]
            table = rng.dirichlet([2.0] * size, [sizes[p] for p in parents])
            self.factors.append((table, [*parents, i]))

    def joint(self, do=None):
        operands = []
        for i, (table, axes) in enumerate(self.factors):
            if i < len(self.vertices) and self.vertices[i] in (do or {}):
                table, axes = np.eye(self.levels[i])[do[self.vertices[i]]], [i]
            operands += [table, axes]
        return np.einsum(*operands, list(range(len(self.vertices))), optimize="greedy")

    def frame(self, do=None):
        return law_frame(self.vertices, self.levels, self.joint(do))

    def mean(self, outcome, do):
        frame = self.frame(do)
        return frame[outcome] @ frame.p


def mean_given(frame, values, given):
    """E[values | given] at each row of a frame with weights p."""
    if not given:
        return pd.Series(np.average(values, weights=frame.p), frame.index)
    keys = [frame[v] for v in given]
    return (frame.p * values).groupby(keys).transform("sum") / frame.p.groupby(keys).transform(
        "sum"
    )


def distance_from_span(target, columns, weights):
    root = np.sqrt(np.asarray(weights))[:, None]
    basis, target = np.column_stack(columns) * root, np.asarray(target)[:, None] * root
    return np.linalg.norm(target - basis @ np.linalg.lstsq(basis, target, rcond=1e-10)[0])


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not ours to ship: set PYROVERMA_DATA to its folder")
    return DATA / name


def framingham():
    if not study.PATH.exists():
        pytest.skip("the Framingham teaching data are not ours to ship: set FRAMINGHAM_CSV")
    return study.table()
