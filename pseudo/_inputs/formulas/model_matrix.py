"""From a formula and clean columns to a model matrix, with no row per subject and cell."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.types import Array, Floats, Mask
from pseudo._inference.factored import Factored
from pseudo._inference.vectors import Vectors
from pseudo._inputs.tables.columns import any_missing, is_number, read_column
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.labels import number

from .assembly import Assembly, Column, FactorValues, Part, undefined
from .covariates import clean
from .factors import FittedFactor, recoded
from .names import is_plain, is_plain_spline
from .syntax import Factor, Side, Term, as_typed
from .unpublished import full_rank_blocks

# A factor's number among the side's factors, and whether it loses a column to keep the rank full.
Use: TypeAlias = tuple[int, bool]
# For each term its blocks of columns. A block has every product of the columns of its factors.
Structure: TypeAlias = list[list[tuple[Use, ...]]]
# `FittedFactor.fit` or `FittedFactor.evaluate`.
Evaluator: TypeAlias = Callable[[Mapping[str, Any], int], Array]


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Clean columns with a value per subject, and others with a value per outcome and time."""

    subjects: Mapping[str, Any]
    n: int  # the number of subjects
    cells: Mapping[str, Any] = field(default_factory=dict)
    m: int = 1  # the number of cells

    def of_subjects(self) -> "Grid":
        """Return the grid of one cell."""
        return Grid(subjects=self.subjects, n=self.n)

    def column(self, name: str) -> Any:
        """Return a column as it is kept: by cell, or by subject."""
        return self.cells[name] if name in self.cells else self.subjects[name]

    def long(self, name: str) -> Any:
        """Return a column with a row per subject and cell."""
        if name in self.cells:
            return self.cells[name][np.tile(np.arange(self.m), self.n)]
        return self.subjects[name] if self.m == 1 else self.subjects[name].repeat(self.m)


class SubjectTerm(NamedTuple):
    """A term as it must be typed, and the subjects' variables that it reads."""

    spelt: str
    names: tuple[str, ...]


