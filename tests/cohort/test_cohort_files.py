"""Cohorts in each form of file, and the public ones as they come."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

import pyroverma as pv
from tests.cohort.cohorts import draw
from tests.referees import shared

WRITERS = {
    "csv": lambda t, path: t.to_csv(path, index=False),
    "csv.gz": lambda t, path: t.to_csv(path, index=False),
    "txt": lambda t, path: t.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
    "xlsx": lambda t, path: t.to_excel(path, index=False, startrow=2),
    "parquet": lambda t, path: t.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda t, path: rdata.write_rds(path, t.astype({"sex": object})),
}
DRAWN = draw(0, 25, 3)


def with_dates(spelling=None):
    table, arguments = DRAWN.dated()
    entry = pd.Timestamp("2019-11-20") + pd.to_timedelta(table.id, unit="D")
    for column in ("day", "end"):
        table[column] = entry + pd.to_timedelta(table[column], unit="D")
        table[column] = table[column].dt.strftime(spelling) if spelling else table[column]
    return table, arguments | {"every": "30 days", "origin": "entry"}


@pytest.mark.parametrize("ending", WRITERS)
def test_each_layout_in_each_form(tmp_path, ending):
    layouts = [DRAWN.long(), DRAWN.dated(), DRAWN.wide(), *[with_dates()] * (ending != "rds")]
    for table, arguments in layouts:
        WRITERS[ending](table.reset_index(drop=True), path := tmp_path / f"t.{ending}")
        assert pv.Cohort(path, **arguments) == DRAWN.cohort("long")


def test_polars():
    for table, arguments in (DRAWN.long(), with_dates()):
        assert pv.Cohort(pl.from_pandas(table), **arguments) == DRAWN.cohort("long")


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d", "%Y%m%d"],
)
def test_dates_in_any_spelling(tmp_path, spelling):
    table, arguments = with_dates(spelling)
    table.rename(columns=str.upper).to_csv(tmp_path / "t.csv", index=False)
    found = pv.Cohort(tmp_path / "t.csv", **arguments)
    assert found.at_risk().equals(DRAWN.cohort("long").at_risk())
    assert found.per_visit("bp").equals(DRAWN.cohort("long").per_visit("bp"))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labels_name_the_status_and_stay_with_the_cohort(tmp_path, write):
    (table, arguments), path = DRAWN.dated(), tmp_path / f"t.{write.__name__[-3:]}"
    codes = {"status": {0: "Alive", 1: "Transplant", 2: "Dead"}, "drug": {0: "Off", 1: "On"}}
    write(table, path, column_labels={"bp": "Pressure"}, variable_value_labels=codes)
    cohort = pv.Cohort(path, **arguments | {"event": "dead", "competing": 1})
    assert cohort == DRAWN.cohort("long") and cohort.value_labels["drug"] == codes["drug"]
    assert cohort.labels == {"bp": "Pressure", "event": "Dead", "competing": "Transplant"}
    again = pv.Cohort(
        cohort.to_wide(), "id", event="event[t]", competing="competing[t]", lost="lost[t]"
    )
    assert (again.labels["bp"], again.value_labels["drug"]) == ("Pressure", codes["drug"])


PUBLIC = {  # with their people, visits and events
    "basicdata_nocomp.csv": ({"id": "id", "visit": "t0", "event": "Y"}, (2500, 7, 1264)),
    "basicdata.csv": ({"id": "id", "visit": "t0", "event": "Y", "competing": "D"}, (2500, 7, 1060)),
    "haartdat.csv": ({"id": "patient", "visit": "tstart", "event": "event"}, (1200, 38, 31)),
    "sim_t4.csv": ({"id": "ID"}, (5000, 4, 0)),
    "sim_point_surv.csv": ({"event": "Y.[t]", "followed": "C.[t]"}, (2000, 6, 929)),
    "sim_competing_risks.csv": (
        {"event": "Y[t]", "competing": "D[t]", "followed": "C[t]"},
        (1000, 5, 74),
    ),
    "stremr_monitoring.csv.gz": (
        {"id": "ID", "visit": "t", "event": "Y.tplus1", "lost": "C"},
        (10_000, 17, 3274),
    ),
    "framingham.csv": (
        {"id": "RANDID", "time": "TIME", "until": "TIMEDTH", "status": "DEATH"}
        | {"event": 1, "every": 365.25},
        (4434, 24, 1550),
    ),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_open_as_they_come(name):
    arguments, expected = PUBLIC[name]
    cohort = pv.Cohort(shared(name), **arguments)
    assert (cohort.n, len(cohort.visits), cohort.at_risk().events.sum()) == expected


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_title_empty_rows_and_capitals(tmp_path, separator):
    (long, by_visit), (dated, by_date) = DRAWN.long(), with_dates("%d/%m/%Y")
    long["death"] = long.death.map({0: "NO", 1: "Yes"})
    dated["status"] = dated.status.map({0: "ALIVE", 1: "TRANSPLANT", 2: "DEAD"})
    by_date |= {"event": "dead", "competing": "transplant"}
    for table, arguments in ((long, by_visit), (dated, by_date)):
        rows = table.to_csv(index=False, sep=separator).splitlines()
        lines = ["Clinic export", "", *rows[:9], separator * (table.shape[1] - 1), *rows[9:], ""]
        (tmp_path / "t.csv").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
        assert pv.Cohort(tmp_path / "t.csv", **arguments) == DRAWN.cohort("long")
