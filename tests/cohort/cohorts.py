"""Random cohorts whose every ending is known, and each way of writing one down."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import pyroverma as pv

ENDINGS = ("lost", "other", "death", "left")


@dataclass
class Drawn:
    """`rows` has a row for each visit at risk. Its `ending` is one of `ENDINGS`, or empty."""

    rows: pd.DataFrame
    visits: int

    def at_risk(self):
        rows = self.rows.assign(at_risk=1)
        kinds = {"events": ["death"], "competing": ["other"], "lost": ["lost", "left"]}
        rows = rows.assign(**{name: rows.ending.isin(kind) for name, kind in kinds.items()})
        return rows.groupby("visit")[["at_risk", *kinds]].sum().to_numpy()

    def long(self):
        marks = {name: 1 * (self.rows.ending == name) for name in ENDINGS[:3]}
        arguments = {"id": "id", "visit": "visit", "event": "death", "competing": "other"}
        return self.rows.drop(columns="ending").assign(**marks), arguments | {"lost": "lost"}

    def dated(self):
        last = self.rows.groupby("id")[["visit", "ending"]].transform("last")
        table = self.rows.assign(
            day=30 * (self.rows.visit - 1),
            end=30 * last.visit - 15 * (last.ending == "lost"),
            status=last.ending.map({"death": 2, "other": 1}).fillna(0),
        )
        arguments = {"id": "id", "time": "day", "every": 30, "until": "end", "status": "status"}
        return table.drop(columns=["visit", "ending"]), arguments | {"event": 2, "competing": 1}

    def wide(self):
        """As lmtp has it: events are carried on, and who left is lost at the next visit."""
        people = []
        for id, own in self.rows.groupby("id"):
            *_, last = rows = own.to_dict("records")
            cells = {"id": id, "age": last["age"], "sex": last["sex"]}
            cells |= {f"{c}{r['visit']}": r[c] for r in rows for c in ("bp", "lab", "drug")}
            for t in range(1, self.visits + 1):
                ending = last["ending"] if t >= last["visit"] + (last["ending"] == "left") else ""
                gone = ending in ("lost", "left")
                cells[f"lost{t}"] = 1 * gone
                cells |= {f"{c}{t}": np.nan if gone else 1 * (ending == c) for c in ENDINGS[1:3]}
            people.append(cells)
        arguments = {"id": "id", "event": "death[t]", "competing": "other[t]", "lost": "lost[t]"}
        return pd.DataFrame(people), arguments

    def cohort(self, layout, shuffle=None, **more):
        table, arguments = getattr(self, layout)()
        table = table if shuffle is None else table.sample(frac=1, random_state=shuffle)
        return pv.Cohort(table, **arguments, **more)


def draw(seed, n=200, visits=4, hazard=0.08, blanks=0.2, text_ids=False):
    """The first person stays to the end, so that every visit occurs."""
    rng, here, parts = np.random.default_rng(seed), np.ones(n, bool), []
    ids = rng.permutation(5 * n)[:n]
    ids = [f"p{i}" for i in ids] if text_ids else ids
    age, sex, bp = rng.normal(60, 9, n), rng.choice(["f", "m"], n), np.zeros(n)
    for visit in range(1, visits + 1):
        bp = 0.6 * bp + rng.normal(size=n)
        drug = 1 * (rng.random(n) < expit(bp / 2))
        ends = rng.random((4, n)) < 2 * hazard * expit(bp / 2 - drug * np.c_[[0, 0, 1, 0]])
        ends[3] &= visit < visits
        ends[:, 0] = False
        ending = np.select(list(ends), ENDINGS, "")
        lab = np.where(rng.random(n) < blanks, np.nan, rng.normal(size=n))
        row = {"id": ids, "visit": visit, "age": age, "sex": sex, "bp": bp, "lab": lab}
        parts.append(pd.DataFrame(row | {"drug": drug, "ending": ending})[here])
        here = here & (ending == "")
    return Drawn(pd.concat(parts, ignore_index=True), visits)
