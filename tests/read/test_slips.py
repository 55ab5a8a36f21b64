"""Columns and drawings that could be misread with no sign of it."""

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from pyroverma.ask.options import Options
from pyroverma.read.dataset import interpret, load

RANDOM = np.random.default_rng(0)
PRICE = RANDOM.uniform(2, 5, 200).round(3)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(0, 700, 200), unit="D")


def as_read(frame, **options):
    return interpret(frame, {"X": "outcome"}, Options(**options))[0][0]["X"]


@pytest.mark.parametrize(
    ("form", "mark"), [("${:.3f}", "."), ("£{:.3f}", "."), ("{:.3f} €", "."), ("{:.3f} €", ",")]
)
def test_a_price_with_three_decimals_is_not_guessed_to_be_thousands(tmp_path, form, mark):
    pd.DataFrame({"A": 1, "X": [form.format(v).replace(".", mark) for v in PRICE]}).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    with pytest.raises(pv.DataError, match="decimal="):
        as_read(pv.read_table(path))
    assert as_read(pv.read_table(path, decimal=mark)) == pytest.approx(PRICE)


def test_dollars_with_commas_are_thousands():
    frame = pd.DataFrame({"X": [f"${1000 * v:,.0f}" for v in PRICE]})
    assert as_read(frame) == pytest.approx(1000 * PRICE)


@pytest.mark.parametrize("rows", [1, 60])
@pytest.mark.parametrize("never", ["9999-12-31", "2099-12-31", "1900-01-01", "1970-01-01"])
@pytest.mark.parametrize("kind", [object, "datetime64[s]"])
def test_a_date_that_stands_for_never_is_named_and_can_be_left_out(never, rows, kind):
    text = np.where(np.arange(200) < rows, never, DAYS.strftime("%Y-%m-%d"))
    frame = pd.DataFrame({"X": text.astype(kind)})
    try:
        said = load(frame, {"X": "covariate"}, Options()).notices[0].text
    except pv.DataError as error:  # pandas before 3.0 parses no year past 2262
        said = str(error)
    assert f"'{never}'" in said
    assert np.isnan(as_read(frame, missing_values={"X": [never]})).sum() == rows


@pytest.mark.parametrize("stray", ["0000-00-00", "ongoing", "2021-02-30"])
def test_text_among_dates_is_named(stray):
    frame = pd.DataFrame({"X": [stray, *DAYS.strftime("%Y-%m-%d")]})
    with pytest.raises(pv.DataError, match=f"dates, but also '{stray}'"):
        as_read(frame)


@pytest.mark.parametrize(
    ("marks", "drawn"),
    [
        ("dir=both, arrowtail=none", "A -> Y"),
        ("dir=both, arrowhead=none", "Y -> A"),
        ("dir=back, arrowhead=none", "Y -> A"),
        ("arrowtail=normal", "A -> Y"),
        ("dir=both, arrowhead=vee, arrowtail=vee", "A <-> Y"),
        ("dir=both, arrowhead=none, arrowtail=none", None),
        ("dir=back, arrowtail=none", None),
        ("dir=both, arrowtail=odot", None),
    ],
)
def test_a_dot_edge_is_read_as_it_is_drawn(marks, drawn):
    text = f"digraph {{ A -> Y [{marks}] }}"
    if drawn:
        assert pv.ADMG.parse(text) == pv.ADMG.parse(drawn)
    else:
        with pytest.raises(pv.GraphError, match="between A and Y"):
            pv.ADMG.parse(text)
