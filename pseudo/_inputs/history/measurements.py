"""Adding a table of dated measurements to a cohort."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, listing, show
from pseudo._base.findings import warn
from pseudo._base.sorting import order_by_subject_and_time, positions
from pseudo._base.types import Floats, Mask
from pseudo._inputs.tables.columns import lookup, read_column
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.times import until

from .cohort import Cohort
from .dated import at_the_same_time, check_scale, described, naming, placement, subjects_of
from .measured import Measured, Visits
from .reader import name_ids
from .stays import Stays

_TABLE = "the measurements"


def with_measurements(cohort: Cohort, data: object, time: Any, max_age: Any) -> Cohort:
    """Return the cohort with the other columns of a table as covariates that change."""
    ids = cohort.declared.ids
    if ids is None:
        raise DataError("Measurements are matched by id. Give the History an `id`.")
    longest = np.inf if max_age is None else cohort.clock.one_requested(max_age, "max_age")
    with naming(_TABLE):
        table = Table(data)
        visits, places = _read_visits(cohort, table, time)
    not_covariates = [ids.name] if is_array(time) else [ids.name, time]
    names = [name for name in table.columns.unique() if name not in not_covariates]
    _check_names(cohort, names)
    measured = {
        name: Measured(table=table, name=name, all_visits=visits, max_age=longest) for name in names
    }
    is_tied = at_the_same_time(visits.subjects, visits.instants)
    if is_tied.any():
        _warn_of_disagreement(cohort, measured.values())

    fact = f"{listing(names, 6)}; {described(len(table), places, int(is_tied.sum()))}"
    if max_age is not None:
        fact += f"; each holds for {show(longest)} at most"
    additions: dict[str, Any] = {
        "measured": {**cohort.measured, **measured},
        "dated_rows": (*cohort.dated_rows, ("Measured", fact)),
    }
    if cohort.uncut is not None:
        whole = replace(cohort.uncut.cohort, **additions)
        additions["uncut"] = cohort.uncut._replace(cohort=whole)
    return replace(cohort, **additions)


def _read_visits(cohort: Cohort, table: Table, time: Any) -> tuple[Visits, dict[str, int]]:
    """Return the rows that can take effect, and count where all the rows fall."""
    (ids, stays, stay_row, _), clock = cohort.declared, cohort.clock
    assert ids is not None
    if not len(table):
        raise DataError("There are no rows.")
    id_column, time_column = read_column(table, ids.name, "id"), read_column(table, time, "time")
    for column in (id_column, time_column):
        if column.missing.any():
            column.fail(column.missing, "is missing", "Fill in the values, or remove these rows.")
    subjects = subjects_of(id_column, ids, _TABLE, "the history")
    known = np.flatnonzero(subjects >= 0)
    first_rows = lookup(stay_row[stays.first], subjects, missing=-1)
    times, instants, slack = clock.read(time_column.without(subjects < 0), first_rows, _TABLE)
    subjects, times, instants = subjects[known], times[known], instants[known]
    entries, exits = stays.start[stays.first][subjects], stays.stop[stays.last][subjects]
    for moments in (entries, exits) if slack else ():
        times = np.where(np.abs(times - moments) <= slack, moments, times)

    places = placement(times, entries, exits)
    counts = {place: int(np.count_nonzero(rows)) for place, rows in places.items()}
    in_time = np.flatnonzero(~places["after exit"])
    if (places["at exit"] | places["after exit"]).all():
        raise DataError(
            f"By {time_column.name}, every row lies at or after its subject's exit. Give the times "
            f"in the unit of the history's {clock.column}, before any `time_unit` divides them."
        )
    names = f"{time_column.name} and the history's {clock.column}"
    check_scale(
        subjects, times, stays.start[stays.first], stays.stop[stays.last], "measurements", names
    )

    order = in_time[order_by_subject_and_time(subjects[in_time], instants[in_time])]
    visits = Visits(
        rows=known[order],
        subjects=subjects[order],
        times=times[order],
        instants=instants[order],
        n_subjects=len(ids),
    )
    return visits, {**counts, "with an unknown id": len(table) - len(known)}


def _check_names(cohort: Cohort, names: list[Any]) -> None:
    if not names:
        raise DataError("The measurements have no column but the id and the time.")
    twice = [name for name in names if name in cohort.measured]
    if twice:
        raise DataError(
            f"The history already has measurements of {listing(twice)}. Put all the rows of a "
            "covariate in one table, or rename the column."
        )


def _warn_of_disagreement(cohort: Cohort, columns: Collection[Measured]) -> None:
    """Warn once of subjects with two different values at one time."""
    assert cohort.declared.ids is not None
    disagreeing = {}
    for measured in columns:
        with suppress(DataError):  # a column that cannot be read does no harm unless it is used
            differs = _differs_from_next(measured)
            if differs.any():
                disagreeing[measured.name] = measured.visits.subjects[differs]
    if disagreeing:
        subjects = np.concatenate(list(disagreeing.values()))
        warn(
            f"In the measurements, {name_ids(cohort.declared.ids, subjects)} "
            f"{'have' if np.ptp(subjects) else 'has'} different values of "
            f"{listing(list(disagreeing))} at one time, and the later row is used. Keep one row "
            "for each time, such as the mean. If the rows are of different tests, give each test a "
            "column, with pivot_table."
        )


def _differs_from_next(measured: Measured) -> Mask:
    visits = measured.visits
    values = measured.column.values[visits.rows]
    differs: Mask = values != np.roll(values, -1)
    return at_the_same_time(visits.subjects, visits.instants) & differs


def split_at_measurements(cohort: Cohort, names: Collection[Any], before: float) -> Cohort:
    """Cut the stays wherever one of these covariates changes before a time."""
    changes = [cohort.measured[name].changes() for name in names if name in cohort.measured]
    if not changes:
        return cohort
    declared, times = map(np.concatenate, zip(*changes, strict=True))
    place = np.full(cohort.declared.stays.n_subjects, -1)
    place[cohort.declared_subjects] = np.arange(cohort.n_subjects)
    counts = (place[declared] >= 0) & (times < before)
    times = _on_the_exits(times[counts], cohort.stays)
    stays, original = cohort.stays.split(place[declared[counts]], times)
    return replace(cohort, stays=stays, stay_row=cohort.stay_row[original])


def _on_the_exits(times: Floats, stays: Stays) -> Floats:
    """Make each time equal to that at which anybody leaves, if only rounding parts them."""
    exits = np.unique(stays.stop[stays.leaves()])
    latest = lookup(exits, positions(exits, until(times), "right") - 1, missing=-np.inf)
    return np.where(until(latest) >= times, latest, times)
