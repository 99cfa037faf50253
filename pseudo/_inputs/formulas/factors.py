"""The columns that one factor of a formula stands for: numbers, or coded categories."""

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any, cast

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing, suggestion
from pseudo._base.types import Array, Floats, Indices
from pseudo._inputs.tables.labels import find, in_order, match

from . import unpublished
from .expressions import Expression
from .names import Categories, is_call
from .operands import is_categorical
from .syntax import Factor

_SHORT = 1_000  # whole numbers, which are sorted faster than they are hashed


@dataclass(frozen=True, kw_only=True)
class Coding:
    """The columns that a factor gives to a model matrix."""

    names: list[str]
    first: int = 0  # the first of a numeric factor's columns that is kept
    matrix: Floats | None = None  # for categories, the values by [column, level]
    fields: Sequence[Any] = ()  # what tells the columns apart, such as their levels
    are_contrasts: bool = False  # of categories, and not the indicators of their fields

    def column(self, values: Array, position: int) -> Array:
        """Return one column, from what `FittedFactor.evaluate` gives."""
        if self.matrix is None:
            numbers: Array = values[self.first + position]
            return numbers
        codes = values[0]
        coded: Array = self.matrix[position][codes]
        return coded


class FittedFactor:
    """A factor with the levels, statistics and knots that it had in the fit.

    Its values are by [column, row]; categories have one column, of codes.
    """

    def __init__(self, factor: Factor, centred: bool = False) -> None:
        self.factor = factor
        tree = _with_centring(factor.tree) if centred else factor.tree
        self.expression = Expression(tree=tree, label=factor.label)
        self.levels: list[Any] | None = None  # of categories
        self.contrasts: Any = None
        self.fields: list[Any] | None = None  # of numbers in several columns, such as a spline
        self.spans_intercept = False

    @property
    def is_free_spline(self) -> bool:
        """Whether it is a natural or cyclic spline whose columns sum to 1."""
        tree: Any = self.expression.tree
        if not is_call(tree, "cr", "cs", "cc"):
            return False
        return all(option.arg != "constraints" for option in tree.keywords)

    def fit(self, columns: Mapping[str, Any], n_rows: int) -> Array:
        """Learn from these rows, and return their values."""
        value = self.expression.evaluate(columns, n_rows, fitting=True)
        if isinstance(value, Categories):
            return self._fit_categories(value, n_rows)
        if _holds_labels(value):
            return self._fit_categories(Categories(value), n_rows)
        self.spans_intercept = unpublished.spans_intercept(value)
        return self._numbers(value, n_rows)

    def _fit_categories(self, categories: Categories, n_rows: int) -> Array:
        codes, observed = self._factorized(categories.data, n_rows)
        self.spans_intercept = categories.spans_intercept
        self.contrasts = categories.contrasts
        if categories.levels is None:
            self.levels = observed
            return codes[None]
        if length_hint(categories.levels) > limits.COEFFICIENTS + 1:
            raise DataError(
                f"{self.factor.label} lists {len(categories.levels):,} levels, and the limit is "
                f"{limits.COEFFICIENTS:,} coefficients."
            )
        self.levels = self._listed_levels(list(categories.levels), observed)
        return recoded(codes, observed, self.levels, self.factor.label)[None]

    def _listed_levels(self, listed: list[Any], observed: list[Any]) -> list[Any]:
        """Return the levels that C() lists, spelt as the data spell them. None may be left out."""
        matches = [match(level, observed) for level in listed]
        matched = set(matches)
        left_out = [level for code, level in enumerate(observed) if code not in matched]
        if left_out:
            raise DataError(
                f"{self.factor.label} leaves out {listing(left_out)}, which would join the base "
                "level. List every level, or remove those rows."
            )
        return [
            level if code is None else observed[code]
            for level, code in zip(listed, matches, strict=True)
        ]

    def evaluate(self, columns: Mapping[str, Any], n_rows: int) -> Array:
        """Return the values of other rows."""
        value = self.expression.evaluate(columns, n_rows)
        if self.levels is None:
            return self._numbers(value, n_rows)
        labels = value.data if isinstance(value, Categories) else value
        codes, observed = self._factorized(labels, n_rows)
        return recoded(codes, observed, self.levels, self.factor.label)[None]

    def width(self, reduced: bool) -> int:
        """Return the number of its columns, or for custom contrasts about that."""
        columns = self.levels or self.fields
        full = len(columns) if columns else 1
        return full - 1 if reduced else full

    def coding(self, reduced: bool) -> Coding:
        """Return its columns, without the one that the intercept stands for if `reduced`."""
        if self.levels is None:
            return self._numeric_coding(reduced)
        if self.contrasts is None:
            return self._treatment_coding(self.levels, reduced)
        return self._contrast_coding(self.levels, reduced)

    def _numeric_coding(self, reduced: bool) -> Coding:
        label = self.factor.label
        names = [label] if self.fields is None else [f"{label}[{field}]" for field in self.fields]
        fields = self.fields or [""]
        first = 1 if reduced else 0
        return Coding(names=names[first:], first=first, fields=fields[first:])

    def _treatment_coding(self, levels: list[Any], reduced: bool) -> Coding:
        """Return an indicator of each level, or if `reduced` of each but the first."""
        first = 1 if reduced else 0
        prefix = "T." if reduced else ""
        return Coding(
            names=[f"{self.factor.label}[{prefix}{level}]" for level in levels[first:]],
            matrix=np.eye(len(levels))[first:],
            fields=levels[first:],
        )

    def _contrast_coding(self, levels: list[Any], reduced: bool) -> Coding:
        """Let formulaic code one row of each level, by the contrasts that C() was given."""
        label = self.factor.label
        try:
            names, fields, matrix = unpublished.coded(
                levels, self._named_contrasts(), reduced, label
            )
        except (ValueError, TypeError) as error:
            raise DataError(f"The contrasts of {label} cannot be made. {error}") from error
        indicators = [[field == level for level in levels] for field in fields]
        are_contrasts = not np.array_equal(matrix, indicators)
        return Coding(names=names, matrix=matrix, fields=fields, are_contrasts=are_contrasts)

    def base(self) -> Any:
        """Return the level that the others are compared with, if there is one."""
        assert self.levels is not None
        contrasts = self._named_contrasts()
        if contrasts is None:
            return self.levels[0]
        return unpublished.base_level(contrasts, self.levels)

    def _named_contrasts(self) -> Any:
        """Return the contrasts, with their base spelt as the level is."""
        assert self.levels is not None
        contrasts = self.contrasts() if callable(self.contrasts) else self.contrasts
        base = unpublished.given_base(contrasts)
        if not isinstance(base, str | int | float | np.generic):
            return contrasts
        return replace(contrasts, base=self.levels[find(base, self.levels, "level")])

    def _numbers(self, value: Any, n_rows: int) -> Array:
        """Return numbers by [column, row], and note the fields of several columns."""
        if isinstance(value, dict) or np.ndim(value) == 2:
            columns = unpublished.named_columns(value)
            self.fields = list(columns)
            value = list(columns.values())
        values = np.atleast_2d(np.asarray(value))
        if values.dtype.kind not in "biuf" or values.shape[1] != n_rows:
            raise DataError(f"{self.factor.label} does not give a number for each row.")
        return values

    def _factorized(self, values: Any, n_rows: int) -> tuple[Indices, list[Any]]:
        """Return codes into the levels that occur, in their own order or else sorted."""
        while isinstance(values, Categories):  # as in C(C(g))
            values = values.data
        values = unpublished.unwrapped(values)
        if isinstance(values, list) and any(isinstance(value, tuple) for value in values[:1]):
            values = np.fromiter(values, dtype=object, count=len(values))
        if np.shape(values) != (n_rows,):
            raise DataError(f"{self.factor.label} does not give a category for each row.")
        if is_categorical(values):
            codes, levels, order = _in_own_order(pd.Categorical(values))
        else:
            codes, levels, order = _in_sorted_order(np.asarray(values))
        undefined = codes < 0
        if undefined.any():
            raise DataError(f"{self.factor.label} is undefined in {undefined.sum():,} of the rows.")
        rank = np.zeros(len(levels), dtype=np.intp)
        rank[order] = np.arange(len(order))
        return rank[codes], [levels[code] for code in order]


