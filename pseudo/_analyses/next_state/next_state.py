"""`next_state`: a multinomial model for where subjects go when they leave a state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from pseudo._base.errors import ConvergenceError, DataError, check_option, counted, listing, show
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import Array, Floats, Indices, Labels, NextStateCovType
from pseudo._estimation.observations.covariates import at_baseline
from pseudo._inference.basis import Basis
from pseudo._inference.influence import Clusters
from pseudo._inference.multinomial import Multinomial, NoSolution
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import Side, parse
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.labels import Label, find

from .jackknife import jackknife
from .result import NextState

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


@one_blas_thread()
def next_state(
    history: History,
    formula: str,
    *,
    current: Labels,
    previous: Labels = None,
    reference: Label = None,
    exclude: Labels = None,
    cov_type: NextStateCovType = "jackknife",
) -> NextState:
    """Model the destination of the transitions out of `current` by a multinomial logit.

    Parameters
    ----------
    history : History
        The data.
    formula : str
        A right-hand side. Beside the baseline covariates it can use `time`, the time of the
        transition, and the states `previous` and `current`. A subject that has not moved since
        the origin has the previous state ``"start"``. After late entry or a gap it is
        unknown, and a model that needs it drops the transition.
    current : label or list
        A state or a list of states.
    previous : label or list, optional
        If given, only those who came to `current` from this state, or these, are used.
    reference : label, optional
        The destination that the others are compared with; by default the first.
    exclude : label or list, optional
        Destinations to leave out, such as those too rare to fit.
    cov_type : {"jackknife", "robust"}, default "jackknife"
        ``"jackknife"`` leaves out each subject. ``"robust"`` is the sandwich clustered by subject.

    Returns
    -------
    NextState
        The log odds of each destination against the reference, with tests and predictions.

    Raises
    ------
    ConvergenceError
        If a destination is too rare for the model, or the terms predict it perfectly.

    See Also
    --------
    transition_probabilities : Where those in a state at one time are at later ones.
    History.transitions : Count the transitions.

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> fit = pseudo.next_state(history, "previous", current="both", cov_type="robust")
    >>> fit.odds_ratios()["term"].tolist()
    ['Intercept', 'previous[T.adverse event]']
    """
    cohort = cohort_of(history)
    check_option("cov_type", cov_type, get_args(NextStateCovType))
    _, side = parse(formula, response=False)
    used = read_transitions(cohort, side, current=current, previous=previous, exclude=exclude)
    targets = cohort.stays.target[used.stays]
    order = _destinations(cohort, targets, reference)
    destinations = [cohort.states[state] for state in order]
    category_of_state = np.zeros(len(cohort.states), dtype=np.intp)
    category_of_state[order] = np.arange(len(order))

    subject = cohort.stays.subjects()[used.stays]
    codes, members = pd.factorize(subject)
    copies = cohort.weights.copies.take(members)
    clusters = Clusters(codes=codes, keys=pd.Index(members), by="subject", own=True, copies=copies)
    if clusters.count < 2:
        raise DataError("These transitions are those of one subject; a variance needs more.")

    weights = cohort.weights.take(subject)
    design = Design(side, Grid(subjects=used.variables, n=len(subject)))
    basis = Basis.of(design.matrix, weights, design.names)
    model = Multinomial(
        matrix=basis.matrix,
        category=category_of_state[targets],
        weights=weights.values,
        n_categories=len(order),
    )
    coefficients, covariance = _fit(model, clusters, cov_type, destinations)

    source = listing(cohort.labels(cohort.state_mask(current)))
    if previous is not None:
        source += f", after {listing(cohort.labels(cohort.state_mask(previous)))}"
    facts = {
        "Formula": formula,
        **cohort.origin_facts(),
        "From": source,
        "Reference": show(destinations[0]),
        "Transitions": f"{len(subject):,} used, of {len(members):,} subjects; "
        f"{used.n_incomplete:,} dropped as incomplete",
        "Variance": cov_type,
        **design.base_facts(),
    }
    to_terms = np.kron(np.eye(len(order) - 1), basis.to_terms)  # a block for each destination
    return NextState(
        facts=facts,
        design=design,
        destinations=destinations,
        estimates=to_terms @ coefficients.ravel(),
        covariance=to_terms @ covariance @ to_terms.T,
    )


def _fit(
    model: Multinomial, clusters: Clusters, cov_type: str, destinations: Sequence[Label]
) -> tuple[Floats, Floats]:
    """Return the coefficients of the basis, and their covariance."""

    def too_rare(error: NoSolution, advice: str) -> ConvergenceError:
        rare = show(destinations[error.category])
        count = int(np.count_nonzero(model.category == error.category))
        return ConvergenceError(
            f"The destination {rare}, with {counted(count, 'transition')}, is too rare for this "
            f"model, or the terms predict it perfectly. {advice.format(rare)}"
        )

    try:
        coefficients = model.solve()
    except NoSolution as error:
        raise too_rare(error, "Pass exclude={}, or use fewer terms.") from None
    if cov_type == "robust":
        return coefficients, model.sandwich(coefficients, clusters)
    try:
        return coefficients, jackknife(model, coefficients, clusters)
    except NoSolution as error:
        advice = "Without one subject it has no solution. Pass exclude={}, or cov_type='robust'."
        raise too_rare(error, advice) from None


def _destinations(cohort: Cohort, targets: Array, reference: Any) -> list[int]:
    """Return the states that the transitions lead to, the reference first."""
    states: list[int] = np.unique(targets).tolist()
    labels = [cohort.states[state] for state in states]
    if len(states) < 2:
        raise DataError(
            f"A model needs two destinations, and the {counted(len(targets), 'chosen transition')} "
            f"lead to {listing(labels) or 'none'}. See history.transitions() for what there is."
        )
    first = 0 if reference is None else find(reference, labels, "destination")
    return [states.pop(first), *states]
