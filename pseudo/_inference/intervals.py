"""Every interval's quantile and scale, and the tail behind every two-sided test."""

from statistics import NormalDist
from typing import Any

import numpy as np

from pseudo._base.arrays import Floats
from pseudo._base.errors import check_alpha

_LARGEST_EXPONENT = 700.0  # beyond it, exp overflows


def critical_value(alpha: float, df: Floats | float | None = None) -> Any:
    """Return the factor on a standard error in an interval of level 1 - alpha.

    It is the quantile of Student's t with `df` degrees of freedom, or without those the normal's.
    """
    check_alpha(alpha)
    if df is None:
        return NormalDist().inv_cdf(1 - alpha / 2)
    from scipy.special import stdtrit  # scipy is slow to import

    return stdtrit(df, 1 - alpha / 2)


def interval(estimate: Any, margin: Any, scale: str = "plain", most: Any = 1.0) -> tuple[Any, Any]:
    """Return limits that are symmetric on a scale g:  g⁻¹(g(estimate) ± g' margin).

    The scale is plain, log, logit or loglog, and the last two are of the estimate's share of
    `most`. Without such a bound they are the log. Where g is undefined, the limits are plain.
    """
    if scale == "plain":
        return estimate - margin, estimate + margin

    def limit(shift: Any) -> Any:
        share = 0.0 * estimate if scale == "log" else np.divide(estimate, most)
        exponent = np.clip(shift / (estimate * (1 - share)), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        on_scale = estimate / (share + (1 - share) * np.exp(-exponent))
        if scale == "loglog":
            power = np.exp(shift / (estimate * np.log(share)))
            on_scale = np.where(share > 0, most * share**power, on_scale)
        return np.where((estimate > 0) & (share < 1), on_scale, estimate + shift)[()]

    with np.errstate(all="ignore"):
        return limit(-np.asarray(margin)), limit(np.asarray(margin))


def two_sided_p(statistic: Floats | float, df: Floats | float | None = None) -> Any:
    """Return the p-value of a t statistic with `df` degrees of freedom, or without those of a z."""
    from scipy.special import ndtr, stdtr  # scipy is slow to import

    below = -np.abs(statistic)
    return 2 * (ndtr(below) if df is None else stdtr(df, below))
