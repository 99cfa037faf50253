"""Why follow-up ended: the reasons in a column, and the censorings that an analyst adds."""

import datetime
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, show
from pseudo._base.sorting import positions
from pseudo._base.types import Floats, Indices
from pseudo._inputs.tables.columns import Column, lookup, read_column
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import Label, canonical, find, in_order, match, read_labels
from pseudo._inputs.tables.times import TOLERANCE, merge_near_ties, until

from .cohort import Cohort
from .dated import locate

_MOST_REASONS = 200  # more are an id, or free text
_MOST_APART = 10  # that a check tests one by one


def with_reasons(cohort: Cohort, reason: Any) -> Cohort:
    """Read each censored subject's reason on its last row."""
    stays, rows = cohort.stays, cohort.last_rows()
    column = read_column(cohort.table, reason, "reason")
    is_ignored = np.ones(len(cohort.table), dtype=bool)
    is_ignored[rows] = cohort.absorbing[stays.target[stays.last]]
    (row_codes,), labels = read_labels([column.without(is_ignored)], _MOST_REASONS)

    ordered = in_order(labels)
    code_of_label = np.array([1 + ordered.index(label) for label in labels], dtype=np.int32)
    codes = np.append(code_of_label, np.int32(0))[row_codes[rows]]  # a missing one is at -1
    stays = replace(stays, reason=codes[stays.subjects()])
    return replace(cohort, stays=stays, reasons=(None, *ordered))


def code_of(cohort: Cohort, reason: Any) -> int:
    """Return the code of a reason for which somebody is censored, at a landmark or before it."""
    whole = cohort if cohort.uncut is None else cohort.uncut.cohort
    counts = whole.censorings()
    if reason is None:
        return 0
    occurring = [x for x, n in zip(whole.reasons, counts, strict=True) if n and x is not None]
    if not occurring:
        raise DataError(
            f"Nobody is censored for the reason {show(reason)}, or for any that has a name. Give "
            "the History a column as `reason`, or add censorings with history.censor."
        )
    return whole.reasons.index(occurring[find(reason, occurring, "reason")])


def describe_censorings(cohort: Cohort) -> str:
    """Return the number of censorings, and how many are for each reason."""
    counts = cohort.censorings()
    names = ["without a reason", *(f"for {show(reason)}" for reason in cohort.reasons[1:])]
    parts = [
        f"{counts[code]:,.0f} {names[code]}"
        for code in [*range(1, len(names)), 0]
        if code or counts[0]
    ]
    return f"{counts.sum():,.0f}" + f": {', '.join(parts)}" * (len(names) > 1)


def censor(cohort: Cohort, time: Any, reason: Any) -> Cohort:
    """Return the cohort with follow-up ended at these times, also before any landmark."""
    if reason is None or is_array(reason):
        raise DataError("`reason` is one name, such as 'switch'. Call censor once for each reason.")
    label = canonical(reason)
    known: list[Label] = [x for x in cohort.reasons if x is not None]
    place = match(label, known)
    reasons = (*cohort.reasons, label) if place is None else cohort.reasons
    code = len(known) + 1 if place is None else place + 1

    whole = cohort if cohort.uncut is None else cohort.uncut.cohort
    times = _exactly_tied(*_read_times(cohort, time), whole)
    _refuse_early(whole, times[whole.declared_subjects])
    if cohort.uncut is not None:
        whole = replace(_ended(whole, times, code), reasons=reasons)
        is_left = times[cohort.declared_subjects] > until(cohort.origin)
        if not (is_left & cohort.weights.positive).any():
            raise DataError(f"Nobody is followed after {show(cohort.origin)}. Censor them later.")
        cohort = replace(cohort, uncut=cohort.uncut._replace(cohort=whole))
        cohort = cohort.take(np.flatnonzero(is_left))
    return replace(_ended(cohort, times, code), reasons=reasons)


