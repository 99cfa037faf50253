"""The transitions that `next_state` models, and the variables of its formula for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices
from pseudo._estimation.observations.covariates import at_baseline
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.tables.columns import read_column

_VARIABLES = ("time", "previous", "current")  # that a formula has beside the data's columns
_UNKNOWN = -1
_SAME_TIME = 1e-6  # relatively; it allows for a column of float32


@dataclass(frozen=True, kw_only=True)
class Transitions:
    stays: Indices  # those that end in the transitions
    variables: dict[str, Any]
    n_incomplete: int


def read_transitions(
    cohort: Cohort, side: Side, *, current: Any, previous: Any, exclude: Any
) -> Transitions:
    """Return the chosen transitions that have all the variables of a formula."""
    stays = cohort.stays
    came_from = _previous_states(cohort)
    is_chosen = cohort.state_mask(current)[stays.source] & (stays.source != stays.target)
    is_chosen &= stays.spread(cohort.weights).positive
    if previous is not None:
        allowed = np.append(cohort.state_mask(previous), [False, False])  # no start, no unknown
        is_chosen &= allowed[came_from]
    if exclude is not None:
        is_chosen &= ~cohort.state_mask(exclude)[stays.target]
    chosen = np.flatnonzero(is_chosen)

    ambiguous = [name for name in side.names if name != "time" or not _time_is_stop(cohort)]
    in_data = own_names(cohort.names, _VARIABLES, ambiguous)
    names = [name for name in side.variables([*in_data, *_VARIABLES]) if name in in_data]
    columns = {name: at_baseline(cohort, in_data[name], "formula") for name in names}
    subject = stays.subjects()
    complete = np.ones(len(chosen), dtype=bool)
    for located in columns.values():
        complete &= ~located.missing[subject[chosen]]
    if "previous" in side.names:
        complete &= came_from[chosen] != _UNKNOWN
    used = chosen[complete]

    variables = {
        name: clean(located.column, located.rows[subject[used]], name in side.wrapped.values())
        for name, located in columns.items()
    }
    labels = [*cohort.states, "(start)" if "start" in cohort.states else "start"]
    for name, codes in (("previous", came_from[used]), ("current", stays.source[used])):
        variables[name] = pd.Categorical.from_codes(codes, labels).remove_unused_categories()
    variables["time"] = stays.stop[used]
    return Transitions(stays=used, variables=variables, n_incomplete=len(chosen) - len(used))


def _previous_states(cohort: Cohort) -> Indices:
    """Return where each stay's subject came from; the number of states stands for "start"."""
    stays = cohort.stays
    adjoins = stays.adjoins()
    state_before = np.roll(stays.source, 1).astype(np.intp)
    origin = stays.start[stays.first][cohort.weights.positive].min()
    on_entry = np.where(stays.start == origin, len(cohort.states), _UNKNOWN)
    came_from = np.where(adjoins, state_before, on_entry)
    # A stay that goes on in the same state has the previous state of the one that arrived there.
    arrives = ~adjoins | (state_before != stays.source)
    arrival = np.maximum.accumulate(np.where(arrives, np.arange(len(stays)), 0))
    return np.asarray(came_from[arrival])


def _time_is_stop(cohort: Cohort) -> bool:
    """Tell whether the data's column `time`, if there is one, is the stays' own stop time."""
    if "time" not in cohort.table.columns:
        return False
    values = read_column(cohort.table, "time", "formula").values[cohort.stay_row]
    if values.dtype.kind not in "iuf":
        return False
    return bool(np.allclose(values, cohort.stays.stop, rtol=_SAME_TIME, atol=0))
