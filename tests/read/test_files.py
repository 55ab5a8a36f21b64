import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import pyroverma as pv
from pyroverma.writing import write_csv

CLEAN = pd.DataFrame(
    {
        "dose": [0, 1, 1, 0],
        "ville": ["Liège", "Gent", "Gent", "Liège"],
        "y": [1.5, np.nan, -1234.25, 3.0],
    }
)
TEXT = "dose,ville,y\n0,Liège,1.5\n1,Gent,\n1,Gent,-1234.25\n0,Liège,3\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return pv.read_table(tmp_path / name, **options)


def assert_clean(frame):
    assert list(frame) == list(CLEAN)
    assert list(frame.ville) == list(CLEAN.ville)
    np.testing.assert_array_equal(frame[["dose", "y"]].astype(float), CLEAN[["dose", "y"]])


FORMS = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": TEXT.replace("-1234.25", '"-1,234.25"'),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title": "My study, 2024\n\n" + TEXT,
    "padded title": "My study;;\n;;\n" + EUROPEAN,
    "empty rows": TEXT.replace("\n1", "\n\n,,\n1") + ",,\n",
    "padding": TEXT.replace(",", " , "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    **{
        f"missing as {mark}": TEXT.replace("Gent,\n", f"Gent,{mark}\n")
        for mark in ("NA", ".", " ", "#N/A")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


def test_compressed(tmp_path):
    assert_clean(read(tmp_path, gzip.compress(TEXT.encode()), "data.csv.gz"))


def test_a_code_page_is_never_guessed_silently(tmp_path):
    with pytest.warns(pv.PyrovermaWarning, match="Windows-1252.*Liège"):
        assert_clean(read(tmp_path, TEXT.encode("cp1252")))
    assert list(read(tmp_path, "город,y\nОмск,1\n".encode("cp1251"), encoding="cp1251")) == [
        "город",
        "y",
    ]


def test_labels_in_mixed_case(tmp_path):
    assert list(read(tmp_path, "a,y\nYes,1\nno,2\nTRUE,3\nFALSE,4\n").a) == [
        "yes",
        "no",
        "yes",
        "no",
    ]
    with pytest.warns(pv.PyrovermaWarning, match="merged: High/HIGH"):
        assert list(read(tmp_path, "a,y\nHigh,1\nHIGH,2\nHigh,3\nlow,4\n").a) == ["High"] * 3 + [
            "low"
        ]
    with pytest.warns(pv.PyrovermaWarning, match="genotypes"):
        assert read(tmp_path, "a,y\nAA,1\nAa,2\naa,3\n").a.nunique() == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;y\n0;1.234\n1;2.500\n", r"y holds '1\.234'.*decimal"),
        ("a\ty\n0\t1,234\n1\t2,500\n", "decimal"),
        ("a,y\n0,1,5\n1,2\n1,3\n", "Line 2 has 3 fields"),
        ("a,y\n0,1\n1,2\nSource: us\n", "Line 4 has 1 fields"),
        ("a,y\n0,1\na,y\n1,2\n", "Line 3 repeats"),
        ("a,y\n0,1\n1,2\nTotal,3\n", "Line 4 begins with 'Total'"),
        ('a,y\n0,"1\n1,2\n', "quote"),
        ("a,a\n0,1\n", "both called"),
        ("0,1\n1,2\n", "Add a header"),
        ("", "no header"),
        (b"PK\x03\x04\0\1" + b"x" * 99, "not a text file"),
    ],
)
def test_ambiguity_is_named(tmp_path, content, message):
    with pytest.raises(pv.DataError, match=message):
        read(tmp_path, content)


def test_the_option_that_an_error_names_settles_it(tmp_path):
    assert list(read(tmp_path, "a;y\n0;1.234\n", decimal=",").y) == [1234]
    assert list(read(tmp_path, "a;y\n0;1.234\n", decimal=".").y) == [1.234]
    assert list(read(tmp_path, "x,z\na,y\n0,1\n", header=2)) == ["a", "y"]


