"""A model's terms as a paper shows them: variables, levels, and what the estimates are."""

import ast
import copy
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._arrays import Floats
from .._equations.inference import Row
from .._errors import show
from .._formulas.expressions import is_call
from .._formulas.model_matrix import Column, Design
from .._formulas.syntax import Factor, Term
from .._tables.labels import match

_TIMES = " \N{MULTIPLICATION SIGN} "
_NOUNS = {
    "failure": "risk",
    "cumulative_incidence": "risk",
    "survival": "survival probability",
    "occupation": "probability",
    "length_of_stay": "mean time",
    "restricted_mean": "restricted mean time",
    "time_lost": "mean time lost",
    "mean_count": "mean count",
}
_HAZARDS = {
    ("cloglog", "failure"): "Hazard ratio",
    ("cloglog", "cumulative_incidence"): "Subdistribution hazard ratio",
    ("loglog", "survival"): "Inverse hazard ratio",
}


def headings(link: str, kinds: Collection[str], time_unit: str | None) -> tuple[str, str]:
    """Say what a coefficient is, and what its exponential, for these kinds of outcome."""
    nouns, hazards = (
        {_NOUNS.get(x, "mean") for x in kinds},
        {_HAZARDS.get((link, x)) for x in kinds},
    )
    noun = nouns.pop() if len(nouns) == 1 else "mean"
    if link == "identity":
        unit = f", {time_unit}" * bool(time_unit and "time" in noun)
        return (
            "Risk difference" if noun == "risk" else f"Difference in {noun}{unit}",
            "exp(coefficient)",
        )
    ratio = {"log": f"{noun.capitalize()} ratio", "logit": "Odds ratio"}.get(link)
    if ratio := ratio or (hazards.pop() if len(hazards) == 1 else None):
        return f"Log {ratio.lower()}", ratio
    return f"Coefficient, {link} link", f"exp(coefficient), {link} link"


def effects_of(design: Design) -> list[Term]:
    """Return the terms that compare: not the intercept, nor categories that stand in for it."""

    def is_baseline(term: Term) -> bool:
        levels = [len(design.factors[factor].levels or ()) for factor in term.factors]
        return len(design.terms[term.label]) == math.prod(levels)

    return [term for term in design.side.terms if not is_baseline(term)]


def rows_of(design: Design, labels: Mapping[Any, str], counts: Floats | None) -> list[Row]:
    """Return a row for each coefficient and reference level. A subject stands for its count."""
    words, rows = _Words(labels), []
    total = None if counts is None else float(counts.sum())
    for term in effects_of(design) or design.side.terms:
        places = design.terms[term.label]
        variable = labels.get(term.label) or _TIMES.join(map(words.variable, term.factors))
        own = [
            Row(variable or "Intercept", words.levels(design.columns[j]), total, j) for j in places
        ]
        if len(term.factors) == 1 and places:
            own = _with_levels(design, words, own, counts)
        rows += own
    return rows


def _with_levels(
    design: Design, words: "_Words", rows: list[Row], counts: Floats | None
) -> list[Row]:
    """Add the reference level of a factor whose coefficients are its levels, and count each."""
    ((factor, coding, _),) = design.columns[rows[0].place or 0].parts
    levels = design.factors[factor].levels
    if levels is None or coding.matrix is None or not all(x in levels for x in coding.fields):
        return rows
    if not (np.isin(coding.matrix, (0, 1)).all() and (coding.matrix.sum(axis=1) == 1).all()):
        return rows
    places = {level: row.place for level, row in zip(coding.fields, rows, strict=True)}
    codes, varies = design.codes(factor), not {"at", "outcome"} & set(factor.names)
    found = []
    for code, level in enumerate(levels):
        count = None if counts is None else counts[(codes == code).any(axis=0)].sum()
        count = count if varies else rows[0].subjects
        found.append(Row(rows[0].variable, words.level(factor, level), count, places.get(level)))
    return found


class _Words:
    """The names of a model's variables and levels, under labels that may serve several models."""

    def __init__(self, labels: Mapping[Any, str]) -> None:
        self.labels = labels

    def variable(self, factor: Factor) -> str:
        tree: Any = factor.tree
        if factor.label in self.labels:
            return self.labels[factor.label]
        kind = ""
        if is_call(tree, "bs", "cr", "cs", "cc", "poly"):
            kind = " (polynomial)" if is_call(tree, "poly") else " (spline)"
        if kind or is_call(tree, "C", "I"):
            tree = tree.args[0]
        ours = {"at": "Time", "outcome": "Outcome"}
        names = {name: self.labels.get(name, ours.get(name, name)) for name in factor.names}
        return (
            ast.unparse(_Renamed(names).visit(copy.deepcopy(tree)))
            .replace("np.", "")
            .replace(" ** ", "^")
            + kind
        )

    def level(self, factor: Factor, level: Any) -> str:
        for key, label in self.labels.items():
            named = isinstance(key, tuple) and key[0] in (factor.column, factor.label)
            if named and match(key[1], [level]) is not None:
                return label
        return show(level) if isinstance(level, float) else str(level)

    def levels(self, column: Column) -> str:
        if len(column.parts) > 1 and column.name in self.labels:
            return self.labels[column.name]
        texts = (self.level(factor, coding.fields[k]) for factor, coding, k in column.parts)
        return _TIMES.join(filter(None, texts))


class _Renamed(ast.NodeTransformer):
    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.names.get(node.id, node.id))
