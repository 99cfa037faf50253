"""The remedy that the default check prints."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from .._model_data.parts import Numbers
from .._model_data.used_records import UsedRecords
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
        condition = rows.covariates.condition_of_having(rows.incomplete)
        sentences.append(f"Compute the values from history.subset({condition}).")
    if not causes.terms:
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
    choices = list(_arguments(rows, causes.terms, variables, of_entry))
    if not choices:
        sentences.append(
            "No more groups or terms would help, so choose an earlier time, or a landmark at "
            "which everybody has entered."
            if of_entry
            else "No more groups or terms would help, so choose an earlier time."
        )
    else:
        sentences.append(f"Pass {choices[0]} to observations.")
    if len(choices) > 1:
        sentences.append(f"If that warns of large weights, use {choices[1]} instead.")
    return " ".join(sentences)


def _arguments(
    rows: UsedRecords, terms: list[Suspect], variables: Mapping[str, Any], of_entry: bool
) -> Iterator[str]:
    """Prefer groups, which assume nothing. Then a Cox model; and where that fails, cut numbers."""
    records = rows.records
    groups = records.follow_up.groups(rows.used)
    by = records.follow_up.by_as_typed
    discrete = [name for name, values in variables.items() if has_few_levels(values)]
    finer = crossed(groups, (variables[name] for name in discrete))
    divides = len(pd.unique(finer)) > len(pd.unique(groups)) and are_large(finer)
    if divides and len(discrete) == len(variables):
        yield by_argument(by, discrete)
        return

    formula = records.follow_up.censoring_formula
    known = [] if formula is None else [term.strip() for term in formula.split("+")]
    spelt = [_spelt(term, variables) for term in terms]
    new = [term for term in spelt if term not in known]
    if new and not of_entry:
        modelled = new if formula in (None, "1") else [str(formula), *new]
        arguments = f"censoring={' + '.join(modelled)!r}"
        if len(rows.used) > _QUICK_EXACT:
            arguments += ", method='infinitesimal'"
        yield arguments

    if not divides:
        discrete, finer = [], groups
    sizes = np.bincount(finer)
    n_groups = n_groups_for(sizes[sizes > 0].min())
    numbers = [name for name, values in variables.items() if not has_few_levels(values)]
    numbers = [name for name in numbers if not isinstance(variables[name], pd.Categorical)]
    cut = [(name, n_groups) for name in numbers[:1] if n_groups > 1 and name not in records.by]
    if discrete or cut:
        yield by_argument(by, discrete, cut)


def _spelt(term: Suspect, variables: Mapping[str, Any]) -> str:
    is_plain_column = term.names == (term.spelt.strip("`"),)
    return without_extremes(term.spelt, variables[term.names[0]]) if is_plain_column else term.spelt