class Design:
    """The model matrix of a side, and the recipe for that of new data."""

    def __init__(self, side: Side, grid: Grid) -> None:
        self.side = side
        self.grid = grid
        self.variables = list(side.names)
        self.factors = {factor: FittedFactor(factor) for factor in (*side.factors, *side.offsets)}

        # Splines come last, since whether to centre them depends on what the others are.
        splines = [factor for factor, fitted in self.factors.items() if fitted.is_free_spline]
        others = [factor for factor in self.factors if factor not in splines]
        self._values = {factor: self._fit(factor) for factor in others}
        if splines:
            self._centre_splines()
            self._values |= {factor: self._fit(factor) for factor in splines}

        self.columns = self._columns()
        self.names = [column.name for column in self.columns]
        self.terms = {
            term.label: [j for j, column in enumerate(self.columns) if column.term == t]
            for t, term in enumerate(side.terms)
        }
        self._assembly = Assembly(self.columns, self._values, grid.n, grid.m)
        self.matrix = self._assembly.matrix(self._offset(self._values, grid.n, grid.m))

    def levels(self, variable: str) -> list[Any] | None:
        """Return the levels that a variable had, its base first, if it is categorical."""
        for factor, fitted in self.factors.items():
            if factor.column == variable and fitted.levels is not None:
                base = fitted.base()
                return sorted(fitted.levels, key=lambda level: level != base)
        values = self.grid.column(variable)
        if isinstance(values, pd.Categorical):
            return list(values.remove_unused_categories().categories)
        return None

    def aliases(self) -> dict[str, list[list[str]]]:
        """Return what the factors of each term may be called in a hypothesis."""
        return {
            term.label: [
                [x.label, *x.names] if len(x.names) == 1 else [x.label] for x in term.factors
            ]
            for term in self.side.terms
        }

    def base_facts(self) -> dict[str, str]:
        """Name the level of each category that has no coefficient, for a report."""
        coded = {part.factor: part.coding for column in self.columns for part in column.parts}
        bases = [
            f"{factor.column or factor.label} = {show(fitted.base())}"
            for factor, fitted in self.factors.items()
            if fitted.levels and factor in coded and not coded[factor].are_contrasts
            if self._lacks_base(factor)
        ]
        return {"Base levels": ", ".join(bases)} if bases else {}

    def _lacks_base(self, factor: Factor) -> bool:
        n_levels = len(self.factors[factor].levels or ())
        parts = (part for column in self.columns for part in column.parts if part.factor is factor)
        return any(len(part.coding.names) < n_levels for part in parts)

    def codes(self, factor: Factor) -> Array:
        """Return a categorical factor's codes in the fit, by [cell, subject]."""
        return np.broadcast_to(self._values[factor][0], (self.grid.m, self.grid.n))

    def values(self, factor: Factor) -> Array:
        """Return a factor's values by [column, cell, subject], of length 1 where it is constant."""
        return self._values[factor]

    def subject_columns(self, common: Collection[str] = ()) -> tuple[Vectors, list[SubjectTerm]]:
        """Return what differs between the subjects, and each vector's term.

        The factors of time and outcome are left out, so that the intercept's term has no names.
        Nor has that of a base level. The `common` variables are left out in the same way.
        """
        shared, assembly = self.matrix.shared, self._assembly
        common = {*common, *self.grid.cells}
        terms = [_subject_term(vector.parts, common) for vector in (*assembly.dense, *assembly.own)]
        others = list(self.matrix.own[:, -1])
        for offset in self.side.offsets:
            names = tuple(name for name in offset.names if name not in common)
            if names:
                others.append(self._values[offset][0, -1])
                inside = offset.spelt.removeprefix("offset")
                spelt = f"I{inside}" if names == offset.names else " + ".join(map(as_typed, names))
                terms.append(SubjectTerm(spelt, names))
        for (places, _), block in zip(shared.blocks(), assembly.blocks, strict=True):
            term = _subject_term(block[0].parts, common)
            is_used = np.asarray(self.matrix.loadings[:, places].any(axis=(0, 2)))
            terms += [term if used else SubjectTerm("", ()) for used in is_used]
        dense = np.vstack([shared.dense, *others]) if others else shared.dense
        return Vectors(dense, shared.coded), terms

    def with_value(self, variable: str, value: Any) -> Factored:
        """Return the matrix of the fitted rows, had everybody this value of a variable."""
        grid = self.grid
        single = self._conform(variable, pd.Series([value]).to_numpy())
        repeated = single[np.zeros(grid.n, dtype=np.intp)]
        one_subject = Grid(subjects={variable: single}, n=1)
        everybody = replace(grid, subjects={**grid.subjects, variable: repeated})

        values = dict(self._values)
        for factor in self._values:
            if variable in factor.names:
                # A factor that reads nothing else is now the same for everybody.
                rows = one_subject if len(factor.names) == 1 else everybody
                values[factor] = self._evaluate(factor, rows)
        return self._build(values, grid.n, grid.m)

    def of_table(self, table: Table) -> tuple[Factored, Mask]:
        """Return the matrix of the complete rows of new data, and which rows those are."""
        self._require_variables(table)
        columns = {name: read_column(table, name, "formula") for name in self.variables}
        complete = ~any_missing(columns.values(), len(table))
        if not complete.any():
            return Factored.of(np.empty((len(self.names), 0))), complete
        values = {name: clean(column, complete, True) for name, column in columns.items()}
        return self.of_grid(Grid(subjects=values, n=int(complete.sum()))), complete

    def of_grid(self, grid: Grid) -> Factored:
        """Return the matrix of other subjects and cells, whose columns are clean."""
        subjects, cells = (
            {name: self._conform(name, x) for name, x in columns.items() if name in self.variables}
            for columns in (grid.subjects, grid.cells)
        )
        grid = replace(grid, subjects=subjects, cells=cells)
        values = {factor: self._evaluate(factor, grid) for factor in self.factors}
        return self._build(values, grid.n, grid.m)

    def _require_variables(self, table: Table) -> None:
        present = table.columns
        for name in self.variables:
            if name not in present:
                raise DataError(
                    f"The new data have no column {show(name)}.{suggestion(name, present)} "
                    f"A prediction needs {listing(self.variables, 20)}."
                )

    def _conform(self, name: str, values: Any) -> Any:
        """Return new values of a variable in its fitted form, refusing levels not seen then."""
        levels = self.levels(name)
        if levels is None:
            return _as_numbers(name, values)
        codes, observed = pd.factorize(values)
        codes = recoded(codes, list(observed), levels, repr(name))
        in_fit = self.grid.column(name)
        if isinstance(in_fit, pd.Categorical):
            return pd.Categorical(levels, dtype=in_fit.dtype)[codes]
        return np.asarray(levels)[codes]

    def _fit(self, factor: Factor) -> Array:
        """Return a factor's values by [column, cell, subject], of length 1 where it is constant."""
        fitted = self.factors[factor]
        if is_plain(factor.tree) or is_plain_spline(factor.tree):
            return _in_short_form(fitted.fit, factor, self.grid)
        # Statistics and knots are those of the long form.
        values = _in_long_form(fitted.fit, factor, self.grid)
        if fitted.expression.by_row:
            is_of_cells = [name in self.grid.cells for name in factor.names]
            if not any(is_of_cells):
                return values[:, :1].copy()
            if all(is_of_cells):
                return values[:, :, :1].copy()
        return values

    def _evaluate(self, factor: Factor, grid: Grid) -> Array:
        """Return a factor's values on another grid, by [column, cell, subject]."""
        fitted = self.factors[factor]
        if fitted.expression.by_row:
            return _in_short_form(fitted.evaluate, factor, grid)
        if all(np.array_equal(grid.long(name), self.grid.long(name)) for name in factor.names):
            return _in_long_form(fitted.evaluate, factor, grid)
        raise DataError(
            f"In {factor.label} a row's value depends on the other rows, so it has no meaning for "
            "new values. Compute it as a column of the data, and fit that."
        )

    def _fitted(self, j: int) -> FittedFactor:
        return self.factors[self.side.factors[j]]

    def _structure(self, splines_span_intercept: bool = False) -> Structure:
        factors = self.side.factors
        terms = tuple(tuple(map(factors.index, term.factors)) for term in self.side.terms)
        spans_intercept = tuple(
            self.factors[factor].spans_intercept
            or (splines_span_intercept and self.factors[factor].is_free_spline)
            for factor in factors
        )
        # An interaction spans all its margins, which may be too many even to list.
        for term, places in zip(self.side.terms, terms, strict=True):
            width = math.prod(self._fitted(j).width(reduced=False) for j in places)
            if len(places) > 1 and width > limits.COEFFICIENTS:
                raise _too_many(f"at least {width:,} coefficients, for {term.label}")
        return _full_rank_structure(terms, spans_intercept)

    def _centre_splines(self) -> None:
        """Constrain the natural splines whose sum another term already holds."""
        for j, reduced in _uses(self._structure(splines_span_intercept=True)):
            if reduced and self._fitted(j).is_free_spline:
                factor = self.side.factors[j]
                self.factors[factor] = FittedFactor(factor, centred=True)

    def _columns(self) -> list[Column]:
        structure = self._structure()
        self._check_size(structure)
        choices = {use: self._parts(use) for use in _uses(structure)}
        columns = []
        for term, blocks in enumerate(structure):
            scale = self.side.terms[term].scale
            for block in blocks:
                # In itertools' product the last factor changes fastest. Here the first must.
                for backwards in itertools.product(*(choices[use] for use in reversed(block))):
                    parts = backwards[::-1]
                    name = ":".join(part.coding.names[part.position] for part in parts)
                    columns.append(Column(name or "Intercept", term, parts, scale))
        return columns

    def _parts(self, use: Use) -> list[Part]:
        j, reduced = use
        coding = self._fitted(j).coding(reduced)
        factor = self.side.factors[j]
        return [Part(factor, coding, position) for position in range(len(coding.names))]

    def _check_size(self, structure: Structure) -> None:
        """Refuse too many coefficients, before any is made."""

        def width(block: tuple[Use, ...]) -> int:
            return math.prod(self._fitted(j).width(reduced) for j, reduced in block)

        widths = [sum(map(width, blocks)) for blocks in structure]  # of each term
        if sum(widths) > limits.COEFFICIENTS:
            widest = self.side.terms[int(np.argmax(widths))]
            raise _too_many(
                f"{sum(widths):,} coefficients, {max(widths):,} of them for {widest.label}"
            )

    def _build(self, values: FactorValues, n: int, m: int) -> Factored:
        """Return the matrix of n subjects and m cells, from the factors' values."""
        return Assembly(self.columns, values, n, m).matrix(self._offset(values, n, m))

    def _offset(self, values: FactorValues, n: int, m: int) -> Floats | None:
        """Return the sum of the offsets by [cell, subject], if there are any."""
        if not self.side.offsets:
            return None
        for factor in self.side.offsets:
            if self.factors[factor].levels is not None or len(values[factor]) != 1:
                raise DataError(f"{factor.label} must be one number for each row.")
            finite = np.isfinite(values[factor][0])
            if not finite.all():
                raise undefined([factor.label], np.broadcast_to(~finite, (m, n)))
        total = sum(values[factor][0].astype(float) for factor in self.side.offsets)
        return np.broadcast_to(total, (m, n))


