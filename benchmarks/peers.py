"""Against Ananke and y0, which `make bench` installs in environments of their own."""

import json
import os
import subprocess
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import pyroverma as pv
from benchmarks.timing import duration, report, seconds

HERE = Path(__file__).parent


def ask_peer(task: str, job: Any) -> Any:
    python = HERE.parent / ".peers" / task.split("_")[0] / "bin/python"
    command = [str(python), "-P", str(HERE / "peer_worker.py"), task]
    one_thread = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }  # faster for them
    done = subprocess.run(
        command, env=one_thread, input=json.dumps(job), capture_output=True, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def one_estimate() -> None:
    graph = "Z -> A -> M -> Y; Z -> M; A <-> Y"
    for n in (2000, 16_000):
        data = pv.load_model("frontdoor").sample(n, seed=0, do={"X": 0}).drop(columns="X")
        point, resampled, _ = ask_peer("ananke_estimate", {"data": data.to_dict("list")})
        for name, options, theirs in (
            ("Wald", {"inference": "wald"}, point),
            ("default", {}, resampled),
        ):
            ours = seconds(partial(pv.estimate, graph, data, "A", "Y", **options), 100)
            peer = "Ananke, no interval" if name == "Wald" else "Ananke, 100 resamples"
            report(
                f"Verma, {name} interval, n = {n:,}",
                duration(ours),
                f"{peer}: {duration(theirs)}",
                f"{theirs / ours:.0f}× faster",
            )


def identification() -> None:
    rng, names = np.random.default_rng(0), [f"V{i}" for i in range(50)]
    graphs: list[dict[str, Any]] = []
    while len(graphs) < 40:
        directed, bidirected = (
            [p for p in combinations(names, 2) if rng.random() < chance] for chance in (0.1, 0.04)
        )
        causes = sorted(pv.ADMG(names, directed).ancestors("V49") - {"V49"})
        if causes:
            graphs.append(
                {
                    "vertices": names,
                    "directed": directed,
                    "bidirected": bidirected,
                    "treatment": str(rng.choice(causes)),
                    "outcome": "V49",
                }
            )

    def verdict(g: Any) -> bool:
        try:
            pv.ADMG(g["vertices"], g["directed"], g["bidirected"]).identify(
                g["treatment"], g["outcome"]
            )
        except pv.NotIdentifiedError:
            return False
        return True

    ours, verdicts = seconds(lambda: list(map(verdict, graphs))), list(map(verdict, graphs))
    for peer in ("Ananke", "y0"):
        theirs, found = ask_peer(f"{peer.lower()}_identify", {"graphs": graphs})
        same = sum(a == b for a, b in zip(verdicts, found))
        report(
            f"Identification, 40 graphs of 50 vertices ({sum(verdicts)} identified)",
            duration(ours),
            f"{peer}: {duration(theirs)}, {same} verdicts the same",
            f"{theirs / ours:.0f}× faster",
        )
