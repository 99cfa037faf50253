"""How many terms a formula would have, found without writing them out."""

import ast
import math
import re


def most_terms(masked: str) -> int:
    """Count them, repeats included, in a formula whose calls are masked. It is 0 if unreadable."""
    # In Python's syntax, with the same precedence: a power becomes a call, and ":" a power.
    text = re.sub(r"(?:\^|\*\*)\s*(\d+)", r"(\1)", masked.rpartition("~")[2])
    text = re.sub(r"[^\W\d][\w.]*", "x", text).replace(":", "**")
    try:
        return _count(ast.parse(f"({text})", mode="eval").body) if re.search("[*(]", text) else 0
    except (SyntaxError, RecursionError, MemoryError):
        return 0


def _count(node: ast.expr) -> int:
    match node:
        case ast.Call(func=terms, args=[ast.Constant(value=int(power))]):
            n = _count(terms)
            return sum(math.comb(n, k) for k in range(1, min(n, power) + 1))
        case ast.BinOp(left=left, op=operator, right=right):
            a, b = _count(left), _count(right)
            # After a minus, the terms that go have been written out all the same.
            return {ast.Mult: a + b + a * b, ast.Pow: a * b}.get(type(operator), a + b)
    return 1
