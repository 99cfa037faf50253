"""The arguments of `observations` that allow for a dependence, as a user can type them.

In them, `data` is the history's table.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._base.errors import listing
from pseudo._base.types import Indices
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.model import EVERY_REASON
from pseudo._kernels._weighted import MOST_REASONS

from .suspects import Causes, Suspects, reasons_to_test

LEAST_GROUP = 50  # subjects, in a by-group that is advised
MOST_CUT_GROUPS = 5
_MOST_LEVELS = 10  # of a column that `by` may take as it is
_LEAST_CUT_GROUP = 150  # subjects, in each group of a number that is cut
_GLANCE = 1_000  # values, which nearly always show that a column has many
_EXTREME = 5.0  # standard deviations from the mean
_CLIPPED = 0.01  # the share of a variable that is clipped at each end
_QUICK_EXACT = 1_000  # subjects, above which a refit without each takes too long to advise


@dataclass(frozen=True, kw_only=True)
class Remedy:
    """What is to be added to a call. It prints as the arguments."""

    present: Sequence[str] = ()  # the items of `by` so far, as they are typed
    by: Sequence[str] = ()  # columns
    cut: Sequence[tuple[str, int]] = ()  # numbers, and into how many groups
    censoring: Mapping[Any, Sequence[str]] = field(default_factory=dict)  # typed terms, by reason
    reasons: Sequence[Any] = ()  # which all inherit a formula for all, once one gets its own
    infinitesimal: bool = False
    late_entry: bool = False

    @property
    def regroups(self) -> bool:
        return bool(self.by or self.cut)

    def with_terms(self, terms: Mapping[Any, Sequence[str]]) -> "Remedy":
        """Add terms to the models of some reasons, as far as there may be so many models."""
        terms = {reason: of_reason for reason, of_reason in terms.items() if of_reason}
        present = self.censoring
        if terms and EVERY_REASON in present and self.reasons:
            present = dict.fromkeys(self.reasons, present[EVERY_REASON])
        censoring = {
            reason: list(dict.fromkeys([*present.get(reason, ()), *terms.get(reason, ())]))
            for reason in dict.fromkeys([*terms, *present])
        }
        if len(censoring) > MOST_REASONS:
            censoring = {EVERY_REASON: list(dict.fromkeys(chain(*censoring.values())))}
        return replace(self, censoring=censoring)

    def formulas(self) -> dict[Any, str]:
        return {reason: " + ".join(terms) for reason, terms in self.censoring.items()}

    def arguments(self) -> list[str]:
        formulas = self.formulas()
        cuts = (f"pd.qcut(data[{x!r}], {n}, labels=False, duplicates='drop')" for x, n in self.cut)
        spelt = {
            f"by=[{', '.join([*self.present, *map(repr, self.by), *cuts])}]": self.regroups,
            f"censoring={formulas.get(EVERY_REASON, formulas)!r}": bool(self.censoring),
            "method='infinitesimal'": self.infinitesimal and bool(self.censoring),
            "late_entry='weight'": self.late_entry,
        }
        return [argument for argument in spelt if spelt[argument]]

    def __str__(self) -> str:
        return ", ".join(self.arguments())


@dataclass(frozen=True, kw_only=True)
class Chooser:
    """Chooses among groups, a model and cuts. Arrays have a value for each subject that counts."""

    groups: Indices  # those so far
    copies: Weights
    columns: Mapping[str, Any]  # those that do not change, and so could make groups
    in_table: Collection[str]  # those of them that could be cut

    def choose(
        self,
        terms: Mapping[str, Sequence[str]],
        base: Remedy,
        by_reason: Mapping[Any, Collection[str]],
    ) -> list[Remedy]:
        """Return the remedies for some terms, each typed and with its columns. The best is first.

        Groups assume nothing. Then comes a Cox model; and where that fails, cutting a number.
        """
        names = list(dict.fromkeys(name for of_term in terms.values() for name in of_term))
        discrete = self.groupable(names)
        if discrete and discrete == names:
            return [replace(base, by=[*base.by, *discrete])]

        tamed = {term: self.tamed(term, terms[term]) for term in terms}
        weighted = base.with_terms(
            {x: [tamed[y] for y in by_reason[x] if y in terms] for x in by_reason}
        )
        remedies = [weighted] * (weighted.formulas() != base.formulas())
        if (cut := self.cut(names, beside=discrete)) or discrete:
            remedies.append(replace(base, by=[*base.by, *discrete], cut=cut))
        return remedies

    def groupable(self, names: Sequence[str]) -> list[str]:
        """Return those of some columns that have few levels, if they make new and large groups."""
        discrete = [x for x in names if x in self.columns and has_few_levels(self.columns[x])]
        finer = self.divided(discrete)
        is_finer = len(pd.unique(finer)) > len(pd.unique(self.groups))
        return discrete if is_finer and self.are_large(finer) else []

    def cut(self, names: Sequence[str], beside: Sequence[str]) -> list[tuple[str, int]]:
        """Return how to cut the first number among some columns, if there are enough subjects."""
        numbers = [x for x in names if x in self.in_table and _is_a_measure(self.columns[x])]
        sizes = self.copies.sum_by(self.divided(beside))
        n_groups = n_groups_for(sizes[sizes > 0].min())
        return [(name, n_groups) for name in numbers[:1] if n_groups > 1]

    def tamed(self, term: str, names: Sequence[str]) -> str:
        """Return a term as it is typed, without the extremes of a plain number."""
        is_plain_column = list(names) == [term.strip("`")] and names[0] in self.columns
        return without_extremes(term, self.columns[names[0]]) if is_plain_column else term

    def divided(self, names: Sequence[str], cut: Sequence[tuple[str, int]] = ()) -> Indices:
        """Return each subject's group, were these columns added to `by`."""
        columns = [self.columns[name] for name in names]
        columns += [pd.qcut(self.columns[name], n, False, duplicates="drop") for name, n in cut]
        groups = self.groups
        for values in columns:
            codes, levels = pd.factorize(values)
            groups, _ = pd.factorize(groups * len(levels) + codes)
        return groups

    def are_large(self, groups: Indices) -> bool:
        """Tell whether every group that occurs is large enough to be computed apart."""
        sizes = self.copies.sum_by(groups)
        return bool(sizes[sizes > 0].min() >= LEAST_GROUP)


