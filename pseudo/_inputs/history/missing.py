"""Rows with missing values: which hold nothing at all, and which must not be left out."""

from collections.abc import Mapping

import numpy as np

from pseudo._base.types import Indices, Mask
from pseudo._inputs.tables.codes import may_mean_censored, means_censored
from pseudo._inputs.tables.columns import Column, lookup, missing_in
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.labels import canonical

_CODES = ("event", "to_state", "state", "terminal", "competing", "status", "final")
_TIMES = ("time", "stop", "exit")
_ROWS_PER_BLANK = 20  # more blanks than one in so many rows are hardly accidents
_NO_MATCH = -2  # a code that no row has, not even a missing one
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
    for position in range(len(table.columns)):
        if len(rows):
            rows = rows[missing_in(table, table.cells(position).iloc[rows])]
    empty = np.zeros(len(table), dtype=bool)
    empty[rows] = True
    return empty


def loses_the_censored(columns: Mapping[str, Column], incomplete: Mask, complete: Mask) -> str:
    """Return the safe remedy if the incomplete rows look like the censored ones, else nothing."""
    if "last seen" in columns and (columns["last seen"].missing & incomplete).any():
        return _LAST_SEEN
    for argument, column in columns.items():
        # A wide table has "status of death" and "time of death", and one of people "final['dead']".
        kind, of_event, event = argument.partition("[")[0].partition(" of ")
        if kind not in _CODES:
            continue
        from_state = columns.get("from_state") if kind == "to_state" else None
        codes, censored = _censored(column, from_state)

        n_blanks = np.count_nonzero(column.missing & incomplete)
        many_blanks = n_blanks > max(1, len(codes) / _ROWS_PER_BLANK)
        if n_blanks and (many_blanks or not (censored & complete).any()):
            return _BLANK

        for name in _TIMES:
            time = columns.get(name + of_event + event)
            if time is None:
                continue
            untimed = time.missing & incomplete & ~column.missing
            if untimed.any() and (
                kind == "state" or _look_censored(untimed, codes, censored, complete)
            ):
                return _LAST_SEEN
    return ""


def _look_censored(rows: Mask, codes: Indices, censored: Mask, complete: Mask) -> bool:
    """Tell whether these rows, which lack a time, show two of three signs of being censored."""
    are_several = int(np.count_nonzero(rows)) > 1
    are_marked = bool(censored[rows].all())
    have_own_codes = not np.isin(codes[complete], codes[rows]).any()
    return sum([are_several, are_marked, have_own_codes]) >= 2


def _censored(column: Column, from_state: Column | None) -> tuple[Indices, Mask]:
    """Return a column's codes, and which rows look censored."""
    codes, levels = column.coded()
    labels = [canonical(level) for level in levels]
    if column.name.upper().endswith("'CNSR'"):
        marks = [label != 0 for label in labels]
        return codes, lookup(np.array(marks, dtype=bool), codes, missing=False)

    marks = [
        means_censored(label) or (from_state is None and may_mean_censored(label))
        for label in labels
    ]
    censored: Mask = lookup(np.array(marks, dtype=bool), codes, missing=False)
    if from_state is not None:  # a row that ends in the state that it began in is censored too
        from_codes, from_levels = from_state.coded()
        as_to_codes = [
            labels.index(label) if label in labels else _NO_MATCH
            for label in map(canonical, from_levels)
        ]
        censored |= codes == lookup(np.array(as_to_codes, dtype=int), from_codes, missing=_NO_MATCH)
    return codes, censored
