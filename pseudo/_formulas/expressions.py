"""Evaluating the Python in a formula, so that it means the same for new rows as in the fit."""

import ast
import builtins
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .._errors import DataError
from .arithmetic import as_numbers, calculate, compare, is_among

_PROBED_ROWS = 40  # evaluated apart from the rest, to see whether a value depends on other rows
_PROBE_TOLERANCE = 1e-12  # relative: a probed row may differ by rounding alone


@dataclass(frozen=True)
class Categories:
    """What C() returns. A formula may give these arguments by position, as in C(x, Sum)."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Categories:
    hashed: Any = TRANSFORMS["hashed"]
    codes = hashed(data, levels).__wrapped__
    return Categories(
        codes,
        contrasts,
        levels=range(levels),
        spans_intercept=options.get("spans_intercept", False),
    )


def _exp10(values: Any) -> Any:
    return calculate(np.power, 10.0, values)


_BUILTINS = "abs all any bool dict float int len list max min range round set sorted str sum tuple"
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in _BUILTINS.split()},
    **TRANSFORMS,
    "C": Categories,
    "hashed": _hashed,
    "exp10": _exp10,
    "sqrt": np.sqrt,
    "pow": np.power,
    "offset": TRANSFORMS["I"],
}
_CONSTANTS = ("bool", "float", "int", "str", "Diff", "Helmert", "Poly", "Sum", "Treatment")
_BY_ROW = {"C", "I", "abs", "exp", "exp10", "exp2", "log", "log10", "log2", "offset", "pow", "sqrt"}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.remainder,
    ast.BitAnd: np.bitwise_and,
    ast.And: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.Or: np.bitwise_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.invert,
    ast.Not: np.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_METHODS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "pow": np.power,
}


def is_call(node: ast.AST, *names: str) -> bool:
    """Tell whether a node calls one of these functions, with an argument."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in names and bool(node.args)


def _ours(node: ast.AST) -> list[ast.AST]:
    """Return the children that name a function, a module or a type rather than a column."""
    if isinstance(node, ast.Attribute):
        is_module = getattr(node.value, "id", "") in ("np", "contr")
        return [node.value] if is_module else []
    if not isinstance(node, ast.Call):
        return []
    # A function's first argument is its data. A method's data stand before the dot.
    positional = node.args if isinstance(node.func, ast.Attribute) else node.args[1:]
    options = [*positional, *(keyword.value for keyword in node.keywords)]
    typed = is_call(node, "C") or getattr(node.func, "attr", "") == "astype"
    named: list[ast.AST] = [x for x in options if typed and getattr(x, "id", "") in _CONSTANTS]
    if isinstance(node.func, ast.Name):
        named.append(node.func)
    return named


def column_names(node: ast.AST) -> Iterator[str]:
    """Yield the names of the columns that an expression reads."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in ast.iter_child_nodes(node):
        child = child.value if isinstance(child, ast.keyword) else child
        if child not in _ours(node):
            yield from column_names(child)


def is_plain(tree: ast.AST) -> bool:
    """Tell whether an expression can be seen to take each row by itself, with nothing fitted."""
    return all(map(_is_plain, ast.walk(tree)))


def _is_plain(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call | ast.Subscript) or not any(column_names(node)):
        return (
            not isinstance(node, ast.Attribute)
            or not any(column_names(node.value))
            or (node.attr in ("astype", "between", "clip", "isin"))
        )
    if isinstance(node, ast.Subscript):
        return False
    if not isinstance(node.func, ast.Attribute):
        return getattr(node.func, "id", "") in _BY_ROW
    if getattr(node.func.value, "id", "") == "np":
        return node.func.attr == "where" or isinstance(getattr(np, node.func.attr, 0), np.ufunc)
    return _is_plain(node.func)


class Expression:
    """An expression with what it learnt in the fit: statistics of columns, knots and the like.

    `by_row` is False if a row's value depends on the other rows even so, as a rank does.
    """

    def __init__(self, tree: ast.expr, label: str) -> None:
        self.tree, self.label, self.by_row = tree, label, True
        self._statistics: dict[ast.AST, Any] = {}
        self._states: dict[ast.AST, dict[str, Any]] = {}

    def evaluate(self, columns: Mapping[str, Any], n_rows: int, fitting: bool = False) -> Any:
        """Return the value in each row."""
        if isinstance(self.tree, ast.Name):
            return columns[self.tree.id]
        try:
            with np.errstate(all="ignore"):
                return _Evaluation(self, columns, n_rows, fitting).value(self.tree)
        except (ValueError, TypeError, AttributeError, LookupError, NotImplementedError) as error:
            raise DataError(f"{self.label} cannot be evaluated. {error}") from error

    def known(self) -> tuple[dict[ast.AST, Any], dict[ast.AST, dict[str, Any]]]:
        """Return the statistics, and the states of formulaic's transforms, by node."""
        return self._statistics, self._states


