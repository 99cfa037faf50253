"""A model's terms as a paper shows them: variables, levels, and what the estimates are."""

import ast
import copy
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._analyses.inference import Row
from pseudo._base.types import Mask
from pseudo._inputs.formulas.assembly import Column, Part
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.formulas.names import is_call
from pseudo._inputs.formulas.syntax import Factor, Term
from pseudo._inputs.tables.labels import level_label, without_numbers
from pseudo._inputs.tables.times import until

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


class Counter:
    """Counts the subjects who have any of some rows, and those of them with an event."""

    def __init__(self, data: AnalysisData) -> None:
        self._data = data
        self._had_event = None
        if isinstance(data, RecordData) and len(data.records.outcomes) == 1:
            (first_events,) = data.records.first_events(data.used)
            self._had_event = first_events[0] <= until(data.records.times.max())

    def __call__(self, among: Mask) -> dict[str, Any]:
        counts = {"subjects": self._data.count_subjects(among)}
        if self._had_event is not None:
            counts["events"] = self._data.count_subjects(among & self._had_event)
        return counts


def headings(link: str, kinds: Collection[str], time_unit: str | None) -> tuple[str, str]:
    """Say what a coefficient is, and what its exponential, for these kinds of outcome."""
    noun = _the_one({_NOUNS.get(kind, "mean") for kind in kinds}) or "mean"
    if link == "identity":
        difference = "Risk difference" if noun == "risk" else f"Difference in {noun}"
        if time_unit and "time" in noun:
            difference += f", {time_unit}"
        return difference, "exp(coefficient)"
    ratios = {"log": f"{noun.capitalize()} ratio", "logit": "Odds ratio"}
    ratio = ratios.get(link) or _the_one({_HAZARDS.get((link, kind)) for kind in kinds})
    if ratio:
        return f"Log {ratio.lower()}", ratio
    return f"Coefficient, {link} link", f"exp(coefficient), {link} link"


def is_of_hazards(link: str, kinds: Collection[str]) -> bool:
    """Tell whether constant effects on this link are proportional hazards."""
    return bool(kinds) and all((link, kind) in _HAZARDS for kind in kinds)


def _the_one(words: set[str | None]) -> str | None:
    """Return the word on which all the outcomes agree, if they do."""
    return words.pop() if len(words) == 1 else None


def effects_of(design: Design) -> list[Term]:
    """Return the terms that compare: not the intercept, nor those of the times or the like."""

    def is_baseline(term: Term) -> bool:
        if "at" in term.names and set(term.names) <= {"at", "outcome"}:
            return True
        n_levels = [len(design.factors[factor].levels or ()) for factor in term.factors]
        return len(design.terms[term.label]) == math.prod(n_levels)

    return [term for term in design.side.terms if not is_baseline(term)]


def rows_of(design: Design, labels: Mapping[Any, str], count: Counter | None) -> list[Row]:
    """Return a row for each coefficient and reference level."""
    words = _Words(labels)
    total = {"subjects": None} if count is None else count(np.ones(design.grid.n, dtype=bool))
    rows = []
    for term in effects_of(design) or design.side.terms:
        places = design.terms[term.label]
        variable = labels.get(term.label) or _TIMES.join(map(words.variable, term.factors))
        columns = [design.columns[place] for place in places]
        if any(part.coding.are_contrasts for column in columns for part in column.parts):
            variable += " (contrasts)"
        if any(is_basis(factor) for factor in term.factors):
            rows.append(Row(variable=variable, level="", place=None, basis=places, **total))
            continue
        of_term = [
            Row(
                variable=variable or "Intercept",
                level=words.levels(design.columns[place]),
                place=place,
                **total,
            )
            for place in places
        ]
        if len(term.factors) == 1 and places:
            of_term = _with_levels(design, design.columns[places[0]], words, of_term, count)
        elif count is not None:
            members = (_having_levels(design, column) for column in columns)
            of_term = [replace(row, **count(x)) for row, x in zip(of_term, members, strict=True)]
        rows += of_term
    return rows


def is_basis(factor: Factor) -> bool:
    """Tell whether it is a spline or the like, whose single coefficients mean nothing."""
    tree: Any = factor.tree
    if is_call(tree, "poly"):
        return all(option.arg != "raw" for option in tree.keywords)
    return is_call(tree, "bs", "cr", "cs", "cc")


def in_block(rows: Iterable[Row], name: str, first: int) -> list[Row]:
    """Return the rows of one of several blocks of coefficients, which begins in place `first`."""
    return [
        replace(
            row,
            variable=f"{name}: {row.variable}",
            place=None if row.place is None else first + row.place,
            basis=[first + place for place in row.basis],
        )
        for row in rows
    ]


def _with_levels(
    design: Design, column: Column, words: "_Words", rows: list[Row], count: Counter | None
) -> list[Row]:
    """Add the reference level of a factor whose coefficients are its levels, and count each."""
    ((factor, coding, _),) = column.parts
    levels = design.factors[factor].levels
    if levels is None or coding.are_contrasts:
        return rows
    places = {level: row.place for level, row in zip(coding.fields, rows, strict=True)}
    codes = design.codes(factor)  # [cell, subject]
    everybody_has_each = bool({"at", "outcome"} & set(factor.names))
    by_level = []
    for code, level in enumerate(levels):
        row = replace(rows[0], level=words.level(factor, level), place=places.get(level))
        if count is not None and not everybody_has_each:
            row = replace(row, **count((codes == code).any(axis=0)))
        by_level.append(row)
    return by_level


def _having_levels(design: Design, column: Column) -> Mask:
    """Tell which rows have all the levels in the name of a coefficient."""
    has_them = np.ones(design.grid.n, dtype=bool)
    for factor, coding, position in column.parts:
        if coding.matrix is not None and not coding.are_contrasts:
            has_them &= (coding.matrix[position] != 0)[design.codes(factor)].any(axis=0)
    return has_them


class _Words:
    """The names of a model's variables and levels, under labels that may serve several models."""

    def __init__(self, labels: Mapping[Any, str]) -> None:
        self.labels = labels

    def variable(self, factor: Factor) -> str:
        if factor.label in self.labels:
            return self.labels[factor.label]
        tree: Any = factor.tree
        kind = ""
        if is_call(tree, "poly"):
            kind = " (polynomial)"
        elif is_call(tree, "bs", "cr", "cs", "cc"):
            kind = " (spline)"
        if kind or is_call(tree, "C", "I"):
            tree = tree.args[0]
        defaults = {"at": "Time", "outcome": "Outcome"}
        names = {name: self.labels.get(name, defaults.get(name, name)) for name in factor.names}
        text = ast.unparse(_Renamed(names).visit(copy.deepcopy(tree)))
        return text.replace("np.", "").replace(" ** ", "^") + kind

    def level(self, factor: Factor, level: Any) -> str:
        return level_label(without_numbers(self.labels), (factor.column, factor.label), level)

    def levels(self, column: Column) -> str:
        if len(column.parts) > 1 and column.name in self.labels:
            return self.labels[column.name]
        return _TIMES.join(filter(None, map(self._part, column.parts)))

    def _part(self, part: Part) -> str:
        """Name a level, or a contrast as its coefficient does: S.a, not a."""
        factor, coding, position = part
        if coding.are_contrasts:
            return coding.names[position].removeprefix(factor.label)[1:-1]
        return self.level(factor, coding.fields[position])


class _Renamed(ast.NodeTransformer):
    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.names.get(node.id, node.id))

    def visit_Function(self, node: ast.Name) -> ast.AST:
        return ast.Name(node.id)

    visit_Local = visit_Function
