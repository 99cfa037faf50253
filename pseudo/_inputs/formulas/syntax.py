"""From the text of a formula to its terms. formulaic does the algebra of terms."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from pseudo._base import limits
from pseudo._base.errors import DataError, no_such_column, show

from .names import FUNCTIONS, Function, column_names, is_call, resolved
from .unpublished import kind_of

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME = r"[^\W\d][\w.]*"
# A name in backticks, a bare name, or quoted text. Text is matched so as to be passed over.
_TOKEN = rf"`(?P<backticked>[^`]*)`|(?P<bare>{_NAME})|{_TEXT}"
# x^2 or x**(1/2), where x may stand in one or two pairs of brackets.
_POWER = (
    rf"(?<![\w.])(?P<base>{_NAME}|\(\s*{_NAME}\s*\)|\(\s*\(\s*{_NAME}\s*\)\s*\))"
    r"\s*(?:\^|\*\*)\s*"
    r"(?P<exponent>-?\d*\.?\d+|\([-+*/\d.\s]+\))"
)
# a*b or a:b. It only looks ahead, so that a:b:c gives both a:b and b:c.
_PRODUCT = rf"(?<![\w.])(?=(?P<left>{_NAME})\s*[*:]\s*(?P<right>{_NAME}))"
# The subtraction of a number other than 0 and 1, which concern the intercept.
_MINUS_A_NUMBER = r"-\s*(\d*\.\d|\d\d|[2-9])"
# A comparison, or a number where the algebra of terms has no use for one.
_SIGNS_OF_ARITHMETIC = r"[<>=]|[*/+-]\s*\d*[.2-9]|\d\d|\d\s*[*/]|/\s*\d"

_OVERCOUNT = 2  # the factor by which repeated terms may swell their count

_IN_PLACE_OF_R = {
    "factor": "C()",
    "ns": "cr(x, df=4)",
    "rcs": "cr(x, df=4)",
    "ifelse": "np.where()",
}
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
        if is_call(node, "C"):
            node = node.args[0]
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
        if self.scale == 1 and parts:
            return ":".join(parts)
        return ":".join([f"{self.scale:g}", *parts])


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
        factors = (*self.factors, *self.offsets)
        return tuple(dict.fromkeys(name for factor in factors for name in factor.names))

    @cached_property
    def wrapped(self) -> Mapping[str, str]:
        """The columns that are wrapped in C(), by the label of their factor."""
        return {
            factor.label: factor.column
            for factor in self.factors
            if factor.column and is_call(factor.tree, "C")
        }

    def given(self, names: Collection[str]) -> "Side":
        """Return the side for rows in which these variables are constant, without their factors."""
        return self.without([x for x in self.factors if x.names and set(x.names) <= set(names)])

    def without(self, constant: Collection[Factor]) -> "Side":
        """Return the side with these factors taken out of its terms."""
        if not constant:
            return self
        terms: dict[frozenset[Factor], Term] = {}
        for term in self.terms:
            factors = tuple(x for x in term.factors if x not in constant)
            terms.setdefault(frozenset(factors), Term(factors, term.scale))
        return Side(tuple(sorted(terms.values(), key=lambda x: len(x.factors))), self.offsets)

    def variables(self, columns: Collection[Any]) -> list[str]:
        """Return the names that it reads, and refuse those that are no columns."""
        for name in self.names:
            if name not in columns:
                advice = _advice_on_name(name, columns)
                raise DataError(f"The formula names {no_such_column(name, columns)} {advice}")
        return list(self.names)


def as_typed(name: str) -> str:
    """Return a column's name as a formula must have it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _advice_on_name(name: str, columns: Collection[Any]) -> str:
    """Guess why a formula names something that is no column."""
    dotted = [column for column in map(str, columns) if column.startswith(f"{name}.")]
    if dotted:
        return f"Within a function, a name with a dot needs backticks: `{dotted[0]}`."
    if name.startswith("i.") and name[2:] in columns:  # as in Stata
        return f"For categories, write C({name[2:]})."
    return "Put a name with spaces in `backticks`."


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
    text, originals = _with_plain_names(formula)
    text = _with_powers(text)
    _refuse_arithmetic_on_terms(text)
    _refuse_too_many_terms(text)
    try:
        parsed: Any = Formula(text)
        if isinstance(parsed, SimpleFormula):
            return None, _side(parsed, originals)
        return _side(parsed.lhs, originals), _side(parsed.rhs, originals)
    except DataError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, ValueError) as error:
        advice = "Put a name with spaces or signs in `backticks`."
        if re.search(_SIGNS_OF_ARITHMETIC, _outside_calls(text)):
            advice = f"{_ARITHMETIC} {advice}"
        reason = _restored(str(error).splitlines()[0], originals)
        raise DataError(f"The formula {formula!r} cannot be read. {advice} {reason}") from error


