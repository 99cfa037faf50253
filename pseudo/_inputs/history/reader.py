"""What every layout shares: finding the columns, the usable rows, the subjects and weights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, check_option, counted, listing
from pseudo._base.findings import warn
from pseudo._base.sorting import taken
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Kind, Weights
from pseudo._inputs.tables.codes import read_indicator
from pseudo._inputs.tables.columns import (
    Column,
    any_missing,
    is_iso_date,
    lookup,
    read_column,
    read_columns,
    read_weights,
    refuse_totals,
    with_dates_read,
)
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import read_ids
from pseudo._inputs.tables.times import Clock

from .missing import empty_rows, loses_the_censored

_DEATHS = re.compile(r"(is|has|date.?of)?.?(dead|death|died|deceased)(.?date)?", re.I)  # columns
_CENSORING_COLUMNS = ("cnsr", "censored", "is_censored")  # names of columns in which 1 is no event


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that all constructors take. The last four serve Stata's commands."""

    id: Any = None
    weights: Any = None
    weight_type: str = "frequency"
    missing: str = "raise"
    origin: Any = None
    time_unit: str | float | None = None
    reason: Any = None
    where: Any = None
    by: Any = None  # rows that lack a by-group are incomplete
    blanks_censor: bool = False  # a missing event or next state is a censoring, as for stset
    fractional: bool = False  # accept frequency weights that are not whole


