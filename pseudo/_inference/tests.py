"""Quadratic forms: the test that some scores or estimates are 0, given their covariance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pseudo._base.arrays import Floats

_NO_VARIANCE = 1e-10  # of the scale: a direction with less holds rounding alone


class ChiSquared(NamedTuple):
    statistic: float
    df: int

    def p_value(self, df_denominator: float | None = None) -> float:
        """Return that of chi-squared, or with a second df that of F. Without any df, it is 1."""
        from scipy.special import chdtrc, fdtrc  # scipy is slow to import

        if self.df <= 0:
            return 1.0
        if df_denominator is None:
            return float(chdtrc(self.df, max(self.statistic, 0.0)))
        return float(fdtrc(self.df, df_denominator, self.statistic / self.df))


def whitening(covariance: Floats, scale: float | None = None) -> tuple[Floats, int]:
    """Return the symmetric root of the covariance's inverse, and its rank.

    `scale` is the size of a real variance, by default the largest. The root is the symmetric one,
    since the signs of eigenvectors differ between platforms.
    """
    variances, directions = np.linalg.eigh(covariance)
    varies = variances > _NO_VARIANCE * (variances.max(initial=0.0) if scale is None else scale)
    kept = directions[:, varies]
    return (kept / np.sqrt(variances[varies])) @ kept.T, int(varies.sum())


def chi_squared(score: Floats, covariance: Floats, scale: float | None = None) -> ChiSquared:
    """Return  score' covariance⁻¹ score,  in the directions that vary."""
    root, rank = whitening(covariance, scale)
    return ChiSquared(float(np.sum((root @ score) ** 2)), rank)


def summed(tests: Iterable[ChiSquared]) -> ChiSquared:
    """Return the test of several independent ones together."""
    statistics, dfs = zip(ChiSquared(0.0, 0), *tests, strict=True)
    return ChiSquared(sum(statistics), sum(dfs))