def _subject_term(parts: Sequence[Part], common: set[str]) -> SubjectTerm:
    term = Term(tuple(part.factor for part in parts if set(part.factor.names) - common))
    names = tuple(name for name in term.names if name not in common)
    spelt = term.spelt if names == term.names else " + ".join(map(as_typed, names))
    return SubjectTerm(spelt, names)


def _as_numbers(name: str, values: Any) -> Array:
    """Return new values of a numeric variable as numbers, though they be stored as text."""
    if np.asarray(values).dtype.kind in "biuf":
        return np.asarray(values)
    codes, distinct = pd.factorize(values)
    if not all(map(is_number, distinct)):
        raise DataError(f"{name!r} was numeric in the fit, and now holds text.")
    numbers: Array = np.array([number(label) for label in distinct])[codes]
    return numbers


def _in_short_form(evaluate: Evaluator, factor: Factor, grid: Grid) -> Array:
    """Evaluate once per subject or once per cell, unless the factor reads both kinds of column."""
    is_of_cells = [name in grid.cells for name in factor.names]
    if not any(is_of_cells):
        return np.asarray(evaluate(grid.subjects, grid.n)[:, None, :])
    if all(is_of_cells):
        return np.asarray(evaluate(grid.cells, grid.m)[:, :, None])
    return _in_long_form(evaluate, factor, grid)


def _in_long_form(evaluate: Evaluator, factor: Factor, grid: Grid) -> Array:
    """Evaluate on a row per subject and cell, and return the values by [column, cell, subject]."""
    values = evaluate({name: grid.long(name) for name in factor.names}, grid.n * grid.m)
    return np.asarray(values.reshape(len(values), grid.n, grid.m).transpose(0, 2, 1))


def _too_many(coefficients: str) -> DataError:
    return DataError(
        f"The model would have {coefficients}, and the limit is {limits.COEFFICIENTS:,}. Is an "
        "id, or a number stored as text, among the terms?"
    )


def _uses(structure: Structure) -> set[Use]:
    return {use for blocks in structure for block in blocks for use in block}


@lru_cache(maxsize=256)
def _full_rank_structure(
    terms: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> Structure:
    return full_rank_blocks(terms, spans_intercept) if terms else []
