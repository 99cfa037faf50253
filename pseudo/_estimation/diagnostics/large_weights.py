"""The warning that a few subjects with large weights decide a result."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import WeightWarning, counted, listing, show, warn
from pseudo._estimation.censoring.covariates import Variables
from pseudo._estimation.censoring.weights import LARGE
from pseudo._estimation.estimators.datta_satten import CensoringFit, DattaSatten
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support, rounded

from .positivity import unfollowed

_ROUNDING = 1e-10  # an influence that is all so small is that on a constant
_FEW = 5  # subjects with large weights decide a result ...
_DECISIVE_SHARE = 0.25  # ... if they make more than this share of its variance

# Gives a sample's influence at the time with some index, by [outcome, subject].
Influence: TypeAlias = Callable[[Sample, int], Floats]


def warn_of_censoring_weights(
    estimator: DattaSatten,
    variables: Variables,
    fitted: Sequence[tuple[Sample, CensoringFit]],
    times: Floats,
    influence: Influence,
) -> None:
    """Warn once of each fault of the weights. If some subjects are not followed, of that alone."""
    for sample, fit in fitted:
        values = {**variables.of(sample), "a fitted relative risk of censoring": fit.risk}
        lack = unfollowed(sample, estimator.absorbing, min(times.max(), sample.end), values)
        if lack is not None:
            warn(lack.message(), WeightWarning)
            return
    _warn_of_infinite(estimator.covariates.names, [fit for _, fit in fitted])
    _warn_of_heavy(fitted, times, influence)


def _warn_of_infinite(names: Sequence[str], fits: Sequence[CensoringFit]) -> None:
    infinite = np.any([fit.infinite for fit in fits], axis=0)  # [coefficient]
    if infinite.any():
        warn(
            f"In the censoring model, the coefficient of {listing(np.array(names)[infinite])} may "
            "be infinite: nobody of some kind is censored while others are at risk. Consider `by` "
            "for it.",
            WeightWarning,
        )


def _warn_of_heavy(
    fitted: Sequence[tuple[Sample, CensoringFit]], times: Floats, influence: Influence
) -> None:
    """Warn of the first sample and time at which a few large weights decide some outcome."""
    for sample, fit in fitted:
        for t in np.flatnonzero(fit.largest_weight > LARGE).tolist():
            heavy = fit.largest_of_subjects > LARGE
            count, share = max(
                _share_of_few(of_outcome, sample, heavy) for of_outcome in influence(sample, t)
            )
            if share > _DECISIVE_SHARE:
                latest = rounded(fit.light_until, times[t] - sample.origin, up=False)
                warn(
                    f"The largest censoring weight is {fit.largest_weight[t]:.3g} at time "
                    f"{show(times[t])}{sample.place}, and {counted(count, 'subject')} with "
                    f"large weights make {share:.0%} of the variance. Intervals may be too short. "
                    f"Choose times up to {show(latest)}, or a simpler censoring model.",
                    WeightWarning,
                )
                return


def warn_of_entry_weights(
    samples: Sequence[Sample], entry_weights: Floats, last_time: float
) -> None:
    """Warn once if a few who were absorbed early stand for much of a cohort."""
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
            warn(
                f"The largest weight for late entry is {weights.max():.3g}, of a subject absorbed "
                f"at time {absorbed_at:.4g}{sample.place}, and {counted(count, 'subject')} make "
                f"{share:.0%} of the squared weights. Intervals may be too short. {remedy}",
                WeightWarning,
            )
            return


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
