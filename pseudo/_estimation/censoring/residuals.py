"""Martingale residuals of censoring and of entry: who left, or came, sooner than expected."""

import math
from dataclasses import dataclass

import numpy as np

from pseudo._base.sorting import offsets_of
from pseudo._base.types import Floats, Indices, Mask, States
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.history.support import Support
from pseudo._inputs.tables.times import TOLERANCE

from .cox import cumulative
from .grouped_cox import Baseline, GroupedCoxModel
from .spells import Reason, Spells, entry_model
from .terms import Terms

_MANY = 100_000  # periods, whose times are rounded ...
_GRID = 2**15  # ... to so many
_COARSE_GRID = 2**11  # steps, for a first look at the states
_PIECE = 2**17  # stays, which are counted in the cache


@dataclass(frozen=True)
class Residuals:
    """Both are by [period, subject]. The two periods are parted at the median event."""

    values: Floats  # the events observed, less those expected
    variances: Floats

    @classmethod
    def zeros(cls, n_subjects: int) -> "Residuals":
        return cls(np.zeros((2, n_subjects)), np.zeros((2, n_subjects)))


def first_late_time(events: Floats) -> int:
    """Return the number of the times up to and including the median event."""
    return int(np.searchsorted(np.cumsum(events), events.sum() / 2)) + 1 if len(events) else 0


def _residuals_of(
    model: GroupedCoxModel, risk: Floats, baseline: Baseline, subject: Indices
) -> Residuals:
    """Sum the residuals of a model's spells to the subjects."""
    n_early = first_late_time(baseline.events)
    so_far = cumulative(baseline.hazards)
    exposure = np.empty((2, len(risk)))  # to the hazard, in each period

    def up_to(times: Indices, out: Floats) -> Floats:
        np.take(so_far, times, out=out[1])
        np.minimum(out[1], so_far[n_early], out=out[0])
        out[1] -= out[0]
        return out

    up_to(model.last, exposure)
    if model.some_enter_late:
        exposure -= up_to(model.first, np.empty_like(exposure))
    exposure *= risk

    # A variance is the mean of its estimates from the expected and from the observed events.
    # Either alone is unsteady in a small group.
    variances = exposure / 2
    values = np.negative(exposure, out=exposure)
    events = ((model.event_times >= n_early).astype(np.intp), model.event_spells)
    values[events] += baseline.residuals
    variances[events] += baseline.residuals / 2 + baseline.curvatures
    if len(subject) == subject[-1] + 1:  # each has one spell
        return Residuals(values, variances)
    return Residuals(_by_subject(values, subject), _by_subject(variances, subject))


def _by_subject(values: Floats, subject: Indices) -> Floats:
    return np.array([np.bincount(subject, of_period) for of_period in values])


def periods(stays: Stays, absorbing: Mask) -> Stays:
    """Make one stay of each run of adjoining ones, which moves only if it ends in absorption.

    That is all that a model of censoring without covariates needs.
    """
    adjoins = stays.adjoins()
    if len(stays) - np.count_nonzero(adjoins) == stays.n_subjects:  # there are no gaps
        first, last, offsets = stays.first, stays.last, np.arange(stays.n_subjects + 1)
    else:
        first, last = np.flatnonzero(~adjoins), np.flatnonzero(stays.leaves())
        offsets = offsets_of(np.bincount(stays.subjects()[first]))
    target = stays.target[last]
    return Stays(
        offsets=offsets,
        start=stays.start[first],
        stop=stays.stop[last],
        source=np.where(absorbing[target], stays.source[last], target),
        target=target,
        repeats=None,
        reason=None if stays.reason is None else stays.reason[last],
    )


def of_censoring(
    sample: Sample, absorbing: Mask, horizon: float, reason: Reason, risk: Floats | None = None
) -> Residuals:
    """Return those of the censorings before `horizon`, given each stay's relative `risk`.

    Without that, the sample's stays are `periods`.
    """
    horizon = min(horizon, sample.end)
    if risk is None and len(sample.stays) > _MANY:
        return _on_a_grid(sample, absorbing, horizon, reason)
    spells = Spells.of_each_stay(sample.stays, absorbing, horizon, reason)
    return _of_model(spells.grouped, sample, spells.subject, risk)


