"""From the levels' means to the table of means, differences and ratios."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from .._equations.contrasts import Contrast, contrasts, simultaneous_quantile
from .._intervals import critical_value
from .._tables.times import as_shown
from .moments import Moments


def contrast_rows(
    moments: Moments, times: Floats, levels: Sequence[Any], *, simultaneous: bool, alpha: float
) -> Iterator[dict[str, Any]]:
    """Yield one outcome's rows, by time. The `levels` are those compared, the reference first."""
    by_time = [contrasts(means) for means in moments.means]
    critical: dict[tuple[str, int], float] = {}  # for each contrast, at all times
    for place, time in enumerate(as_shown(times)):
        for contrast in by_time[place]:
            key = (contrast.kind, contrast.level)
            if key not in critical and simultaneous:
                critical[key] = _band(by_time, key, moments.covariance, alpha)
            elif key not in critical:
                critical[key] = critical_value(alpha)
            se = contrast.error(moments.covariance[place, :, place])
            lower, upper = contrast.limits(critical[key] * se)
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
                "p_value": contrast.p_value(se),
            }


def _band(
    by_time: list[list[Contrast]], key: tuple[str, int], covariance: Floats, alpha: float
) -> float:
    """Return the factor on the errors of one contrast that makes a band over the times.

    With g_t the contrast's gradient in the means at time t, its covariance between the times s
    and t is  g_s' Cov(means at s, means at t) g_t.
    """
    gradients = np.zeros(covariance.shape[:2])  # [time, level]; 0 where there is no ratio
    for place, at_time in enumerate(by_time):
        for contrast in at_time:
            if (contrast.kind, contrast.level) == key:
                gradients[place] = contrast.slopes
    over_times = np.einsum("sa,satb,tb->st", gradients, covariance, gradients)
    return simultaneous_quantile(over_times, alpha)