class Reader:
    """Reads the named columns. Rows that are not `used` are missing in all of them.

    `optional` tells for some columns in which rows they may be missing. The `timed` columns
    keep their values in rows left out, so that such a row still ends where it did and leaves
    a gap. With `whole_subjects`, an incomplete row takes its subject's other rows with it.
    """

    clock: Clock  # once `times` has read them

    def __init__(
        self,
        data: object,
        keys: Mapping[str, Any],
        options: Options,
        *,
        optional: Mapping[str, Mask | bool] | None = None,
        timed: Sequence[str] = (),
        whole_subjects: bool = False,
    ) -> None:
        check_option("missing", options.missing, ("raise", "drop"))
        self.options = options
        keys = {**keys, "id": options.id, "weights": options.weights}
        self.keys = {argument: key for argument, key in keys.items() if key is not None}
        self.table = _as_table(data, self.keys)
        columns = read_columns(self.table, self.keys)
        _refuse_dates_as_events(columns)
        if "weights" in columns and options.missing == "raise":
            columns["weights"] = _given_once(columns["weights"], columns.get("id"))
        if options.origin is not None:
            columns["origin"] = _given_once(self._origin(options.origin), columns.get("id"))

        required = self._required(columns, optional or {})
        self.used = self._used_rows(required, columns.get("id") if whole_subjects else None)
        refuse_totals(columns.values(), self.used)
        self._columns = columns
        if not self.used.all():
            keeps_gaps = bool(timed) and options.id is not None
            self._hide_unused(but=("id", "origin", *timed) if keeps_gaps else ())
        self.subject, self.ids = self._subjects()
        self._check_parameters()

    def __getitem__(self, argument: str) -> Column:
        return self._columns[argument]

    def __contains__(self, argument: str) -> bool:
        return argument in self._columns

    def times(self, *arguments: str, signed: Sequence[str] = ()) -> list[Floats]:
        """Return these columns as times on one scale. Only the `signed` may be negative."""
        origin = self._columns.get("origin")
        if origin is not None:
            origin = with_dates_read(origin)
        if origin is not None and self.ids is not None:
            self.per_subject(origin, origin.values)  # refuses one that changes within a subject

        columns = [with_dates_read(self[name]) for name in arguments]
        self.clock = Clock(columns=columns, origin=origin, time_unit=self.options.time_unit)
        return self.clock.own_times([name in signed for name in arguments])

    def leave_out(self, subjects: Mask) -> None:
        """Go on without these subjects, and number the others anew."""
        self.used = self.used & ~lookup(subjects, self.subject, missing=False)
        if not self.used.any():
            raise DataError("No subject is left: none is followed for any time.")
        self._hide_unused()
        self.subject, self.ids = self._subjects()

    def weights(self) -> Weights:
        """Return the subjects' weights."""
        check_option("weight_type", self.options.weight_type, ("frequency", "sampling"))
        if "weights" not in self:
            return Weights.ones(int(self.subject.max()) + 1)
        column = self["weights"]
        values = read_weights(column, self.options.weight_type, self.options.fractional)
        name = self.keys["weights"] if isinstance(self.keys["weights"], str) else None
        kind: Kind = "sampling" if self.options.weight_type == "sampling" else "frequency"
        weights = Weights.of(self.per_subject(column, values), kind)
        if not weights.positive.any():
            raise DataError("All weights are 0, so nobody counts.")
        return replace(weights, column=name)

    def per_subject(self, column: Column, values: Array) -> Array:
        """Return one value per subject, refusing a column that changes within a subject."""
        if self.ids is None:
            return values[self.used]
        rows = slice(None) if self.used.all() else self.used
        subjects = self.subject[rows]
        result = np.empty(len(self.ids), dtype=values.dtype)
        result[subjects] = values[rows]
        differs = taken(result, subjects) != values[rows]
        if differs.any():
            changes = np.flatnonzero(self.used)[differs]
            raise DataError(
                f"The value of {column.name} changes within {self.name_subjects(changes)}. "
                "Give each subject one value."
            )
        return result

    def refuse_censorings(self, argument: str) -> None:
        """Notice a column that marks the censorings, given where the events are wanted."""
        key = self.keys[argument]
        name = key if isinstance(key, str) else getattr(key, "name", None)
        if not isinstance(name, str) or name.lower() not in _CENSORING_COLUMNS:
            return
        # A Series keeps its name through arithmetic, so it may have been turned round.
        in_table = name in self.table.columns
        unchanged = in_table and (name is key or np.array_equal(self.table.frame[name], key))
        remedy = "event_value=0, or event_value=1 if 1 is the event."
        if unchanged and name.lower() == "cnsr":
            raise DataError(
                f"In ADaM's {name}, 0 is the event. Use History.from_adam, or for an indicator "
                f"pass {remedy}"
            )
        if unchanged or (not in_table and self[argument].values.dtype != bool):
            warn(
                f"Where {name!r} is 1, that is taken as an event. If it is a censoring, "
                f"pass {remedy}"
            )

    def warn_of_unused_deaths(self, remedy: str) -> None:
        """Notice a column of deaths, where the history is given none. They would be censorings."""
        used = [
            key if isinstance(key, str) else getattr(key, "name", "") for key in self.keys.values()
        ]
        for name in self.table.columns.drop_duplicates(keep=False).difference(used, sort=False):
            if not _DEATHS.fullmatch(str(name)):
                continue
            column = read_column(self.table, name, "final")
            values = column.values[self.used & ~column.missing]
            if len(values) and (values.dtype.kind == "M" or values.any()):
                warn(
                    f"Nobody dies in this history, but the table has a column {name!r}. Deaths "
                    "that are taken for censorings make risks and counts too high. "
                    + remedy.format(name)
                )
                return

    def check_one_row_each(self, layout: str, remedy: str) -> None:
        """Refuse a subject with several rows."""
        rows = np.flatnonzero(self.used)
        subjects = self.subject[rows]
        repeated = rows[np.bincount(subjects)[subjects] > 1]
        if len(repeated):
            raise DataError(
                f"{layout} has one row per subject, but {self['id'].name} repeats in "
                f"{self.locate(repeated)}. {remedy}"
            )

    def name_subjects(self, rows: Indices) -> str:
        """Name the subjects of these rows."""
        if self.ids is None:
            return self.table.name_rows(rows)
        return name_ids(self.ids, self.subject[rows])

    def locate(self, rows: Indices) -> str:
        """Name these rows and their subjects."""
        where = self.table.name_rows(rows)
        return where if self.ids is None else f"{where} ({self.name_subjects(rows)})"

    def _origin(self, origin: Any) -> Column:
        """Read a column of origins, or repeat the one that all rows share."""
        is_name = isinstance(origin, str) and not is_iso_date(origin)
        is_column = is_name or is_array(origin) or origin in self.table.columns
        key = origin if is_column else [origin] * len(self.table)
        return read_column(self.table, key, "origin")

    def _required(
        self, columns: Mapping[str, Column], optional: Mapping[str, Mask | bool]
    ) -> dict[str, Column]:
        """Return the columns that make a row incomplete where they are missing."""
        required = dict(columns)
        for name, key in self.table.by_keys(self.options.by).items():
            required[f"by {name}"] = read_column(self.table, key, "by")
        if self.options.blanks_censor:
            optional = dict.fromkeys(columns.keys() & {"event", "competing", "to_state"}, True)
        for name, excused in optional.items():
            missing = columns[name].missing & ~np.array(excused)
            required[name] = replace(columns[name], missing=missing)
        return required

    def _hide_unused(self, but: Sequence[str] = ()) -> None:
        """Make the rows that are not used missing, in all columns `but` these."""
        self._columns = {
            name: column if name in but else column.without(~self.used)
            for name, column in self._columns.items()
        }

    def _check_parameters(self) -> None:
        """An ADaM table has a row per subject and parameter, and each parameter is an analysis."""
        names = {str(name).upper(): name for name in self.table.columns}
        if not {"PARAMCD", "AVAL"} <= names.keys():
            return
        try:
            column = read_column(self.table, names["PARAMCD"], "PARAMCD")
        except DataError:  # it is not what its name suggests
            return
        codes, parameters = column.without(~self.used).coded()
        n_parameters = len(parameters)
        if n_parameters < 2:
            return
        mixed = f"The rows are of several parameters, {listing(parameters, 8)}, by {column.name}"
        remedy = f"Choose one, as in History.from_adam(data, parameter={parameters[0]!r})."
        known = codes >= 0
        pairs = np.unique(self.subject[known] * n_parameters + codes[known])  # subject, parameter
        n_subjects = len(np.unique(pairs // n_parameters))
        if n_subjects < len(pairs):
            raise DataError(f"{mixed}, and cannot be joined into one subject. {remedy}")
        warn(f"{mixed}, and are analysed as one sample. {remedy}")

    def _used_rows(self, required: Mapping[str, Column], ids: Column | None) -> Mask:
        """Return the chosen rows that are complete. With `ids`, only of complete subjects."""
        used = np.ones(len(self.table), dtype=bool)
        if self.options.where is not None:
            where = read_column(self.table, self.options.where, "where")
            used = read_indicator(where, advice="Give a condition, such as data.age > 40.")
        incomplete = any_missing(required.values(), len(used)) & used
        used &= ~incomplete
        if incomplete.any():  # rows that hold nothing at all are left out in silence
            incomplete &= ~empty_rows(self.table, incomplete)
        if incomplete.any():
            used = self._drop_or_refuse(required, incomplete=incomplete, complete=used, ids=ids)
        if not used.any():
            raise DataError("No rows are left: all are incomplete or excluded.")
        return used

    def _drop_or_refuse(
        self,
        required: Mapping[str, Column],
        *,
        incomplete: Mask,
        complete: Mask,
        ids: Column | None,
    ) -> Mask:
        """Follow the rule for missing values, and return the rows that are left."""
        lacking = [column for column in required.values() if (column.missing & incomplete).any()]
        safe_remedy = loses_the_censored(required, incomplete, complete)
        if self.options.missing == "raise":
            refuse_totals(required.values(), complete | incomplete)
            if safe_remedy and len(lacking) > 1:
                safe_remedy += " If nothing is known of these subjects, pass missing='drop'."
            lacking[0].fail(
                lacking[0].missing & incomplete,
                "is missing",
                safe_remedy
                or "Fill in the values, or pass missing='drop' to leave these rows out.",
            )
        dropped = incomplete
        if ids is not None:
            subject, _ = read_ids(ids)
            dropped = incomplete | (complete & np.isin(subject, subject[incomplete]))
        names = " or ".join(column.name for column in lacking)
        warn(
            f"Left out {counted(dropped.sum(), 'row')} because of missing values in {names}: "
            f"{self.table.name_rows(dropped)}. {safe_remedy}".rstrip()
        )
        return complete & ~dropped

    def _subjects(self) -> tuple[Indices, pd.Index | None]:
        """Number the subjects that have a used row. Other subjects' rows get -1."""
        if "id" not in self:
            if self.used.all():
                return np.arange(len(self.used), dtype=np.intp), None
            subject = np.cumsum(self.used, dtype=np.intp) - 1
            subject[~self.used] = -1
            return subject, None
        subject, ids = read_ids(self["id"])
        if not self.used.all():
            present = np.zeros(len(ids) + 1, dtype=bool)  # the last is for rows without an id
            present[subject[self.used]] = True
            new_number = np.where(present, np.cumsum(present, dtype=np.intp) - 1, -1)
            subject = new_number[subject]
            ids = ids[present[:-1]]
        return subject, ids.rename("id" if is_array(self.keys["id"]) else self.keys["id"])


def _given_once(column: Column, ids: Column | None) -> Column:
    """Fill the gaps in a column of one value per subject from the subject's other rows."""
    if ids is None or not column.missing.any():
        return column
    subject, labels = read_ids(ids)
    given = np.flatnonzero(~column.missing & (subject >= 0))
    row_with_value = np.full(len(labels) + 1, -1)  # the last is for rows without an id
    row_with_value[subject[given]] = given
    can_fill = column.missing & (row_with_value[subject] >= 0)
    source = np.where(can_fill, row_with_value[subject], np.arange(len(subject)))
    return column.take(source)


def require(keys: Mapping[str, Any], but: Sequence[str] = ()) -> None:
    """Refuse None for the columns that a layout needs."""
    for argument, key in keys.items():
        if key is None and argument not in but:
            raise DataError(f"`{argument}` is None. Give a column's name or an array.")


def name_ids(ids: pd.Index, subjects: Indices) -> str:
    """Return "id 3" or "ids 3, 7"."""
    subjects = np.unique(subjects)
    return f"{'id' if len(subjects) == 1 else 'ids'} {listing(ids[subjects])}"


def _as_table(data: object, keys: Mapping[str, Any]) -> Table:
    """Return the data as a table. Without data, the arrays in `keys` are its columns."""
    if data is None:
        for argument, key in keys.items():
            if not is_array(key):
                raise DataError(f"`{argument}` names a column, {key!r}, but no data were given.")
        data = keys
    table = data if isinstance(data, Table) else Table(data)
    if not len(table):
        raise DataError("The data have no rows.")
    return table


def _refuse_dates_as_events(columns: Mapping[str, Column]) -> None:
    """The blanks of a date of death are the living, and no missing values to be dropped."""
    for argument, column in columns.items():
        is_indicator = argument in ("event", "terminal") or argument.startswith("final[")
        if is_indicator and with_dates_read(column).values.dtype.kind == "M":
            raise DataError(
                f"`{argument}` must say whether the event happened, but {column.name} holds dates. "
                "If they are blank for the others, pass that column's .notna()."
            )
