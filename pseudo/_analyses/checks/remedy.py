"""The arguments of `observations` that allow for a dependence, as a user can type them.

In them, `data` is the history's table.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._base.errors import listing
from pseudo._base.types import Indices
from pseudo._base.weights import Weights

from .suspects import Causes, Suspects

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
    censoring: Sequence[str] = ()  # terms, as they are typed
    infinitesimal: bool = False
    late_entry: bool = False

    @property
    def regroups(self) -> bool:
        return bool(self.by or self.cut)

    def arguments(self) -> list[str]:
        cuts = (f"pd.qcut(data[{x!r}], {n}, labels=False, duplicates='drop')" for x, n in self.cut)
        spelt = {
            f"by=[{', '.join([*self.present, *map(repr, self.by), *cuts])}]": self.regroups,
            f"censoring={' + '.join(self.censoring)!r}": bool(self.censoring),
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

    def choose(self, terms: Mapping[str, Sequence[str]], base: Remedy) -> list[Remedy]:
        """Return the remedies for some terms, each typed and with its columns. The best is first.

        Groups assume nothing. Then comes a Cox model; and where that fails, cutting a number.
        """
        names = list(dict.fromkeys(name for of_term in terms.values() for name in of_term))
        discrete = [x for x in names if x in self.columns and has_few_levels(self.columns[x])]
        finer = self.divided(discrete)
        if len(pd.unique(finer)) == len(pd.unique(self.groups)) or not self.are_large(finer):
            discrete = []
        if discrete and discrete == names:
            return [replace(base, by=[*base.by, *discrete], censoring=())]

        remedies = []
        new = [x for term in terms if (x := self.tamed(term, terms[term])) not in base.censoring]
        if new:
            remedies.append(replace(base, censoring=[*base.censoring, *new]))
        if (cut := self.cut(names, beside=discrete)) or discrete:
            remedies.append(replace(base, by=[*base.by, *discrete], cut=cut, censoring=()))
        return remedies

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


def advice(data: RecordData, suspects: Suspects, causes: Causes, of_entry: bool) -> str:
    """Say how to compute values that allow for what the default check has found."""
    records, sentences = data.records, []
    if data.row_weights.given:
        sentences.append("Give the `weights` to the History, as sampling weights, and not to glm.")
    elif not data.are_all:
        sentences += _of_the_left_out(data, causes)

    base = Remedy(
        present=records.parts[0].computation.groups.as_typed,
        by=[name for name in data.subgroup if name not in records.by],
        censoring=[]
        if records.censoring is None
        else list(records.censoring.variables.spelt.values()),
        infinitesimal=len(records if data.subgroup else data.used) > _QUICK_EXACT,
    )
    base = replace(base, censoring=[term for term in base.censoring if term != "1"])
    if not causes.terms:
        by_subgroup = [f"Pass {replace(base, censoring=())} to {records.maker}."] * base.regroups
        return " ".join(sentences + by_subgroup)

    known = data.grid.subjects  # predictions are not among them
    columns = {
        name: known[name] if name in known else suspects.columns.dense[term.places[0]]
        for term in causes.terms
        for name in term.names
    }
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
    remedies = chooser.choose({term.spelt: term.names for term in causes.terms}, base)
    remedies = [remedy for remedy in remedies if not (of_entry and remedy.censoring)]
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
