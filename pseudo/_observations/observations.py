"""`observations`: from a history, through an estimator, to its result."""

from collections.abc import Mapping
from typing import Any

from .. import _limits
from .._errors import check_option
from .._estimators.censoring_weights import CensoringWeights
from .._estimators.computation import Computation
from .._estimators.estimator import Estimator
from .._estimators.follow_up import warn_outside
from .._estimators.jackknife import Jackknife
from .._history.groups import read_groups, samples
from .._history.history import ColumnLike, History, cohort_of
from .._outcomes.quantities import read_outcomes
from .._tasks import thread_count
from .censoring_model import CensoringModel, read_censoring, warn_of_weights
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
    by: ColumnLike = None,
    method: str = "jackknife",
    censoring: str | None = None,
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
        The right-hand side of a Cox model of the censoring times, for
        inverse-probability-of-censoring weighted pseudo-observations.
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
    quantities, times = read_outcomes(outcomes, cohort), cohort.requested(at)
    _limits.check_output(
        cohort.n_subjects * len(quantities) * len(times),
        f"{cohort.n_subjects:,} subjects, {len(quantities)} outcomes and {len(times):,} times",
        "Ask for fewer times: five to ten are enough for a regression.",
    )
    groups = read_groups(cohort, by)
    found = list(samples(cohort.stays, cohort.weights, groups))
    estimator = _METHODS[method]
    if censoring is not None:
        estimator = read_censoring(estimator, cohort, censoring, quantities, found)
    computation = Computation(estimator, cohort.stays, cohort.weights, groups, quantities, times)
    computed = computation.compute(found, thread_count(threads), progress)
    warn_outside(found, groups, times)
    model = None
    if isinstance(estimator, CensoringWeights):
        model = CensoringModel(estimator, computed.fitted, groups, times)
        warn_of_weights(estimator, computed.fitted, groups, times)
    late_entry = any(sample.has_late_entry() for sample in found)
    late_entry |= len({sample.origin for sample in found}) > 1
    data = PseudoData(cohort, computation, computed.values, late_entry)
    return PseudoObservations(data, isinstance(outcomes, Mapping), model)
