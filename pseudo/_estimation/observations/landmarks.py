"""`landmark_observations`: the values from several landmarks, as one result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError, show
from pseudo._base.findings import collecting, report
from pseudo._base.tasks import side_by_side
from pseudo._base.types import (
    CensoringFormulas,
    ColumnLike,
    Floats,
    JackknifeMethod,
    Labels,
    Mask,
    Progress,
    Times,
)
from pseudo._estimation.censoring.model import CensoringOptions
from pseudo._inputs.formulas.covariates import own_names
from pseudo._inputs.history.cohort import STACK_COLUMNS, Cohort
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.outcomes import Outcome
from pseudo._inputs.outcomes.quantities import read_outcomes
from pseudo._inputs.tables.times import as_shown, rounded, until

from .observations import EXACT_IF_POSSIBLE, Options, check_part, observe
from .records import Records, TimeAxis
from .result import PseudoObservations


def landmark_observations(
    history: History,
    outcomes: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    landmarks: Times,
    *,
    window: Times,
    states: Labels | None = None,
    by: ColumnLike | None = None,
    method: JackknifeMethod = EXACT_IF_POSSIBLE,
    censoring: CensoringFormulas | None = None,
    censoring_weights: str | None = None,
    threads: int | None = None,
    progress: Progress = "auto",
) -> PseudoObservations:
    """Compute pseudo-observations from each of several landmarks, and stack them.

    This is for covariates that change, and for dynamic prediction. Each subject who is under
    observation at a landmark gets a record, with the outcome of the window that follows. The record
    has the columns `landmark` and `current`, the state then, and the covariates as they were then.
    Analyses take a subject's records as one cluster.

    Parameters
    ----------
    history : History
        The data.
    outcomes : Outcome, list or dict
        One outcome, a list, or a dict that names them. Times and counts begin at the landmark.
    landmarks : float or list of float
        The times from which to predict.
    window : float or list of float
        How far ahead to predict. In results and formulas, it is called `at`.
    states : label or list of labels, optional
        Take only those who are in these states at a landmark. By default all who are not absorbed.
    by : str, array or list, optional
        Columns whose groups are computed separately, by their values at the landmark. It may name
        `current`.
    method : {"jackknife", "infinitesimal"}, default "jackknife"
        As in `observations`.
    censoring : str or dict, optional
        The right-hand side of a Cox model of the censorings, as in `observations`. Each window has
        its own, in which measurements change over time.
    censoring_weights : str, optional
        A column or measurement that holds your own weights for censoring, as in `observations`.
    threads : int, optional
        By default the available cores, up to 8. The values do not depend on it.
    progress : bool or "auto", default "auto"
        ``"auto"`` shows a bar for long runs in a terminal or notebook.

    Returns
    -------
    PseudoObservations
        A value for each record, outcome and window. Records come by landmark, and then by subject.

    Raises
    ------
    DataError
        If nobody is left at a landmark, or a window goes past the follow-up.

    Warns
    -----
    FollowUpWarning
        If almost nobody is at risk before the end of a window.
    WeightWarning
        If a few large weights decide the result.

    See Also
    --------
    History.with_measurements : Add covariates that change.
    History.landmark : The history from one landmark on.
    glm : One regression over all the landmarks.
    score : How well it predicts from each.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> po = pseudo.landmark_observations(history, pseudo.survival(), [0, 2], window=2)
    >>> po.to_long().groupby("landmark")["pseudo"].mean().round(3).to_dict()
    {0: 0.8, 2: 0.333}
    """
    whole = cohort_of(history)
    options = Options(
        by=by,
        method=method,
        censoring=CensoringOptions.read(censoring, censoring_weights),
        late_entry=None,
        threads=threads,
        progress=progress,
    )
    quantities = read_outcomes(outcomes, whole)
    times = whole.requested(whole.clock.requested(landmarks, "landmarks"))
    windows = whole.clock.requested(window, "window")
    if not windows.all():
        raise DataError("`window` is how far to look ahead from a landmark, and must be above 0.")
    chosen = ~whole.absorbing if states is None else whole.state_mask(states)
    _check_size(whole, times, chosen, len(quantities) * len(windows))
    own_names(whole.names, STACK_COLUMNS, used=STACK_COLUMNS)  # which warns of a clash
    cohort_at = partial(_cohort_at, whole, states=chosen, window=windows.max())
    cohorts = side_by_side(cohort_at, times.tolist(), len(whole.stays))

    options = options.for_size_of(cohorts)

    parts, findings = [], []
    for time, cohort in zip(as_shown(times).tolist(), cohorts, strict=True):
        with collecting(f"at landmark {show(time)}") as found:
            part = observe(cohort, quantities, time + windows, options)
            found += check_part(part)
        subjects = whole.row_subject[cohort.baseline_rows]
        parts.append(replace(part, labels={"landmark": time}, subjects=subjects))
        findings += found
    report(findings, len(parts))

    records = Records(whole, parts, TimeAxis(windows, whole.clock.unit, origin=None))
    return PseudoObservations(records, named=isinstance(outcomes, Mapping))


def _check_size(whole: Cohort, times: Floats, states: Mask, n_cells: int) -> None:
    of_rows = 3 * len(whole.table) * len(times)  # each landmark keeps its way back to the table
    most = whole.n_subjects * len(times) * (n_cells + limits.RECORD_VALUES)
    if of_rows + most <= limits.OUTPUT_VALUES:
        return
    stays = whole.stays
    inside = states[stays.source]
    entered, left = (
        np.searchsorted(np.sort(x[inside]), times, "right") for x in (stays.start, stays.stop)
    )
    n_records = int((entered - left).sum())
    limits.check_output(
        of_rows + n_records * (n_cells + limits.RECORD_VALUES),
        f"{n_records:,} records at {len(times):,} landmarks",
        "Use fewer landmarks: five to twenty are enough for a regression.",
    )


def _cohort_at(whole: Cohort, time: float, states: Mask, window: float) -> Cohort:
    """Return those who are there at a landmark, if somebody is followed through the window."""
    cohort = replace(whole.at_landmark(time, states), is_stacked=True)
    end = float(cohort.stays.stop[cohort.stays.last][cohort.weights.positive].max())
    if time + window > until(end):
        longest = rounded(end - time, end - time, up=False)
        raise DataError(
            f"The window of {show(window)} from landmark {show(time)} goes past the end of "
            f"follow-up, at {show(end)}. Leave out this landmark and any later ones, or take a "
            f"window of {show(longest)} at most."
        )
    return cohort
