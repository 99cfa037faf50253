"""`observations`: from a history, through an estimator, to its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import cast, get_args

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import check_option
from pseudo._base.findings import Finding, report
from pseudo._base.tasks import as_worker, one_blas_thread, thread_count
from pseudo._base.types import (
    CensoringFormulas,
    ColumnLike,
    Default,
    Floats,
    JackknifeMethod,
    LateEntryRule,
    Progress,
    Times,
)
from pseudo._estimation.censoring.model import CensoringOptions, accrued_weights, read_censoring
from pseudo._estimation.diagnostics.follow_up import THIN_START, check_follow_up
from pseudo._estimation.diagnostics.positivity import (
    check_accrued_weights,
    check_censoring_weights,
    check_entry_weights,
)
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

from .part import Part
from .records import Records, TimeAxis
from .result import PseudoObservations

EXACT_IF_POSSIBLE = cast(JackknifeMethod, Default("jackknife"))
_METHODS: dict[str, Estimator] = {
    "jackknife": Jackknife(exact=True),
    "infinitesimal": Jackknife(exact=False),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `observations`."""

    by: ColumnLike | None
    method: JackknifeMethod
    censoring: CensoringOptions | None
    late_entry: LateEntryRule | None
    threads: int | None
    progress: Progress
    is_too_large: bool = False  # for the exact jackknife, which a call without a method else gets

    def __post_init__(self) -> None:
        check_option("method", self.method, _METHODS)
        if self.late_entry is not None:
            check_option("late_entry", self.late_entry, get_args(LateEntryRule))

    def for_size_of(self, cohorts: Sequence[Cohort]) -> Options:
        """Choose one method for all these cohorts, unless the user did."""
        if self.method is not EXACT_IF_POSSIBLE or self.censoring is None:
            return self
        most = limits.EXACT_WEIGHTED_SUBJECTS
        if any(_largest_group(x, self.by) > most for x in cohorts if x.n_subjects > most):
            return replace(self, method="infinitesimal", is_too_large=True)
        return self


def _largest_group(cohort: Cohort, by: ColumnLike | None) -> int:
    codes, counts = read_groups(cohort, by).codes, cohort.weights.positive
    return int(counts.sum() if codes is None else np.bincount(codes[counts]).max())


def observations(
    history: History,
    outcomes: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    at: Times,
    *,
    by: ColumnLike | None = None,
    method: JackknifeMethod = EXACT_IF_POSSIBLE,
    censoring: CensoringFormulas | None = None,
    censoring_weights: str | None = None,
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
        first-order form, θ + n ∂θ/∂w(i). A call that names no method gets that if weights for
        censoring meet a group of over 5,000 subjects.
    censoring : str or dict, optional
        The right-hand side of a Cox model of the censorings before the last time. The risk sets
        are then weighted by the inverse chance of being uncensored. Covariates may change
        between stays, and `current` is the present state, unless the data have such a column.
        After a landmark, the result's `weights` carry the censoring before it. A dict, such as
        ``{"switch": "age + marker"}``, has a model for each of up to four reasons, and takes the
        others as independent. Its key None stands for the censorings without a reason.
    censoring_weights : str, optional
        A column or measurement that holds your own weights for censoring, which may change over
        time. They are taken as known, and multiply those of `censoring`.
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
        censoring=CensoringOptions.read(censoring, censoring_weights),
        late_entry=late_entry,
        threads=threads,
        progress=progress,
    )
    quantities = read_outcomes(outcomes, cohort)
    times = cohort.requested(at)

    part = observe(cohort, quantities, times, options.for_size_of([cohort]))
    report(check_part(part))
    records = Records(cohort, [part], TimeAxis(times, cohort.clock.unit, cohort.origin))
    return PseudoObservations(records, named=isinstance(outcomes, Mapping))


def observe(
    cohort: Cohort, quantities: Sequence[Quantity], times: Floats, options: Options
) -> Part:
    """Compute a cohort's values."""
    weighs_entry = options.late_entry is not None
    limits.check_output(
        cohort.n_subjects * len(quantities) * len(times),
        f"{cohort.n_subjects:,} subjects, {len(quantities)} outcomes and {len(times):,} times",
        "Ask for fewer times: five to ten are enough for a regression.",
    )
    is_weighted = options.censoring is not None or weighs_entry
    if is_weighted:
        cohort.warn_if_nearly_absorbing("the weighting")
    groups, horizon = read_groups(cohort, options.by), float(times.max())

    n_threads = thread_count(options.threads)
    with (as_worker if n_threads == 1 else one_blas_thread)() if is_weighted else nullcontext():
        estimator, with_cuts, censoring = _METHODS[options.method], cohort, None
        if options.censoring is not None:
            with_cuts, censoring = read_censoring(
                cohort, options.censoring, horizon, until_the_end=weighs_entry
            )
            estimator = DattaSatten(
                exact=options.method == "jackknife",
                censoring=censoring,
                is_for_size=options.is_too_large,
            )
        if weighs_entry:
            estimator = LateEntry(plain=estimator, absorbing=cohort.absorbing, horizon=horizon)

        accrued = accrued_weights(cohort, censoring, options.by)
        weights = cohort.weights.combined(accrued.weights)
        computation = Computation(
            estimator=estimator,
            stays=with_cuts.stays,
            weights=weights,
            units=weights.units(groups.codes),
            groups=groups,
            quantities=quantities,
            times=times,
            origin=cohort.origin,
        )
        samples = computation.samples()
        estimator.check(samples)
        computed = computation.compute(samples, n_threads, options.progress)

    return Part(
        cohort=cohort,
        computation=computation,
        computed=computed,
        accrued=accrued,
        censoring=censoring,
        late_entry=any(sample.has_late_entry() for sample in samples),
    )


def check_part(part: Part) -> list[Finding]:
    """Find where the values rest on almost nobody, or on a few large weights."""
    cohort, computed = part.cohort, part.computed
    groups, times = part.computation.groups, part.computation.times
    samples = samples_of(cohort, groups)
    findings = check_accrued_weights(part.accrued, cohort.origin)
    findings += check_follow_up(
        cohort, samples, groups, parts_of(part.computation.quantities)[0], times
    )
    if computed.entry_weights.given and all(x.kind != THIN_START for x in findings):
        findings += check_entry_weights(samples, computed.entry_weights.values, times.max())

    def influence(sample: Sample, time: int) -> Floats:
        """Return the weighted deviations from the sample's mean, by [outcome, subject]."""
        values, entry_weights = (
            computed.values[:, time, sample.members],
            part.entry_weights.take(sample.members),
        )
        mean = sample.weights.combined(entry_weights).mean(values)
        return np.asarray(entry_weights.times(values - mean[:, None]))

    if part.censoring is not None:
        fitted = [(sample, computed.fitted[sample.group]) for sample in samples]
        findings += check_censoring_weights(part.censoring, fitted, times, influence)
    return findings
