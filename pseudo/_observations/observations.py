"""`observations`: from a history, through an estimator, to its result."""

from collections.abc import Mapping
from typing import Any

from .. import _limits
from .._diagnostics.follow_up import warn_of_follow_up
from .._diagnostics.large_weights import warn_of_censoring_weights, warn_of_entry_weights
from .._errors import check_option
from .._estimators.computation import Computation
from .._estimators.datta_satten import DattaSatten
from .._estimators.estimator import Estimator
from .._estimators.jackknife import Jackknife
from .._estimators.late_entry import LateEntry
from .._formulas.censoring import read_censoring
from .._history.groups import read_groups, samples_of
from .._history.history import History, cohort_of
from .._outcomes.quantities import parts_of, read_outcomes
from .._tasks import thread_count
from .._types import ColumnLike
from .censoring_model import CensoringModel
from .interface import PseudoData
from .result import PseudoObservations

_METHODS: dict[str, Estimator] = {
    "jackknife": Jackknife(exact=True),
    "infinitesimal": Jackknife(exact=False),
}


def observations(
    history: History,
    outcomes: Any,
    at: Any,
    *,
    by: ColumnLike | None = None,
    method: str = "jackknife",
    censoring: str | None = None,
    late_entry: str | None = None,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> PseudoObservations:
    """Compute pseudo-observations from the Kaplan-Meier or Aalen-Johansen estimator.

    Parameters
    ----------
    history
        The data.
    outcomes
        One outcome, a list, or a dict that names them.
    at
        One time or several. Transitions at a time count at that time.
    by
        Columns whose groups are computed separately, for censoring that depends on them.
    method
        ``"jackknife"`` is the exact n θ - (n - 1) θ(-i). ``"infinitesimal"`` is its
        first-order form, θ + n ∂θ/∂w(i).
    censoring
        The right-hand side of a Cox model of the censorings before the last time. The risk sets
        are then weighted by the inverse chance of being uncensored. Covariates may change
        between stays, and `current` is the present state, unless the data have such a column.
    late_entry
        ``"weight"`` makes the values, with the result's `weights`, right for a regression when
        subjects enter late. Entry must not depend on the covariates, other than those in `by`.
    threads
        By default the available cores, up to 8. The values do not depend on it.
    progress
        ``"auto"`` shows a bar for long runs in a terminal or notebook; or True or False.

    References
    ----------
    Overgaard, Andersen and Parner (2023), The Stata Journal 23(2).

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> pseudo.observations(history, pseudo.survival(), at=3).to_numpy()[1:, 0, 0].round(3)
    array([ 0.667, -0.333,  1.167,  1.167])
    """
    cohort = cohort_of(history)
    check_option("method", method, _METHODS)
    if late_entry is not None:
        check_option("late_entry", late_entry, ("weight",))
    quantities, times = read_outcomes(outcomes, cohort), cohort.requested(at)
    _limits.check_output(
        cohort.n_subjects * len(quantities) * len(times),
        f"{cohort.n_subjects:,} subjects, {len(quantities)} outcomes and {len(times):,} times",
        "Ask for fewer times: five to ten are enough for a regression.",
    )
    groups, horizon = read_groups(cohort, by), float(times.max())
    samples, estimator = samples_of(cohort, groups), _METHODS[method]
    if censoring is not None or late_entry is not None:
        cohort.warn_if_nearly_absorbing("the weighting")
    if censoring is not None:
        covariates, variables = read_censoring(cohort, censoring)
        exact = method == "jackknife"
        estimator = weighted = DattaSatten(exact, covariates, cohort.absorbing, horizon)
    if late_entry is not None:
        estimator = LateEntry(estimator, cohort.absorbing, horizon)
    estimator.check(samples)
    computation = Computation(
        estimator, cohort.stays, cohort.weights, groups, quantities, times, cohort.origin
    )
    computed = computation.compute(samples, thread_count(threads), progress)
    data = PseudoData(
        cohort,
        computation,
        computed.values,
        computed.factors,
        any(sample.has_late_entry() for sample in samples),
    )
    sound = warn_of_follow_up(cohort, samples, groups, parts_of(quantities)[0], times)
    if computed.factors is not None and sound:
        warn_of_entry_weights(samples, computed.factors)
    model = None
    if censoring is not None:
        fitted = [(sample, computed.fitted[sample.group]) for sample in samples]
        warn_of_censoring_weights(weighted, variables, fitted, times, data.influence)
        model = CensoringModel(censoring, covariates.names, computed.fitted, groups, times)
    return PseudoObservations(data, isinstance(outcomes, Mapping), model)
