"""Linear hypotheses about coefficients, from text, from labelled numbers or from a matrix."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._errors import DataError, listing, show, suggestion


def restrictions(
    hypothesis: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> tuple[Floats, Floats]:
    """Return R and q of the hypothesis R @ params = q."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts):
        parts = [_from_text(text, names, terms) for text in texts]
        return np.vstack([r for r, _ in parts]), np.concatenate([q for _, q in parts])
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    is_pair = is_pair and (isinstance(hypothesis[0], Mapping) or np.ndim(hypothesis[0]) > 0)
    matrix, values = hypothesis if is_pair else (hypothesis, 0.0)
    matrix = np.atleast_2d(np.asarray(_by_name(matrix, names), dtype=np.float64))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise DataError(f"The hypothesis needs a column for each of the {len(names)} coefficients.")
    return matrix, np.broadcast_to(np.ravel(values), len(matrix)).astype(np.float64)


def spelt_out(matrix: Floats, values: Floats, names: Sequence[str]) -> list[str]:
    """Return each row of R @ params = q as text."""
    lines = []
    for row, value in zip(matrix, values, strict=True):
        terms = "".join(
            (" - " if row[j] < 0 else " + ")
            + f"{abs(row[j]):g} * " * bool(abs(row[j]) != 1)
            + names[j]
            for j in np.flatnonzero(row).tolist()
        )
        lines.append(f"{'-' * terms.startswith(' -')}{terms[3:] or 0} = {value:g}")
    return lines


def _by_name(matrix: Any, names: Sequence[str]) -> Any:
    """Put labelled numbers in the order of the coefficients. Those left out are 0."""
    if isinstance(matrix, list | tuple) and any(isinstance(x, pd.Series | Mapping) for x in matrix):
        return np.vstack([_by_name(row, names) for row in matrix])
    if isinstance(matrix, pd.Series | Mapping):
        matrix = pd.Series(matrix).to_frame().T
    if not isinstance(matrix, pd.DataFrame) or matrix.columns.dtype.kind in "iu":
        return matrix
    for label in (label for label in matrix.columns if label not in names):
        raise DataError(
            f"The hypothesis names {show(label)}, which is no coefficient."
            f"{suggestion(label, names)} They are {listing(names, 20)}."
        )
    return matrix.reindex(columns=names).fillna(0.0)


def _unspaced(term: str) -> str:
    """formulaic respells the spaces, quotes and backticks of a term."""
    return re.sub(r"[\s`]", "", term).replace('"', "'")


def _from_text(
    text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> tuple[Floats, Floats]:
    whole = {_unspaced(term): places for term, places in terms.items()}
    if _unspaced(text) in whole and text.strip() not in names:
        matrix = np.eye(len(names))[list(terms.get(text.strip(), whole[_unspaced(text)]))]
        return matrix, np.zeros(len(matrix))
    # Names hold brackets, signs and commas, so they make way for plain ones before parsing.
    places: dict[str, int] = {}
    for respell in (_short, lambda name: name.replace(" ** ", "**"), "`{}`".format, str):
        places |= {respell(name): place for place, name in enumerate(names)}
    spelt = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({spelt})(?!\w)", lambda found: f"b_{places[found[1]]}_", text)
    rows = []
    try:
        for part in plain.split(","):
            first, *others = (
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", part)
            )
            rows += [first - other for other in others] or [first]
    except (SyntaxError, ValueError) as error:
        raise DataError(
            f"The hypothesis {text!r} cannot be read.{suggestion(text, names)} It must be linear, "
            f"as in 'a = 2 * b, c = 0', in the coefficients {listing(names, 20)}."
        ) from error
    return np.array(rows)[:, :-1], 0.0 - np.array(rows)[:, -1]


def _short(name: str) -> str:
    """Return a name with its numbers as they print: 3.1 for 3.0999999999999996."""
    return re.sub(r"\d+\.\d{12,}", lambda found: show(float(found[0])), name)


def _linear(node: ast.expr, size: int) -> Floats:
    """Return an expression's factor on each coefficient, and then its constant."""
    unit = np.zeros(size + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            unit[-1] = value
            return unit
        case ast.Name(id=name) if found := re.fullmatch(r"b_(\d+)_", name):
            unit[int(found[1])] = 1.0
            return unit
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            return _combined(_linear(left, size), op, _linear(right, size))
    raise ValueError


def _combined(left: Floats, op: ast.operator, right: Floats) -> Floats:
    fixed = not left[:-1].any(), not right[:-1].any()
    if isinstance(op, ast.Add | ast.Sub):
        return left + right if isinstance(op, ast.Add) else left - right
    if isinstance(op, ast.Mult) and any(fixed):
        return np.asarray(left[-1] * right if fixed[0] else left * right[-1])
    if isinstance(op, ast.Div) and fixed[1] and right[-1]:
        return np.asarray(left / right[-1])
    if isinstance(op, ast.Pow) and all(fixed) and left[-1] > 0:
        return np.append(left[:-1], left[-1] ** right[-1])
    raise ValueError
