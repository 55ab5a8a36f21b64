"""What the release e8df700 offered and computed. Run as a script on that commit, it stores them."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import pyroverma as pv
from pyroverma.cli import app

HERE = Path(__file__).parent
FRONT_DOOR = "X -> {Z, A, M, Y}; Z -> A -> M -> Y; Z -> M; A <-> Y"
BARE = "Z -> A -> M -> Y; Z -> M; A <-> Y"
CALLS = {
    "front door": (FRONT_DOOR, {}),
    "wald": (FRONT_DOOR, {"inference": "wald", "basis": 2}),
    "bootstrap": (FRONT_DOOR, {"inference": "bootstrap", "resamples": 40}),
    "one mean": (FRONT_DOOR, {"levels": 1}),
    "ratio": (FRONT_DOOR, {"scale": "ratio"}),
    "clusters": (FRONT_DOOR, {"cluster": "clinic"}),
    "counts": (FRONT_DOOR, {"counts": "k"}),
    "targeted": (FRONT_DOOR, {"targeted": True}),
    "verma alone": (FRONT_DOOR, {"constraints": "verma"}),
    "discrete covariate": (BARE, {"covariates": ["X"]}),
    "subgroups": (BARE, {"by": "X"}),
    "glm": (BARE, {"covariates": ["X", "age"], "nuisance": "glm"}),
    "formula": (BARE, {"covariates": ["X", "age"], "nuisance": {"Y": "A * M + X + age + Z"}}),
    "mediator, glm": ("A -> M -> Y; A -> Y", {"covariates": ["X", "age", "Z"], "nuisance": "glm"}),
    "adjustment": ("{X, Z} -> {A, Y}; X -> Z; A -> Y", {}),
}
STUDY = {"sizes": [300], "replications": 20, "progress": False}


def table():
    rng, n = np.random.default_rng(0), 3000
    u, age = rng.normal(size=(2, n))
    x = rng.logistic(size=n) < 0.2
    z = rng.logistic(size=n) < x - 0.5
    a = rng.logistic(size=n) < z + 0.5 * x + u - 0.6
    m = rng.logistic(size=n) < 1.2 * a + 0.5 * z - 0.7
    y = 4 + m + 0.5 * x + 0.3 * age + u + rng.normal(size=n) * (1 + 0.5 * m)
    coded = pd.DataFrame({"X": x, "Z": z, "A": a, "M": m}).astype(int)
    return coded.assign(Y=y, age=age, clinic=np.arange(n) % 60, k=1 + np.arange(n) % 3)


def results(name):
    graph, options = CALLS[name]
    found = pv.compare(graph, table(), "A", "Y", **options)
    return {
        label: [e.estimate, e.se, *e.ci(), e.gain, e.checks.statistic]
        for label, e in zip(found.names(), found.values())
    }


def surface():
    def members(item):
        fields = getattr(item, "__dataclass_fields__", ())
        return sorted({name for name in (*dir(item), *fields) if name[0] != "_"})

    public = {name: getattr(pv, name) for name in pv.__all__}
    commands = typer.main.get_command(app).commands
    return {
        "members": {name: members(v) for name, v in public.items() if inspect.isclass(v)},
        "parameters": {
            name: [p.name for p in inspect.signature(v).parameters.values() if p.kind < 4]
            for name, v in public.items()
            if inspect.isfunction(v)
        },
        "flags": {
            name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
            for name, command in commands.items()
        },
    }


if __name__ == "__main__":
    record = surface() | {
        "options": list(vars(pv.estimate(FRONT_DOOR, table(), "A", "Y").options)),
        "results": {name: results(name) for name in CALLS},
        "estimate": pv.estimate(FRONT_DOOR, table(), "A", "Y").to_dict(),
        "estimates": pv.estimate(BARE, table(), "A", "Y", by="X").to_dict(),
    }
    (HERE / "release.json").write_text(json.dumps(record) + "\n")
    pv.study("finite-sample", "verma_ordinary", out=HERE / "study", **STUDY)
    for picture in (HERE / "study").glob("*.png"):
        picture.unlink()
