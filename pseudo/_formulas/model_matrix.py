"""From a formula and clean columns to a model matrix, with no row per subject and cell."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula

from .. import _limits
from .._arrays import Array, Floats, Mask
from .._equations.factored import Factored
from .._errors import DataError, listing, show, suggestion
from .._tables.columns import any_missing, is_number, read_column
from .._tables.frames import Table
from .._tables.labels import number
from .covariates import clean
from .expressions import is_plain
from .factors import Coding, FittedFactor, recoded
from .syntax import Factor, Side

# For each term its blocks of columns, each a product of (factor's place, reduced).
Structure: TypeAlias = list[list[tuple[tuple[int, bool], ...]]]


@dataclass(frozen=True)
class Grid:
    """Clean columns with a value per subject, and others with a value per outcome and time."""

    subjects: Mapping[str, Any]
    n: int
    cells: Mapping[str, Any] = field(default_factory=dict)
    m: int = 1

    def of_subjects(self) -> "Grid":
        """Return the grid of one cell."""
        return Grid(self.subjects, self.n)

    def long(self, name: str) -> Any:
        """Return a column with a row per subject and cell."""
        if name in self.cells:
            return self.cells[name][np.tile(np.arange(self.m), self.n)]
        return self.subjects[name] if self.m == 1 else self.subjects[name].repeat(self.m)


@dataclass(frozen=True)
class Column:
    """One coefficient: its term, and the factors' columns whose product it is."""

    name: str
    term: int
    parts: tuple[tuple[Factor, Coding, int], ...]


