"""Rows with missing values: which hold nothing at all, and which must not be left out."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Mask
from .._errors import DataError
from .._tables.codes import may_mean_censored, means_censored
from .._tables.columns import Column, from_series
from .._tables.frames import Table
from .._tables.labels import canonical

_CODES = ("event", "to_state", "state", "terminal", "competing", "status")
_TIMES = ("time", "stop")


def empty_rows(table: Table, candidates: Mask) -> Mask:
    """Tell which of the candidate rows hold nothing at all."""
    rows = np.flatnonzero(candidates)
    for position in range(table.frame.shape[1]):
        cells = table.frame.iloc[rows, position]
        try:
            rows = rows[from_series("", table, cells).missing]
        except DataError:  # cells that hold lists
            rows = rows[cells.isna().to_numpy()]
    empty = np.zeros(len(table), dtype=bool)
    empty[rows] = True
    return empty


def loses_the_censored(columns: Mapping[str, Column], incomplete: Mask, complete: Mask) -> str:
    """Return the safe remedy if the incomplete rows look like the censored ones, else nothing."""
    for argument, column in columns.items():
        kind = argument.split(" of ")[0]
        if kind not in _CODES:
            continue
        codes, levels = column.coded()
        labels = [canonical(level) for level in levels]
        quiet = np.array([*(means_censored(x) or may_mean_censored(x) for x in labels), False])
        quiet = quiet[codes]
        if argument == "to_state" and "from_state" in columns:
            before, states = columns["from_state"].coded()
            same = [labels.index(x) if x in labels else -2 for x in map(canonical, states)]
            quiet = codes == np.array([*same, -2])[before]
            quiet |= np.array([*map(means_censored, labels), False])[codes]
        if (column.missing & incomplete).any() and not (quiet & complete).any():
            return (
                "If a blank means that nothing happened, give it the code of a censoring, or where "
                "there is such an option pass censored=''. Censored subjects must not be left out."
            )
        times = [columns.get(name + argument[len(kind) :]) for name in _TIMES]
        for rows in (time.missing & incomplete for time in times if time is not None):
            rows = rows & ~column.missing
            whole_code = not np.isin(codes[complete], codes[rows]).any() and rows.sum() > 1
            if rows.any() and (whole_code or (quiet[rows].all() and not quiet[complete].any())):
                return (
                    "If these are censored, fill in the time at which each was last seen. "
                    "Censored subjects must not be left out."
                )
            if rows.sum() > 2 and quiet[rows].all():
                return "All of them are censored. Fill in the time at which each was last seen."
    return ""
