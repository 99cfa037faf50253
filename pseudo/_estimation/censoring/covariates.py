"""The covariates of a censoring model, which may change from one stay to the next."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._base.sorting import ranges, taken
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.columns import Column, read_column

from .terms import Terms

if TYPE_CHECKING:
    from pseudo._inputs.formulas.syntax import Side

_FEW = 10  # values of a column that `by` could take
_GLANCE = 1_000  # values, which nearly always show that a column has more


class Unmeasured(DataError):
    """Somebody is at risk of censoring before the first value of a measurement."""


@dataclass(frozen=True, kw_only=True)
class CensoringCovariates:
    """A formula's columns, without intercept, with a row per spell.

    A spell is a run of adjoining stays, from `Stays.with_arrivals`, in which no covariate changes.
    Subject i has the spells offsets[i]:offsets[i + 1], and `lengths` counts their stays.
    """

    names: list[str]
    matrix: Terms
    lengths: Indices
    offsets: Indices
    terms: dict[str, list[int]]  # the coefficients of each

    def spells_of(self, sample: Sample) -> Indices | slice:
        if sample.subjects is None:
            return slice(None)
        first = self.offsets[sample.subjects]
        return ranges(first, self.offsets[sample.subjects + 1] - first)


@dataclass(frozen=True, kw_only=True)
class Variables:
    """What checks and advice need to know of a censoring formula."""

    baseline: dict[str, Any]  # the columns that are constant within subjects, per subject
    measured: set[str]  # the columns that are not in the history's table
    uses: dict[str, tuple[str, ...]]  # the columns of each term
    spelt: dict[str, str]  # each term as it must be typed
    plain: dict[str, str]  # the terms that are a complete baseline column, and those columns

    @cached_property
    def groups(self) -> dict[str, str]:
        """The terms that `by` could stand for, and their columns."""
        return {term: name for term, name in self.plain.items() if _has_few(self.baseline[name])}

    def of(self, sample: Sample, names: Collection[str] | None = None) -> dict[str, Any]:
        """Return a sample's baseline values, under the names that a message gives them."""
        chosen = (name for name in self.baseline if names is None or name in names)
        return {repr(name): self.baseline[name][sample.members] for name in chosen}


@dataclass(frozen=True, kw_only=True)
class _StayColumn:
    """A column of the table, as the stays see it."""

    column: Column
    rows: Indices  # for each stay, the row that gives its value
    changes: Mask  # the stays whose value is not that of the subject's stay before
    complete: bool  # whether every row of the subjects has a value


class SpellReader:
    """Reads some columns in each stay, and begins a spell wherever any of them changes.

    A missing value is the last one that was given. Unless the table has such a column, `current` is
    the state of the stay. Measurements may change only where a stay ends.
    """

    def __init__(self, cohort: Cohort, names: Collection[str]) -> None:
        self._cohort = cohort
        stays, original = cohort.stays.with_arrivals(cohort.absorbing)
        rows, has_weight = cohort.stay_row[original], stays.spread(cohort.weights).positive

        def read(name: str) -> _StayColumn:
            if name in cohort.measured:
                return _measured_column(cohort, name, stays, has_weight)
            return _stay_column(cohort, name, stays, rows, has_weight)

        stored = [name for name in names if name in cohort.names]
        self._stays = stays
        self._columns = dict(zip(stored, side_by_side(read, stored, len(stays)), strict=True))
        begins_spell = ~stays.adjoins()
        if len(stored) < len(names):
            begins_spell |= _changes(stays.source, stays, has_weight)
        for column in self._columns.values():
            begins_spell |= column.changes
        first_stays = np.flatnonzero(begins_spell)  # of the spells
        self._lengths = np.diff(first_stays, append=len(stays))
        self._offsets = np.cumsum(np.append(0, begins_spell), dtype=np.intp)[stays.offsets]

        # A formula sees only the spells with weight. The others get a neighbour's values.
        self._used = np.flatnonzero(has_weight[first_stays]) if cohort.weights.given else None
        self._used_stays = first_stays if self._used is None else first_stays[self._used]

    def covariates(self, side: "Side") -> tuple[CensoringCovariates, Variables]:
        """Evaluate a right-hand side in each spell."""
        from pseudo._inputs.formulas.model_matrix import Design, Grid  # formulaic is slow to import

        names = side.variables([*self._cohort.names, "current"])
        each = side_by_side(partial(self._values, side), names, len(self._used_stays))
        values = dict(zip(names, each, strict=True))
        columns = {name: self._columns[name] for name in names if name in self._columns}
        constant = {name: values[name] for name, x in columns.items() if not x.changes.any()}
        baseline = _per_subject(constant, side, self._offsets, self._used)

        design = Design(side, Grid(subjects=values, n=len(self._used_stays)))
        terms = {term: numbers for term, numbers in design.terms.items() if term != "1"}
        kept = [j for numbers in terms.values() for j in numbers]  # all columns but the intercept
        matrix = Terms(design.matrix.shared, design.matrix.loadings[0][:, kept])
        covariates = CensoringCovariates(
            names=[design.names[j] for j in kept],
            matrix=matrix.take(self._nearest_used()),
            lengths=self._lengths,
            offsets=self._offsets,
            terms={term: [kept.index(j) for j in numbers] for term, numbers in terms.items()},
        )
        complete = [name for name, column in columns.items() if column.complete]
        return covariates, _variables(side, terms, baseline, complete, self._cohort.measured)

    def weights(self, name: str) -> Floats:
        """Return a column of the user's own weights in each spell."""
        column, rows = self._columns[name].column, self._columns[name].rows[self._used_stays]
        if column.levels is not None or column.values.dtype.kind not in "biuf":
            raise DataError(f"`censoring_weights` must be numbers, and {column.name} is not.")
        weights = column.values[rows].astype(float)
        if (is_bad := ~np.isfinite(weights) | (weights < 0)).any():
            column.fail(rows[is_bad], "is negative or infinite", "A weight must be 0 or more.")
        if not weights.any():
            raise DataError(f"All the weights in {column.name} are 0, so nobody counts.")
        return weights[self._nearest_used()]

    def _values(self, side: "Side", name: str) -> Any:
        if name in self._columns:
            column = self._columns[name]
            return clean(
                column.column, column.rows[self._used_stays], name in side.wrapped.values()
            )
        codes = self._stays.source[self._used_stays]
        return pd.Categorical.from_codes(codes, self._cohort.states).remove_unused_categories()

    def _nearest_used(self) -> Indices | slice:
        if self._used is None:
            return slice(None)
        return np.minimum(
            np.searchsorted(self._used, np.arange(len(self._lengths))), len(self._used) - 1
        )


