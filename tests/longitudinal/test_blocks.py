"""A cohort on Dask, in several blocks of people."""

import dask.dataframe as dd
import pytest

import pyroverma as pv
from pyroverma.longitudinal import runner
from tests.longitudinal.designs import BOTH, cohort_of, protocol
from tests.reference.cohorts import CLINIC, clinic


def test_blocks_agree_with_memory(monkeypatch):
    monkeypatch.setattr(runner, "BLOCK_ROWS", 30_000)
    table = clinic(20_000, 3, 0).sample(frac=1, random_state=0)
    table["site"] = table.id % 400
    whole, split = (
        pv.estimate(CLINIC, cohort_of(data), BOTH, levels=protocol(2), cluster="site").at(3)
        for data in (table, dd.from_pandas(table, npartitions=4))
    )
    assert (split.n, split.df) == (whole.n, whole.df)
    for ask in (lambda e: e, lambda e: e.uses("drug[t]"), lambda e: e.g_formula):
        assert ask(split).estimate == pytest.approx(ask(whole).estimate, abs=ask(whole).se / 4)
        assert ask(split).se == pytest.approx(ask(whole).se, rel=0.1)
    assert split.estimate != whole.estimate
    assert list(split.visits().following) == list(whole.visits().following)
    assert "test[t] -> death[t]" in split.summary()