def _with_plain_names(formula: str) -> tuple[str, dict[str, str]]:
    """Replace the names that Python would refuse or respell by _name__, _name_x_, and so on.

    Return the new text, and the original name of each stand-in.
    """
    stand_ins: dict[str, str] = {}

    def plain(token: re.Match[str]) -> str:
        backticked = token["backticked"] is not None
        name = token["backticked"] if backticked else token["bare"]
        if name is None:  # quoted text
            return token[0]
        respelt = unicodedata.normalize("NFKC", name) != name
        refused = backticked and (not name.isidentifier() or keyword.iskeyword(name))
        like_a_stand_in = "_name_" in name
        if respelt or refused or like_a_stand_in:
            return stand_ins.setdefault(name, f"_name_{'x' * len(stand_ins)}_")
        return name

    text = re.sub(_TOKEN, plain, formula)
    return text, {stand_in: name for name, stand_in in stand_ins.items()}


def _restored(text: str, originals: Mapping[str, str]) -> str:
    """Return the text with the original names, in backticks, in place of their stand-ins."""

    def original(token: re.Match[str]) -> str:
        stand_in = token[0]
        return f"`{originals[stand_in]}`" if stand_in in originals else stand_in

    return re.sub(r"_name_x*_", original, text)


def _outside_calls(text: str) -> str:
    """Return the text with all that is Python's, in calls and braces, made underscores.

    The length stays the same, so a match in the result has the same span in the text.
    """
    text = re.sub(_TEXT, lambda quoted: "_" * len(quoted[0]), text)
    masked = []
    in_python = [False]  # at the top level, and then within each bracket that is open
    previous = ""
    for sign in text:
        if sign in "([{":
            # A round bracket only groups terms, unless it follows something to call.
            opens_python = sign != "(" or re.fullmatch(r"[\w)\]]", previous) is not None
            in_python.append(in_python[-1] or opens_python)
        masked.append("_" if in_python[-1] else sign)
        if sign in ")]}" and len(in_python) > 1:
            in_python.pop()
        previous = sign
    return "".join(masked)


def _with_powers(text: str) -> str:
    """Read the power of a single factor as arithmetic. As algebra of terms it would vanish."""
    powers = list(re.finditer(_POWER, _outside_calls(text)))
    for power in reversed(powers):  # from the right, so that the earlier spans stay true
        base = _unmasked(text, power, "base").replace("{", "(").replace("}", ")")
        text = f"{text[: power.start()]}I({base} ** {power['exponent']}){text[power.end() :]}"
    return text


def _refuse_arithmetic_on_terms(text: str) -> None:
    """Refuse what looks like arithmetic, and would silently be read as algebra of terms."""
    if re.search(r"-\s*offset\(", text):
        raise DataError("A minus removes a term from a formula. Write offset(-x).")
    masked = _outside_calls(text)
    for product in re.finditer(_PRODUCT, masked):
        if _unmasked(text, product, "left") == _unmasked(text, product, "right"):
            raise DataError("A term times itself is the term. For a square, write I(x**2).")
    if re.search(_MINUS_A_NUMBER, masked):
        raise DataError(f"A minus removes a term from a formula. {_ARITHMETIC}")


