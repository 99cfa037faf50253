"""Linear hypotheses about coefficients, from text, from labelled numbers or from a matrix."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.types import Floats

# For each term, what each of its factors may be called: as in the formula, or by its variable.
Aliases: TypeAlias = Mapping[str, Sequence[Sequence[str]]]


def restrictions(
    hypothesis: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]], aliases: Aliases
) -> tuple[Floats, Floats]:
    """Return R and q of the hypothesis R @ params = q."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if _is_list_of_texts(hypothesis):
        parts = [_from_text(text, names, terms, aliases) for text in hypothesis]
        return np.vstack([r for r, _ in parts]), np.concatenate([q for _, q in parts])
    if _is_pair(hypothesis):
        return _from_numbers(hypothesis[0], hypothesis[1], names)
    return _from_numbers(hypothesis, 0.0, names)


def spelt_out(matrix: Floats, values: Floats, names: Sequence[str]) -> list[str]:
    """Return each row of R @ params = q as text."""
    return [
        f"{_combination(row, names)} = {value:g}" for row, value in zip(matrix, values, strict=True)
    ]


def _combination(row: Floats, names: Sequence[str]) -> str:
    """Return a row of R as text, such as "-a + 2 * b"."""
    text = ""
    for j in np.flatnonzero(row).tolist():
        if text:
            text += " - " if row[j] < 0 else " + "
        elif row[j] < 0:
            text += "-"
        if abs(row[j]) != 1:
            text += f"{abs(row[j]):g} * "
        text += names[j]
    return text or "0"


def _is_list_of_texts(hypothesis: Any) -> bool:
    if not isinstance(hypothesis, list | tuple) or not hypothesis:
        return False
    return all(isinstance(part, str) for part in hypothesis)


def _is_pair(hypothesis: Any) -> bool:
    """Tell (R, q) from a row of R with two numbers."""
    if not isinstance(hypothesis, tuple) or len(hypothesis) != 2:
        return False
    return isinstance(hypothesis[0], Mapping) or np.ndim(hypothesis[0]) > 0


def _from_numbers(matrix: Any, values: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    matrix = np.atleast_2d(np.asarray(_by_name(matrix, names), dtype=np.float64))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise DataError(f"The hypothesis needs a column for each of the {len(names)} coefficients.")
    return matrix, np.broadcast_to(np.ravel(values), len(matrix)).astype(np.float64)


def _by_name(matrix: Any, names: Sequence[str]) -> Any:
    """Put labelled numbers in the order of the coefficients. Those left out are 0."""
    if isinstance(matrix, list | tuple) and any(map(_is_labelled_row, matrix)):
        return np.vstack([_by_name(row, names) for row in matrix])
    if _is_labelled_row(matrix):
        matrix = pd.Series(matrix).to_frame().T
    if not isinstance(matrix, pd.DataFrame) or matrix.columns.dtype.kind in "iu":
        return matrix
    for label in matrix.columns:
        if label not in names:
            raise DataError(
                f"The hypothesis names {show(label)}, which is no coefficient."
                f"{suggestion(label, names)} They are {listing(names, 20)}."
            )
    return matrix.reindex(columns=names).fillna(0.0)


def _is_labelled_row(row: Any) -> bool:
    return isinstance(row, pd.Series | Mapping)


def _from_text(
    text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]], aliases: Aliases
) -> tuple[Floats, Floats]:
    """Read the name of a term, whose coefficients are then all 0, or else equations."""
    of_term = _coefficients_of_term(text, names, terms)
    if of_term is None and text.strip() not in names:
        of_term = [j for term in _terms_of_variables(text, aliases) for j in terms[term]] or None
    if of_term is not None:
        return np.eye(len(names))[list(of_term)], np.zeros(len(of_term))
    plain = _with_plain_names(text, names)
    rows = []
    try:
        for equation in plain.split(","):
            rows += _rows_of_equation(equation, len(names))
    except (SyntaxError, ValueError) as error:
        raise DataError(
            f"The hypothesis {text!r} cannot be read.{suggestion(text, names)} It must be linear, "
            f"as in 'a = 2 * b, c = 0', in the coefficients {listing(names, 20)}."
        ) from error
    forms = np.array(rows)
    return forms[:, :-1], 0.0 - forms[:, -1]  # unlike a plain minus, this gives no -0


