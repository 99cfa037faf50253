"""The covariates of a censoring model, which may change from one stay to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._history.cohort import Cohort
from .._history.groups import Sample
from .._history.stays import Stays
from .._sorting import ranges
from .._tables.columns import Column, read_column
from .covariates import clean

_FEW = 10  # values of a column that `by` could take


@dataclass(frozen=True)
class CensoringCovariates:
    """A formula's columns, without intercept, with a row per spell.

    A spell is a run of adjoining stays, from `Stays.with_arrivals`, in which no covariate changes.
    Subject i has the spells offsets[i]:offsets[i + 1], and `lengths` counts their stays.
    """

    formula: str
    names: list[str]
    matrix: Floats
    lengths: Indices
    offsets: Indices
    terms: dict[str, list[int]]

    def of(self, sample: Sample) -> tuple[Floats, Indices]:
        """Return the rows and the lengths of a sample's spells."""
        if sample.subjects is None:
            return self.matrix, self.lengths
        first = self.offsets[sample.subjects]
        spells = ranges(first, self.offsets[sample.subjects + 1] - first)
        return self.matrix[spells], self.lengths[spells]


@dataclass(frozen=True)
class Variables:
    """What checks and advice need to know of a censoring formula."""

    baseline: dict[str, Any]  # the columns that are constant within subjects, per subject
    uses: dict[str, tuple[str, ...]]  # the columns of each term
    spelt: dict[str, str]  # each term as it must be typed
    groups: dict[str, str]  # the terms that `by` could stand for, and their columns

    def of(self, sample: Sample, names: Any = None) -> dict[str, Any]:
        """Return a sample's baseline values, under the names that a message gives them."""
        chosen = (name for name in self.baseline if names is None or name in names)
        return {repr(name): self.baseline[name][sample.members] for name in chosen}


def read_censoring(cohort: Cohort, formula: str) -> tuple[CensoringCovariates, Variables]:
    """Evaluate a right-hand side in each stay. A missing value is the last one that was given."""
    from .model_matrix import Design, Grid  # formulaic is slow to import
    from .syntax import parse

    _, side = parse(formula, response=False)
    stays, source = cohort.stays.with_arrivals(cohort.absorbing)
    rows, begins, columns = cohort.stay_row[source], ~stays.adjoins(), {}
    names = side.variables([*cohort.table.frame.columns, "current"])
    weighted, whole, fixed = cohort.weights.given, [], []
    counts = stays.spread(cohort.weights).positive
    for name in names:
        if name in cohort.table.frame.columns:
            column = read_column(cohort.table, name, "formula")
            if not (column.missing.any() and (cohort.row_subject[column.missing] >= 0).any()):
                whole.append(name)
            column = cohort.carried(column)
            given = _last_given(column, rows, stays, counts)
            columns[name] = column, given
            own = column.values[given]
        else:
            own = stays.source
        changes = np.append(False, own[1:] != own[:-1]) & counts
        changes[stays.first] = False
        fixed += [name] * (name in columns and not changes.any())
        begins |= changes

    first = np.flatnonzero(begins)
    offsets = np.cumsum(np.append(0, begins), dtype=np.intp)[stays.offsets]
    counted: Any = np.flatnonzero(counts[first]) if weighted else slice(None)
    place = np.searchsorted(counted, offsets[:-1]) if weighted else offsets[:-1]
    values, baseline = {}, {}
    for name in names:
        if name not in columns:
            states = pd.Categorical.from_codes(stays.source[first[counted]], cohort.states)
            values[name] = states.remove_unused_categories()
            continue
        (column, given), wrapped = columns[name], name in side.wrapped.values()
        values[name] = own = clean(column, given[first[counted]], wrapped)
        if name in fixed:
            if weighted or len(first) > stays.n_subjects:
                own = own[np.minimum(place, len(own) - 1)]
            baseline[name] = pd.Categorical(own) if wrapped else own

    design = Design(side, Grid(subjects=values, n=len(first[counted])))
    terms = {term: found for term, found in design.terms.items() if term != "1"}
    places = [j for found in terms.values() for j in found]
    matrix = given_rows = design.matrix.shared.T @ design.matrix.loadings[0][:, places]
    if weighted:
        matrix = np.zeros((len(first), len(places)))
        matrix[counted] = given_rows
    few = [name for name in whole if name in baseline and _has_few(baseline[name])]
    covariates = CensoringCovariates(
        formula,
        [design.names[j] for j in places],
        matrix,
        np.diff(first, append=len(stays)),
        offsets,
        {term: [places.index(j) for j in found] for term, found in terms.items()},
    )
    groups = {term: name for term in terms if (name := side.wrapped.get(term, term)) in few}
    uses = {term.label: term.names for term in side.terms}
    return covariates, Variables(baseline, uses, {x.label: x.spelt for x in side.terms}, groups)


def _last_given(column: Column, rows: Indices, stays: Stays, counts: Any) -> Indices:
    """Return, for each stay, the subject's latest row that has a value."""
    if not column.missing.any():
        return rows
    known = ~column.missing[rows]
    known[stays.first] = True
    given: Indices = rows[np.maximum.accumulate(np.arange(len(rows)) * known)]
    if (lacking := column.missing[given] & counts).any():
        column.fail(
            given[lacking],
            "is missing",
            "The censoring model needs every subject: fill in the values, or remove them.",
        )
    return given


def _has_few(values: Any) -> bool:
    return len(pd.unique(values[:1000])) <= _FEW and len(pd.unique(values)) <= _FEW
