"""From a formula and clean columns to a model matrix, through formulaic."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from .._arrays import Floats
from .._errors import DataError, listing, no_such_column, show
from .._tables.columns import any_missing, read_column
from .._tables.frames import Table
from .._tables.labels import canonical
from .covariates import clean

MANY_ROWS = 20_000  # a frame costs formulaic more to set up than an array, but fills much faster


@dataclass(frozen=True)
class Side:
    """One side of a formula: its terms, the names it reads, and those it wraps in C()."""

    terms: SimpleFormula
    names: tuple[str, ...]
    wrapped: Mapping[str, str]  # factor -> column

    def variables(self, columns: Collection[Any]) -> list[str]:
        """Return the names that are columns, and refuse those that are nothing."""
        for name in self.names:
            if name not in columns and name not in TRANSFORMS:
                dotted = [x for x in map(str, columns) if x.startswith(f"{name}.")]
                advice = "Put a name with spaces in `backticks`."
                if dotted:
                    advice = f"Within a function, a name with a dot needs backticks: `{dotted[0]}`."
                elif name.startswith("i.") and name[2:] in columns:
                    advice = f"For categories, write C({name[2:]})."
                raise DataError(f"The formula names {no_such_column(name, columns)} {advice}")
        return [name for name in self.names if name in columns]

    def names_by_term(self) -> dict[str, tuple[str, ...]]:
        """Return the names that each term reads."""
        names = {str(term): _side(SimpleFormula([term])).names for term in self.terms}
        return {term: tuple(x for x in xs if x not in TRANSFORMS) for term, xs in names.items()}

    def spellings(self) -> dict[str, str]:
        """Return each term as it must be typed."""

        def spelt(factor: Any) -> str:
            if factor.eval_method.value == "lookup":
                return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
            called = (
                re.fullmatch(r"[\w.]+\(.*\)", factor.expr) or factor.eval_method.value == "literal"
            )
            return factor.expr if called else f"I({factor.expr})"

        return {str(term): ":".join(map(spelt, term.factors)) for term in self.terms}


def parse(formula: str, response: bool) -> tuple[Side | None, Side]:
    """Return the left and right sides. `response` says whether there must be a left one."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, such as 'pseudo ~ age', not {show(formula)}.")
    left, right = _parse(formula)
    if response and left is None:
        raise DataError(
            f"The formula needs a left-hand side, as in 'pseudo ~ {formula.strip('~ ')}'."
        )
    if left is not None and not response:
        raise DataError(f"Give only the right-hand side of {formula!r}.")
    return left, right


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Side | None, Side]:
    try:
        parsed: Any = Formula(formula)
        sides = (None, parsed) if isinstance(parsed, SimpleFormula) else (parsed.lhs, parsed.rhs)
        return None if sides[0] is None else _side(sides[0]), _side(sides[1])
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise DataError(
            f"The formula {formula!r} cannot be read. Put a name with spaces or signs in "
            f"`backticks`. {str(error).splitlines()[0]}"
        ) from error


def _side(terms: SimpleFormula) -> Side:
    names: list[str] = []
    wrapped = {}
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
            tree = ast.parse(code, mode="eval").body
            _refuse_r_syntax(tree, factor.expr)
            names += _names_in(tree)
            if _is_call(tree, "C") and (inner := _column_name(tree.args[0])):  # type: ignore[attr-defined]
                wrapped[factor.expr] = inner
    return Side(terms, tuple(dict.fromkeys(names)), wrapped)


def _refuse_r_syntax(tree: ast.AST, expression: str) -> None:
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise DataError(f"Within {expression}, ^ is not a power. Write **, as in I(age**2).")
        if _is_call(node, "factor"):
            raise DataError(f"Write C() in place of factor() in {expression}.")


