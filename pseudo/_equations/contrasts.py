"""Means under several levels, with their differences and ratios against the first."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats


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

    def statistic(self, error: float) -> float:
        """Return the z of no effect, on the scale of the interval. A mean has none."""
        if self.kind == "mean" or not error > 0:
            return np.nan
        return float(self.estimate * (np.log(self.estimate) if self.kind == "ratio" else 1) / error)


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