def refuse_missing_weights(cohort: Cohort, name: str) -> None:
    """A weight is not carried over a row that lacks it, as a covariate is."""
    column = cohort.read(name, "censoring_weights")
    if name in cohort.measured:
        return  # a table of measurements may have rows for its other columns alone
    rows = cohort.stay_row[cohort.stays.spread(cohort.weights).positive]
    if column.missing[rows].any():
        column.fail(rows[column.missing[rows]], "is missing", "Give every row its weight.")


def _stay_column(
    cohort: Cohort, name: str, stays: Stays, rows: Indices, has_weight: Mask
) -> _StayColumn:
    """Read a column for stays that come from these `rows` of the table."""
    column = read_column(cohort.table, name, "formula")
    has_gaps = column.missing.any() and (cohort.row_subject[column.missing] >= 0).any()
    column = cohort.carried(column)
    rows = _last_given(column, rows, stays, has_weight)
    changes = _changes(taken(column.compact, rows), stays, has_weight)
    return _StayColumn(column=column, rows=rows, changes=changes, complete=not has_gaps)


def _measured_column(cohort: Cohort, name: str, stays: Stays, has_weight: Mask) -> _StayColumn:
    """Take the latest measurement at the start of each stay, however old."""
    measured = cohort.measured[name]
    subjects = cohort.declared_subjects[stays.subjects()]
    rows = measured.rows_at(subjects, stays.start, expires=False)
    lacking = (rows < 0) & has_weight
    if lacking.any():
        raise Unmeasured(
            f"{name!r} is not yet measured at time {show(stays.start[lacking].min())} for "
            f"{cohort.name_subjects(stays.subjects()[lacking])}. The censoring model needs every "
            "subject: give these a first value, or leave them out with history.subset."
        )
    changes = _changes(measured.column.values[rows], stays, has_weight)
    return _StayColumn(column=measured.column, rows=rows, changes=changes, complete=True)


def _last_given(column: Column, rows: Indices, stays: Stays, has_weight: Mask) -> Indices:
    """Return, for each stay, the subject's latest row that has a value."""
    if not column.missing.any():
        return rows
    known = ~column.missing[rows]
    known[stays.first] = True  # so that no value passes from one subject to the next
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(rows)), 0))
    latest: Indices = rows[last_known]
    lacking = column.missing[latest] & has_weight
    if lacking.any():
        column.fail(
            latest[lacking],
            "is missing",
            "The censoring model needs every subject: fill in the values, or remove them.",
        )
    return latest


def _changes(values: Any, stays: Stays, has_weight: Mask) -> Mask:
    """Tell which stays, of those with weight, differ in value from the subject's stay before."""
    changes: Mask = np.append(False, values[1:] != values[:-1]) & has_weight
    changes[stays.first] = False
    return changes


def _per_subject(
    constant: Mapping[str, Any], side: "Side", offsets: Indices, used: Indices | None
) -> dict[str, Any]:
    """Take each subject's value from its first spell. The values are those of the `used` spells.

    A subject without weight has no such spell, and gets the value of a neighbour.
    """
    first_spells = offsets[:-1] if used is None else np.searchsorted(used, offsets[:-1])
    one_spell_each = used is None and offsets[-1] == len(first_spells)
    baseline = {}
    for name, values in constant.items():
        if not one_spell_each:
            values = values[np.minimum(first_spells, len(values) - 1)]
        baseline[name] = pd.Categorical(values) if name in side.wrapped.values() else values
    return baseline


def _variables(
    side: "Side",
    terms: Collection[str],
    baseline: dict[str, Any],
    complete: Collection[str],
    measured: Collection[str],
) -> Variables:
    column_of = {term: side.wrapped.get(term, term) for term in terms}
    return Variables(
        baseline=baseline,
        measured=set(measured),
        uses={term.label: term.names for term in side.terms},
        spelt={term.label: term.spelt for term in side.terms},
        plain={term: x for term, x in column_of.items() if x in complete and x in baseline},
    )


def _has_few(values: Any) -> bool:
    return len(pd.unique(values[:_GLANCE])) <= _FEW and len(pd.unique(values)) <= _FEW