def _on_a_grid(sample: Sample, absorbing: Mask, horizon: float, reason: Reason) -> Residuals:
    """Round the times up to a fine grid, which needs no sort.

    At grid time k, those at risk are censored with the chance q_k. So a period's residual is
    [it is censored] - (sum of q_k over its times), with the variance  sum of q_k (1 - q_k).
    """
    stays = sample.stays
    weights = stays.spread(sample.weights).array
    scale = (_GRID - 1) / (horizon - sample.origin)

    def n_times_up_to(times: Floats) -> Indices:
        return np.minimum((times - sample.origin) * scale + 1, _GRID).astype(np.intp)

    # A period is at risk at the grid times first:last. Absorption comes before censoring.
    is_absorbed = absorbing[stays.target]
    is_censored = ~is_absorbed & (stays.stop < horizon * (1 - TOLERANCE))
    last = n_times_up_to(stays.stop) - is_absorbed
    if reason.code is not None:
        is_censored, leaves_first = reason.divide(is_censored, stays.reasons_of_leaving())
        last -= leaves_first
    first = None
    leaving = np.bincount(last, weights, _GRID + 1)
    if sample.has_late_entry() or len(stays) > stays.n_subjects:
        first = np.where(stays.start > sample.origin, n_times_up_to(stays.start), 0)
        np.minimum(first, last - is_censored, out=first)
        leaving -= np.bincount(first, weights, _GRID + 1)
    at_risk = np.cumsum(leaving[::-1])[-2::-1]
    censored = np.flatnonzero(is_censored)
    when = last[censored] - 1
    events = np.bincount(when, None if weights is None else weights[censored], _GRID)
    chances = events / np.where(events > 0, at_risk, 1)

    is_late = np.arange(_GRID) >= first_late_time(events.astype(float))
    in_period = np.array([~is_late, is_late])

    def over_times(at_times: Floats) -> Floats:
        so_far = np.array([cumulative(at_times * of_period) for of_period in in_period])
        totals = so_far.take(last, axis=1)
        return totals if first is None else totals - so_far.take(first, axis=1)

    # The variance is the mean of that and of the sum of (dN - q)², as in `_residuals_of`.
    values = over_times(-chances)
    variances = values * -0.5
    own = (is_late[when].astype(np.intp), censored)
    values[own] += 1.0
    variances[own] += 0.5 - chances[when]
    if len(stays) == stays.n_subjects:
        return Residuals(values, variances)
    subject = stays.subjects()
    return Residuals(_by_subject(values, subject), _by_subject(variances, subject))


def log_rank_of_states(
    sample: Sample, strata: Indices, absorbing: Mask, horizon: float, reason: Reason
) -> list[tuple[Floats, Floats, float]] | None:
    """Compare the states' rates of censoring on a grid, if the sample is large enough to need that.

    Return each stratum's score, its variance, and the number of censorings.
    """
    stays, n_states, n_strata = sample.stays, len(absorbing), int(strata.max()) + 1
    shape = (n_strata, n_states, _COARSE_GRID + 1)
    if len(stays) <= max(_MANY, math.prod(shape)):
        return None
    weights, scale = stays.spread(sample.weights), _COARSE_GRID / horizon
    of_stratum = np.repeat(strata * n_states, np.diff(stays.offsets)) if n_strata > 1 else None

    def count(chosen: Indices | slice, states: States, times: Floats) -> Floats:
        """Count some stays by [stratum, state, step of the grid]."""
        cells = states[chosen].astype(np.int32)
        if of_stratum is not None:
            cells += of_stratum[chosen]
        cells *= shape[2]
        cells += np.minimum(times[chosen] * scale, _COARSE_GRID).astype(np.int32)
        return weights.take(chosen).sum_by(cells, math.prod(shape)).reshape(shape)

    ends = np.flatnonzero(stays.leaves() & (stays.stop < horizon * (1 - TOLERANCE)))
    ends = ends[~absorbing[stays.target[ends]]]
    if reason.code is not None:
        ends = ends[stays.reasons_of_leaving()[ends] == reason.code]
    events = count(ends, stays.target, stays.stop)
    changes = sum(
        count(chunk, stays.source, stays.start) - count(chunk, stays.source, stays.stop)
        for chunk in map(
            slice, range(0, len(stays), _PIECE), range(_PIECE, len(stays) + _PIECE, _PIECE)
        )
    )
    at_risk = np.maximum(np.cumsum(changes, axis=2), 0) + events

    shares = at_risk / np.maximum(at_risk.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    expected = shares * events.sum(axis=1, keepdims=True)
    return [
        ((d - e).sum(axis=1), np.diag(e.sum(axis=1)) - e @ share.T, float(d.sum()))
        for d, e, share in zip(events, expected, shares, strict=True)
    ]


def of_entry(sample: Sample) -> Residuals:
    """Return those of the late entries, in reverse time."""
    support, n = Support(sample), sample.stays.n_subjects
    model = entry_model(support.entries, support.exits, sample.origin, Terms.none(n))
    return _of_model(GroupedCoxModel.like(model), sample, np.arange(n))


def _of_model(
    model: GroupedCoxModel, sample: Sample, subject: Indices, risk: Floats | None = None
) -> Residuals:
    risk = np.ones(len(subject)) if risk is None else risk
    baseline = model.baseline(risk, sample.weights.take(subject).values)
    return _residuals_of(model, risk, baseline, subject)
