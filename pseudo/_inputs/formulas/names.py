"""What the names in an expression stand for: columns, functions, or its own variables."""

import ast
import builtins
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .operands import widened
from .unpublished import TRANSFORMS, unwrapped


@dataclass(frozen=True)
class Categories:
    """What C() returns. A formula may give these arguments by position, as in C(x, Sum)."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any
) -> Categories:
    hashed: Any = TRANSFORMS["hashed"]
    codes = unwrapped(hashed(data, levels, **options))
    return Categories(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)


_BUILTINS = """abs all any bin bool chr complex dict divmod enumerate filter float format frozenset
    getattr hash hex int isinstance iter len list map max min next object ord range repr reversed
    round set slice sorted str sum tuple zip"""
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in _BUILTINS.split()},
    **TRANSFORMS,
    "C": Categories,
    "hashed": _hashed,
    "exp10": partial(widened, np.power, 10.0),
    "sqrt": np.sqrt,
    "pow": np.power,
    "offset": TRANSFORMS["I"],
}
_MODULES = ("np", "contr")
_CONTRASTS = ("Diff", "Helmert", "Poly", "Sum", "Treatment")
# These are given functions or types. Elsewhere an argument such as `max` is a column.
_TAKE_FUNCTIONS = (
    "agg",
    "apply",
    "astype",
    "filter",
    "getattr",
    "map",
    "pipe",
    "transform",
    "vectorize",
)
_FUNCTION_KEYWORDS = ("dtype", "key")
_TYPES = ("bool", "float", "int", "object", "str")

_BY_ROW = {"C", "I", "abs", "exp", "exp10", "exp2", "log", "log10", "log2", "offset", "pow", "sqrt"}
_METHODS_BY_ROW = ("astype", "between", "clip")


class Function(ast.Name):
    """A name among the FUNCTIONS. A plain `ast.Name` is a column."""


class Local(ast.Name):
    """The variable of a lambda or a comprehension."""


def resolved(tree: ast.expr, originals: Mapping[str, str]) -> ast.expr:
    """Tell the names apart, and give the columns their `originals` back."""
    result: ast.expr = _Resolver(originals, frozenset()).visit(tree)
    return result


@dataclass
class _Resolver(ast.NodeTransformer):
    originals: Mapping[str, str]
    variables: frozenset[str]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.variables:
            return Local(node.id, node.ctx)
        return ast.Name(self.originals.get(node.id, node.id), ast.Load())

    def visit_Function(self, node: Function) -> ast.AST:
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        node.value = self._function(node.value, _MODULES)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        called = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        for place, argument in enumerate(node.args):
            if place == 0 and called in _TAKE_FUNCTIONS:
                node.args[place] = self._function(argument, FUNCTIONS)
            elif place > 0 and called in ("C", "array", "asarray", "isinstance"):
                node.args[place] = self._function(argument, _CONTRASTS + _TYPES)
        for option in node.keywords:
            if option.arg in _FUNCTION_KEYWORDS:
                option.value = self._function(option.value, FUNCTIONS)
            elif called == "C":
                option.value = self._function(option.value, _CONTRASTS)
        node.func = self._function(node.func, [called])
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        own = {x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg)}
        node.args = self.visit(node.args)
        node.body = _Resolver(self.originals, self.variables | own).visit(node.body)
        return node

    def visit_ListComp(self, node: Any) -> ast.AST:
        """The first thing that is looped over lies outside the comprehension."""
        targets = (x for loop in node.generators for x in ast.walk(loop.target))
        own = {x.id for x in targets if isinstance(x, ast.Name)}
        first = node.generators[0]
        outside, first.iter = self.visit(first.iter), ast.Constant(None)
        _Resolver(self.originals, self.variables | own).generic_visit(node)
        first.iter = outside
        return node  # type: ignore[no-any-return]

    visit_GeneratorExp = visit_SetComp = visit_DictComp = visit_ListComp

    def _function(self, node: ast.expr, known: Any) -> ast.expr:
        if isinstance(node, ast.Name) and node.id in known and node.id not in self.variables:
            return Function(node.id, ast.Load())
        return node


def is_call(node: ast.AST, *names: str) -> bool:
    """Tell whether a node calls one of these functions, with an argument."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in names and bool(node.args)


def column_names(node: ast.AST) -> Iterator[str]:
    """Yield the names of the columns that an expression reads, from left to right."""
    if type(node) is ast.Name:
        yield node.id
    for child in ast.iter_child_nodes(node):
        yield from column_names(child)


def reads_columns(node: ast.AST) -> bool:
    return next(column_names(node), None) is not None


@lru_cache(maxsize=1024)
def is_plain(tree: ast.AST) -> bool:
    """Tell whether an expression can be seen to take each row by itself, with nothing fitted."""
    return all(is_plain_step(node) for node in ast.walk(tree))


def is_plain_spline(tree: Any) -> bool:
    """Tell whether it is a natural or cyclic spline of a plain column.

    Its knots and centre stay as they are if every row is repeated.
    """
    if not is_call(tree, "cr", "cs", "cc"):
        return False
    options = [*tree.args[1:], *tree.keywords]
    return is_plain(tree.args[0]) and not any(map(reads_columns, options))


def is_plain_step(node: ast.AST) -> bool:
    """Tell whether a node can be seen to take each row of its operands by itself."""
    match node:
        case _ if not isinstance(node, ast.expr) or not reads_columns(node):
            return True
        case ast.Name() | ast.UnaryOp() | ast.BoolOp() | ast.IfExp():
            return True
        case ast.BinOp(op=operator):
            return not isinstance(operator, ast.MatMult)
        case ast.Compare(ops=operators, comparators=sides):
            looks_up = any(isinstance(x, ast.In | ast.NotIn) for x in operators)
            return not (looks_up and any(map(reads_columns, sides)))
        case ast.Attribute(attr=name):
            return name in (*_METHODS_BY_ROW, "isin")
        case ast.Call(func=Function(id=name)):
            return name in _BY_ROW
        case ast.Call(func=ast.Attribute(value=Function(id="np"), attr=name), args=arguments):
            function = getattr(np, name, None)
            is_elementwise = isinstance(function, np.ufunc) and function.signature is None
            return is_elementwise or (name == "where" and len(arguments) == 3)
        case ast.Call(func=ast.Attribute(attr="isin"), args=arguments, keywords=options):
            return not any(map(reads_columns, [*arguments, *options]))
        case ast.Call(func=ast.Attribute(value=owner, attr=name)):
            return name in _METHODS_BY_ROW and reads_columns(owner)
    return False
