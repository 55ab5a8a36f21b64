"""A cohort in a Dask DataFrame is held in blocks of whole people."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from tests.cohort.cohorts import draw


@pytest.fixture(autouse=True)
def _in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def scattered(table, parts=3):
    shuffled = table.sample(frac=1, random_state=0).reset_index(drop=True)
    return dd.from_pandas(shuffled, npartitions=parts)


def assert_blocks_make_up(found, whole, most_rows):
    pd.testing.assert_frame_equal(found.at_risk(), whole.at_risk())
    assert (found.baseline, set(found.varying)) == (whole.baseline, set(whole.varying))
    blocks = dask.compute(*found.blocks(most_rows))
    assert list(pd.concat(b.people for b in blocks)[whole.id]) == list(whole.people[whole.id])
    for block in blocks:
        assert block == whole.subset(whole.people[whole.id].isin(block.people[whole.id]))
        assert (block.baseline, set(block.varying)) == (whole.baseline, set(whole.varying))
        assert len(block.person) <= most_rows + len(whole.visits)


@pytest.mark.parametrize(
    ("layout", "text_ids"), [("long", 0), ("long", 1), ("dated", 0), ("wide", 1)]
)
def test_rows_in_any_partition_come_together_by_person(layout, text_ids):
    table, arguments = getattr(draw(0, 90, text_ids=text_ids), layout)()
    found, whole = pv.Cohort(scattered(table), **arguments), pv.Cohort(table, **arguments)
    assert not found.in_memory and found.n == 90
    assert_blocks_make_up(found, whole, 60)
    assert_blocks_make_up(found, whole, 10_000)


def test_a_cohort_in_memory_is_cut_in_the_same_way():
    cohort = draw(1, 90).cohort("long")
    assert_blocks_make_up(cohort, cohort, 60)


def test_what_one_block_shows_holds_for_all():
    """Only the last people have a third visit, a weight that changes or a blank height."""
    table = pd.DataFrame({"id": np.repeat(range(30), 3), "t": [1, 2, 3] * 30, "y": 0})
    late = (table.id >= 28) & (table.t > 1)
    table = table.assign(kg=70 + late, cm=np.where(late, np.nan, 170))[late | (table.t < 3)]
    found = pv.Cohort(dd.from_pandas(table, npartitions=3), "id", "t", event="y")
    assert_blocks_make_up(found, pv.Cohort(table, "id", "t", event="y"), 25)


def test_one_row_for_each_person_needs_no_identifier():
    table = pd.DataFrame({"end": np.arange(1, 41) / 10, "died": [0, 1] * 20})
    arguments = {"every": 1, "until": "end", "status": "died", "event": 1}
    found = pv.Cohort(dd.from_pandas(table, npartitions=3), **arguments)
    assert_blocks_make_up(found, pv.Cohort(table, **arguments), 50)


def test_faults_are_found_across_partitions():
    table, arguments = draw(2, 60, hazard=0).long()
    twice = pd.concat([table, table[:1]], ignore_index=True)
    with pytest.raises(pv.DataError, match=f"repeated: id {table.id[0]} at visit 1"):
        pv.Cohort(dd.from_pandas(twice, npartitions=3), **arguments)
    holed = table[(table.visit != 2) | (table.id == table.id[0])]
    with pytest.warns(pv.PyrovermaWarning, match="misses visit 2; and 56 more") as said:
        pv.Cohort(scattered(holed), **arguments, skipped="lost")
    assert len(said) == 1


def test_the_person_may_be_the_index():
    table, arguments = draw(3, 60).long()
    whole = pv.Cohort(table, **arguments)
    assert pv.Cohort(table.set_index(["id", "visit"]), **arguments) == whole
    found = pv.Cohort(dd.from_pandas(table.set_index("id"), npartitions=3), **arguments)
    assert_blocks_make_up(found, whole, 100)


def test_the_estimate_is_the_one_in_memory():
    table, arguments = draw(4, 400, 2).long()
    found, whole = (
        pv.estimate(data=pv.Cohort(t, **arguments), treatment="drug[t]", covariates=["bp[t]"]).at(2)
        for t in (scattered(table), table)
    )
    assert (found.estimate, found.se) == pytest.approx((whole.estimate, whole.se))
