"""From the text of a formula to its terms. formulaic does the algebra of terms."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from .._errors import DataError, no_such_column, show
from .expressions import FUNCTIONS, column_names, is_call

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME = r"[^\W\d][\w.]*"
_ARITHMETIC = "Arithmetic and comparisons go inside I(), as in I(age / 10) or I(age > 60)."


@dataclass(frozen=True, eq=False)
class Factor:
    """A column or an expression, with its `label` in results and how it must be `spelt`."""

    label: str
    spelt: str
    tree: ast.expr

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(column_names(self.tree)))

    @property
    def column(self) -> str | None:
        """The column that it is, by itself or wrapped in C()."""
        node: Any = self.tree
        node = node.args[0] if is_call(node, "C") else node
        return node.id if isinstance(node, ast.Name) else None


@dataclass(frozen=True)
class Term:
    """A product of factors and a number. The intercept has no factors."""

    factors: tuple[Factor, ...]
    scale: float = 1.0

    @property
    def label(self) -> str:
        return self._joined([factor.label for factor in self.factors])

    @property
    def spelt(self) -> str:
        return self._joined([factor.spelt for factor in self.factors])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.names))

    def _joined(self, parts: list[str]) -> str:
        return ":".join([f"{self.scale:g}"] * (self.scale != 1 or not parts) + parts)


@dataclass(frozen=True)
class Side:
    """One side of a formula."""

    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]

    def __str__(self) -> str:
        return " + ".join(term.label for term in self.terms)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(x for f in (*self.factors, *self.offsets) for x in f.names))

    @cached_property
    def wrapped(self) -> Mapping[str, str]:
        """The columns that are wrapped in C(), by the label of their factor."""
        return {f.label: f.column for f in self.factors if f.column and is_call(f.tree, "C")}

    def variables(self, columns: Collection[Any]) -> list[str]:
        """Return the names that it reads, and refuse those that are no columns."""
        for name in self.names:
            if name not in columns:
                dotted = [x for x in map(str, columns) if x.startswith(f"{name}.")]
                advice = "Put a name with spaces in `backticks`."
                if dotted:
                    advice = f"Within a function, a name with a dot needs backticks: `{dotted[0]}`."
                elif name.startswith("i.") and name[2:] in columns:
                    advice = f"For categories, write C({name[2:]})."
                raise DataError(f"The formula names {no_such_column(name, columns)} {advice}")
        return list(self.names)


def parse(formula: str, response: bool, offsets: bool = False) -> tuple[Side | None, Side]:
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
    if (right.offsets and not offsets) or (left is not None and left.offsets):
        raise DataError("offset() belongs on the right-hand side of a regression on the outcome.")
    return left, right


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Side | None, Side]:
    text, quoted = _with_plain_names(formula)
    text = _with_powers(text)
    try:
        parsed: Any = Formula(text)
        if isinstance(parsed, SimpleFormula):
            return None, _side(parsed, quoted)
        return _side(parsed.lhs, quoted), _side(parsed.rhs, quoted)
    except (FormulaicError, SyntaxError, AttributeError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        advice = "Put a name with spaces or signs in `backticks`."
        if re.search(r"[<>=]|[*/+-]\s*\d*[.2-9]|\d\d|\d\s*[*/]|/\s*\d", _outside_calls(text)):
            advice = f"{_ARITHMETIC} {advice}"
        reason = _restored(str(error).splitlines()[0], quoted)
        raise DataError(f"The formula {formula!r} cannot be read. {advice} {reason}") from error


def _with_plain_names(formula: str) -> tuple[str, dict[str, str]]:
    """Replace the names that Python would refuse or respell, and return what each stands for."""
    stand_ins: dict[str, str] = {}

    def plain(found: re.Match[str]) -> str:
        name = found[1] if found[1] is not None else found[2]
        if name is None:
            return found[0]
        safe = unicodedata.normalize("NFKC", name) == name and "_name_" not in name
        if safe and (found[1] is None or (name.isidentifier() and not keyword.iskeyword(name))):
            return name
        return stand_ins.setdefault(name, f"_name_{'x' * len(stand_ins)}_")

    text = re.sub(rf"`([^`]*)`|({_NAME})|{_TEXT}", plain, formula)
    return text, {stand_in: name for name, stand_in in stand_ins.items()}


def _restored(text: str, quoted: Mapping[str, str]) -> str:
    return re.sub(r"_name_x*_", lambda x: f"`{quoted[x[0]]}`" if x[0] in quoted else x[0], text)


def _outside_calls(text: str) -> str:
    """Return the text with all that is Python's, in calls and braces, made underscores."""
    masked, inside = [], [False]
    text = re.sub(_TEXT, lambda found: "_" * len(found[0]), text)
    for place, sign in enumerate(text):
        if sign in "([{":
            called = sign != "(" or re.fullmatch(r"[\w)\]]", text[place - 1 : place]) is not None
            inside.append(inside[-1] or called)
        masked.append("_" if inside[-1] else sign)
        if sign in ")]}" and len(inside) > 1:
            inside.pop()
    return "".join(masked)


