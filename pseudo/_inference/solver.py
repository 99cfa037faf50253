"""Solving  sum of A (y - mean) = 0,  with A the mean's derivative over the working covariance.

With a constant working variance these are the normal equations of nonlinear least squares, so a
step must lower the sum of squares. With another it must raise the quasi-likelihood. The link and
the variance are of means only: single pseudo-observations may lie anywhere.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pseudo._base.errors import ConvergenceError, listing
from pseudo._base.types import Floats
from pseudo._base.weights import Weights
from pseudo._kernels import _glm

from .basis import Basis
from .correlation import Derivatives, Exchangeable, Working
from .line_search import halve_until_better
from .links import GAUSSIAN, Family, Link
from .vectors import Subjects

_ITERATIONS = 200  # a fit that needs more is taken to diverge
_MANY = 100_000  # subjects; among more, a part of them gives the starting point
_STRIDE = 17  # that part has one subject in so many: a prime, unlike most cycles in the rows
_PER_TERM = 40  # subjects that it needs, or some category would have no events in it
_SINGULAR = 1e-14  # a Hessian's least eigenvalue, over the largest or the usual one
_EDGE = 1e-6  # of the mean outcome: a mean so near the end of the family's range is held by it
_ROUNDING = 1e-30  # the squared residual that rounding leaves of a perfect fit

# A step's length is the root mean square change of the linear predictor, in `Equations.unit`.
_TOLERANCE = 1e-10  # a step so short is the last
_NEWTON_TOLERANCE = 1e-6  # the same for Newton's step, which leaves about its square
_LONG_STEP = 0.1  # a longer one is checked for how far it moves any single row
_FIRST_REACH = 3  # how far the first step may move a row; each later one may go 1 further

# With many subjects or a working correlation, the Hessian is kept while the coefficients stay near
# where it was taken, and the steps shrink fast. Short steps that halve need no search.
_STALE_DISTANCE = 0.02
_FAST_SHRINKING = 0.2
_NEAR_ROOT = 1e-4
_SAFE_SHRINKING = 0.5

Eigen: TypeAlias = tuple[Floats, Floats]  # a matrix, as its eigenvalues and eigenvectors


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
    family: Family = GAUSSIAN
    working: Working | None = None

    @cached_property
    def unit(self) -> float:
        """The scale of the linear predictor."""
        if self.link.name != "identity":
            return 1.0
        return float(np.sqrt(np.einsum("cs,cs->", self.y, self.y) / self.y.size))

    @cached_property
    def _total_weight(self) -> float:
        """The weight of all rows."""
        return self.basis.matrix.m * self.weights.total

    @cached_property
    def _mean(self) -> float:
        """The mean outcome."""
        return float(self.weights.mean(self.y.mean(axis=0)))

    @cached_property
    def _usual_curvature(self) -> float:
        """Each eigenvalue of the expected Hessian, if all rows are fitted by the mean outcome."""
        mean, slope, _ = self.link.inverse(np.array([self.link.of(self._mean)]))
        return float(self._total_weight * (slope**2 / self.family.variance(mean))[0])

    @property
    def _negligible_loss(self) -> float:
        return _ROUNDING * self.unit**2 * self._total_weight

    def solve(self, near: Floats | None = None) -> Floats:
        """Return the coefficients, starting `near` them or from the link of the mean outcome."""
        link = self.link
        if not link.lower < self._mean < link.upper:
            raise ConvergenceError(
                f"The mean outcome is {self._mean:.4g}, and the {link.name} link needs means "
                f"between {link.lower:g} and {link.upper:g}. Use link='identity', or another time."
            )
        if not self.family.lower < self._mean < self.family.upper:
            raise self._out_of_range()
        coefficients = self._solve_independent(near)
        if self.working is not None:
            coefficients = self._descend_correlated(coefficients, self.working)
        if self._is_at_the_edge(coefficients):
            raise self._out_of_range()
        return coefficients

    def _is_at_the_edge(self, coefficients: Floats) -> bool:
        """Tell whether a mean has all but left the family's range, where the link would let it."""
        link, family = self.link, self.family
        if family.holds(link):
            return False
        means, margin = self.means(coefficients), _EDGE * self._mean
        is_low = link.lower < family.lower and means.min() < family.lower + margin
        return bool(is_low or means.max() > family.upper - margin)

    def _out_of_range(self) -> ConvergenceError:
        family = self.family
        return ConvergenceError(
            f"On the {self.link.name} link, some mean leaves the range of family={family.name!r}, "
            f"which is {family.lower:g} to {family.upper:g}. Use link={family.safe_link!r}, which "
            "keeps the means inside it, or leave `family` out."
        )

    def _solve_independent(self, near: Floats | None) -> Floats:
        """Try a start that should be close. If there is none or it fails, start flat."""
        n_subjects = self.basis.matrix.n
        are_many = n_subjects > max(_MANY, _STRIDE * _PER_TERM * self.basis.matrix.size)
        if near is None and are_many and self.link.name != "identity":
            with suppress(ConvergenceError):
                part = self._part(np.arange(0, n_subjects, _STRIDE))
                near = part.solve()
                hessian = part.independent(near, observed=False).hessian
                return self._settle(near, hessian * self.weights.total / part.weights.total)
        if near is not None:
            with suppress(ConvergenceError):
                return self._descend(near, close=True)
        return self._descend(self._flat_start(), close=False)

    def _settle(self, coefficients: Floats, rough: Floats) -> Floats:
        """Go on from a close start with a `rough` Hessian, which costs far more than a score does.

        The Hessian is taken anew near the root, and whenever the steps shrink slowly.
        """
        hessian, previous, is_rough, is_due = np.linalg.eigh(rough), np.inf, True, False
        for _ in range(_ITERATIONS):
            point = self.independent(coefficients, observed=True, with_hessian=is_due)
            if is_due:
                hessian, is_rough = np.linalg.eigh(point.hessian), False
            step = self._step(point.score, hessian, 0)
            length = math.sqrt(step @ step)
            if not (length < previous and math.isfinite(point.loss)):
                break
            coefficients = coefficients + step
            # What is left is the step times its ratio to the last, which doubles after Newton's.
            if not (is_rough or is_due) and 2 * length**2 <= _TOLERANCE * previous:
                return coefficients
            is_due = length > _FAST_SHRINKING * previous or (is_rough and length < _STALE_DISTANCE)
            previous = length
        raise self._diverged(step)

    def _flat_start(self) -> Floats:
        """Return the coefficients that come nearest to giving every row the mean outcome."""
        matrix = self.basis.matrix
        linear = np.full(self.y.shape, self.link.of(self._mean))
        if matrix.offset is not None:
            linear -= matrix.offset
        # In an orthonormal basis, least squares is a mean of products.
        totals: Floats = matrix.total(self.weights.times(linear))
        return totals / self._total_weight

    def independent(
        self,
        coefficients: Floats,
        observed: bool,
        kept: Floats | None = None,
        with_hessian: bool = True,
    ) -> Point:
        """Evaluate without the working correlation, with the observed or expected Hessian.

        `kept` receives the rows' weights in the estimating function, by [cell, subject].
        """

        def point_of(piece: slice) -> Point:
            part = self.basis.matrix.take(piece)
            weights = self.weights.take(piece).array
            # The kernel overwrites the linear predictor with weight * slope * (y - mean).
            row_scores = part.linear(coefficients)  # [cell, subject]
            if self.family == GAUSSIAN:
                loss, curvature = _glm.least_squares(
                    self.link.code, row_scores, self.y[:, piece], weights, observed
                )
            else:
                terms = self.family.terms(self.link, row_scores, self.y[:, piece], observed)
                losses, row_scores, curvature = map(self.weights.take(piece).times, terms)
                loss = float(losses.sum())
            if kept is not None:
                kept[:, piece] = row_scores
            products = part.vector_products(curvature) if with_hessian else np.empty(0)
            return Point(loss=loss, score=part.total(row_scores), hessian=products)

        points = self.basis.matrix.over_pieces(point_of)
        loss, score, products = (sum(parts[1:], parts[0]) for parts in zip(*points, strict=True))
        hessian = self.basis.matrix.in_terms(products) if with_hessian else products
        return Point(loss=loss, score=score, hessian=hessian)

    def linearised(
        self, coefficients: Floats, scales: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the residuals, and the slope of the mean in the linear predictor, both over √V.

        `scales` are those of other coefficients, to take the place of √V.
        """
        residuals = np.empty(self.y.shape)
        slopes = np.empty(self.y.shape)

        def fill(piece: slice) -> None:
            linear = self.basis.matrix.take(piece).linear(coefficients)
            mean, slope, _ = self.link.inverse(linear)
            slopes[:, piece] = slope
            np.subtract(self.y[:, piece], mean, out=residuals[:, piece])

        self.basis.matrix.over_pieces(fill)
        if self.family != GAUSSIAN:
            scales = np.sqrt(self.family.variance(self.y - residuals)) if scales is None else scales
            residuals /= scales
            slopes /= scales
        return residuals, slopes

    def means(self, coefficients: Floats) -> Floats:
        return self.link.mean(self.basis.matrix.linear(coefficients))

    def scales(self, coefficients: Floats) -> Floats | None:
        """Return √V, unless it is 1."""
        return (
            None
            if self.family == GAUSSIAN
            else np.sqrt(self.family.variance(self.means(coefficients)))
        )

    def row_scores(self, coefficients: Floats, observed: bool) -> tuple[Floats, Floats]:
        """Return w slope R^-1 (y - mean) by [cell, subject], and the Hessian.

        A subject's estimating function is the sum of its rows times these. With a working
        correlation, the Hessian is always the expected one.
        """
        if self.working is None:
            row_scores = np.empty(self.y.shape)
            return row_scores, self.independent(coefficients, observed, row_scores).hessian
        residuals, slopes = self.linearised(coefficients)
        hessian = self._information(slopes, self.working)
        slopes *= self._divided(residuals, self.working)
        return slopes, hessian

    def derivatives(self, slopes: Floats) -> Derivatives:
        """Return the function that gives some subjects' decorrelated derivatives of the mean."""
        matrix = self.basis.matrix

        def plain(subjects: Subjects) -> Floats:
            rows = matrix.take(subjects).rows()
            rows *= slopes[:, subjects]
            return rows

        return plain if self.working is None else self.working.decorrelated(plain, matrix, slopes)

    def _divided(self, residuals: Floats, working: Working) -> Floats:
        """Return w R^-1 r, by [cell, subject]."""
        return self.weights.times(working.divide(residuals, 1.0))

    def _information(self, slopes: Floats, working: Working) -> Floats:
        """Return the expected Hessian, the sum of w D' R^-1 D."""
        matrix = self.basis.matrix
        if isinstance(working, Exchangeable):  # which has a shorter way
            plain = matrix.products(self.weights.times(slopes**2))
            return working.information(plain, matrix, slopes)
        derivatives = self.derivatives(slopes)

        def decorrelated(piece: slice) -> Floats:
            rows = derivatives(piece)  # [term, cell, subject]
            weighted = self.weights.take(piece).times(rows)
            return np.asarray(np.tensordot(weighted, rows, axes=((1, 2), (1, 2))))

        return np.asarray(sum(matrix.over_pieces(decorrelated, rows=True)))

    def _part(self, subjects: Subjects) -> "Equations":
        """Return the equations of some subjects, without the working correlation."""
        basis = replace(self.basis, matrix=self.basis.matrix.take(subjects))
        weights = self.weights.take(subjects)
        return replace(self, basis=basis, y=self.y[:, subjects], weights=weights, working=None)

    def _descend(self, coefficients: Floats, close: bool) -> Floats:
        """Take Newton's steps. Unless the start is `close`, the first two are Gauss-Newton's."""
        observed = close
        last_newton = 0.0  # the length of the step before, if it was a short one of Newton's
        point = self.independent(coefficients, observed)
        for iteration in range(_ITERATIONS):
            if self._is_at_the_edge(coefficients):
                raise self._out_of_range()
            hessian = np.linalg.eigh(point.hessian)
            if observed and hessian.eigenvalues[0] <= 0:  # Newton's step may not descend
                observed = False
                hessian = np.linalg.eigh(self.independent(coefficients, observed).hessian)
            step = self._step(point.score, hessian, iteration)
            length = math.sqrt(step @ step) / (self.unit or 1.0)
            if length <= (_NEWTON_TOLERANCE if observed else _TOLERANCE):
                return np.asarray(coefficients + step)
            # Each of Newton's steps is a constant times the square of the one before.
            if observed and length < _NEAR_ROOT and length**3 < _TOLERANCE / 10 * last_newton**2:
                return np.asarray(coefficients + step)
            last_newton = length if observed and length < _LONG_STEP else 0.0
            observed = close or iteration > 0
            evaluate = partial(self.independent, observed=observed)
            coefficients, point = halve_until_better(
                evaluate, coefficients, step, point.loss, self._negligible_loss
            )
        raise self._diverged(step)

    def _descend_correlated(self, coefficients: Floats, working: Working) -> Floats:
        """Estimate the working correlation anew before each step."""
        residuals, slopes = self.linearised(coefficients)
        moved = np.inf  # since the Hessian was taken
        length = previous_length = np.inf  # of the last two steps
        for iteration in range(_ITERATIONS):
            working.update(residuals)
            # The Hessian only sets the pace, so an old one serves while the steps shrink fast.
            if moved > _STALE_DISTANCE * self.unit or length > _FAST_SHRINKING * previous_length:
                hessian = np.linalg.eigh(self._information(slopes, working))
                moved = 0.0
            divided = self._divided(residuals, working)
            loss = _half_product(divided, residuals)
            divided *= slopes
            score = self.basis.matrix.total(divided)
            step = self._step(score, hessian, iteration)

            previous_length = length
            length = float(np.linalg.norm(step))
            if length <= _TOLERANCE * self.unit:
                return np.asarray(coefficients + step)
            if length < _NEAR_ROOT * self.unit and length < _SAFE_SHRINKING * previous_length:
                coefficients = coefficients + step  # so near the root, no search is needed
                residuals, slopes = self.linearised(coefficients)
            else:
                scales = self.scales(coefficients)  # which are held during the search
                evaluate = partial(self._correlated, working=working, scales=scales)
                coefficients, (_, residuals, slopes) = halve_until_better(
                    evaluate, coefficients, step, loss, self._negligible_loss
                )
                if self._is_at_the_edge(coefficients):
                    raise self._out_of_range()
                if scales is not None:
                    residuals, slopes = self.linearised(coefficients)
            moved += length
        raise self._diverged(step)

    def _correlated(
        self, coefficients: Floats, working: Working, scales: Floats | None
    ) -> CorrelatedPoint:
        residuals, slopes = self.linearised(coefficients, scales)
        loss = _half_product(self._divided(residuals, working), residuals)
        return CorrelatedPoint(loss=loss, residuals=residuals, slopes=slopes)

    def _step(self, score: Floats, hessian: Eigen, iteration: int) -> Floats:
        """Return hessian^-1 score, shortened if it would leap to where the mean is flat."""
        curvatures, directions = hessian
        if not curvatures[0] > _SINGULAR * max(curvatures[-1], self._usual_curvature):
            raise self._diverged(directions[:, 0])
        step: Floats = directions @ (score @ directions / curvatures)
        if self.link.name != "identity" and step @ step > _LONG_STEP**2:
            step *= min(1.0, (_FIRST_REACH + iteration) / self._reach(step))
        return step

    def _reach(self, step: Floats) -> float:
        """Return the largest change that a step makes to a row's linear predictor."""
        matrix = self.basis.matrix

        def reach_in(piece: slice) -> float:
            return float(np.abs(matrix.take(piece).linear(step, offset=False)).max())

        return max(matrix.over_pieces(reach_in))

    def _diverged(self, direction: Floats) -> ConvergenceError:
        terms = listing(self.basis.involved(direction))
        if self.link.name == "identity" and self.family != GAUSSIAN:
            return self._out_of_range()
        if self.link.name == "identity":
            return ConvergenceError(
                f"The estimates of {terms} do not settle. Use a simpler working correlation."
            )
        return ConvergenceError(
            f"There is no finite solution for {terms}. In some group the mean pseudo-observation "
            f"is at or beyond the range of the {self.link.name} link ({self.link.lower:g} to "
            f"{self.link.upper:g}), as when it has no events. Merge categories, choose another "
            "time, or use link='identity'." + " Or leave `family` out." * (self.family != GAUSSIAN)
        )


def _half_product(divided: Floats, residuals: Floats) -> float:
    """Return the loss, the sum of w r' R^-1 r / 2."""
    return float(np.einsum("cs,cs->", divided, residuals)) / 2
