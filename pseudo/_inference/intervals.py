"""The quantile behind every interval, and the tail behind every two-sided test."""

from statistics import NormalDist
from typing import Any

import numpy as np

from pseudo._base.arrays import Floats
from pseudo._base.errors import check_alpha


def critical_value(alpha: float, df: Floats | float | None = None) -> Any:
    """Return the factor on a standard error in an interval of level 1 - alpha.

    It is the quantile of Student's t with `df` degrees of freedom, or without those the normal's.
    """
    check_alpha(alpha)
    if df is None:
        return NormalDist().inv_cdf(1 - alpha / 2)
    from scipy.special import stdtrit  # scipy is slow to import

    return stdtrit(df, 1 - alpha / 2)


def two_sided_p(statistic: Floats | float, df: Floats | float | None = None) -> Any:
    """Return the p-value of a t statistic with `df` degrees of freedom, or without those of a z."""
    from scipy.special import ndtr, stdtr  # scipy is slow to import

    below = -np.abs(statistic)
    return 2 * (ndtr(below) if df is None else stdtr(df, below))
