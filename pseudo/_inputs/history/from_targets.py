"""The history in scikit-learn's `y`: a table of times and events, or a record array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._inputs.tables.codes import SOME_ARE_CENSORED
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.frames import Table, is_table

from .history import History

_EVENT_WORDS = ("event", "status", "cause", "dead", "death", "died", "delta")
_TIME_WORDS = ("time", "days", "weeks", "months", "years", "duration")


def history_in(y: Any, weights: Any, causes: set[int]) -> History:
    """Read `y`, with `causes` among the events' levels."""
    table, time_name, event_name = _named(y)
    time = read_column(table, time_name, "y")
    event = read_column(table, event_name, "y")
    for column in (time, event):
        if column.missing.any():
            remedy = "Fill it in. A censoring is 0, at the time last seen."
            column.fail(column.missing, "is missing", remedy)
    codes = event.floats()
    is_no_code = (codes < 0) | (codes % 1 > 0)
    if is_no_code.any():
        event.fail(is_no_code, "is neither 0 nor a cause 1, 2 and so on", "A censoring must be 0.")
    if codes.max() > 1 and codes.min() > 0 and len(codes) >= SOME_ARE_CENSORED:
        warn("Nobody in y is censored, and every code is taken as a cause. A censoring must be 0.")
    return History.from_competing_risks(
        time=table.frame[time_name],
        event=pd.Categorical(codes, np.union1d(codes, [0, 1, *causes])),
        weights=None if weights is None else np.asarray(weights),
        weight_type="sampling",
    )


def has_events(y: Any) -> bool:
    """Tell whether `y` is a table with the columns time and event."""
    return is_table(y) and {"time", "event"} <= set(Table(y).columns)


def _named(y: Any) -> tuple[Table, str, str]:
    """Return the table with the names of its time and its event, or refuse it."""
    message = "y must be a frame with the columns time and event, or a record array (event, time)."
    if not (is_table(y) or isinstance(y, Mapping)):
        raise DataError(message)
    table = Table(y)
    names = list(table.columns)
    if isinstance(y, np.ndarray) and len(names) == 2:
        event, time = names  # scikit-survival's order, unless the fields say otherwise
        if _likeness_to_an_event(y, time) > _likeness_to_an_event(y, event):
            event, time = time, event
        return table, time, event
    if not {"time", "event"} <= set(names):
        raise DataError(f"{message} It has {listing(names)}.")
    entries = sorted({"entry", "start"} & set(names))
    if entries:
        raise DataError(f"y has the column {listing(entries)}, and late entry is not served here.")
    return table, "time", "event"


def _likeness_to_an_event(y: Any, name: str) -> tuple[int, ...]:
    """Return the signs that a field is the event, the surest first."""
    return (
        y[name].dtype == bool,
        not any(word in name.lower() for word in _TIME_WORDS),
        any(word in name.lower() for word in _EVENT_WORDS),
        -len(pd.unique(y[name])),
    )
