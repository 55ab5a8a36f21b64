"""What the release 2bfe05f added. Run as a script on that commit, it stores it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pyroverma as pv
from tests.release import record

STORED = Path(__file__).parent / "policies.json"
POLICY_FILE = """format_version = 1
[never]
T1 = 0
A1 = 0
T2 = { chances = { 1 = 0.3, 0 = 0.7 } }
A2 = 0
[always]
T1 = 1
A1 = { copy = "R1" }
T2 = { reads = ["R1"], table = [[1, 0]], else = 1 }
A2 = { if = "R1 == 1 or R2 == 1", then = 1, else = 0 }
"""
GRAPH = """
    T[t] -> R[t] -> A[t] -> Y;  T[t] -> A[t];  {T[<t], R[<t], A[<t]} -> {T[t], A[t]}
    A[<t] -> R[t];  U [latent];  U -> {R[t], Y}
"""


def tested(n=20_000):
    rng, columns, treated = np.random.default_rng(0), {}, 0
    ill = rng.random(n) < 0.4
    for t in (1, 2):
        test = rng.random(n) < 0.6
        result = test & (rng.random(n) < 0.2 + 0.6 * ill - 0.1 * treated)
        treated = rng.random(n) < 0.25 + 0.5 * result
        columns |= {f"T{t}": test, f"R{t}": result, f"A{t}": treated}
    return pd.DataFrame(columns | {"Y": rng.random(n) < 0.2 + ill * (0.5 - 0.3 * treated)}) * 1


def command(folder):
    """The JSON result and the results CSV, from a policy file."""
    from typer.testing import CliRunner

    from pyroverma.cli import app

    data, policies, table = (Path(folder) / name for name in ("d.csv", "p.toml", "results.csv"))
    tested().to_csv(data, index=False)
    policies.write_text(POLICY_FILE)
    flags = ["--graph", GRAPH, "--visits", "2", "--outcome", "Y", "--policies", policies]
    flags += ["--inference", "wald"]
    done = CliRunner().invoke(
        app, list(map(str, ["estimate", data, *flags, "--json", "--export", table]))
    )
    assert done.exit_code == 0, done.output
    return {"json": json.loads(done.stdout), "csv": pd.read_csv(table).fillna("").to_dict("list")}


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        options = pv.estimate(record.FRONT_DOOR, record.table(), "A", "Y").options
        found = record.surface() | command(folder) | {"options": list(vars(options))}
    STORED.write_text(json.dumps(found) + "\n")
