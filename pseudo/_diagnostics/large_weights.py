"""The warning that a few subjects with large weights decide a result."""

from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Floats, Mask
from .._errors import WeightWarning, counted, listing, show, warn
from .._estimators.censoring_weights import LARGE
from .._estimators.datta_satten import CensoringFit, DattaSatten
from .._formulas.censoring import Variables
from .._history.groups import Sample
from .._history.support import Support, rounded
from .positivity import unfollowed

_FEW = 5  # subjects
_SHARE = 0.25  # of the variance


def _share_of_few(influence: Floats, sample: Sample, heavy: Mask) -> tuple[int, float]:
    """Return how many of the `heavy` subjects are among the most influential, and their share."""
    squares = influence**2
    total = sample.weights.in_variance.times(squares).sum()
    if sample.weights.sampling:  # of a frequency, each copy is a subject by itself
        squares = sample.weights.in_variance.times(squares)
    top = np.sort(squares[heavy])[-_FEW:]
    return len(top), float(top.sum() / total) if total > 0 else 0.0


def warn_of_censoring_weights(
    estimator: DattaSatten,
    variables: Variables,
    fitted: Sequence[tuple[Sample, CensoringFit]],
    times: Floats,
    influence: Callable[[Sample, int], Floats],
) -> None:
    """Warn once of each fault of the weights.

    `influence` gives a sample's at the time in some place, by [outcome, subject].
    """
    for sample, fit in fitted:
        values = {**variables.of(sample), "a fitted relative risk of censoring": fit.risk}
        if found := unfollowed(sample, estimator.absorbing, min(times.max(), sample.end), values):
            warn(found.message(), WeightWarning)
            return
    names = estimator.covariates.names
    if (infinite := np.any([fit.infinite for _, fit in fitted], axis=0)).any():
        warn(
            f"In the censoring model, the coefficient of {listing(np.array(names)[infinite])} may "
            "be infinite: nobody of some kind is censored while others are at risk. Consider `by` "
            "for it.",
            WeightWarning,
        )
    for sample, fit in fitted:
        for place in np.flatnonzero(fit.largest_weight > LARGE).tolist():
            shares = (_share_of_few(row, sample, fit.heavy) for row in influence(sample, place))
            count, share = max(shares)
            if share > _SHARE:
                latest = rounded(fit.light_until, times[place] - sample.origin, up=False)
                warn(
                    f"The largest censoring weight is {fit.largest_weight[place]:.3g} at time "
                    f"{show(times[place])}{sample.place}, and {counted(count, 'subject')} with "
                    f"large weights make {share:.0%} of the variance. Intervals may be too short. "
                    f"Choose times up to {show(latest)}, or a simpler censoring model.",
                    WeightWarning,
                )
                return


def warn_of_entry_weights(samples: Sequence[Sample], entry_weights: Floats) -> None:
    """Warn once if a few who were absorbed early stand for much of a cohort."""
    for sample in samples:
        weights = entry_weights[sample.members]
        support = Support(sample)
        heavy = weights > LARGE * weights.mean()
        count, share = _share_of_few(weights, sample, heavy) if heavy.any() else (0, 0.0)
        if share > _SHARE:
            start = support.well_begun(support.exits[weights.argmax()])
            warn(
                f"The largest weight for late entry is {weights.max():.3g}, of a subject absorbed "
                f"at time {support.exits[weights.argmax()]:.4g}{sample.place}, and "
                f"{counted(count, 'subject')} make {share:.0%} of the squared weights. Intervals "
                f"may be too short. Begin where more are at risk, with "
                f"history.starting_at({show(start)}).",
                WeightWarning,
            )
            return
