"""Means under several levels, with their differences and ratios against the first."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._intervals import critical_value, two_sided_p


@dataclass(frozen=True)
class Contrast:
    """`kind` is mean, difference or ratio, and `slopes` its derivatives in the levels' means."""

    kind: str
    level: int
    estimate: float
    slopes: Floats

    def error(self, covariance: Floats) -> float:
        """Return the standard error, from the covariance of the means."""
        return float(np.sqrt(max(float(self.slopes @ covariance @ self.slopes), 0.0)))

    def limits(self, margin: float) -> tuple[float, float]:
        """Return the interval of a quantile times the error. A ratio's is on the log scale."""
        if self.kind != "ratio":
            return self.estimate - margin, self.estimate + margin
        factor = float(np.exp(min(margin / self.estimate, 700.0)))
        return self.estimate / factor, self.estimate * factor

    def p_value(self, error: float) -> float:
        """Return that of no effect, on the scale of the interval. A mean has none."""
        if self.kind == "mean" or not error > 0:
            return np.nan
        effect = self.estimate * (np.log(self.estimate) if self.kind == "ratio" else 1)
        return float(two_sided_p(effect / error))


def contrasts(means: Floats) -> list[Contrast]:
    """Return the means, the differences, and the ratios of those that are positive."""
    unit, others, base = np.eye(len(means)), range(1, len(means)), means[0]
    found = [Contrast("mean", j, mean, unit[j]) for j, mean in enumerate(means)]
    found += [Contrast("difference", j, means[j] - base, unit[j] - unit[0]) for j in others]
    return found + [
        Contrast("ratio", j, means[j] / base, (unit[j] - unit[0] * means[j] / base) / base)
        for j in others
        if base > 0 and means[j] > 0
    ]


def simultaneous_quantile(covariance: Floats, alpha: float) -> float:
    """Return the 1 - alpha quantile of the largest |z| under a joint normal law.

    It comes from a fixed sample of 200,000, and so is right to about 0.004.
    """
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    varies, pointwise = errors > 0, float(critical_value(alpha))
    if varies.sum() < 2:
        return pointwise
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    scales, directions = np.linalg.eigh(correlation)
    # The symmetric root changes little when the correlation does.
    root, random = (directions * np.sqrt(scales.clip(0))) @ directions.T, np.random.default_rng(0)
    draws = (root @ random.standard_normal((len(root), 20_000)) for _ in range(10))
    largest = np.concatenate([np.abs(z).max(axis=0) for z in draws])
    return max(float(np.quantile(largest, 1 - alpha)), pointwise)