def _is_call(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name and bool(node.args)


def _column_name(node: Any) -> str | None:
    if _is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _names_in(node: ast.AST) -> list[str]:
    if (name := _column_name(node)) is not None:
        return [name]
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return [
        n for child in ast.iter_child_nodes(node) if child is not called for n in _names_in(child)
    ]


class Design:
    """The model matrix of a side, and the recipe for that of new data."""

    def __init__(self, side: Side, values: Mapping[str, Any], n_rows: int) -> None:
        self.side = side
        self.variables = [name for name in side.names if name in values]
        self.levels = {
            name: list(values[name].categories)
            for name in self.variables
            if isinstance(values[name], pd.Categorical)
        }
        output = "pandas" if n_rows > MANY_ROWS else "numpy"
        self.spec: ModelSpec = ModelSpec(formula=side.terms, output=output, na_action="ignore")
        self.matrix, self.spec = self._build(values, n_rows)
        self.names = [str(name) for name in self.spec.column_names]
        self.terms = {str(term): list(places) for term, places in self.spec.term_indices.items()}

    def base_first(self, variable: str, levels: Sequence[Any]) -> list[Any]:
        """Return a variable's levels, beginning with the base that C() gave it, if it has one."""
        factors = [factor for factor, name in self.side.wrapped.items() if name == variable]
        spelt = " ".join(self.names)
        return sorted(levels, key=lambda x: any(f"{c}[T.{x}]" in spelt for c in factors))

    def evaluate(self, values: Mapping[str, Any], n_rows: int) -> Floats:
        """Return the matrix of other clean columns, coded as the first were."""
        return self._build(values, n_rows)[0]

    def of_table(self, table: Table) -> Floats:
        """Return the matrix of new data, with NaN in the rows that lack a value."""
        columns = {name: read_column(table, name, "formula") for name in self.variables}
        complete = ~any_missing(columns.values(), len(table))
        matrix = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            values = {
                name: self.conform(name, clean(column, complete, as_category=True))
                for name, column in columns.items()
            }
            matrix[complete] = self.evaluate(values, int(complete.sum()))
        return matrix

    def conform(self, name: str, values: Any) -> Any:
        """Return new values of a variable in its fitted form, refusing levels not seen then."""
        known = self.levels.get(name)
        for factor, variable in self.side.wrapped.items():
            if variable == name and known is None:
                known = self.spec.encoder_state[factor][1]["categories"]
        if known is None:
            values = np.asarray(values)
            if values.dtype.kind not in "biuf":
                raise DataError(f"{name!r} was numeric in the fit, and now holds text.")
            return values
        position = {canonical(level): code for code, level in enumerate(known)}
        codes, found = pd.factorize(values)
        if unseen := [level for level in found if canonical(level) not in position]:
            raise DataError(
                f"{name!r} holds {listing(unseen)}, which the fit has not seen. "
                f"Its levels are {listing(known, 12)}."
            )
        codes = np.array([position[canonical(level)] for level in found], dtype=np.intp)[codes]
        if name in self.levels:
            return pd.Categorical.from_codes(codes, known)
        return np.asarray(known)[codes]

    def _build(self, values: Mapping[str, Any], n_rows: int) -> tuple[Floats, ModelSpec]:
        frame = pd.DataFrame(
            {name: values[name] for name in self.variables}, index=pd.RangeIndex(n_rows), copy=False
        )
        try:
            with np.errstate(all="ignore"):
                built: Any = self.spec.get_model_matrix(frame, context={})
            matrix = np.asarray(built, dtype=np.float64).reshape(n_rows, -1)
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(f"The formula cannot be evaluated. {error}") from error
        if not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix)
            names = [built.model_spec.column_names[j] for j in np.flatnonzero(bad.any(axis=0))]
            raise DataError(
                f"The term {listing(names)} is infinite or undefined in {bad.any(axis=1).sum():,} "
                "of the rows. Look for the logarithm of 0 or an infinite value."
            )
        return matrix, built.model_spec
