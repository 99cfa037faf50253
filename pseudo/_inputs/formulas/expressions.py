"""Evaluating the Python in a formula, so that it means the same for new rows as in the fit.

A step whose value has no rows is a statistic, and is frozen. Any other step that might mix the
rows is tried on some of them apart.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Array
from pseudo._base.errors import DataError
from pseudo._inputs.tables.foreign import UNREADABLE

from .compiling import HOOKS, compiled
from .names import FUNCTIONS, Categories, column_names
from .operands import as_condition, as_conditions, as_in, comparable, widened
from .transforms import transform
from .unpublished import is_stateful, named_columns, unwrapped

_PROBED_ROWS = 40  # evaluated apart from the rest, to see whether a value depends on other rows
_PROBE_TOLERANCE = 1e-12  # relative: a probed row may differ by rounding alone
_FAILURES = (*UNREADABLE, AttributeError, RuntimeError, StopIteration)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
_STATISTICS = (*_ARRAYS, list, tuple, dict, set, frozenset)

# By the names of Python's syntax.
_CONDITIONS = {"BitAnd": "and_", "And": "and_", "BitOr": "or_", "Or": "or_"}
_CONDITIONS |= {"Invert": "invert", "Not": "invert"}
_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow"}
_ARITHMETIC |= {"FloorDiv": "floordiv", "Mod": "mod", "USub": "neg", "UAdd": "pos"}
_OTHERS = {"MatMult": "matmul", "LShift": "lshift", "RShift": "rshift", "Is": "is_"}
_OTHERS |= {"IsNot": "is_not", "Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt"}
_OTHERS |= {"GtE": "ge"}
_OPERATORS = {
    syntax: getattr(operator, name)
    for syntax, name in (_CONDITIONS | _ARITHMETIC | _OTHERS).items()
}


@dataclass(kw_only=True)
class Expression:
    """An expression with what it learnt in the fit, by the number of the step that learnt it.

    `by_row` is False if a row's value depends on the other rows even so, as a rank does.
    """

    tree: ast.expr
    label: str
    by_row: bool = True
    statistics: dict[int, Any] = field(default_factory=dict)
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # knots, means and the like

    def evaluate(self, columns: Mapping[str, Any], n_rows: int, fitting: bool = False) -> Any:
        """Return the value in each row."""
        if isinstance(self.tree, ast.Name):
            return columns[self.tree.id]
        run = _Run(expression=self, columns=columns, n=n_rows, fitting=fitting)
        try:
            value = run.value()
            # What is undefined may be compared only where a guard leaves the result unused.
            if run.met_undefined and not _same(value, replace(run, flips=True, seen={}).value()):
                raise DataError(
                    "A value that is compared is undefined, such as the logarithm of -1."
                )
        except _FAILURES as error:
            raise DataError(f"{self.label} cannot be evaluated. {error}") from error
        if fitting and run.seen:
            self.by_row = self._same_in_parts(run)
        return np.asarray(value) if isinstance(value, list) else value

    def _same_in_parts(self, whole: "_Run") -> bool:
        """Evaluate some rows apart from the others, and see whether every step is the same."""
        some = np.unique(np.linspace(0, whole.n - 1, _PROBED_ROWS).astype(np.intp))
        # A half of all the rows parts even those few that are tied together, such as twins.
        half = np.flatnonzero(np.random.default_rng(0).random(whole.n) < 0.5)
        for rows in (some[::-1], some[:1], some[-1:], np.arange(0, whole.n, 2), half):
            if not len(rows):
                continue
            columns = {name: whole.columns[name][rows] for name in column_names(self.tree)}
            part = _Run(expression=self, columns=columns, n=len(rows))
            try:
                part.value()
            except _FAILURES:
                return False
            for step in part.seen.keys() & whole.seen.keys():
                if not _same(part.seen[step], _as_array(whole.seen[step])[rows]):
                    return False
        return True


@dataclass(kw_only=True)
class _Run:
    """One evaluation. Its methods after `value` are the hooks that `compiling.py` calls."""

    expression: Expression
    columns: Mapping[str, Any]
    n: int
    fitting: bool = False
    flips: bool = False  # whether to reverse each comparison with NaN
    met_undefined: bool = False
    seen: dict[int, Any] = field(default_factory=dict)  # the steps that might mix the rows

    def value(self) -> Any:
        with np.errstate(all="ignore"):
            return eval(compiled(self.expression.tree), {"__builtins__": {}, HOOKS: self})

    def column(self, name: str) -> pd.Series:
        return pd.Series(self.columns[name], name=name, copy=True)

    def function(self, name: str) -> Any:
        return FUNCTIONS[name]

    def step(self, number: int, compute: Callable[[], Any]) -> Any:
        statistics = self.expression.statistics
        if number in statistics:
            return statistics[number]
        value = compute()
        if number in self.expression.states:
            return value
        if not self.fitting or _shape(value)[:1] == (self.n,):
            self.seen[number] = value
        elif not _holds_rows(value, self.n) and (
            np.isscalar(value) or isinstance(value, _STATISTICS)
        ):
            statistics[number] = value
        return value

    def operate(self, name: str, *operands: Any) -> Any:
        if name in _CONDITIONS:
            return as_conditions(_OPERATORS[name], *operands)
        if name in _ARITHMETIC:
            return widened(_OPERATORS[name], *operands)
        return _OPERATORS[name](*operands)

    def join(self, name: str, *conditions: Any) -> Any:
        return reduce(_OPERATORS[name], map(as_condition, conditions))

    def compare(self, names: Sequence[str], *sides: Any) -> Any:
        return reduce(operator.and_, map(self._compare_two, names, sides, sides[1:]))

    def _compare_two(self, name: str, left: Any, right: Any) -> Any:
        if name in ("In", "NotIn"):
            found = _isin(pd.Series(left), right) if np.ndim(left) else left in right
            return found == (name == "In")
        left, right = comparable(left, right, for_equality=name in ("Eq", "NotEq"))
        result = _OPERATORS[name](left, right)
        undefined = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        self.met_undefined |= bool(undefined.any())
        return result ^ undefined if self.flips else result

    def choose(self, test: Any, if_so: Callable[[], Any], if_not: Callable[[], Any]) -> Any:
        if np.ndim(test):
            return np.where(test, if_so(), if_not())
        return if_so() if test else if_not()

    def attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, np.ndarray) and owner.ndim == 1 and not hasattr(owner, name):
            owner = pd.Series(owner)
        if isinstance(owner, pd.Series) and name == "isin":
            return partial(_isin, owner)
        if isinstance(owner, pd.Series) and name.removeprefix("r") in _ARITHMETIC.values():
            return partial(widened, getattr(pd.Series, name), owner)
        return getattr(owner, name)

    def safe(self, function: Any, step: int | None) -> Any:
        """Return the function, with its operands made safe first. It gets every argument."""
        if function in (np.bitwise_and, np.bitwise_or, np.invert):
            return partial(as_conditions, function)
        if isinstance(function, np.ufunc) and _is_of_floats(function):
            return partial(widened, function)
        if function is np.isin:
            return _numpy_isin
        if is_stateful(function):
            state = {} if step is None else self.expression.states.setdefault(step, {})
            return partial(transform, function, state)
        return function


def _is_of_floats(function: np.ufunc) -> bool:
    takes_floats = any(types.startswith("d" * function.nin) for types in function.types)
    return takes_floats and function.nout == 1 and function not in (np.equal, np.not_equal)


def _isin(column: pd.Series, values: Any) -> pd.Series:
    return column.isin(as_in(column, values))


def _numpy_isin(element: Any, test_elements: Any, *more: Any, **options: Any) -> Array:
    labels = [test_elements] if isinstance(test_elements, str) else test_elements
    spelt = np.array(as_in(element, labels), dtype=np.asarray(element).dtype)
    return np.isin(element, spelt, *more, **options)


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of what may have rows. A table by value, such as of counts, has none."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind != "i":
        return ()
    if isinstance(value, list):
        return (len(value),)
    return tuple(value.shape) if isinstance(value, _ARRAYS) else ()


def _holds_rows(value: Any, n: int) -> bool:
    """Tell whether the rows lie along some axis, or in some part as in the result of divmod."""
    parts = value.values() if isinstance(value, dict) else value
    if isinstance(value, list | tuple | dict) and any(_holds_rows(part, n) for part in parts):
        return True
    return n in _shape(value)


def _as_array(value: Any) -> Array:
    value = unwrapped(value.data if isinstance(value, Categories) else value)
    if isinstance(value, dict):
        return np.column_stack(list(named_columns(value).values()))
    return np.asarray(value, dtype=object if isinstance(value, list) else None)


def _same(one: Any, other: Any) -> bool:
    one, other = _as_array(one), _as_array(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True)
    known = ~pd.isna(one)
    return np.array_equal(known, ~pd.isna(other)) and bool((one[known] == other[known]).all())
