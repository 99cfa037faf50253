"""Solving  sum of A (y - mean) = 0,  with A the mean's derivative over the working correlation.

These are the normal equations of nonlinear least squares, so a step must lower the sum of
squares. The link is applied to means only: single pseudo-observations may lie anywhere.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import _glm
from .._arrays import Floats
from .._errors import ConvergenceError, listing
from .._weights import Weights
from .basis import Basis
from .correlation import Derivatives, Exchangeable, Working
from .factored import Subjects
from .line_search import halve_until_better
from .links import Link

_ITERATIONS = 200
_TOLERANCE = 1e-10  # of a step, in root mean square change of the linear predictor
_NEWTON_TOLERANCE = 1e-6  # the same for Newton's step, which leaves about its square
_MANY = 100_000  # subjects; among more, a part of them gives the starting point


class Point(NamedTuple):
    """Half the sum of squares, the estimating function, and minus its derivative."""

    loss: float
    score: Floats
    hessian: Floats


class CorrelatedPoint(NamedTuple):
    """Half the sum of r' R⁻¹ r over the blocks, and what `Equations.linearised` gives."""

    loss: float
    residuals: Floats
    slopes: Floats


@dataclass(frozen=True, kw_only=True)
class Equations:
    """Coefficients are those of the basis. `y` is by [cell, subject], and weights are positive."""

    basis: Basis
    y: Floats
    weights: Weights
    link: Link
    working: Working | None = None

    @cached_property
    def unit(self) -> float:
        """The scale of the linear predictor."""
        if self.link.name != "identity":
            return 1.0
        return float(np.sqrt(np.einsum("cs,cs->", self.y, self.y) / self.y.size))

    def solve(self, near: Floats | None = None) -> Floats:
        """Return the coefficients, starting `near` them or from the link of the mean outcome."""
        link, matrix = self.link, self.basis.matrix
        mean = float(self.weights.mean(self.y.mean(axis=0)))
        if not link.lower < mean < link.upper:
            raise ConvergenceError(
                f"The mean outcome is {mean:.4g}, and the {link.name} link needs means between "
                f"{link.lower:g} and {link.upper:g}. Use link='identity', or another time."
            )
        total = matrix.m * self.weights.total
        start = link.of(mean)
        usual = total * link.inverse(np.array([start]))[1][0] ** 2
        if near is None and matrix.n > _MANY and link.name != "identity":
            with suppress(ConvergenceError):
                near = self._part(np.arange(0, matrix.n, 17)).solve()
        coefficients = None
        if near is not None:
            with suppress(ConvergenceError):
                coefficients = self._descend(near, total, usual, close=True)
        if coefficients is None:
            level = np.full(self.y.shape, start) - (0 if matrix.offset is None else matrix.offset)
            flat = matrix.totals(self.weights.times(level)).sum(axis=0) / total
            del level
            coefficients = self._descend(flat, total, usual, close=False)
        if self.working is not None:
            coefficients = self._descend_correlated(coefficients, total, usual, self.working)
        return coefficients

    def independent(
        self, coefficients: Floats, observed: bool, scores: Floats | None = None
    ) -> Point:
        """Evaluate without the working correlation, with the observed or expected Hessian.

        `scores` receives each subject's estimating function, by [term, subject].
        """

        def of(piece: slice) -> Point:
            part = self.basis.matrix.take(piece)
            terms = part.linear(coefficients)
            weights = self.weights.take(piece).array
            loss, curvature = _glm.least_squares(
                self.link.code, terms, self.y[:, piece], weights, observed
            )
            if scores is not None:
                scores[:, piece] = part.by_subject(terms)
            return Point(loss, part.totals(terms).sum(axis=0), part.products(curvature))

        return Point(*map(sum, zip(*self.basis.matrix.over_pieces(of), strict=True)))  # type: ignore[arg-type]

    def linearised(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the residuals, and the slope of the mean in the linear predictor."""
        residuals, slopes = np.empty(self.y.shape), np.empty(self.y.shape)

        def fill(piece: slice) -> None:
            linear = self.basis.matrix.take(piece).linear(coefficients)
            mean, slopes[:, piece], _ = self.link.inverse(linear)
            np.subtract(self.y[:, piece], mean, out=residuals[:, piece])

        self.basis.matrix.over_pieces(fill)
        return residuals, slopes

    def scores(self, coefficients: Floats, observed: bool) -> tuple[Floats, Floats]:
        """Return the estimating functions by [term, subject], and the Hessian.

        With a working correlation, it is always the expected one.
        """
        matrix = self.basis.matrix
        if self.working is None:
            scores = np.empty((matrix.size, matrix.n))
            return scores, self.independent(coefficients, observed, scores).hessian
        residuals, slopes = self.linearised(coefficients)
        hessian = self._information(slopes, self.working)
        slopes *= self.weights.times(self.working.divide(residuals, 1.0))
        return matrix.by_subject(slopes), hessian

    def derivatives(self, slopes: Floats) -> Derivatives:
        """Return the function that gives some subjects' decorrelated derivatives of the mean."""
        matrix = self.basis.matrix

        def plain(subjects: Subjects) -> Floats:
            rows = matrix.take(subjects).rows()
            rows *= slopes[:, subjects]
            return rows

        return plain if self.working is None else self.working.decorrelated(plain, matrix, slopes)

    def _information(self, slopes: Floats, working: Working) -> Floats:
        """Return the expected Hessian."""
        matrix = self.basis.matrix

        def plain(piece: slice) -> Floats:
            return matrix.take(piece).products(
                self.weights.take(piece).times(slopes[:, piece] ** 2)
            )

        if isinstance(working, Exchangeable):  # which has a shorter way
            return working.information(np.asarray(sum(matrix.over_pieces(plain))), matrix, slopes)
        derivatives = self.derivatives(slopes)

        def decorrelated(piece: slice) -> Floats:
            rows = derivatives(piece)
            return np.asarray(
                np.tensordot(self.weights.take(piece).times(rows), rows, ((1, 2), (1, 2)))
            )

        return np.asarray(sum(matrix.over_pieces(decorrelated, rows=True)))

    def _part(self, subjects: Subjects) -> "Equations":
        basis = replace(self.basis, matrix=self.basis.matrix.take(subjects))
        weights = self.weights.take(subjects)
        return Equations(basis=basis, y=self.y[:, subjects], weights=weights, link=self.link)

    def _descend(self, coefficients: Floats, total: float, usual: float, close: bool) -> Floats:
        point, observed = self.independent(coefficients, close), close
        for iteration in range(_ITERATIONS):
            hessian = point.hessian
            if observed and np.linalg.eigvalsh(hessian)[0] <= 0:  # Newton's step may not descend
                hessian, observed = self.independent(coefficients, False).hessian, False
            step = self._step(point.score, hessian, usual, iteration)
            if np.linalg.norm(step) <= (_NEWTON_TOLERANCE if observed else _TOLERANCE) * self.unit:
                return np.asarray(coefficients + step)
            observed = close or iteration > 0
            evaluate = partial(self.independent, observed=observed)
            coefficients, point = halve_until_better(
                evaluate, coefficients, step, point.loss, self._negligible(total)
            )
        raise self._diverged(step)

    def _descend_correlated(
        self, coefficients: Floats, total: float, usual: float, working: Working
    ) -> Floats:
        """Estimate the working correlation anew before each step."""
        matrix, (residuals, slopes) = self.basis.matrix, self.linearised(coefficients)
        moved, lengths = np.inf, [np.inf]
        for iteration in range(_ITERATIONS):
            working.update(residuals)
            # The Hessian only sets the pace, so an old one serves while the steps shrink fast.
            if moved > 0.02 * self.unit or lengths[-1] > 0.2 * lengths[-2]:
                hessian, moved = self._information(slopes, working), 0.0
            divided = self.weights.times(working.divide(residuals, 1.0))
            loss = float(np.einsum("cs,cs->", divided, residuals)) / 2
            divided *= slopes
            step = self._step(matrix.totals(divided).sum(axis=0), hessian, usual, iteration)
            lengths.append(float(np.linalg.norm(step)))
            if lengths[-1] <= _TOLERANCE * self.unit:
                return np.asarray(coefficients + step)
            if lengths[-1] < 1e-4 * self.unit and lengths[-1] < 0.5 * lengths[-2]:
                coefficients = coefficients + step  # so near the root, no search is needed
                residuals, slopes = self.linearised(coefficients)
            else:
                evaluate = partial(self._correlated, working=working)
                coefficients, (_, residuals, slopes) = halve_until_better(
                    evaluate, coefficients, step, loss, self._negligible(total)
                )
            moved += lengths[-1]
        raise self._diverged(step)

    def _correlated(self, coefficients: Floats, working: Working) -> CorrelatedPoint:
        residuals, slopes = self.linearised(coefficients)
        divided = self.weights.times(working.divide(residuals, 1.0))
        loss = float(np.einsum("cs,cs->", divided, residuals)) / 2
        return CorrelatedPoint(loss=loss, residuals=residuals, slopes=slopes)

    def _negligible(self, total: float) -> float:
        """Return the loss that rounding leaves of a perfect fit to rows of this total weight."""
        return 1e-30 * self.unit**2 * total

    def _step(self, score: Floats, hessian: Floats, usual: float, iteration: int) -> Floats:
        values, directions = np.linalg.eigh(hessian)
        if not values[0] > 1e-14 * max(values[-1], usual):
            raise self._diverged(directions[:, 0])
        step: Floats = directions @ (score @ directions / values)
        if self.link.name != "identity" and np.linalg.norm(step) > 0.1:
            matrix = self.basis.matrix  # a leap could land where the mean is flat
            reach = matrix.over_pieces(lambda x: np.abs(matrix.take(x).linear(step, False)).max())
            step *= min(1.0, (3 + iteration) / max(reach))
        return step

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
