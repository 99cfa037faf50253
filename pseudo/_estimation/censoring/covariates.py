"""The covariates of a censoring model, which may change from one stay to the next."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._base.sorting import ranges
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.columns import Column, read_column

if TYPE_CHECKING:
    from pseudo._inputs.formulas.syntax import Side

_FEW = 10  # values of a column that `by` could take
_GLANCE = 1_000  # values, which nearly always show that a column has more


@dataclass(frozen=True, kw_only=True)
class CensoringCovariates:
    """A formula's columns, without intercept, with a row per spell.

    A spell is a run of adjoining stays, from `Stays.with_arrivals`, in which no covariate changes.
    Subject i has the spells offsets[i]:offsets[i + 1], and `lengths` counts their stays.
    """

    names: list[str]
    matrix: Floats  # [spell, coefficient]
    lengths: Indices
    offsets: Indices
    terms: dict[str, list[int]]  # the coefficients of each

    def of(self, sample: Sample) -> tuple[Floats, Indices]:
        """Return the rows and the lengths of a sample's spells."""
        if sample.subjects is None:
            return self.matrix, self.lengths
        first = self.offsets[sample.subjects]
        spells = ranges(first, self.offsets[sample.subjects + 1] - first)
        return self.matrix[spells], self.lengths[spells]


@dataclass(frozen=True, kw_only=True)
class Variables:
    """What checks and advice need to know of a censoring formula."""

    baseline: dict[str, Any]  # the columns that are constant within subjects, per subject
    measured: set[str]  # the columns that are not in the history's table
    uses: dict[str, tuple[str, ...]]  # the columns of each term
    spelt: dict[str, str]  # each term as it must be typed
    groups: dict[str, str]  # the terms that `by` could stand for, and their columns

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


def read_covariates(cohort: Cohort, side: "Side") -> tuple[CensoringCovariates, Variables]:
    """Evaluate a right-hand side in each stay. A missing value is the last one that was given.

    Unless the table has such a column, `current` is the state of the stay. Measurements may change
    only where a stay ends.
    """
    from pseudo._inputs.formulas.model_matrix import Design, Grid  # formulaic is slow to import

    stays, original = cohort.stays.with_arrivals(cohort.absorbing)
    rows = cohort.stay_row[original]
    names = side.variables([*cohort.names, "current"])
    has_weight = stays.spread(cohort.weights).positive

    columns = {}
    begins_spell = ~stays.adjoins()
    for name in names:
        if name in cohort.measured:
            columns[name] = _measured_column(cohort, name, stays, has_weight)
        elif name in cohort.table.columns:
            columns[name] = _stay_column(cohort, name, stays, rows, has_weight)
        is_state = name not in columns
        begins_spell |= (
            _changes(stays.source, stays, has_weight) if is_state else columns[name].changes
        )
    first_stays = np.flatnonzero(begins_spell)  # of the spells
    offsets = np.cumsum(np.append(0, begins_spell), dtype=np.intp)[stays.offsets]

    # The formula sees only the spells with weight. The others get rows of 0.
    used = np.flatnonzero(has_weight[first_stays]) if cohort.weights.given else None
    used_stays = first_stays if used is None else first_stays[used]
    values = {}
    for name in names:
        if name in columns:
            column = columns[name]
            as_category = name in side.wrapped.values()
            values[name] = clean(column.column, column.rows[used_stays], as_category)
        else:
            states = pd.Categorical.from_codes(stays.source[used_stays], cohort.states)
            values[name] = states.remove_unused_categories()
    constant = {name: values[name] for name, column in columns.items() if not column.changes.any()}
    baseline = _per_subject(constant, side, offsets, used)

    design = Design(side, Grid(subjects=values, n=len(used_stays)))
    terms = {term: numbers for term, numbers in design.terms.items() if term != "1"}
    kept = [j for numbers in terms.values() for j in numbers]  # all columns but the intercept
    matrix = design.matrix.shared.expanded().T @ design.matrix.loadings[0][:, kept]
    if used is not None:
        matrix = _among_zeros(matrix, used, len(first_stays))
    covariates = CensoringCovariates(
        names=[design.names[j] for j in kept],
        matrix=matrix,
        lengths=np.diff(first_stays, append=len(stays)),
        offsets=offsets,
        terms={term: [kept.index(j) for j in numbers] for term, numbers in terms.items()},
    )
    complete = [name for name, column in columns.items() if column.complete]
    return covariates, _variables(side, terms, baseline, complete, cohort.measured)


def _stay_column(
    cohort: Cohort, name: str, stays: Stays, rows: Indices, has_weight: Mask
) -> _StayColumn:
    """Read a column for stays that come from these `rows` of the table."""
    column = read_column(cohort.table, name, "formula")
    has_gaps = column.missing.any() and (cohort.row_subject[column.missing] >= 0).any()
    column = cohort.carried(column)
    rows = _last_given(column, rows, stays, has_weight)
    changes = _changes(column.values[rows], stays, has_weight)
    return _StayColumn(column=column, rows=rows, changes=changes, complete=not has_gaps)


def _measured_column(cohort: Cohort, name: str, stays: Stays, has_weight: Mask) -> _StayColumn:
    """Take the latest measurement at the start of each stay, however old."""
    measured = cohort.measured[name]
    subjects = cohort.declared_subjects[stays.subjects()]
    rows = measured.rows_at(subjects, stays.start, expires=False)
    lacking = (rows < 0) & has_weight
    if lacking.any():
        raise DataError(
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


def _among_zeros(rows: Floats, used: Indices, n_rows: int) -> Floats:
    matrix = np.zeros((n_rows, rows.shape[1]))
    matrix[used] = rows
    return matrix


def _variables(
    side: "Side",
    terms: Collection[str],
    baseline: dict[str, Any],
    complete: Collection[str],
    measured: Collection[str],
) -> Variables:
    """Describe the formula. `by` could take a `complete` baseline column with few values."""
    groupable = [name for name in complete if name in baseline and _has_few(baseline[name])]
    column_of = {term: side.wrapped.get(term, term) for term in terms}
    return Variables(
        baseline=baseline,
        measured=set(measured),
        uses={term.label: term.names for term in side.terms},
        spelt={term.label: term.spelt for term in side.terms},
        groups={term: name for term, name in column_of.items() if name in groupable},
    )


def _has_few(values: Any) -> bool:
    return len(pd.unique(values[:_GLANCE])) <= _FEW and len(pd.unique(values)) <= _FEW
