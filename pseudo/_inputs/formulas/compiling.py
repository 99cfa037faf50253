"""Handing an expression to Python, with a hook wherever it touches a column.

`x - x.mean()` becomes  hooks.operate("Sub", hooks.column("x"), hooks.step(1, lambda: ...)).
So a column's name is only ever a key, and never part of the code.
"""

import ast
import copy
from functools import lru_cache
from types import CodeType
from typing import Any, TypeGuard

from .names import Function, Local, is_plain_step, reads_columns

HOOKS = "<hooks>"  # no variable of a formula can have this name
_WATCHED = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.Compare, ast.ListComp)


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
