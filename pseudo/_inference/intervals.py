"""Every interval's quantile and scale, the tail behind every test, and every quadratic form."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pseudo._base.errors import check_alpha
from pseudo._base.types import Floats

TOO_OFTEN = 0.08  # for a test at the 5% level to reject a true hypothesis
_LARGEST_EXPONENT = 700.0  # beyond it, exp overflows

_NO_VARIANCE = 1e-10  # of the scale: a direction with less holds rounding alone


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


class SandwichLaw(NamedTuple):
    """A covariance that has the `mean` share of the true one, and varies as Wishart's does."""

    mean: float
    df: float
    of_subjects: bool = False  # and not of clusters that the user gave

    def is_needed(self, n_parts: int) -> bool:
        """Without clusters, Stata's and statsmodels' F stands as long as it holds its size."""
        return not self.of_subjects or self.size(n_parts) > TOO_OFTEN

    def to_f(self, n_parts: int) -> tuple[float, float]:
        """Return the factor that gives chi-squared over its df the law F, and F's second df."""
        df = max(self.df, n_parts)
        return min(self.mean, 1.0) * (df - n_parts + 1) / df, df - n_parts + 1

    def size(self, n_parts: int) -> float:
        """Return how often chi-squared would reject a true hypothesis, at the 5% level."""
        from scipy.special import chdtri  # scipy is slow to import

        factor, df = self.to_f(n_parts)
        critical = chdtri(n_parts, 0.05) * max(self.mean, 1.0)
        return ChiSquared(critical * factor, n_parts).p_value(df)
