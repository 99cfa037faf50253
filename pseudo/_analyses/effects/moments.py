"""The levels' means with the clusters' influences, and their differences and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, show
from pseudo._base.tasks import LONG, each, passed
from pseudo._base.types import Floats, Mask
from pseudo._estimation.observations.records import Records
from pseudo._inference.basis import gram
from pseudo._inference.contrasts import Contrast, contrasts, simultaneous_quantile
from pseudo._inference.intervals import critical_value, two_sided_p
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Quantity, parts_of
from pseudo._inputs.tables.times import as_shown

from .means import LevelMean
from .randomized import Allowance, Strata

_DIGITS = 12  # of a mean that are more than rounding


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Of one outcome. A covariance is the sum over the clusters of the products of influences."""

    outcome: str
    means: Floats  # [time, level]
    influence: Floats  # [time, level, cluster]
    allowance: Allowance | None = None  # for the strata of a randomisation

    def covariance(self, time: int) -> Floats:
        """Return that of the levels' means at one time."""
        covariance = gram(self.influence[time])
        if self.allowance is None:
            return covariance
        return np.asarray(covariance + self.allowance.covariance[time, :, time])

    def over_times(self, gradients: Floats) -> Floats:
        """Return the covariance of one contrast at each time, whose slopes are by [time, level]."""
        covariance = gram(np.einsum("tl,tlc->tc", gradients, self.influence))
        if self.allowance is not None:
            covariance += np.einsum(
                "ta,taub,ub->tu", gradients, self.allowance.covariance, gradients
            )
        return covariance

    def with_differences(self) -> tuple[Floats, Floats]:
        """Return the means and then their differences from the reference, and the influences."""
        means, influence = self.means, self.influence
        estimates = np.hstack([means, means[:, 1:] - means[:, :1]])
        influence = np.hstack([influence, influence[:, 1:] - influence[:, :1]])
        return estimates.ravel(), influence.reshape(estimates.size, -1)


def moments(
    records: Records, y: Floats, levels: Sequence[LevelMean], strata: Strata | None = None
) -> Iterator[Moments]:
    """Yield those of each outcome. `y` holds the values of the outcomes' linear parts."""
    shape = (len(records.times), len(levels))
    y = y.reshape(-1, shape[0], y.shape[1])  # [part, time, subject]
    first_parts = parts_of(records.quantities)[1]
    for quantity, first in zip(records.quantities, first_parts, strict=True):
        means = np.empty((len(quantity.parts), *shape))  # [part, time, level]
        # The influences, and for strata also the residuals: [part, time, level, which, cluster].
        deviations = np.empty((*means.shape, 1 if strata is None else 2, levels[0].n_clusters))
        _fill(means, deviations, levels, y[first:])
        estimates, deviations = _combined(quantity, records, levels, means, deviations)

        influence, *residuals = np.moveaxis(
            deviations.reshape(*shape, -1, levels[0].n_clusters), 2, 0
        )
        estimates = _without_rounding(estimates.reshape(shape), influence)
        allowance = None if strata is None else strata.allowance(influence, *residuals)
        yield Moments(
            outcome=quantity.name, means=estimates, influence=influence, allowance=allowance
        )


def _fill(means: Floats, deviations: Floats, levels: Sequence[LevelMean], y: Floats) -> None:
    def fill(cell: tuple[int, ...]) -> None:
        part, time, level = cell
        means[cell], *of_subjects = levels[level].of(y[part, time])
        for out, values in zip(deviations[cell], of_subjects, strict=False):
            out[:] = values

    cells = list(np.ndindex(means.shape))
    each(fill, cells, few=1 if y.shape[2] >= LONG else len(cells), advance=passed)


def _combined(
    quantity: Quantity,
    records: Records,
    levels: Sequence[LevelMean],
    means: Floats,
    influence: Floats,
) -> tuple[Floats, Floats]:
    """Make the outcome from its parts, by the delta method. Time and level become one axis."""
    means = means.reshape(len(means), -1)
    influence = influence.reshape(*means.shape, -1)
    if quantity.combination is None:
        return means[0], influence[0]
    try:
        return quantity.combination.evaluate(
            means, influence, records.axis.elapsed.repeat(len(levels))
        )
    except Undefined as error:
        time, level = divmod(int(np.argmax(error.times)), len(levels))
        raise DataError(
            f"{quantity.outcome} divides by 0 at time {show(records.times[time])} for "
            f"{levels[level].name}. Choose another time."
        ) from None


def _without_rounding(means: Floats, influence: Floats) -> Floats:
    """Where nothing has happened, what rounding leaves would make any test significant."""
    errors = np.sqrt(np.einsum("tlc,tlc->tl", influence, influence))
    constant = errors <= 10.0**-_DIGITS * max(np.abs(means).max(), 1.0)
    influence[constant] = 0.0
    return np.where(constant, means.round(_DIGITS), means)


@dataclass(frozen=True, kw_only=True)
class Intervals:
    alpha: float
    df: float | None  # of Student's t, or None for the normal
    simultaneous: bool


def contrast_rows(
    moments: Moments,
    times: Floats,
    levels: Sequence[Any],
    intervals: Intervals,
    eventless: Mask,
    at_zero: Mask,
) -> Iterator[dict[str, Any]]:
    """Yield one outcome's rows, by time. The `levels` are those compared, the reference first.

    What rests on `eventless` levels alone has no interval, and a level whose mean is `at_zero` but
    for noise has no ratio. Both are by [time, level].
    """
    by_time = [contrasts(*of_time) for of_time in zip(moments.means, at_zero, strict=True)]
    critical: dict[tuple[str, int], float] = {}  # for each contrast, at all times
    for place, time in enumerate(as_shown(times)):
        covariance = moments.covariance(place)
        for contrast in by_time[place]:
            key = (contrast.kind, contrast.level)
            if key not in critical:
                critical[key] = _critical_value(by_time, key, moments, intervals)
            se = contrast.error(covariance)
            lower, upper = contrast.limits(critical[key] * se)
            p_value = contrast.p_value(se, intervals.df)
            if se == 0 or eventless[place, contrast.slopes != 0].all():
                lower = upper = p_value = np.nan
            yield {
                "outcome": moments.outcome,
                "at": time,
                "contrast": contrast.kind,
                "level": levels[contrast.level],
                "reference": levels[0],
                "estimate": contrast.estimate,
                "se": se,
                "lower": lower,
                "upper": upper,
                "p_value": p_value,
            }


def _critical_value(
    by_time: list[list[Contrast]], key: tuple[str, int], moments: Moments, intervals: Intervals
) -> float:
    """Return the factor on the errors of one contrast: pointwise, or for a band over the times.

    The contrast's influence at a time is its gradient in the means, times their influences.
    """
    pointwise = float(critical_value(intervals.alpha, intervals.df))
    if not intervals.simultaneous:
        return pointwise
    gradients = np.zeros(moments.means.shape)  # [time, level]; 0 where there is no ratio
    for place, at_time in enumerate(by_time):
        for contrast in at_time:
            if (contrast.kind, contrast.level) == key:
                gradients[place] = contrast.slopes
    normal = simultaneous_quantile(moments.over_times(gradients), intervals.alpha)
    if intervals.df is None:
        return normal
    return float(critical_value(two_sided_p(normal), intervals.df))  # the same tail, under t