class Design:
    """The model matrix of a side, and the recipe for that of new data."""

    def __init__(self, side: Side, grid: Grid) -> None:
        self.side, self.grid, self.variables = side, grid, list(side.names)
        self.factors = {factor: FittedFactor(factor) for factor in (*side.factors, *side.offsets)}
        splines = [factor for factor, fitted in self.factors.items() if fitted.is_free_spline]
        self._values = {x: self._fit(x) for x in self.factors if x not in splines}
        if splines:
            self._centre_splines()
            self._values |= {factor: self._fit(factor) for factor in splines}
        self.columns = self._columns()
        self.names = [column.name for column in self.columns]
        self.terms = {
            term.label: [j for j, column in enumerate(self.columns) if column.term == place]
            for place, term in enumerate(side.terms)
        }
        self.matrix = self._build(self._values, grid.n, grid.m)

    def levels(self, variable: str) -> list[Any] | None:
        """Return the levels that a variable had, its base first, if it is categorical."""
        for factor, fitted in self.factors.items():
            if factor.column == variable and fitted.levels is not None:
                base = fitted.base()
                return sorted(fitted.levels, key=lambda level: level != base)
        values = {**self.grid.subjects, **self.grid.cells}[variable]
        if isinstance(values, pd.Categorical):
            return list(values.remove_unused_categories().categories)
        return None

    def codes(self, factor: Factor) -> Array:
        """Return a categorical factor's codes in the fit, by [cell, subject]."""
        return np.broadcast_to(self._values[factor][0], (self.grid.m, self.grid.n))

    def with_value(self, variable: str, value: Any) -> Factored:
        """Return the matrix of the fitted rows, had everybody this value of a variable."""
        grid, values = self.grid, dict(self._values)
        one = self._conform(variable, pd.Series([value]).to_numpy())
        column = one[np.zeros(grid.n, dtype=np.intp)]
        changed = Grid({**grid.subjects, variable: column}, grid.n, grid.cells, grid.m)
        for factor in (factor for factor in values if variable in factor.names):
            alone = Grid({variable: one}, 1) if len(factor.names) == 1 else changed
            values[factor] = self._evaluate(factor, alone)
        return self._build(values, grid.n, grid.m)

    def of_table(self, table: Table) -> tuple[Factored, Mask]:
        """Return the matrix of the complete rows of new data, and which rows those are."""
        for name in (name for name in self.variables if name not in table.frame.columns):
            raise DataError(
                f"The new data have no column {show(name)}.{suggestion(name, table.frame.columns)} "
                f"A prediction needs {listing(self.variables, 20)}."
            )
        columns = {name: read_column(table, name, "formula") for name in self.variables}
        complete = ~any_missing(columns.values(), len(table))
        if not complete.any():
            return Factored.of(np.empty((len(self.names), 0))), complete
        values = {
            x: self._conform(x, clean(column, complete, True)) for x, column in columns.items()
        }
        grid = Grid(values, int(complete.sum()))
        found = {factor: self._evaluate(factor, grid) for factor in self.factors}
        return self._build(found, grid.n, 1), complete

    def _conform(self, name: str, values: Any) -> Any:
        """Return new values of a variable in its fitted form, refusing levels not seen then."""
        known, fitted = self.levels(name), {**self.grid.subjects, **self.grid.cells}[name]
        if known is None and np.asarray(values).dtype.kind in "biuf":
            return np.asarray(values)
        codes, found = pd.factorize(values)
        if known is None:
            if not all(map(is_number, found)):
                raise DataError(f"{name!r} was numeric in the fit, and now holds text.")
            return np.array([number(x) for x in found])[codes]
        codes = recoded(codes, list(found), known, repr(name))
        if isinstance(fitted, pd.Categorical):
            return pd.Categorical(known, dtype=fitted.dtype)[codes]
        return np.asarray(known)[codes]

    def _fit(self, factor: Factor) -> Array:
        """Return a factor's values by [column, cell, subject], of length 1 where it is constant."""
        fitted, grid = self.factors[factor], self.grid
        if is_plain(factor.tree):
            return _on_grid(fitted.fit, factor, grid, False)
        # Statistics and knots are those of the long form.
        values = _on_grid(fitted.fit, factor, grid, True)
        if fitted.expression.by_row and not any(name in grid.cells for name in factor.names):
            return values[:, :1].copy()
        if fitted.expression.by_row and all(name in grid.cells for name in factor.names):
            return values[:, :, :1].copy()
        return values

    def _evaluate(self, factor: Factor, grid: Grid) -> Array:
        fitted = self.factors[factor]
        if fitted.expression.by_row:
            return _on_grid(fitted.evaluate, factor, grid, False)
        if all(np.array_equal(grid.long(name), self.grid.long(name)) for name in factor.names):
            return _on_grid(fitted.evaluate, factor, grid, True)
        raise DataError(
            f"In {factor.label} a row's value depends on the other rows, so it has no meaning for "
            "new values. Compute it as a column of the data, and fit that."
        )

    def _structure(self, splines: bool = False) -> Structure:
        factors = self.side.factors
        fitted = [self.factors[factor] for factor in factors]
        return _structure(
            tuple(tuple(map(factors.index, term.factors)) for term in self.side.terms),
            tuple(x.spans_intercept or (splines and x.is_free_spline) for x in fitted),
        )

    def _centre_splines(self) -> None:
        """Constrain the natural splines whose sum another term already holds."""
        uses = {use for blocks in self._structure(True) for block in blocks for use in block}
        for factor in (self.side.factors[place] for place, reduced in uses if reduced):
            if self.factors[factor].is_free_spline:
                self.factors[factor] = FittedFactor(factor, centred=True)

    def _columns(self) -> list[Column]:
        factors, structure = self.side.factors, self._structure()
        widths = [
            sum(math.prod(self.factors[factors[j]].width(r) for j, r in block) for block in blocks)
            for blocks in structure
        ]
        if sum(widths) > _limits.COEFFICIENTS:
            raise DataError(
                f"The model would have {sum(widths):,} coefficients, {max(widths):,} of them for "
                f"{self.side.terms[int(np.argmax(widths))].label}, and the limit is "
                f"{_limits.COEFFICIENTS:,}. Is an id, or a number stored as text, among the terms?"
            )
        uses = {use for blocks in structure for block in blocks for use in block}
        codings = {(j, reduced): self.factors[factors[j]].coding(reduced) for j, reduced in uses}
        columns = []
        for term, blocks in enumerate(structure):
            for block in blocks:
                choices = [
                    [(factors[use[0]], codings[use], k) for k in range(len(codings[use].names))]
                    for use in reversed(block)
                ]
                for parts in itertools.product(*choices):
                    name = ":".join(coding.names[k] for _, coding, k in reversed(parts))
                    columns.append(Column(name or "Intercept", term, parts[::-1]))
        return columns

    def _build(self, values: Mapping[Factor, Array], n: int, m: int) -> Factored:
        """Multiply the factors' columns: those that vary by subject, and those by cell."""
        size, varying, keys, multipliers = (
            len(self.columns),
            {},
            [],
            np.ones((m, len(self.columns))),
        )
        for j, column in enumerate(self.columns):
            by_cell = [x for x in column.parts if m > 1 and values[x[0]].shape[2] == 1]
            parts = [x for x in column.parts if not any(x is y for y in by_cell)]
            multipliers[:, j] = _product(by_cell, values, np.empty((m, 1)))[:, 0] if m > 1 else 1.0
            keys.append(j if m == 1 else tuple((id(coding), k) for _, coding, k in parts))
            varying[keys[-1]] = parts, any(values[x[0]].shape[1] > 1 for x in parts)
        multipliers *= [self.side.terms[column.term].scale for column in self.columns]
        order = sorted(varying, key=lambda key: varying[key][1])
        n_own = sum(own for _, own in varying.values())
        count = len(order) - n_own
        _limits.check_output(n * (count + m * n_own), "The model matrix", "Use fewer terms.")
        shared, own = np.empty((count, n)), np.empty((n_own, m, n))
        bad = np.zeros((len(order) + 1), dtype=bool)
        for place, key in enumerate(order):
            out = shared[place : place + 1] if place < count else own[place - count]
            bad[place] = not np.isfinite(_product(varying[key][0], values, out)).all()
        places = {key: place for place, key in enumerate(order)}
        loadings, rows = np.zeros((m, len(order), size)), [places[key] for key in keys]
        loadings[:, rows, np.arange(size)] = multipliers
        matrix = Factored(shared, own, loadings, self._offset(values, n, m))
        if (broken := bad[rows] | ~np.isfinite(multipliers).all(axis=0)).any():
            undefined = np.asarray(~(np.isfinite(shared).all(0) & np.isfinite(own).all(0)))
            undefined |= ~np.isfinite(multipliers).all(axis=1, keepdims=True)
            raise _undefined([self.names[j] for j in np.flatnonzero(broken).tolist()], undefined)
        return matrix

    def _offset(self, values: Mapping[Factor, Array], n: int, m: int) -> Floats | None:
        for factor in self.side.offsets:
            if self.factors[factor].levels is not None or len(values[factor]) != 1:
                raise DataError(f"{factor.label} must be one number for each row.")
            if not (finite := np.isfinite(values[factor][0])).all():
                raise _undefined([factor.label], np.broadcast_to(~finite, (m, n)))
        if not self.side.offsets:
            return None
        return np.broadcast_to(sum(values[x][0].astype(float) for x in self.side.offsets), (m, n))


