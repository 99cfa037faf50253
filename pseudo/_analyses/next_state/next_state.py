"""`next_state`: a multinomial model for where subjects go when they leave a state."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from pseudo._base.arrays import Array, Floats
from pseudo._base.errors import ConvergenceError, DataError, check_option, counted, listing, show
from pseudo._base.threads import one_blas_thread
from pseudo._base.types import Labels, NextStateCovType
from pseudo._inference.basis import Basis
from pseudo._inference.clusters import Clusters
from pseudo._inference.multinomial import Multinomial, NoSolution
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import parse
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.tables.labels import Label, find

from .jackknife import jackknife
from .result import NextState
from .transitions import read_transitions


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
