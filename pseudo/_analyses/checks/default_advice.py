"""The remedy that the default check prints."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.model_data.parts import Numbers
from pseudo._analyses.model_data.used_records import UsedRecords
from pseudo._base.errors import listing

from .dependence import Causes, Suspect, Suspects
from .remedies import (
    are_large,
    by_argument,
    crossed,
    has_few_levels,
    n_groups_for,
    without_extremes,
)

_QUICK_EXACT = 1_000  # subjects, above which a refit without each takes too long to advise


def advice(
    rows: UsedRecords, numbers: Numbers, suspects: Suspects, causes: Causes, *, of_entry: bool
) -> str:
    """Say how to compute values that allow for the causes."""
    sentences = []
    if rows.row_weights.given:
        sentences.append("Give the `weights` to the History, as sampling weights, and not to glm.")
    elif not rows.are_all:
        sentences += _of_the_left_out(rows, causes)
    by = list(rows.records.follow_up.by_as_typed)
    new_by = [repr(name) for name in rows.subgroup if name not in rows.records.by]
    if not causes.terms:
        if new_by:
            sentences.append(f"Pass {by_argument(by + new_by, [])} to {rows.records.maker}.")
        return " ".join(sentences)

    known = numbers.grid.subjects  # predictions are not among them
    variables = {
        name: known[name] if name in known else suspects.columns.dense[term.places[0]]
        for term in causes.terms
        for name in term.names
    }
    lacking = [name for name in variables if not rows.covariates.in_history(name)]
    if lacking:
        sentences.append(f"Make {listing(lacking)} a column of the History's data.")
    choices = list(_arguments(rows, causes.terms, variables, by + new_by, of_entry))
    if not choices:
        sentences.append(
            "No more groups or terms would help, so choose an earlier time, or a landmark at "
            "which everybody has entered."
            if of_entry
            else "No more groups or terms would help, so choose an earlier time."
        )
    else:
        sentences.append(f"Pass {choices[0]} to {rows.records.maker}.")
    if len(choices) > 1:
        sentences.append(f"If that warns of large weights, use {choices[1]} instead.")
    return " ".join(sentences)


def _of_the_left_out(rows: UsedRecords, causes: Causes) -> list[str]:
    """Say how to compute the values from those alone who are in the analysis."""
    measured = [name for name in rows.incomplete if rows.covariates.is_measured(name)]
    others = [name for name in rows.incomplete if name not in measured]
    condition = rows.covariates.condition_of_having(others)
    sentences = [f"Compute the values from history.subset({condition})."] if condition else []
    if measured or (causes.membership and not condition and not rows.subgroup):
        what = listing(measured) if measured else "each covariate"
        sentences.append(
            f"Give every subject a value of {what} from its entry on, imputed if need be, so that "
            "nobody is left out."
        )
    return sentences


def _arguments(
    rows: UsedRecords,
    terms: list[Suspect],
    variables: Mapping[str, Any],
    by: list[str],
    of_entry: bool,
) -> Iterator[str]:
    """Prefer groups, which assume nothing. Then a Cox model; and where that fails, cut numbers."""
    records = rows.records
    groups = records.follow_up.groups(rows.used)
    discrete = [name for name, values in variables.items() if has_few_levels(values)]
    finer = crossed(groups, (variables[name] for name in discrete))
    divides = len(pd.unique(finer)) > len(pd.unique(groups)) and are_large(finer)
    # Groups by a measurement's first value would not follow its changes.
    may_change = not of_entry and any(map(rows.covariates.is_measured, variables))
    if divides and len(discrete) == len(variables) and not may_change:
        yield by_argument(by, discrete)
        return

    formula = records.follow_up.censoring_formula
    known = [] if formula is None else [term.strip() for term in formula.split("+")]
    spelt = [_spelt(term, variables) for term in terms]
    new = [term for term in spelt if term not in known]
    if new and not of_entry:
        modelled = new if formula in (None, "1") else [str(formula), *new]
        arguments = f"censoring={' + '.join(modelled)!r}"
        if len(by) > len(records.follow_up.by_as_typed):
            arguments += f", {by_argument(by, [])}"
        if len(records if rows.subgroup else rows.used) > _QUICK_EXACT:
            arguments += ", method='infinitesimal'"
        yield arguments

    if not divides:
        discrete, finer = [], groups
    sizes = np.bincount(finer)
    n_groups = n_groups_for(sizes[sizes > 0].min())
    numbers = [name for name, values in variables.items() if not has_few_levels(values)]
    numbers = [name for name in numbers if not isinstance(variables[name], pd.Categorical)]
    numbers = [name for name in numbers if not rows.covariates.is_measured(name)]
    cut = [(name, n_groups) for name in numbers[:1] if n_groups > 1 and name not in records.by]
    if discrete or cut:
        yield by_argument(by, discrete, cut)


def _spelt(term: Suspect, variables: Mapping[str, Any]) -> str:
    is_plain_column = term.names == (term.spelt.strip("`"),)
    return without_extremes(term.spelt, variables[term.names[0]]) if is_plain_column else term.spelt
