"""Dates, durations, and times that differ by rounding."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import PA, A, close, values
from layouts import ONE_CAUSE, each, table

import pseudo
from pseudo import survival


@pytest.mark.parametrize("build", ONE_CAUSE.values(), ids=ONE_CAUSE)
def test_durations_and_dates(build):
    days = pd.to_timedelta(A["time"], "D")
    close(values(build(table(days, A["event"])), pseudo.survival(), 3), PA)
    close(values(build(table(days, A["event"])), pseudo.survival(), pd.Timedelta(hours=72)), PA)
    born = pd.to_datetime(["2020-02-27", "1999-12-31", "2021-03-25", "1960-01-01", "2020-02-27"])
    for kind in (lambda d: d, lambda d: d.date, lambda d: d.tz_localize("UTC")):
        data = table(kind(born + 7 * days), A["event"], entry=kind(born), born=kind(born))
        close(values(build(data, origin="born", time_unit="weeks"), pseudo.survival(), 3), PA)
    with pytest.raises(pseudo.DataError, match="`origin`"):
        build(data)


@each(ONE_CAUSE)
def test_ties_but_for_rounding(build):
    history = build(table([0.3, 0.1 + 0.2, 1], [0, 1, 0]))
    close(values(history, survival(), 0.5), [1, 0, 1])
    close(values(history, survival(), 0.7 - 0.4), [1, 0, 1])  # which is just below 0.3


@pytest.mark.parametrize("parts", [100, 12, 365.25])
def test_calendar_years_keep_their_ties(parts):
    random = np.random.default_rng(0)
    born, lasted = random.integers(0, 5000, 2000), random.integers(0, 9, 2000)
    event, at = random.random(2000) < 0.5, np.arange(8) / parts
    years = {"time": 1990 + (born + lasted) / parts, "origin": 1990 + born / parts}
    dated, plain = (
        pseudo.observations(pseudo.History.from_survival(**t, event=event), pseudo.survival(), at)
        for t in ({"data": {"event": event}, **years}, {"time": lasted / parts})
    )
    close(dated.to_numpy(), plain.to_numpy())


def stops(data):
    history = pseudo.History.from_survival(data, time="end", origin="start", event=[1] * len(data))
    return history.to_frame()["stop"]


@pytest.mark.parametrize(
    "library", [pd.DataFrame, pl.from_pandas, pa.table, lambda x: x.astype(object)]
)
def test_local_dates_count_calendar_days(library):
    dates = {"start": ["2020-10-01", "2020-03-01"], "end": ["2020-10-31", "2020-03-31"]}
    data = pd.DataFrame({x: pd.to_datetime(dates[x]).tz_localize("Europe/Berlin") for x in dates})
    close(stops(library(data)), [30, 30])
    close(stops(library(data.assign(end=data["end"] + pd.Timedelta(hours=5)))), [30.25, 30 + 1 / 6])


def test_mixed_units_and_offsets():
    start = pd.to_datetime(["2020-01-01"] * 2).as_unit("ns")
    data = pd.DataFrame({"start": start, "end": np.array(["2021-01-01", "2700-01-01"], "M8[s]")})
    close(stops(data), [366, (dt.date(2700, 1, 1) - dt.date(2020, 1, 1)).days])
    parse = dt.datetime.fromisoformat
    ends = pd.Series(
        [parse("2021-01-01T00:00+01:00"), parse("2021-07-01T00:00+02:00")], dtype=object
    )
    close(stops(pd.DataFrame({"start": parse("2020-01-01T00:00+01:00"), "end": ends})), [366, 547])