class _Evaluation:
    def __init__(
        self, expression: Expression, columns: Mapping[str, Any], n: int, fitting: bool
    ) -> None:
        self.expression, self.columns, self.n, self.fitting = expression, columns, n, fitting
        self.statistics, self.states = expression.known()

    def value(self, node: Any) -> Any:
        if node in self.statistics:
            return self.statistics[node]
        value = self._compute(node)
        if self.fitting and not _is_plain(node) and node not in self.states:
            if self._has_rows(value):
                self.expression.by_row &= self._same_in_parts(node, value)
            elif np.isscalar(value) or isinstance(value, _COLLECTIONS):
                self.statistics[node] = value
        return value

    def _has_rows(self, value: Any) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return len(value) == self.n and value.index.dtype.kind == "i"
        return isinstance(value, _COLLECTIONS[:-1]) and np.shape(value)[:1] == (self.n,)

    def _same_in_parts(self, node: ast.AST, whole: Any) -> bool:
        """Evaluate a few rows apart from the others, and see whether they come out the same."""
        whole = np.asarray(whole)
        some = np.unique(np.linspace(0, self.n - 1, _PROBED_ROWS).astype(np.intp))
        for rows in (some[::-1], some[1::2], some[:1], some[-1:], some[[len(some) // 2]]):
            columns = {name: self.columns[name][rows] for name in column_names(node)}
            try:
                part = np.asarray(
                    _Evaluation(self.expression, columns, len(rows), False).value(node)
                )
                if part.shape != whole[rows].shape:
                    return False
                numeric = part.dtype.kind == "f"
                if not (
                    np.allclose(part, whole[rows], rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True)
                    if numeric
                    else (part == whole[rows]).all()
                ):
                    return False
            except (ValueError, TypeError, LookupError):
                return False
        return True

    def _compute(self, node: Any) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return pd.Series(self.columns[name], name=name, copy=True)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                left, right = self.value(left), self.value(right)
                if isinstance(left, list) and isinstance(op, ast.Add | ast.Mult):
                    return left + right if isinstance(op, ast.Add) else left * right
                return calculate(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op=op, operand=operand):
                return calculate(_OPERATORS[type(op)], self.value(operand))
            case ast.BoolOp(op=op, values=values):
                return reduce(
                    lambda *x: calculate(_OPERATORS[type(op)], *x), map(self.value, values)
                )
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self.value(x) for x in (left, *others)]
                return reduce(operator.and_, map(_test, ops, sides, sides[1:]))
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return np.where(self.value(test), self.value(body), self.value(orelse))
            case ast.Call():
                return self._call(node)
            case ast.Attribute(value=owner, attr=name) if not name.startswith("_"):
                return getattr(self._child(node, owner), name)
            case ast.Subscript(value=owner, slice=key):
                return self.value(owner)[self.value(key)]
            case ast.Slice():
                return slice(*(x and self.value(x) for x in (node.lower, node.upper, node.step)))
            case ast.List(elts=items) | ast.Set(elts=items):
                return [self.value(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self.value(item) for item in items)
            case ast.Dict(keys=keys, values=values):
                return dict(zip(map(self.value, keys), map(self.value, values), strict=True))
        raise TypeError("Compute it as a column of the data.")

    def _child(self, parent: ast.AST, node: Any) -> Any:
        return FUNCTIONS[node.id] if node in _ours(parent) else self.value(node)

    def _call(self, node: ast.Call) -> Any:
        values = [self._child(node, x) for x in node.args]
        options = {str(x.arg): self._child(node, x.value) for x in node.keywords}
        if isinstance(node.func, ast.Attribute) and any(column_names(node.func)):
            owner, name = self.value(node.func.value), node.func.attr
            if name == "isin":
                return is_among(owner, *values)
            if name in _METHODS:
                return calculate(_METHODS[name], owner, *values)
            if isinstance(owner, np.ndarray) and owner.ndim == 1 and not hasattr(owner, name):
                owner = pd.Series(owner)
            return getattr(owner, name)(*values, **options)
        function = self._child(node, node.func)
        if isinstance(function, np.ufunc):
            return calculate(function, *values, **options)
        if function is np.isin:
            return is_among(*values)
        if getattr(function, "__is_stateful_transform__", False):
            numbers = as_numbers(values[0] if values else options.pop("data", options.get("x")))
            options.pop("x", None)
            numbers = numbers if isinstance(numbers, dict) else np.asarray(numbers, np.float64)
            return function(
                numbers, *values[1:], **options, _state=self.states.setdefault(node, {})
            )
        return function(*values, **options)


_COLLECTIONS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list, tuple)


def _test(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(op, ast.In | ast.NotIn):
        return is_among(left, right) == isinstance(op, ast.In)
    return compare(_OPERATORS[type(op)], left, right)
