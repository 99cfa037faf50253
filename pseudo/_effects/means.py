"""The mean outcome under one treatment, with each subject's influence on it.

Let y be the pseudo-observation, m the outcome model of level a, rho the weight from the
propensities, T the indicator of the target, and w the subject's own weight. Then

    weighting:      sum of w [A = a] rho y                  / sum of w [A = a] rho
    regression:     sum of w T m                            / sum of w T
    doubly robust:  sum of w (T m + [A = a] rho (y - m))    / sum of w T

The influence holds the subject's effect through both fitted models, so that it is right whichever
of them is wrong.
"""

import numpy as np

from .._arrays import Floats
from .._equations.basis import Basis
from .._equations.links import Link
from .._equations.solver import Equations
from .._errors import ConvergenceError, DataError
from .._formulas.model_matrix import Design
from .._regression.standardize import predicted
from .arms import Arms
from .propensity import Propensity

_CONSTANT = 1e-12  # the range of outcomes that differ by rounding only


class WeightedMean:
    """The mean by weighting. Without a `propensity`, it is the level's plain mean."""

    def __init__(self, arms: Arms, level: int, propensity: Propensity | None) -> None:
        self.name = arms.describe(level)
        self._level = level
        self._propensity = propensity
        weights = arms.weights_in(level)
        if propensity is not None:
            weights *= propensity.weights
        self._shares = weights / weights.sum()

    def of(self, y: Floats) -> tuple[float, Floats]:
        """Return the mean of one outcome at one time, and the influences."""
        mean = float(self._shares @ y)
        influence = self._shares * (y - mean)
        if self._propensity is not None:
            influence += self._propensity.influence(self._level, influence)
        return mean, influence


class ModelledMean:
    """The mean by regression. With a `propensity`, it is doubly robust."""

    def __init__(
        self, arms: Arms, level: int, propensity: Propensity | None, design: Design, link: Link
    ) -> None:
        self.name = arms.describe(level)
        self._level = level
        self._propensity = propensity
        self._link = link

        target = arms.target_weights()
        self._prediction_shares = target / target.sum()  # w T / sum of w T
        self._residual_shares = np.zeros(len(target))  # w [A = a] rho / sum of w T
        if propensity is not None:
            self._residual_shares = arms.weights_in(level) * propensity.weights / target.sum()

        self._members = np.flatnonzero(arms.codes == level)
        self._weights = arms.weights.take(self._members)
        try:
            self._basis = Basis.of(design.matrix.take(self._members), self._weights, design.names)
        except DataError as error:
            raise DataError(
                f"The outcome model cannot be fitted for {self.name}. {error}"
            ) from None
        self._everybody = design.matrix.times(self._basis.to_terms)

    def of(self, y: Floats) -> tuple[float, Floats]:
        """Return the mean of one outcome at one time, and the influences."""
        predictions, through_model = self._outcome_model(y)
        corrections = self._residual_shares * (y - predictions)
        mean = float(self._prediction_shares @ predictions + corrections.sum())
        influence = self._prediction_shares * (predictions - mean) + corrections
        influence[self._members] += through_model
        if self._propensity is not None:
            influence += self._propensity.influence(self._level, corrections)
        return mean, influence

    def _outcome_model(self, y: Floats) -> tuple[Floats, Floats]:
        """Return m for everybody, and the members' effects on the mean through its coefficients.

        Such an effect is  (gradient of the mean)' Hessian⁻¹ (the member's score).
        """
        observed = y[self._members]
        if np.ptp(observed) <= _CONSTANT:  # nothing has happened, which a link may be unable to say
            return np.full(len(y), observed[0]), np.zeros(len(observed))
        equations = Equations(
            basis=self._basis, y=observed[None], weights=self._weights, link=self._link
        )
        try:
            coefficients = equations.solve()
        except ConvergenceError as error:
            raise ConvergenceError(f"The outcome model fails for {self.name}. {error}") from None
        scores, hessian = equations.scores(coefficients, observed=True)  # scores: [term, member]
        d_mean = self._prediction_shares - self._residual_shares  # in each subject's m
        (predictions,), (gradient,) = predicted(self._everybody, coefficients, self._link, d_mean)
        return predictions, np.linalg.solve(hessian, gradient) @ scores


LevelMean = WeightedMean | ModelledMean
