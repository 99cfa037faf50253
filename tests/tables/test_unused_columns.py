"""A column that is not used does no harm, whatever its type."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from cohorts import close

import pseudo

NUMBERS, WORDS = [1, 2, 3, 4], ["u", "v", None, "u"]
COLUMNS = {
    "repeated": pa.DictionaryArray.from_arrays([0, 1, 0, 1], ["u", "u"]),
    "encoded nan": pa.array([1.0, np.nan, 1.0, 2.0]).dictionary_encode(),
    "encoded null": pa.array(WORDS).dictionary_encode(null_encoding="encode"),
    "encoded lists": pa.DictionaryArray.from_arrays([0, 1, 0, 1], pa.array([[1], [2]])),
    "nanoseconds": pa.array(NUMBERS, pa.time64("ns")),
    "far dates": pa.array([2**31 - 1] * 4, pa.int32()).cast(pa.date32()),
    "far times": pa.array([2**62] * 4, pa.timestamp("s")),
    "unknown zone": pa.array(NUMBERS, pa.timestamp("s", "Nowhere/Land")),
    "half": pa.array(np.array(NUMBERS, np.float16)),
    "decimal": pa.array(map(Decimal, NUMBERS), pa.decimal256(50, 2)),
    "null": pa.nulls(4),
    "bytes": pa.array([b"\xff"] * 4, pa.binary(1)),
    "view": pa.array(WORDS, pa.string_view()),
    "interval": pa.array([(1, 2, 3)] * 4, pa.month_day_nano_interval()),
    "map": pa.array([[("a", 1)]] * 4, pa.map_(pa.string(), pa.int8())),
    "struct": pa.array([{"a": 1}] * 4),
    "fixed lists": pa.array([[1, 2]] * 4, pa.list_(pa.int8(), 2)),
    "runs": pc.run_end_encode(pa.array(NUMBERS)),
    "union": pa.UnionArray.from_sparse(
        pa.array([0, 1] * 2, pa.int8()), [pa.array(NUMBERS), pa.array(WORDS)]
    ),
}


def table(other):
    return pa.table({"time": [1.0, 2, 3, 4], "event": [1, 0, 1, 0], "x": [0, 1, 1, 0], "o": other})


def analysed(data):
    history = pseudo.History.from_survival(data, time="time", event="event")
    po = pseudo.observations(history.starting_at(0.5), pseudo.survival(), 3)
    return [*po.to_long()["pseudo"], *pseudo.glm("pseudo ~ x", po).params]


@pytest.mark.parametrize("kind", COLUMNS)
def test_in_an_arrow_table(kind):
    close(analysed(table(COLUMNS[kind])), analysed(table(NUMBERS)))


@pytest.mark.parametrize("kind", COLUMNS)
def test_in_a_pandas_frame(kind):
    frame = table(NUMBERS).to_pandas().assign(o=pd.arrays.ArrowExtensionArray(COLUMNS[kind]))
    close(analysed(frame), analysed(table(NUMBERS)))


@pytest.mark.parametrize("kind", ["nanoseconds", "far dates", "null", "bytes", "struct"])
def test_in_a_polars_frame(kind):
    close(analysed(pl.from_arrow(table(COLUMNS[kind]))), analysed(table(NUMBERS)))


def test_a_dictionary_with_an_encoded_null_can_be_used():
    groups = pa.array(["v", "u", None, "u", "v"]).dictionary_encode(null_encoding="encode")
    fit = pseudo.glm("y ~ g", pa.table({"y": [1.0, 5, 9, 7, 3], "g": groups}))
    assert fit.params.round(9).to_dict() == {"Intercept": 2, "g[T.u]": 4}