def recoded(codes: Indices, observed: Sequence[Any], known: Sequence[Any], name: str) -> Indices:
    """Turn codes into `observed` to codes into `known`, refusing levels the fit has not seen."""
    exact = {level: code for code, level in enumerate(known)}
    new_codes = [exact[level] if level in exact else match(level, known) for level in observed]
    unseen = [level for level, code in zip(observed, new_codes, strict=True) if code is None]
    if unseen:
        hint = suggestion(unseen[0], known) if isinstance(unseen[0], str) else ""
        raise DataError(
            f"{name} holds {listing(unseen)}, which the fit has not seen.{hint} "
            f"Its levels are {listing(known, 12)}."
        )
    return np.array(new_codes, dtype=np.intp)[codes]


def _with_centring(spline: ast.expr) -> ast.expr:
    """Return a copy of a spline's call, with constraints="center" among its arguments."""
    call: Any = copy.deepcopy(spline)
    call.keywords.append(ast.keyword("constraints", ast.Constant("center")))
    return cast(ast.expr, call)


def _holds_labels(value: Any) -> bool:
    """Tell whether a value is an array of text or other objects. A categorical is one."""
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", "f") in "OUST"


def _in_own_order(values: pd.Categorical) -> tuple[Indices, list[Any], list[int]]:
    """Return the codes, the levels, and the codes that occur in the categorical's order."""
    codes = values.codes.astype(np.intp)
    levels = values.categories.tolist()
    occurs = np.bincount(codes[codes >= 0], minlength=len(levels)) > 0
    return codes, levels, np.flatnonzero(occurs).tolist()


def _in_sorted_order(values: Array) -> tuple[Indices, list[Any], list[int]]:
    """Return the codes, the levels, and the codes in the order that sorts the levels."""
    if values.dtype.kind in "biu" and len(values) <= _SHORT:
        distinct, codes = np.unique(values, return_inverse=True)
    else:
        codes, distinct = pd.factorize(values)
    levels = distinct.tolist()
    if distinct.dtype.kind in "biuf":
        return codes, levels, np.argsort(distinct).tolist()
    code_of = {level: code for code, level in enumerate(levels)}
    return codes, levels, [code_of[level] for level in in_order(levels)]