def present_remedy(data: RecordData) -> Remedy:
    """Return the arguments that the values were computed with, and any subgroup among `by`."""
    records = data.records
    models = () if records.censoring is None else records.censoring.models
    terms = {x.label: [term for term in x.variables.spelt.values() if term != "1"] for x in models}
    return Remedy(
        present=records.parts[0].computation.groups.as_typed,
        by=[name for name in data.subgroup if name not in records.by],
        reasons=reasons_to_test(records),
        infinitesimal=len(records if data.subgroup else data.used) > _QUICK_EXACT,
    ).with_terms(terms)


def as_terms(names: Mapping[Any, Sequence[str]]) -> dict[Any, list[str]]:
    """Return each reason's columns as a formula spells them."""
    return {
        reason: [x if x.isidentifier() and not iskeyword(x) else f"`{x}`" for x in of_reason]
        for reason, of_reason in names.items()
    }


def advice(
    data: RecordData,
    suspects: Suspects,
    causes: Causes,
    changing: Mapping[Any, Sequence[str]],
    treatment: str | None,
    of_entry: bool,
) -> str:
    """Say how to compute values that allow for what the default check has found."""
    records, sentences = data.records, []
    if data.row_weights.given:
        sentences.append("Give the `weights` to the History, as sampling weights, and not to glm.")
    elif not data.are_all:
        sentences += _of_the_left_out(data, causes)

    base = present_remedy(data).with_terms(as_terms(changing))
    if not (causes.terms or changing):
        return " ".join(sentences + [f"Pass {base} to {records.maker}."] * base.regroups)

    known = data.grid.subjects  # predictions are not among them
    columns = {
        name: known[name] if name in known else suspects.columns.dense[term.places[0]]
        for term in causes.terms
        for name in term.names
    }
    if changing and treatment is not None:
        columns = {treatment: known[treatment], **columns}
    if lacking := [name for name in columns if not data.covariates.in_history(name)]:
        sentences.append(f"Make {listing(lacking)} a column of the History's data.")

    # Groups by a measurement's first value would not follow its changes. Entry comes before any.
    measured = [name for name in columns if data.covariates.is_measured(name)]
    chooser = Chooser(
        groups=data.groups(),
        copies=data.weights.copies,
        columns={x: columns[x] for x in columns if of_entry or x not in measured},
        in_table=[name for name in columns if name not in (*measured, *records.by)],
    )
    terms = {term.spelt: term.names for term in causes.terms}
    if changing:  # whose effects may differ between the groups
        grouped = chooser.groupable(list(columns)) or chooser.groupable(list(columns)[:1])
        base = replace(base, by=list(dict.fromkeys([*base.by, *grouped])))
        chooser = replace(chooser, groups=chooser.divided(grouped))
        terms = {term: names for term, names in terms.items() if not set(names) <= set(grouped)}

    by_reason = {x: [term.spelt for term in causes.by_reason[x]] for x in causes.by_reason}
    remedies = chooser.choose(terms, base, by_reason) or [base] * bool(changing)
    if not remedies:
        landmark = ", or a landmark at which everybody has entered" * of_entry
        sentences.append(
            f"No more groups or terms would help, so choose an earlier time{landmark}."
        )
    sentences += [f"Pass {remedy} to {records.maker}." for remedy in remedies[:1]]
    sentences += [f"If that warns of large weights, use {x} instead." for x in remedies[1:]]
    return " ".join(sentences)


def _of_the_left_out(data: RecordData, causes: Causes) -> list[str]:
    """Say how to compute the values from those alone who are in the analysis."""
    measured = [name for name in data.incomplete if data.covariates.is_measured(name)]
    others = [name for name in data.incomplete if name not in measured]
    condition = data.covariates.condition_of_having(others)
    sentences = [f"Compute the values from history.subset({condition})."] if condition else []
    if measured or (causes.membership and not condition and not data.subgroup):
        what = listing(measured) if measured else "each covariate"
        sentences.append(
            f"Give every subject a value of {what} from its entry on, imputed if need be, so that "
            "nobody is left out."
        )
    return sentences


def n_groups_for(n_subjects: float) -> int:
    """Return into how many groups a number may be cut."""
    return int(np.clip(n_subjects // _LEAST_CUT_GROUP, 1, MOST_CUT_GROUPS))


def has_few_levels(values: Any) -> bool:
    return all(len(pd.unique(part)) <= _MOST_LEVELS for part in (values[:_GLANCE], values))


def without_extremes(spelt: str, values: Any) -> str:
    """Return a plain numeric term, clipped if a few extreme values would get huge weights."""
    if not _is_a_measure(values):
        return spelt
    if np.abs(values - values.mean()).max() <= _EXTREME * values.std():
        return spelt
    low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED])
    digits = max(0, 2 - int(np.floor(np.log10((high - low) or 1.0))))
    return f"np.clip({spelt}, {low:.{digits}f}, {high:.{digits}f})" if high > low else spelt


def _is_a_measure(values: Any) -> bool:
    return not (isinstance(values, pd.Categorical) or has_few_levels(values))