def _coefficients_of_term(
    text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> Sequence[int] | None:
    """Return the coefficients of the term that the text names, unless it names a coefficient."""
    if text.strip() in names:
        return None
    if text.strip() in terms:
        return terms[text.strip()]
    respelt = {_unspaced(term): coefficients for term, coefficients in terms.items()}
    return respelt.get(_unspaced(text))


def _terms_of_variables(text: str, aliases: Aliases) -> list[str]:
    """Return the terms whose factors the text names, in any order and with any options of C()."""
    parts = re.split(r":(?![^()]*\))", text)  # at the colons outside brackets
    wanted = [re.sub(r"^C\(([^,()]*)(,.*)?\)$", r"\1", _unspaced(part)) for part in parts]

    def is_named(factors: Sequence[Sequence[str]]) -> bool:
        left = list(wanted)
        for called in factors:
            found = next((name for name in left if name in map(_unspaced, called)), None)
            if found is None:
                return False
            left.remove(found)
        return not left

    return [term for term, factors in aliases.items() if is_named(factors)]


def _unspaced(term: str) -> str:
    """formulaic respells the spaces, quotes and backticks of a term."""
    return re.sub(r"[\s`]", "", term).replace('"', "'")


def _with_plain_names(text: str, names: Sequence[str]) -> str:
    """Write b_j_ for coefficient j, since its name may hold brackets, signs and commas."""
    # Where two spellings are the same, the later wins, and so the exact name always does.
    number_of = {_with_short_numbers(name): j for j, name in enumerate(names)}
    number_of |= {name.replace(" ** ", "**"): j for j, name in enumerate(names)}
    number_of |= {f"`{name}`": j for j, name in enumerate(names)}
    number_of |= {name: j for j, name in enumerate(names)}
    longest_first = sorted(number_of, key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    return re.sub(rf"(?<![\w.])({any_name})(?!\w)", lambda name: f"b_{number_of[name[1]]}_", text)


def _with_short_numbers(name: str) -> str:
    """Return a name with its numbers as they print: 3.1 for 3.0999999999999996."""
    return re.sub(r"\d+\.\d{12,}", lambda digits: show(float(digits[0])), name)


def _rows_of_equation(equation: str, size: int) -> list[Floats]:
    """Return the linear forms that are 0: a - b and a - c for "a = b = c", and a for "a"."""
    sides = [
        _linear_form(ast.parse(side.strip(), mode="eval").body, size)
        for side in re.split("==?", equation)
    ]
    if len(sides) == 1:
        return sides
    return [sides[0] - other for other in sides[1:]]


def _linear_form(node: ast.expr, size: int) -> Floats:
    """Return an expression's multiplier of each coefficient, and then its constant."""
    form = np.zeros(size + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            form[-1] = value
            return form
        case ast.Name(id=name) if coefficient := re.fullmatch(r"b_(\d+)_", name):
            form[int(coefficient[1])] = 1.0
            return form
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _linear_form(operand, size)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear_form(operand, size)
        case ast.BinOp(left=left, op=op, right=right):
            return _combined(_linear_form(left, size), op, _linear_form(right, size))
    raise ValueError


def _combined(left: Floats, op: ast.operator, right: Floats) -> Floats:
    """Apply an operator to two linear forms. Raise ValueError unless the result is linear."""
    left_is_constant = not left[:-1].any()
    right_is_constant = not right[:-1].any()
    match op:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_constant:
            return np.asarray(left[-1] * right)
        case ast.Mult() if right_is_constant:
            return np.asarray(left * right[-1])
        case ast.Div() if right_is_constant and right[-1] != 0:
            return np.asarray(left / right[-1])
        case ast.Pow() if left_is_constant and right_is_constant and left[-1] > 0:
            return np.append(left[:-1], left[-1] ** right[-1])
    raise ValueError