def _refuse_too_many_terms(text: str) -> None:
    """A product of 30 factors has a billion terms, and they must not be written out."""
    n_terms = most_terms(_outside_calls(text))
    if n_terms > _OVERCOUNT * limits.COEFFICIENTS:
        raise DataError(
            f"The interactions would give about {n_terms:,} terms, and the limit is "
            f"{limits.COEFFICIENTS:,} coefficients. Write (a + b + c)^2 for those of pairs only."
        )


def _unmasked(text: str, match: re.Match[str], group: str) -> str:
    """Return the text under a group that was matched in `_outside_calls(text)`."""
    return text[match.start(group) : match.end(group)]


def _side(parsed: SimpleFormula, originals: Mapping[str, str]) -> Side:
    """Turn formulaic's terms into ours. A factor is one object, however many terms have it."""
    reserved = _reserved_labels(parsed, originals)
    known: dict[str, Factor] = {}
    terms = []
    offsets = []
    for term in parsed:
        factors = []
        scale = 1.0
        for factor in term.factors:
            if kind_of(factor) == "literal":
                scale *= float(factor.expr)
                continue
            if factor.expr not in known:
                known[factor.expr] = _factor(factor, originals, reserved)
            factors.append(known[factor.expr])
        if not any(is_call(factor.tree, "offset") for factor in factors):
            terms.append(Term(tuple(factors), scale))
        elif len(term.factors) == 1:
            offsets += factors
        else:
            raise DataError("An offset is a term of its own. Multiply inside it: offset(a * b).")
    return Side(tuple(terms), tuple(offsets))


def _reserved_labels(parsed: SimpleFormula, originals: Mapping[str, str]) -> set[str]:
    """Return the labels of what is no plain column. A column of such a name keeps its backticks."""
    interactions = {_restored(str(term), originals) for term in parsed if term.degree > 1}
    expressions = {
        factor.expr for term in parsed for factor in term.factors if kind_of(factor) == "python"
    }
    return {"Intercept", "1"} | interactions | expressions


def _factor(factor: Any, originals: Mapping[str, str], reserved: Collection[str]) -> Factor:
    """Turn one of formulaic's factors into ours."""
    if kind_of(factor) == "lookup":
        name = originals.get(factor.expr, factor.expr)
        label = f"`{name}`" if name in reserved else name
        return Factor(label, as_typed(name), ast.Name(name, ast.Load()))
    label = _restored(factor.expr, originals)
    expression = ast.parse(factor.expr.strip(), mode="eval")
    tree = resolved(expression.body, originals)
    _check_expression(tree, label)
    spelt = label if isinstance(tree, ast.Call) else f"I({label})"
    return Factor(label, spelt, tree)


def _check_expression(tree: ast.expr, label: str) -> None:
    """Refuse unknown functions, and operators that Python reads otherwise than R or Stata."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise DataError(f"Within {label}, ^ is not a power. Write **, as in I(age**2).")
        if isinstance(node, ast.Compare) and _lacks_brackets(node):
            raise DataError(f"Give each condition in {label} its brackets: (a == 1) & (b == 1).")
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            raise DataError(f"{label} uses the private name {node.attr}. Compute it as a column.")
        if isinstance(node, Function):
            _check_function(node.id, label)


def _lacks_brackets(comparison: ast.Compare) -> bool:
    """Tell whether it is like a == 1 & b == 1, which Python reads as a == (1 & b) == 1."""
    middle = comparison.comparators[:-1]
    return any(isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr) for node in middle)


def _check_function(name: str, label: str) -> None:
    if name in _IN_PLACE_OF_R:
        raise DataError(f"Write {_IN_PLACE_OF_R[name]} in place of {name}() in {label}.")
    if name not in FUNCTIONS:
        raise DataError(
            f"There is no function {name}() in {label}. A formula has I, C, log, exp, sqrt, "
            "center, scale, poly, bs and cr, and numpy's functions as in np.minimum()."
        )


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
