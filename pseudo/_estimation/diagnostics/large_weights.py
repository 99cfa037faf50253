"""Weights for censoring or entry that cannot stand for some, or let a few decide a result."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TypeAlias

import numpy as np

from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import WeightWarning, counted, listing, show
from pseudo._base.findings import Finding
from pseudo._estimation.censoring.model import Accrued, Censoring, CensoringSummary
from pseudo._estimation.censoring.weights import LARGE
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support, rounded

from .positivity import unfollowed

_ROUNDING = 1e-10  # an influence that is all so small is that on a constant
_FEW = 5  # subjects with large weights decide a result ...
_DECISIVE_SHARE = 0.25  # ... if they make more than this share of its variance

# Gives a sample's influence at the time with some index, by [outcome, subject].
Influence: TypeAlias = Callable[[Sample, int], Floats]


def check_censoring_weights(
    censoring: Censoring,
    fitted: Sequence[tuple[Sample, CensoringSummary]],
    times: Floats,
    influence: Influence,
) -> list[Finding]:
    """Find each fault of the weights. If some subjects are not followed, that is the only one."""
    for sample, fit in fitted:
        values = {**censoring.variables.of(sample), "a fitted relative risk of censoring": fit.risk}
        lack = unfollowed(sample, censoring.absorbing, min(times.max(), sample.end), values)
        if lack is not None:
            return [lack.finding(WeightWarning)]

    infinite = np.any([fit.infinite for _, fit in fitted], axis=0)  # [coefficient]
    findings = _of_infinite("the censoring model", list(compress(censoring.names, infinite)))
    return findings + _check_heavy(fitted, times, influence)


def check_accrued_weights(accrued: Accrued, origin: float) -> list[Finding]:
    """Find each fault of the weights for the censoring before a landmark."""
    before = f"before time {show(origin)}"
    findings = _of_infinite(f"the censoring model {before}", accrued.infinite)
    if accrued.obstacle is not None:
        message = (
            f"The censoring {before} cannot be weighted, so the estimates are for those still "
            f"under observation then, not for everybody. {accrued.obstacle}"
        )
        findings.append(Finding("earlier censoring", message, WeightWarning))
    if accrued.is_of_others:
        message = (
            f"The censoring {before} is modelled among everybody, because `subset` was not told "
            "which of those who had left by then belong to it. Take the subset before the "
            "landmark, or give `where` a value for every row of the data."
        )
        findings.append(Finding("untold subset", message, WeightWarning))
    return findings


def _of_infinite(model: str, names: Sequence[str]) -> list[Finding]:
    message = (
        f"In {model}, the coefficient of {listing(names)} may be infinite: nobody of some kind is "
        "censored while others are at risk. Consider `by` for it."
    )
    return [Finding("infinite coefficient", message, WeightWarning, tuple(names))] if names else []


def _check_heavy(
    fitted: Sequence[tuple[Sample, CensoringSummary]], times: Floats, influence: Influence
) -> list[Finding]:
    """Find the first sample and time at which a few large weights decide some outcome."""
    for sample, fit in fitted:
        for t in np.flatnonzero(fit.largest_weight > LARGE).tolist():
            heavy = fit.largest_of_subjects > LARGE
            count, share = max(
                _share_of_few(of_outcome, sample, heavy) for of_outcome in influence(sample, t)
            )
            if share > _DECISIVE_SHARE:
                latest = rounded(fit.light_until, times[t] - sample.origin, up=False)
                message = (
                    f"The largest censoring weight is {fit.largest_weight[t]:.3g} at time "
                    f"{show(times[t])}{sample.place}, and {counted(count, 'subject')} with "
                    f"large weights make {share:.0%} of the variance. Intervals may be too short. "
                    f"Choose times up to {show(latest)}, or a simpler censoring model."
                )
                return [Finding("large weights", message, WeightWarning)]
    return []


def check_entry_weights(
    samples: Sequence[Sample], entry_weights: Floats, last_time: float
) -> list[Finding]:
    """Find whether a few who were absorbed early stand for much of a cohort."""
    for sample in samples:
        weights = entry_weights[sample.members]
        heavy = weights > LARGE * sample.weights.copies.mean(weights)
        if not heavy.any():
            continue
        count, share = _share_of_few(weights, sample, heavy)
        if share > _DECISIVE_SHARE:
            support = Support(sample)
            absorbed_at = support.exits[weights.argmax()]
            start = support.well_begun(absorbed_at)
            remedy = f"Begin where more are at risk, with history.starting_at({show(start)})."
            if start >= last_time:
                remedy = (
                    "Leave out those who enter after the last time, with history.subset, and keep "
                    "what tells the time of entry out of `by` and `censoring`."
                )
            message = (
                f"The largest weight for late entry is {weights.max():.3g}, of a subject absorbed "
                f"at time {absorbed_at:.4g}{sample.place}, and {counted(count, 'subject')} make "
                f"{share:.0%} of the squared weights. Intervals may be too short. {remedy}"
            )
            return [Finding("large entry weights", message, WeightWarning)]
    return []


def _share_of_few(influence: Floats, sample: Sample, heavy: Mask) -> tuple[int, float]:
    """Take the few `heavy` subjects of most influence. Return their number and variance share."""
    squares = influence**2
    in_variance = sample.weights.in_variance.times(squares)
    # Under a frequency weight, each copy is a subject by itself.
    copies = sample.weights.copies.values[heavy]
    largest = np.sort(np.repeat(in_variance[heavy] / copies, np.minimum(copies, _FEW).astype(int)))
    largest = largest[-_FEW:]
    total = in_variance.sum()
    share = float(largest.sum() / total) if np.abs(influence).max() > _ROUNDING else 0.0
    return len(largest), share
