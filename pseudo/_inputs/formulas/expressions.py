"""Evaluating the Python in a formula, so that it means the same for new rows as in the fit.

It is handed to Python with a hook wherever it touches a column:
`x - x.mean()` becomes  hooks.operate("Sub", hooks.column("x"), hooks.step(1, lambda: ...)).
So a column's name is only ever a key, and never part of the code.

A step whose value has no rows is a statistic, and is frozen. Any other step that might mix the
rows is tried on some of them apart.
"""

import ast
import copy
import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError
from pseudo._base.types import Array, Floats
from pseudo._inputs.tables.foreign import UNREADABLE

from .names import (
    FUNCTIONS,
    Categories,
    Function,
    Local,
    column_names,
    is_plain_step,
    reads_columns,
)
from .operands import as_condition, as_conditions, as_in, as_numbers, comparable, widened
from .unpublished import TRANSFORMS, is_stateful, named_columns, unwrapped, with_state

HOOKS = "<hooks>"  # no variable of a formula can have this name
_WATCHED = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.Compare, ast.ListComp)

_MANY = 10_000  # rows, whose distinct values are worth looking for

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


@lru_cache(maxsize=1024)
def compiled(tree: ast.expr) -> CodeType:
    """Return code that needs an object of hooks under the name HOOKS."""
    body = _Hooked().visit(copy.deepcopy(tree))
    return compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")


def _hook(name: str, *arguments: Any) -> ast.Call:
    function = ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load())
    nodes = [x if isinstance(x, ast.expr) else ast.Constant(x) for x in arguments]
    return ast.Call(function, nodes, [])


def _deferred(node: ast.expr) -> ast.Lambda:
    none = ast.arguments(posonlyargs=[], args=[], kwonlyargs=[], kw_defaults=[], defaults=[])
    return ast.Lambda(none, node)


def _name(operator: ast.AST) -> str:
    return type(operator).__name__


def _is_in_a_loop(node: ast.AST) -> bool:
    """Tell whether it uses a variable that is bound outside it, and so has many values."""
    variables = [x for x in ast.walk(node) if isinstance(x, Local)]
    bound = {x.arg for x in ast.walk(node) if isinstance(x, ast.arg)}
    bound |= {x.id for x in variables if isinstance(x.ctx, ast.Store)}
    return any(x.id not in bound for x in variables)


def _makes_a_column(node: ast.AST) -> TypeGuard[ast.Call]:
    if not (isinstance(node, ast.Call) and node.args):
        return False
    return getattr(node.func, "attr", None) in ("empty", "full", "ones", "zeros")


class _Hooked(ast.NodeTransformer):
    """A step that may be a statistic, or may mix the rows, gets a number."""

    def __init__(self) -> None:
        self._n_steps = 0
        self._sizes: set[ast.AST] = set()

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, Function):
            return _hook("function", node.id)
        if not reads_columns(node):
            # A variable may hold a column, whose arithmetic must then be safe too.
            needs_hook = isinstance(node, ast.BinOp | ast.Call) and _is_in_a_loop(node)
            node = self.generic_visit(node)
            return self._hooked(node, None) if needs_hook else node
        if _makes_a_column(node):  # whose length is that of the rows at hand, and no statistic
            self._sizes |= set(ast.walk(node.args[0]))
        step = None
        may_learn = isinstance(node, _WATCHED) and not is_plain_step(node)
        if may_learn and not (_is_in_a_loop(node) or node in self._sizes):
            step = self._n_steps
            self._n_steps += 1
        hooked = self._hooked(self.generic_visit(node), step)
        return hooked if step is None else _hook("step", step, _deferred(hooked))

    @staticmethod
    def _hooked(node: Any, step: int | None) -> Any:
        match node:
            case ast.Name(id=name):
                return _hook("column", name)
            case ast.BinOp(left=left, op=operator, right=right):
                return _hook("operate", _name(operator), left, right)
            case ast.UnaryOp(op=operator, operand=operand):
                return _hook("operate", _name(operator), operand)
            case ast.BoolOp(op=operator, values=operands):
                return _hook("join", _name(operator), *operands)
            case ast.Compare(left=left, ops=operators, comparators=others):
                return _hook("compare", tuple(map(_name, operators)), left, *others)
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return _hook("choose", test, _deferred(body), _deferred(orelse))
            case ast.Attribute(value=owner, attr=name):
                return _hook("attribute", owner, name)
            case ast.Call(func=function):
                node.func = _hook("safe", function, step)
        return node


def transform(function: Any, state: dict[str, Any], /, *values: Any, **options: Any) -> Any:
    """Apply a transform to floats, unless it would be too wide."""
    data, *others = values or [options.pop("x" if "x" in options else "data")]
    if isinstance(data, dict):
        return with_state(function, state)(data, *others, **options)
    data = np.asarray(as_numbers(data), np.float64)
    given = inspect.signature(function).bind_partial(data, *others, **options).arguments
    width = max(given.get("df") or 0, given.get("degree") or 0, np.size(given.get("knots", ())))
    if width > limits.COEFFICIENTS:
        raise DataError(
            f"It would have {width:,} coefficients, and the limit is {limits.COEFFICIENTS:,}."
        )
    limits.check_output(data.size * width, "It", "Use fewer degrees of freedom.")
    is_spline = function in (TRANSFORMS["cr"], TRANSFORMS["cc"])
    if is_spline and data.ndim == 1 and len(data) >= _MANY and np.isfinite(data).all():
        return _spline(function, state, data, {k: v for k, v in given.items() if v is not data})
    return with_state(function, state)(data, *others, **options)


def _spline(function: Any, state: dict[str, Any], data: Floats, options: dict[str, Any]) -> Any:
    """Evaluate a natural or cyclic spline once for each distinct value. Its knots need no more."""
    codes, distinct = pd.factorize(data)
    constraints = options.get("constraints")
    if not state and isinstance(constraints, str) and constraints == "center":
        if options.get("extrapolation", "extend") != "extend":
            return with_state(function, state)(data, **options)
        # The constraint is the mean over all the rows of the free basis, which has one more column.
        free: dict[str, Any] = {**options, "constraints": None}
        if options.get("df"):
            free["df"] += 1
        basis = np.array(list(named_columns(with_state(function, {})(distinct, **free)).values()))
        options = {**options, "constraints": (basis @ np.bincount(codes) / len(data))[None]}
    columns = named_columns(with_state(function, state)(distinct, **options))
    return {field: column[codes] for field, column in columns.items()}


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
    """One evaluation. Its methods after `value` are the hooks that the compiled code calls."""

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
