"""Predictions are matched to their times by name, in every kind of table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import censored, close

import pseudo

RATE = 0.15 * np.exp(0.6 * np.random.default_rng(0).normal(size=400))


def risks(at):
    random = np.random.default_rng(1)
    history = censored(random.exponential(1 / RATE), random.uniform(1, 15, 400))
    return pseudo.observations(history, pseudo.failure(), at)


def predicted(*times):
    return {str(time): 1 - np.exp(-time * RATE) for time in times}


def records(columns):
    return pd.DataFrame(columns).to_records(index=False)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, records])
@pytest.mark.parametrize("times", [(8, 2), (1, 8, 5, 2)])
def test_columns_are_chosen_by_their_times(table, times):
    po = risks([2, 8])
    expected = pseudo.score(po, np.column_stack(list(predicted(2, 8).values())))
    found = pseudo.score(po, table(predicted(*times)))
    close(found.to_frame()["estimate"], expected.to_frame()["estimate"])


@pytest.mark.parametrize(("at", "given"), [([2, 5, 8], [1, 2, 5]), ([5], [2.5])])
def test_columns_of_other_times_are_noticed(at, given):
    with pytest.warns(pseudo.DataWarning, match=f"have the columns '{given[0]}'.* for {at[0]}"):
        pseudo.score(risks(at), pd.DataFrame(predicted(*given)))


@pytest.mark.parametrize("name", ["risk_{}", "{}y", "t={}.0"])
def test_a_time_may_be_part_of_a_name(name):
    po = risks([2, 8])
    table = pd.DataFrame(predicted(8, 2))
    found, expected = (
        pseudo.score(po, x).to_frame() for x in (table.rename(columns=name.format), table)
    )
    close(found["estimate"], expected["estimate"])