def _read_times(cohort: Cohort, time: Any) -> tuple[Floats, float]:
    """Return the time of each subject that was declared, infinite for none; and their slack."""
    declared, n_rows = cohort.declared, len(cohort.table)
    subjects = declared.row_subject  # of each of the column's rows
    first_rows = declared.stay_row[declared.stays.first]
    times = np.full(declared.stays.n_subjects, np.inf)
    if isinstance(time, datetime.date | np.datetime64):
        time = pd.Series([time] * n_rows, index=cohort.table.index, name="time")
    elif not (isinstance(time, str) or is_array(time)):
        return np.full(len(times), cohort.clock.one_requested(time, "time")), 0.0

    if is_array(time) and (by_subject := _subjects_of(cohort, time)) is not None:
        values = time.reset_index(drop=True) if isinstance(time, pd.Series) else time
        subjects, column = by_subject, read_column(Table({"time": values}), "time", "time")
    else:
        column = read_column(cohort.table, time, "time")
    column = column.without(subjects < 0)
    rows = lookup(first_rows, subjects, missing=-1)
    of_rows, _, slack = cohort.clock.read(column, rows, "`censor`")

    given = np.flatnonzero(~column.missing)
    times[subjects[given]] = of_rows[given]
    _refuse_changes(column, given[times[subjects[given]] != of_rows[given]])
    return times, slack


def _subjects_of(cohort: Cohort, values: Any) -> Indices | None:
    """Return the declared subject of each of some values, unless they are by row of the table."""
    ids = cohort.declared.ids
    if isinstance(values, pd.Series):
        is_by_id = ids is not None and values.index.name == ids.name
        if ids is None or not is_by_id or values.index.identical(cohort.table.index):
            return None
        index = read_column(Table({"id": values.index}), "id", "time")
        return locate(values.index, ids, index, "the index of `time`", "the history")
    is_by_subject = len(values) == cohort.n_subjects != len(cohort.table)
    return cohort.declared_subjects if is_by_subject and cohort.uncut is None else None


def _refuse_changes(column: Column, rows: Indices) -> None:
    if len(rows):
        remedy = "Give each subject one time, such as its earliest."
        column.fail(rows, "differs from another time of its subject", remedy)


def _exactly_tied(times: Floats, slack: float, cohort: Cohort) -> Floats:
    """Make times equal to each other, and to the history's, where only rounding parts them."""
    given = np.flatnonzero(np.isfinite(times) & (times >= -slack))
    if not len(given):
        return times
    own = np.maximum(times[given], 0.0)
    merge_near_ties([own], slack)
    known = np.unique(np.append(cohort.stays.start, cohort.stays.stop))
    latest = lookup(known, positions(known, until(own) + slack, "right") - 1, missing=-np.inf)
    times[given] = np.where(latest >= own * (1 - TOLERANCE) - slack, latest, own)
    return times


def _refuse_early(cohort: Cohort, times: Floats) -> None:
    entries = cohort.stays.start[cohort.stays.first]
    early = np.flatnonzero((times < entries) | ((times == entries) & (entries > 0)))
    if len(early):
        raise DataError(
            f"The censoring is before follow-up begins for {cohort.name_subjects(early)}: at time "
            f"{listing(times[early[:3]])}, with entry at {listing(entries[early[:3]])}. Check the "
            "unit and the time 0 of `time`, or leave these subjects out with history.subset."
        )


def _ended(cohort: Cohort, times: Floats, code: int) -> Cohort:
    """Cut the stays, and stop using the table's rows that come wholly after that."""
    stays, is_kept = cohort.stays.censored_at(times[cohort.declared_subjects], code)
    stay_row = cohort.stay_row[is_kept]
    is_shortened = np.diff(stays.offsets) < np.diff(cohort.stays.offsets)
    last_stop = np.where(is_shortened, cohort.row_stop[stay_row[stays.last]], np.inf)
    is_later = cohort.row_stop > last_stop[cohort.row_subject]
    row_subject = np.where(is_later, -1, cohort.row_subject)
    return replace(cohort, stays=stays, stay_row=stay_row, row_subject=row_subject)


def reasons_apart(cohort: Cohort, before: float) -> list[Any]:
    """Return the reasons that occur before a time, unless none has a name or they are many."""
    if len(cohort.reasons) == 1:
        return []
    counts = (cohort if cohort.uncut is None else cohort.uncut.cohort).censorings(before)
    occurring = list(compress(cohort.reasons, counts))
    return occurring if occurring != [None] and len(occurring) <= _MOST_APART else []
