"""The time at which a curve reaches a level, with the limits of Brookmeyer and Crowley."""

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats

KINDS = ("survival", "failure", "cumulative_incidence")  # the outcomes that have quantiles
_ROUNDING = 1e-9  # a curve so near a level is at it


def quantile_of(curve: pd.DataFrame, falls: bool, share: float) -> tuple[float, float, float]:
    """Return when `share` have failed, and when the upper and the lower limit first say so."""
    times = curve["at"].to_numpy(np.float64)
    failed, least, most = curve[["estimate", "lower", "upper"]].to_numpy().T
    if falls:
        failed, least, most = 1 - failed, 1 - most, 1 - least
    # Once everybody has failed, the interval has no width, and says nothing of the upper limit.
    least = np.where(least < most, least, 0.0)
    most = np.where(np.isnan(most), failed, most)
    return (
        _reaching(times, failed, share),
        _reaching(times, most, share),
        _reaching(times, least, share),
    )


def _reaching(times: Floats, curve: Floats, level: float) -> float:
    """Where the curve stays at the level for a while, it is the middle, as for any median."""
    reached = np.flatnonzero(curve >= level - _ROUNDING)
    passed = np.flatnonzero(curve > level + _ROUNDING)
    if not len(reached):
        return np.nan
    return float((times[reached[0]] + times[passed[0] if len(passed) else reached[0]]) / 2)