def _with_powers(text: str) -> str:
    """Read the power of a single factor as arithmetic. As algebra of terms it would vanish."""
    masked = _outside_calls(text)
    base = rf"(?<![\w.])({_NAME}|\(\s*{_NAME}\s*\)|\(\s*\(\s*{_NAME}\s*\)\s*\))"
    power = base + r"\s*(?:\^|\*\*)\s*(-?\d*\.?\d+|\([-+*/\d.\s]+\))"
    for found in reversed(list(re.finditer(power, masked))):
        own = text[found.start(1) : found.end(1)].replace("{", "(").replace("}", ")")
        text = f"{text[: found.start()]}I({own} ** {found[2]}){text[found.end() :]}"
    if re.search(r"-\s*offset\(", text):
        raise DataError("A minus removes a term from a formula. Write offset(-x).")
    masked = _outside_calls(text)
    for found in re.finditer(rf"(?<![\w.])(?=({_NAME})\s*[*:]\s*({_NAME}))", masked):
        first, second = (text[found.start(group) : found.end(group)] for group in (1, 2))
        if first == second:
            raise DataError("A term times itself is the term. For a square, write I(x**2).")
    if re.search(r"-\s*(\d*\.\d|\d\d|[2-9])", masked):
        raise DataError(f"A minus removes a term from a formula. {_ARITHMETIC}")
    return text


def _side(terms: SimpleFormula, quoted: Mapping[str, str]) -> Side:
    taken = {"Intercept", "1", *(_restored(str(term), quoted) for term in terms if term.degree > 1)}
    taken |= {f.expr for term in terms for f in term.factors if f.eval_method.value == "python"}
    factors: dict[str, Factor] = {}
    found, offsets = [], []
    for term in terms:
        own, scale = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                scale *= float(factor.expr)
            else:
                own.append(factors.setdefault(factor.expr, _factor(factor, quoted, taken)))
        if not any(is_call(factor.tree, "offset") for factor in own):
            found.append(Term(tuple(own), scale))
        elif len(term.factors) == 1:
            offsets += own
        else:
            raise DataError("An offset is a term of its own. Multiply inside it: offset(a * b).")
    return Side(tuple(found), tuple(offsets))


def _factor(factor: Any, quoted: Mapping[str, str], taken: Collection[str]) -> Factor:
    if factor.eval_method.value == "lookup":
        name = quoted.get(factor.expr, factor.expr)
        spelt = name if name.isidentifier() else f"`{name}`"
        return Factor(f"`{name}`" if name in taken else name, spelt, ast.Name(name))
    label = _restored(factor.expr, quoted)
    tree = _Columns(quoted).visit(ast.parse(factor.expr.strip(), mode="eval")).body
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise DataError(f"Within {label}, ^ is not a power. Write **, as in I(age**2).")
        inner = node.comparators[:-1] if isinstance(node, ast.Compare) else []
        if any(isinstance(getattr(x, "op", None), ast.BitAnd | ast.BitOr) for x in inner):
            raise DataError(f"Give each condition in {label} its brackets: (a == 1) & (b == 1).")
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            _check_function(node.func.id, label)
    return Factor(label, label if isinstance(tree, ast.Call) else f"I({label})", tree)


def _check_function(name: str, label: str) -> None:
    others = {"factor": "C()", "ns": "cr(x, df=4)", "rcs": "cr(x, df=4)", "ifelse": "np.where()"}
    if name in others:
        raise DataError(f"Write {others[name]} in place of {name}() in {label}.")
    if name not in FUNCTIONS:
        raise DataError(
            f"There is no function {name}() in {label}. A formula has I, C, log, exp, sqrt, "
            "center, scale, poly, bs and cr, and numpy's functions as in np.minimum()."
        )


class _Columns(ast.NodeTransformer):
    """Give the columns their own names back, those in Q("name") too."""

    def __init__(self, quoted: Mapping[str, str]) -> None:
        self.quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.quoted.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        return self.generic_visit(node)