def _on_grid(evaluate: Any, factor: Factor, grid: Grid, long: bool) -> Array:
    """Evaluate by subject, by cell, or in the long form if the factor reads both kinds."""
    by_cell = [name in grid.cells for name in factor.names]
    if not long and not any(by_cell):
        values = evaluate(grid.subjects, grid.n)[:, None, :]
    elif not long and all(by_cell):
        values = evaluate(grid.cells, grid.m)[:, :, None]
    else:
        values = evaluate({name: grid.long(name) for name in factor.names}, grid.n * grid.m)
        values = values.reshape(len(values), grid.n, grid.m).transpose(0, 2, 1)
    return np.asarray(values)


def _product(
    parts: Sequence[tuple[Factor, Coding, int]], values: Mapping[Factor, Array], out: Floats
) -> Floats:
    columns = (coding.column(values[factor], place) for factor, coding, place in parts)
    out[...] = next(columns, 1.0)
    with np.errstate(all="ignore"):
        for column in columns:
            out *= column
    return out


def _undefined(names: Sequence[str], rows: Mask) -> DataError:
    return DataError(
        f"The term {listing(names)} is infinite or undefined in {rows.sum():,} of the rows. Look "
        "for the logarithm of 0 or an infinite value."
    )


@lru_cache(maxsize=256)
def _structure(terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...]) -> Structure:
    """Ask formulaic, on two rows, which factors must lose a column for the rank to be full."""
    if not terms:
        return []
    frame = pd.DataFrame(
        {
            f"x{j}": pd.Categorical([0, 1]) if spans else [0.0, 1.0]
            for j, spans in enumerate(spanning)
        },
        index=range(2),
    )
    spelt = [":".join(f"x{j}" for j in term) or "1" for term in terms]
    spec: Any = ModelSpec(formula=SimpleFormula(_terms(spelt), _ordering="none"), output="numpy")
    return [
        [
            tuple((int(x.factor.expr[1:]), x.reduced) for x in block.factors)
            for block in row.scoped_terms
        ]
        for row in spec.get_model_matrix(frame, context={}).model_spec.structure
    ]


def _terms(spelt: Sequence[str]) -> list[Any]:
    return [term for text in spelt for term in Formula(f"0 + {text}")]
