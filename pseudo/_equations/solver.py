"""Solving  sum of A (y - mean) = 0,  with A the mean's derivative over the working correlation.

These are the normal equations of nonlinear least squares, so a step must lower the sum of
squares. The link is applied to means only: single pseudo-observations may lie anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, chunks
from .._errors import ConvergenceError, listing
from .basis import Basis, gram
from .correlation import Working
from .links import Link

_ITERATIONS = 200
_TOLERANCE = 1e-10  # of a step, in root mean square change of the linear predictor


class Point(NamedTuple):
    """Half the sum of squares, the estimating function, and minus its derivative."""

    loss: float
    score: Floats
    hessian: Floats


@dataclass(frozen=True)
class Equations:
    """Coefficients are those of the basis. Weights are positive."""

    basis: Basis
    y: Floats
    weights: Floats | None
    link: Link
    working: Working | None = None

    @property
    def unit(self) -> float:
        """The scale of the linear predictor."""
        return float(np.sqrt(np.mean(self.y**2))) if self.link.name == "identity" else 1.0

    def solve(self) -> Floats:
        """Return the coefficients, starting from the link of the mean outcome."""
        mean = float(np.average(self.y, weights=self.weights))
        link, vectors = self.link, self.basis.vectors
        if not link.lower < mean < link.upper:
            raise ConvergenceError(
                f"The mean outcome is {mean:.4g}, and the {link.name} link needs means between "
                f"{link.lower:g} and {link.upper:g}. Use link='identity', or another time."
            )
        start = link.of(mean)
        coefficients = start * np.average(vectors, axis=1, weights=self.weights)
        coefficients = self._descend(coefficients, start, None)
        if self.working is not None:
            coefficients = self._descend(coefficients, start, self.working)
        return coefficients

    def independent(self, coefficients: Floats, observed: bool) -> Point:
        """Evaluate without the working correlation, with the observed or expected Hessian."""
        size = len(coefficients)
        loss, products = 0.0, np.zeros((size + 1, size))
        for chunk in chunks(len(self.y)):
            vectors = self.basis.vectors[:, chunk]
            mean, slope, curve = self.link.inverse(coefficients @ vectors)
            residuals = self.y[chunk] - mean
            weights = 1.0 if self.weights is None else self.weights[chunk]
            curvature = slope * slope - residuals * curve if observed else slope * slope
            left = np.empty((size + 1, len(mean)))
            np.multiply(vectors, weights * curvature, out=left[:size])
            weighted = weights * residuals
            np.multiply(weighted, slope, out=left[size])
            products += left @ vectors.T
            loss += float((weighted * residuals).sum())
        return Point(loss / 2, products[size], products[:size])

    def linearised(self, coefficients: Floats) -> Floats:
        """Return the mean's derivatives by [term, row], then the residuals, all decorrelated."""
        mean, slope, _ = self.link.inverse(coefficients @ self.basis.vectors)
        stacked = np.empty((len(coefficients) + 1, len(mean)))
        np.multiply(self.basis.vectors, slope, out=stacked[:-1])
        np.subtract(self.y, mean, out=stacked[-1])
        return stacked if self.working is None else self.working.whiten(stacked)

    def _residuals(self, coefficients: Floats) -> Floats:
        return self.y - self.link.mean(coefficients @ self.basis.vectors)

    def _correlated(self, coefficients: Floats, working: Working) -> Point:
        """Estimate the working correlation anew, and evaluate with it."""
        working.update(self._residuals(coefficients))
        products = gram(self.linearised(coefficients), self.weights)
        return Point(products[-1, -1] / 2, products[-1, :-1], products[:-1, :-1])

    def _descend(self, coefficients: Floats, start: float, working: Working | None) -> Floats:
        linear, unit = self.link.name == "identity", self.unit
        total = len(self.y) if self.weights is None else self.weights.sum()
        usual = total * self.link.inverse(np.array([start]))[1][0] ** 2
        if working is None:
            point = self.independent(coefficients, False)
        for iteration in range(_ITERATIONS):
            if working is not None:
                point = self._correlated(coefficients, working)
            values, directions = np.linalg.eigh(point.hessian)
            # Far from the solution, Newton's step need not descend.
            if values[0] <= 0 and working is None:
                values, directions = np.linalg.eigh(self.independent(coefficients, False).hessian)
            if not values[0] > 1e-14 * max(values[-1], usual):
                raise self._diverged(directions[:, 0])
            step = directions @ (point.score @ directions / values)
            length = np.linalg.norm(step)
            if length <= _TOLERANCE * unit:
                return np.asarray(coefficients + step)
            if not linear and length > 0.1:  # a leap could land where the mean is flat
                reach = np.abs(step @ self.basis.vectors).max()
                step *= min(1.0, (3 + iteration) / reach)
            ceiling = point.loss * (1 + 1e-13) + 1e-30 * unit**2 * total
            for _ in range(50):
                if working is None:
                    point = self.independent(coefficients + step, iteration > 0)
                    loss = point.loss
                else:
                    residuals = working.whiten(self._residuals(coefficients + step)[None])
                    loss = gram(residuals, self.weights)[0, 0] / 2
                if loss <= ceiling:
                    break
                step /= 2
            coefficients = coefficients + step
        raise self._diverged(step)

    def _diverged(self, direction: Floats) -> ConvergenceError:
        terms = listing(self.basis.involved(direction))
        if self.link.name == "identity":
            return ConvergenceError(
                f"The estimates of {terms} do not settle. Use a simpler working correlation."
            )
        return ConvergenceError(
            f"There is no finite solution for {terms}. In some group the mean pseudo-observation "
            f"is at or beyond the range of the {self.link.name} link ({self.link.lower:g} to "
            f"{self.link.upper:g}), as when it has no events. Merge categories, choose another "
            "time, or use link='identity'."
        )
