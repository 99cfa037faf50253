"""`observations`: from a history, through an estimator, to its result."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import get_args

import numpy as np

from pseudo._base import limits
from pseudo._base.arrays import Floats
from pseudo._base.errors import check_option
from pseudo._base.threads import one_blas_thread, thread_count
from pseudo._base.types import ColumnLike, JackknifeMethod, LateEntryRule, Progress, Times
from pseudo._estimation.censoring.covariates import read_censoring, split_for
from pseudo._estimation.diagnostics.follow_up import warn_of_follow_up
from pseudo._estimation.diagnostics.large_weights import (
    warn_of_censoring_weights,
    warn_of_entry_weights,
)
from pseudo._estimation.estimators.accrued_weights import accrued_weights
from pseudo._estimation.estimators.computation import Computation
from pseudo._estimation.estimators.datta_satten import DattaSatten
from pseudo._estimation.estimators.estimator import Estimator
from pseudo._estimation.estimators.jackknife import Jackknife
from pseudo._estimation.estimators.late_entry import LateEntry
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.outcomes import Outcome
from pseudo._inputs.outcomes.quantities import Quantity, parts_of, read_outcomes

from .censoring_model import CensoringModel, model_of_groups
from .cohort_records import CohortRecords
from .records import Records
from .result import PseudoObservations

_METHODS: dict[str, Estimator] = {
    "jackknife": Jackknife(exact=True),
    "infinitesimal": Jackknife(exact=False),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `observations`."""

    by: ColumnLike | None
    method: JackknifeMethod
    censoring: str | None
    late_entry: LateEntryRule | None
    threads: int | None
    progress: Progress

    def __post_init__(self) -> None:
        check_option("method", self.method, _METHODS)
        if self.late_entry is not None:
            check_option("late_entry", self.late_entry, get_args(LateEntryRule))


def observations(
    history: History,
    outcomes: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    at: Times,
    *,
    by: ColumnLike | None = None,
    method: JackknifeMethod = "jackknife",
    censoring: str | None = None,
    late_entry: LateEntryRule | None = None,
    threads: int | None = None,
    progress: Progress = "auto",
) -> PseudoObservations:
    """Compute pseudo-observations from the Kaplan-Meier or Aalen-Johansen estimator.

    Parameters
    ----------
    history : History
        The data.
    outcomes : Outcome, list or dict
        One outcome, a list, or a dict that names them.
    at : float or list of float
        One time or several. Transitions at a time count at that time.
    by : str, array or list, optional
        Columns whose groups are computed separately, for censoring that depends on them.
        Without late entry, `current` is the state at the origin or landmark.
    method : {"jackknife", "infinitesimal"}, default "jackknife"
        ``"jackknife"`` is the exact n θ - (n - 1) θ(-i). ``"infinitesimal"`` is its
        first-order form, θ + n ∂θ/∂w(i).
    censoring : str, optional
        The right-hand side of a Cox model of the censorings before the last time. The risk sets
        are then weighted by the inverse chance of being uncensored. Covariates may change
        between stays, and `current` is the present state, unless the data have such a column.
        After a landmark, the result's `weights` carry the censoring before it.
    late_entry : {"weight"}, optional
        ``"weight"`` makes the values, with the result's `weights`, right for a regression when
        subjects enter late. Entry must not depend on the covariates, other than those in `by`.
    threads : int, optional
        By default the available cores, up to 8. The values do not depend on it.
    progress : bool or "auto", default "auto"
        ``"auto"`` shows a bar for long runs in a terminal or notebook.

    Returns
    -------
    PseudoObservations
        A value for each subject, outcome and time.

    Warns
    -----
    FollowUpWarning
        If a time lies outside the follow-up, or almost nobody is at risk before it.
    WeightWarning
        If a few large weights decide the result, or no weight can stand for some subjects.

    See Also
    --------
    landmark_observations : The same from several landmarks, for covariates that change.
    glm : Regress the values on covariates.
    compare : Compare their means between treatments.
    check_censoring : Test whether `by`, `censoring` or `late_entry` is needed.
    estimate : The curves themselves.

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
    options = Options(
        by=by,
        method=method,
        censoring=censoring,
        late_entry=late_entry,
        threads=threads,
        progress=progress,
    )
    quantities = read_outcomes(outcomes, cohort)
    records, model = observe(cohort, quantities, cohort.requested(at), options)
    named = isinstance(outcomes, Mapping)
    return PseudoObservations(records, cohort, named=named, censoring_model=model)


def observe(
    cohort: Cohort, quantities: Sequence[Quantity], times: Floats, options: Options
) -> tuple[CohortRecords, CensoringModel | None]:
    """Compute a cohort's values, and warn of what is wrong with them."""
    uses_linear_algebra = options.censoring is not None or options.late_entry is not None
    with one_blas_thread() if uses_linear_algebra else nullcontext():
        return _observe(cohort, quantities, times, options)


def _observe(
    cohort: Cohort, quantities: Sequence[Quantity], times: Floats, options: Options
) -> tuple[CohortRecords, CensoringModel | None]:
    censoring, late_entry = options.censoring, options.late_entry
    limits.check_output(
        cohort.n_subjects * len(quantities) * len(times),
        f"{cohort.n_subjects:,} subjects, {len(quantities)} outcomes and {len(times):,} times",
        "Ask for fewer times: five to ten are enough for a regression.",
    )
    if censoring is not None or late_entry is not None:
        cohort.warn_if_nearly_absorbing("the weighting")
    horizon = float(times.max())
    cohort = split_for(cohort, censoring, horizon if late_entry is None else np.inf)
    groups = read_groups(cohort, options.by)
    samples = samples_of(cohort, groups)

    estimator = _METHODS[options.method]
    if censoring is not None:
        covariates, variables = read_censoring(cohort, censoring)
        estimator = weighted = DattaSatten(
            exact=options.method == "jackknife",
            covariates=covariates,
            absorbing=cohort.absorbing,
            horizon=horizon,
        )
    if late_entry is not None:
        estimator = LateEntry(plain=estimator, absorbing=cohort.absorbing, horizon=horizon)
    estimator.check(samples)

    accrued = accrued_weights(cohort, censoring, options.by)
    weights = cohort.weights.combined(accrued)
    computation = Computation(
        estimator=estimator,
        stays=cohort.stays,
        weights=weights,
        units=weights.units(groups.codes),
        groups=groups,
        quantities=quantities,
        times=times,
        origin=cohort.origin,
    )
    weighted_samples = computation.samples() if accrued.given else samples
    computed = computation.compute(
        weighted_samples, thread_count(options.threads), options.progress
    )
    some_enter_late = any(sample.has_late_entry() for sample in samples)
    records = CohortRecords.of(cohort, computation, computed, accrued, some_enter_late, censoring)

    begins_well = warn_of_follow_up(cohort, samples, groups, parts_of(quantities)[0], times)
    if late_entry is not None and begins_well:
        warn_of_entry_weights(samples, computed.entry_weights.values, times.max())
    model = None
    if censoring is not None:
        fitted = [(sample, computed.fitted[sample.group]) for sample in samples]
        warn_of_censoring_weights(weighted, variables, fitted, times, partial(_influence, records))
        model = model_of_groups(censoring, covariates.names, computed.fitted, groups, times)
    return records, model


def _influence(records: Records, sample: Sample, time: int) -> Floats:
    """Return a sample's weighted deviations from its mean at one time, by [outcome, subject]."""
    values = records.values[:, time, sample.members]
    mean = records.weights.take(sample.members).mean(values)
    return np.asarray(records.entry_weights.take(sample.members).times(values - mean[:, None]))
