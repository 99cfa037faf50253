"""Rows with missing values: which hold nothing at all, and which must not be left out."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Indices, Mask
from .._errors import DataError
from .._tables.codes import may_mean_censored, means_censored
from .._tables.columns import Column, from_series
from .._tables.frames import Table
from .._tables.labels import canonical

_CODES = ("event", "to_state", "state", "terminal", "competing", "status")
_TIMES = ("time", "stop")
_BLANK = (
    "If a blank means that nothing happened, give it the code of a censoring, or where there is "
    "such an option pass censored='' or add '' to its list. Censored subjects must not be left out."
)
_LAST_SEEN = (
    "If these are censored, fill in the time at which each was last seen. Censored subjects must "
    "not be left out."
)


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
    if "last seen" in columns and (columns["last seen"].missing & incomplete).any():
        return _LAST_SEEN
    for argument, column in columns.items():
        if (kind := argument.split(" of ")[0]) not in _CODES:
            continue
        codes, quiet = _censored(column, columns.get("from_state") if kind == "to_state" else None)
        blanks = np.count_nonzero(column.missing & incomplete)
        if blanks and (not (quiet & complete).any() or blanks > max(1, len(codes) / 20)):
            return _BLANK
        times = [columns.get(name + argument[len(kind) :]) for name in _TIMES]
        for rows in (time.missing & incomplete & ~column.missing for time in times if time):
            count, of_a_kind = (
                np.count_nonzero(rows),
                not np.isin(codes[complete], codes[rows]).any(),
            )
            if count and (kind == "state" or (quiet[rows].all() and (count > 1 or of_a_kind))):
                return _LAST_SEEN
            if count > 1 and of_a_kind:
                return _LAST_SEEN
    return ""


def _censored(column: Column, from_state: Column | None) -> tuple[Indices, Mask]:
    """Return a column's codes, and which rows look censored."""
    codes, levels = column.coded()
    labels = [canonical(level) for level in levels]
    if column.name.upper().endswith("'CNSR'"):
        return codes, np.array([*(label != 0 for label in labels), False])[codes]
    words = [means_censored(x) or (from_state is None and may_mean_censored(x)) for x in labels]
    quiet: Mask = np.array([*words, False])[codes]
    if from_state is not None:
        before, states = from_state.coded()
        same = [labels.index(x) if x in labels else -2 for x in map(canonical, states)]
        quiet |= codes == np.array([*same, -2])[before]
    return codes, quiet
