"""From the levels' means to the table of means, differences and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudo._base.arrays import Floats, Mask
from pseudo._inference.basis import gram
from pseudo._inference.contrasts import Contrast, contrasts, simultaneous_quantile
from pseudo._inference.intervals import critical_value, two_sided_p
from pseudo._inputs.tables.times import as_shown

from .moments import Moments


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
    over_times = gram(np.einsum("tl,tlc->tc", gradients, moments.influence))
    normal = simultaneous_quantile(over_times, intervals.alpha)
    if intervals.df is None:
        return normal
    return float(critical_value(two_sided_p(normal), intervals.df))  # the same tail, under t
