"""Means under several levels, with their differences and ratios against the first."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pseudo._base.types import Floats, Mask

from .intervals import critical_value, interval, two_sided_p

ROUNDING = 1e-12  # of a mean
_CANCELLED = 1e-13  # what rounding leaves of a variance that is 0

# The normal draws behind a simultaneous quantile come in batches, to save memory.
_BATCHES = 10
_DRAWS_PER_BATCH = 20_000
_DRAWS = _BATCHES * _DRAWS_PER_BATCH


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """`kind` is mean, difference or ratio, and `slopes` its derivatives in the levels' means."""

    kind: str
    level: int
    estimate: float
    slopes: Floats

    def error(self, covariance: Floats) -> float:
        """Return the standard error by the delta method, from the covariance of the means."""
        variance = float(self.slopes @ covariance @ self.slopes)
        uncancelled = self.slopes**2 @ np.diag(covariance)
        return float(np.sqrt(variance)) if variance > _CANCELLED * uncancelled else 0.0

    def limits(self, margin: float) -> tuple[float, float]:
        """Return the interval of a quantile times the error. A ratio's is on the log scale."""
        return interval(self.estimate, margin, "log" if self.kind == "ratio" else "plain")

    def p_value(self, error: float, df: float | None) -> float:
        """Return that of no effect, on the scale of the interval. A mean has none."""
        if self.kind == "mean" or not error > 0:
            return np.nan
        if self.kind == "ratio":  # z = log(r) / se(log r) = r log(r) / se(r)
            return float(two_sided_p(self.estimate * np.log(self.estimate) / error, df))
        return float(two_sided_p(self.estimate / error, df))


def contrasts(means: Floats, at_zero: Mask) -> list[Contrast]:
    """Return the means, the differences, and the ratios of those that are positive.

    The means that are `at_zero` are 0 but for noise, whatever their sign.
    """
    positive = (means > ROUNDING * np.abs(means).max()) & ~at_zero
    unit = np.eye(len(means))
    base = means[0]
    others = range(1, len(means))
    levels = [
        Contrast(kind="mean", level=j, estimate=mean, slopes=unit[j])
        for j, mean in enumerate(means)
    ]
    differences = [
        Contrast(kind="difference", level=j, estimate=means[j] - base, slopes=unit[j] - unit[0])
        for j in others
    ]
    ratios = [
        Contrast(
            kind="ratio",
            level=j,
            estimate=means[j] / base,
            slopes=(unit[j] - unit[0] * means[j] / base) / base,
        )
        for j in others
        if positive[0] and positive[j]
    ]
    return levels + differences + ratios


def simultaneous_quantile(covariance: Floats, alpha: float) -> float:
    """Return the 1 - alpha quantile of the largest |z| under a joint normal law.

    It comes from a fixed sample of 200,000, and so is right to about 0.004.
    """
    pointwise = float(critical_value(alpha))
    if np.count_nonzero(np.diag(covariance) > 0) < 2:
        return pointwise
    return max(float(np.quantile(_largest_z(covariance), 1 - alpha)), pointwise)


def simultaneous_p(covariance: Floats, pointwise: float) -> float:
    """Return the level at which that quantile has this two-sided tail."""
    n_varying = int(np.count_nonzero(np.diag(covariance) > 0))
    if n_varying < 2 or not 0 < pointwise < 1:
        return pointwise
    share = float(np.mean(_largest_z(covariance) >= -ndtri(pointwise / 2)))
    # Beyond the sample, Bonferroni's bound is all that is known.
    return max(share, pointwise) if share > 0 else min(n_varying * pointwise, 1 / _DRAWS)


def _largest_z(covariance: Floats) -> Floats:
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    varies = errors > 0
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    # The symmetric root changes little when the correlation does.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T

    random = np.random.default_rng(0)
    largest = []
    for _ in range(_BATCHES):
        z = root @ random.standard_normal((len(root), _DRAWS_PER_BATCH))  # [estimate, draw]
        largest.append(np.abs(z).max(axis=0))
    return np.concatenate(largest)