WRITERS = {
    "xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: CLEAN.set_index("dose").to_parquet(path),
    "dta": lambda path: CLEAN.to_stata(
        path, write_index=False, version=118, value_labels={"dose": {0: "none", 1: "some"}}
    ),
    "sav": lambda path: pyreadstat.write_sav(
        CLEAN.fillna({"y": -99}), path, missing_ranges={"y": [-99]}
    ),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, path),
    "rds": lambda path: rdata.write_rds(path, CLEAN.astype({"ville": object})),
    "RData": lambda path: rdata.write_rda(
        path, {"trial": CLEAN.astype({"ville": "category"}), "k": np.ones(1)}
    ),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats(tmp_path, ending):
    WRITERS[ending](str(tmp_path / f"data.{ending}"))
    assert_clean(pv.read_table(tmp_path / f"data.{ending}"))


@pytest.mark.parametrize("ending", [*WRITERS, "sas7bdat"])
def test_a_damaged_file_is_named(tmp_path, ending):
    with pytest.raises(pv.DataError, match=f"Cannot read .*data.{ending}"):
        read(tmp_path, b"not this format", f"data.{ending}")


def test_a_workbook_with_several_sheets_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        CLEAN[:1].to_excel(book, sheet_name="pilot", index=False)
        CLEAN.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(pv.DataError, match="pilot, main"):
        pv.read_table(tmp_path / "book.xlsx")
    assert_clean(pv.read_table(tmp_path / "book.xlsx", sheet="main"))


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(pv.PyrovermaError, match="pip install pyreadstat"):
        read(tmp_path, b"", "data.sav")


def test_what_we_write_is_no_formula_and_reads_back(tmp_path):
    frame = pd.DataFrame({"=1+1": [-1.5, 2.0], "b": ["@x", "y"]})
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=1+1,b\n-1.5,'@x\n2.0,y\n"
    assert pv.read_table(tmp_path / "out.csv").to_dict() == frame.to_dict()


def test_value_labels_can_name_the_levels(tmp_path):
    frame = pd.DataFrame({"A": pd.Categorical(["high", "low"] * 20), "Y": np.arange(40.0) ** 2})
    frame.to_stata(tmp_path / "data.dta", write_index=False)
    found = pv.estimate("A -> Y", tmp_path / "data.dta", "A", "Y", levels=("high", "low"))
    assert found.estimate == pytest.approx(frame.Y[::2].mean() - frame.Y[1::2].mean())
    assert "0 is 'high'" in found.summary()


def test_accountants_negatives(tmp_path):
    text = "a,y\n0,(1.5)\n1,2.5-\n" + "".join(f"0,{k}\n" for k in range(10))
    assert list(read(tmp_path, text).y[:3]) == [-1.5, -2.5, 0]


def test_a_stray_word_among_codes_is_announced():
    data = {"X": ["0", "1", "refused"] * 20, "A": [0, 1] * 30, "Y": np.arange(60.0)}
    with pytest.warns(pv.PyrovermaWarning, match=r"X holds numbers, but also 'refused'"):
        pv.estimate("A -> Y", data, "A", "Y", covariates="X")


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_a_long_file_is_read_to_the_last_digit(tmp_path, separator, mark):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(5000) < 0.1, np.nan, rng.normal(size=5000))
    frame = pd.DataFrame({"id": np.arange(5000), "arm": rng.choice(["a", "b"], 5000), "y": y})
    text = frame.to_csv(index=False, sep=separator, decimal=mark)
    found = read(tmp_path, text + separator.join(["5000", "a", "NA"]))
    pd.testing.assert_frame_equal(found[:-1], frame, check_exact=True, check_dtype=False)
    assert np.isnan(found.y.iloc[-1])


@pytest.mark.parametrize(("cell", "value"), [("1.234,5", 1234.5), ("1.234", 1234), ("(2,5)", -2.5)])
def test_a_late_cell_in_a_long_file_means_what_an_early_one_would(tmp_path, cell, value):
    text = "a;y\n" + "".join(f"0;{i},25\n" for i in range(3000))
    assert read(tmp_path, f"{text}1;{cell}\n").y.iloc[-1] == value
    assert read(tmp_path, f"{text}1;<5\n").y.iloc[-1] == "<5"
    with pytest.raises(pv.DataError, match="Line 3002 has 1 fields"):
        read(tmp_path, f"{text}1\n")


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_file_keeps_its_labels(tmp_path, write):
    path, codes = tmp_path / f"t.{write.__name__[-3:]}", {"dose": {0: "none", 1: "some"}}
    write(CLEAN, path, column_labels={"y": "Yield, kg"}, variable_value_labels=codes)
    assert pv.read_table(path).attrs == {"column_labels": {"y": "Yield, kg"}, "value_labels": codes}
