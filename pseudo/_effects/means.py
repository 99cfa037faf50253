"""The mean outcome under one treatment, with each subject's influence on it.

The influence holds the subject's effect through both fitted models, so that it is right whichever
of them is wrong. docs/method.md has the formulas.
"""

import numpy as np

from .._arrays import Floats
from .._equations.basis import Basis
from .._equations.links import Link
from .._equations.solver import Equations
from .._errors import ConvergenceError, DataError
from .._formulas.model_matrix import Design
from .._regression.standardize import predicted
from .propensity import Arms, Propensity


class LevelMean:
    """Without an outcome model it is by weighting, and without a propensity by regression."""

    def __init__(
        self,
        arms: Arms,
        level: int,
        design: Design | None,
        link: Link,
        propensity: Propensity | None,
    ) -> None:
        self.level, self.link, self.propensity, self.name = (
            level,
            link,
            propensity,
            arms.describe(level),
        )
        self.members = np.flatnonzero(arms.codes == level)
        self.weights = arms.weights[self.members]
        self.observed = arms.weights * (arms.codes == level)  # the weights of its own outcomes
        if propensity is not None:
            self.observed *= propensity.factors
        self.basis = None
        if design is None:
            self.observed /= self.observed.sum()
            return
        self.target = arms.weights * arms.target[arms.codes]
        self.observed *= (propensity is not None) / self.target.sum()
        self.target /= self.target.sum()
        try:
            self.basis = Basis.of(design.matrix.take(self.members), self.weights, design.names)
        except DataError as error:
            raise DataError(
                f"The outcome model cannot be fitted for {self.name}. {error}"
            ) from None
        self.everybody = design.matrix.times(self.basis.to_terms)

    def of(self, y: Floats) -> tuple[float, Floats]:
        """Return the mean of one outcome at one time, and the influences."""
        if self.basis is None:
            mean = float(self.observed @ y)
            influence = corrections = self.observed * (y - mean)
        else:
            fitted, through_model = self._outcome_model(self.basis, y)
            corrections = self.observed * (y - fitted)
            mean = float(self.target @ fitted + corrections.sum())
            influence = self.target * (fitted - mean) + corrections
            influence[self.members] += through_model
        if self.propensity is None:
            return mean, influence
        return mean, influence + self.propensity.influence(self.level, corrections)

    def _outcome_model(self, basis: Basis, y: Floats) -> tuple[Floats, Floats]:
        """Return everybody's prediction, and the members' influence through the coefficients."""
        own = y[self.members]
        if np.ptp(own) <= 1e-12:  # nothing has happened yet, which a link may be unable to say
            return np.full(len(y), own[0]), np.zeros(len(own))
        equations = Equations(basis, own[None], self.weights, self.link)
        try:
            coefficients = equations.solve()
        except ConvergenceError as error:
            raise ConvergenceError(f"The outcome model fails for {self.name}. {error}") from None
        scores, hessian = equations.scores(coefficients, observed=True)
        fitted, slopes = predicted(
            self.everybody, coefficients, self.link, self.target - self.observed
        )
        return fitted[0], np.linalg.solve(hessian, slopes[0]) @ scores
