"""Dates, durations, and times that differ by rounding."""

import numpy as np
import pandas as pd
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
