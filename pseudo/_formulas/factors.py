"""The columns that one factor of a formula stands for: numbers, or coded categories."""

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import encode_contrasts
from formulaic.utils.cast import as_columns

from .._arrays import Array, Floats, Indices
from .._errors import DataError, listing, suggestion
from .._tables.labels import find, in_order, match
from .expressions import Categories, Expression, is_call
from .syntax import Factor


@dataclass(frozen=True)
class Coding:
    """The names of a factor's columns, and for categories their values by [column, level]."""

    names: list[str]
    first: int = 0  # of a numeric factor's columns
    matrix: Floats | None = None
    fields: Sequence[Any] = ()  # what tells the columns apart, such as their levels

    def column(self, values: Array, place: int) -> Array:
        """Return one column, from what `FittedFactor.evaluate` gives."""
        column: Array = (
            values[self.first + place] if self.matrix is None else self.matrix[place][values[0]]
        )
        return column


class FittedFactor:
    """A factor with the levels, statistics and knots that it had in the fit.

    Its values are by [column, row]; categories have one column, of codes.
    """

    def __init__(self, factor: Factor, centred: bool = False) -> None:
        self.factor, tree = factor, factor.tree
        if centred:
            tree = copy.deepcopy(tree)
            tree.keywords.append(ast.keyword("constraints", ast.Constant("center")))  # type: ignore[attr-defined]
        self.expression = Expression(tree, factor.label)
        self.levels: list[Any] | None = None
        self.contrasts: Any = None
        self.fields: list[Any] | None = None
        self.spans_intercept = False

    @property
    def is_free_spline(self) -> bool:
        """Whether it is a natural or cyclic spline whose columns sum to 1."""
        tree: Any = self.expression.tree
        return is_call(tree, "cr", "cs", "cc") and all(
            x.arg != "constraints" for x in tree.keywords
        )

    def fit(self, columns: Mapping[str, Any], n_rows: int) -> Array:
        """Learn from these rows, and return their values."""
        value = self.expression.evaluate(columns, n_rows, fitting=True)
        if not isinstance(value, Categories):
            kind = getattr(getattr(value, "dtype", None), "kind", "f")
            if kind not in "OUST":
                metadata = getattr(value, "__formulaic_metadata__", None)
                self.spans_intercept = bool(metadata and metadata.spans_intercept)
                return self._numbers(value, n_rows)
            value = Categories(value)
        codes, found = self._factorized(value.data, n_rows)
        self.spans_intercept, self.contrasts = value.spans_intercept, value.contrasts
        self.levels = found
        if value.levels is None:
            return codes[None]
        given = [(level, match(level, found)) for level in value.levels]
        if outside := [x for j, x in enumerate(found) if j not in {place for _, place in given}]:
            raise DataError(
                f"{self.factor.label} leaves out {listing(outside)}, which would join the base "
                "level. List every level, or remove those rows."
            )
        self.levels = [level if place is None else found[place] for level, place in given]
        return recoded(codes, found, self.levels, self.factor.label)[None]

    def evaluate(self, columns: Mapping[str, Any], n_rows: int) -> Array:
        """Return the values of other rows."""
        value = self.expression.evaluate(columns, n_rows)
        if self.levels is None:
            return self._numbers(value, n_rows)
        codes, found = self._factorized(
            getattr(value, "data", value) if isinstance(value, Categories) else value, n_rows
        )
        return recoded(codes, found, self.levels, self.factor.label)[None]

    def width(self, reduced: bool) -> int:
        """Return the number of its columns, or for custom contrasts about that."""
        return len(self.levels or self.fields or [0]) - reduced

    def coding(self, reduced: bool) -> Coding:
        """Return its columns, without the one that the intercept stands for if `reduced`."""
        label = self.factor.label
        if self.levels is None:
            names = [label] if self.fields is None else [f"{label}[{x}]" for x in self.fields]
            return Coding(names[reduced:], int(reduced), fields=(self.fields or [""])[reduced:])
        if self.contrasts is None:
            names = [f"{label}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]
            return Coding(
                names, matrix=np.eye(len(self.levels))[int(reduced) :], fields=self.levels[reduced:]
            )
        levels = pd.Series(pd.Categorical(self.levels, self.levels))
        try:
            coded: Any = encode_contrasts(
                levels, self._named_contrasts(), reduced_rank=reduced, output="pandas"
            )
        except (ValueError, TypeError) as error:
            raise DataError(f"The contrasts of {label} cannot be made. {error}") from error
        metadata = coded.__formulaic_metadata__
        names = [metadata.format.format(name=label, field=x) for x in metadata.column_names]
        matrix = np.asarray(coded.__wrapped__, dtype=np.float64).T.copy()
        return Coding(names, matrix=matrix, fields=metadata.column_names)

    def base(self) -> Any:
        """Return the level that the others are compared with, if there is one."""
        assert self.levels is not None
        contrasts = self._named_contrasts()
        if contrasts is None:
            return self.levels[0]
        if not hasattr(contrasts, "base"):
            return None
        return contrasts.get_drop_field(self.levels, reduced_rank=False)

    def _named_contrasts(self) -> Any:
        """Return the contrasts, with their base spelt as the level is."""
        assert self.levels is not None
        contrasts = self.contrasts() if callable(self.contrasts) else self.contrasts
        if isinstance(base := getattr(contrasts, "base", None), str | int | float | np.generic):
            if type(base).__module__.startswith("formulaic"):  # its mark for no base
                return contrasts
            return replace(contrasts, base=self.levels[find(base, self.levels, "level")])
        return contrasts

    def _numbers(self, value: Any, n_rows: int) -> Array:
        if isinstance(value, dict) or np.ndim(value) == 2:
            columns = as_columns(value)
            self.fields, value = list(columns), [np.asarray(x) for x in columns.values()]
        values = np.atleast_2d(np.asarray(value))
        if values.dtype.kind not in "biuf" or values.shape[1] != n_rows:
            raise DataError(f"{self.factor.label} does not give a number for each row.")
        return values

    def _factorized(self, values: Any, n_rows: int) -> tuple[Indices, list[Any]]:
        """Return codes into the levels that occur, in their own order or else sorted."""
        values = getattr(values, "__wrapped__", values)
        if np.shape(values) != (n_rows,):
            raise DataError(f"{self.factor.label} does not give a category for each row.")
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = pd.Categorical(values)
            codes, levels = values.codes.astype(np.intp), values.categories.tolist()
            present = np.bincount(codes[codes >= 0], minlength=len(levels)) > 0
            order = np.flatnonzero(present).tolist()
        else:
            codes, found = pd.factorize(np.asarray(values))
            levels = found.tolist()
            place = {level: j for j, level in enumerate(levels)}
            order = (
                np.argsort(found).tolist()
                if found.dtype.kind in "biuf"
                else [place[x] for x in in_order(levels)]
            )
        if (codes < 0).any():
            raise DataError(
                f"{self.factor.label} is undefined in {(codes < 0).sum():,} of the rows."
            )
        rank = np.zeros(len(levels), dtype=np.intp)
        rank[order] = np.arange(len(order))
        return rank[codes], [levels[j] for j in order]


def recoded(codes: Indices, found: Sequence[Any], known: Sequence[Any], name: str) -> Indices:
    """Turn codes into `found` to codes into `known`, refusing levels that the fit has not seen."""
    exact = {level: place for place, level in enumerate(known)}
    places = [exact[x] if x in exact else match(x, known) for x in found]
    if unseen := [level for level, place in zip(found, places, strict=True) if place is None]:
        hint = suggestion(unseen[0], known) if isinstance(unseen[0], str) else ""
        raise DataError(
            f"{name} holds {listing(unseen)}, which the fit has not seen.{hint} "
            f"Its levels are {listing(known, 12)}."
        )
    return np.array(places, dtype=np.intp)[codes]
