"""Each column as its owner meant it."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import pyroverma as pv

RNG = np.random.default_rng(0)
DAY, REGION = RNG.integers(0, 900, 400), RNG.integers(1, 15, 400)
ARM = 1 * (RNG.random(400) < 0.25 + 0.5 * DAY / 900)
CLEAN = pd.DataFrame(
    {"X": DAY, "A": ARM, "Y": (1200 + DAY - 150 * ARM + RNG.normal(0, 120, 400)).round(2)}
)
DATES = pd.Series(pd.Timestamp("2019-03-01") + pd.to_timedelta(DAY, unit="D"))


def fit(table, **options):
    return pv.estimate(
        "A -> Y", table, "A", "Y", covariates="X", nuisance="glm", inference="wald", **options
    )


EXPECTED = fit(CLEAN).estimate


def european(text):
    return text.translate(str.maketrans(".,", ",."))


DRESS = {
    "X": [
        lambda: CLEAN.X,
        lambda: CLEAN.X.map("{}%".format),
        lambda: (CLEAN.X * 1000 + 10**6).map("{:,}".format),
        lambda: CLEAN.X.map("{} kg".format),
        *(
            lambda form=form: DATES.dt.strftime(form)
            for form in (
                "%Y-%m-%d",
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%d.%m.%y",
                "%d %b %Y",
                "%B %d, %Y",
                "%d%b%Y",
                "%Y-%m-%dT08:30:00Z",
            )
        ),
    ],
    "A": [
        lambda names=names: CLEAN.A.map(dict(enumerate(names)))
        for names in ((0, 1), ("no", "yes"), ("FALSE", "TRUE"), ("0", "1"))
    ],
    "Y": [
        lambda: CLEAN.Y,
        lambda: CLEAN.Y.map("${:,.2f}".format),
        lambda: CLEAN.Y.map("{:,.2f} €".format).map(european),
        lambda: CLEAN.Y.map("{:,.2f}".format).str.replace(",", "\u00a0").map(european),
        lambda: CLEAN.Y.map("CHF {:,.2f}".format).str.replace(",", "'"),
    ],
}


def stored(table, form, folder):
    path = folder / f"table.{form}"
    if form in ("csv", "tsv", "txt"):
        separator = {"csv": ",", "tsv": "\t", "txt": ";"}[form]
        table.to_csv(
            path,
            index=False,
            sep=separator,
            decimal=",."[form != "txt"],
            encoding="utf-16" if form == "tsv" else "utf-8-sig",
        )
    elif form in ("xlsx", "parquet"):
        (table.to_excel if form == "xlsx" else table.to_parquet)(path, index=False)
    elif form in ("dta", "sav"):
        getattr(pyreadstat, f"write_{form}")(table, str(path))
    else:
        return {
            "pandas": table,
            "polars": pl.DataFrame(table.to_dict("list")),
            "dask": dd.from_pandas(table, npartitions=3),
        }[form]
    return path


@pytest.mark.parametrize("seed", range(60))
def test_one_table_in_any_format_and_dress(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: ways[rng.integers(len(ways))]() for name, ways in DRESS.items()})
    form = rng.choice(
        ["csv", "tsv", "txt", "xlsx", "parquet", "dta", "sav", "pandas", "polars", "dask"]
    )
    assert fit(stored(table, form, tmp_path)).estimate == pytest.approx(EXPECTED, rel=1e-6)


@pytest.mark.parametrize(
    "values", [DATES, DATES.dt.date, DATES.dt.tz_localize("UTC"), DATES - DATES[0]]
)
def test_dates_as_objects(values):
    assert fit(CLEAN.assign(X=values)).estimate == pytest.approx(EXPECTED)


def test_the_decisions_are_shown():
    found = fit(CLEAN.assign(X=DATES.astype(str), Y=DRESS["Y"][1]()))
    assert found.columns[["role", "kind"]].values.tolist() == [
        ["covariate", "date"],
        ["treatment", "category"],
        ["outcome", "number"],
    ]
    assert "numbers written with $" in found.summary()
    assert list(found.arms.rows) == [ARM.sum(), 400 - ARM.sum()]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{1 + d % 12}/{1 + d % 7}/2020" for d in DAY], "X .*the day or the month"),
        ([f"{d} {'kg' if d % 2 else 'lb'}" for d in DAY], "X mixes units"),
        ([f"P{i}x{i}" for i in range(400)], "X has 400 different labels.*identifies"),
    ],
)
def test_what_cannot_be_known_is_refused(values, message):
    with pytest.raises(pv.DataError, match=message):
        fit(CLEAN.assign(X=values))


def test_codes_are_categories(tmp_path):
    table = CLEAN.assign(X=REGION)
    expected = fit(table, discrete="X").estimate
    pyreadstat.write_sav(
        table,
        str(tmp_path / "t.sav"),
        variable_value_labels={"X": {k: f"region {k}" for k in range(1, 15)}},
    )
    for coded in (
        tmp_path / "t.sav",
        stored(table.assign(X=table.X.map("{:03}".format)), "csv", tmp_path),
    ):
        assert fit(coded).estimate == pytest.approx(expected)
    assert any("discrete=" in note for note in fit(table).notes)


def test_long_identifiers_stay_apart(tmp_path):
    table = CLEAN.assign(home=2**60 + np.arange(400) // 2)
    assert "200 clusters" in fit(stored(table, "csv", tmp_path), cluster="home").inference_details


def test_codes_for_missing(tmp_path):
    table = CLEAN.assign(X=CLEAN.X.mask(CLEAN.index < 20, 9999))
    with pytest.warns(pv.PyrovermaWarning, match="X has rows at 9999"):
        fit(table)
    pyreadstat.write_sav(table, str(tmp_path / "t.sav"), missing_ranges={"X": [9999]})
    for data, codes in (
        (table, {"X": [9999]}),
        (tmp_path / "t.sav", ()),
        (table.replace(9999, "–"), ()),
    ):
        with pytest.warns(pv.PyrovermaWarning, match="Dropped 20"):
            assert fit(data, missing="drop", missing_values=codes).estimate == pytest.approx(
                fit(CLEAN[20:]).estimate
            )


def test_a_stray_arm_and_a_repeated_identifier_are_named():
    arms = np.where(CLEAN.index == 7, "drgu", np.where(ARM, "drug", "none"))
    with pytest.warns(pv.PyrovermaWarning, match="'drgu'"):
        found = pv.estimate("A -> Y", CLEAN.assign(A=arms), "A", "Y", levels=("drug", "none"))
    assert any("1 rows have another level" in note for note in found.notes)
    with pytest.warns(pv.PyrovermaWarning, match="cluster='patient_id'"):
        fit(CLEAN.assign(patient_id=CLEAN.index // 4))


def test_headers(tmp_path):
    CLEAN.to_csv(tmp_path / "r.csv", index_label=False)
    assert fit(tmp_path / "r.csv").estimate == pytest.approx(EXPECTED)
    first, rest = CLEAN.to_csv(index=False).split("\n", 1)
    (tmp_path / "two.csv").write_text(f"{first}\ndays,arm,dollars\n{rest}")
    with pytest.raises(pv.DataError, match="second row of the header"):
        fit(tmp_path / "two.csv")


def mutated(rng, text, pieces):
    for _ in range(rng.integers(1, 6)):
        at, piece = rng.integers(len(text) + 1), pieces[rng.integers(len(pieces))]
        text = (
            text[:at] + piece * int(rng.choice([0, 1, 1, 1, 2, 400])) + text[at + rng.integers(4) :]
        )
    return text


def test_fuzzed_files_raise_only_our_errors(tmp_path):
    rng, path, outcomes = np.random.default_rng(0), tmp_path / "t.csv", set()
    pieces = [*',;\t"\n\r\0 .-$%(é', "NA", "1e999", "sep=", "\ufeff", "9" * 30, "total"]
    for _ in range(600):
        path.write_text(mutated(rng, CLEAN[:8].to_csv(index=False), pieces))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pv.PyrovermaWarning)
                outcomes.add(type(pv.read_table(path)))
        except pv.DataError as error:
            assert error.__cause__ is None, path.read_text()  # else a library's error was wrapped
            outcomes.add(pv.DataError)
    assert outcomes == {pd.DataFrame, pv.DataError}


@pytest.mark.parametrize(
    "text",
    [
        'U [latent]; U -> {A, "b c"}; X[t-1] -> X[t] -> A <-> Y',
        'dag { bb="0,0,1,1" A [exposure,pos="1,2"] Y [outcome] A -> { M Y } <- U A <-> Y }',
        'strict digraph G { node [shape=box]; a:n -> {b c} [dir=both]; subgraph s { "d" -> <e> } }',
    ],
)
def test_fuzzed_graphs_raise_only_our_errors(text):
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [
        *'{}[]"\\;,:=<>#\n ',
        "->",
        "<->",
        "--",
        "/*",
        "subgraph{",
        "[t]",
        "[<t]",
        "{a->",
        "\0",
    ]
    for _ in range(1500):
        try:
            outcomes.add(
                type(pv.ADMG.parse(mutated(rng, text, pieces), 2 if "[t]" in text else None))
            )
        except pv.GraphError:
            outcomes.add(pv.GraphError)
    assert outcomes == {pv.ADMG, pv.GraphError}
