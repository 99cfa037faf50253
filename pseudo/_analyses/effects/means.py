"""Each level's mean, by the models of one comparison, which can be fitted again.

Let y be the pseudo-observation, m the outcome model of level a, rho the weight from the
propensities, T the target's indicator or density, and w the subject's own weight. Then

    weighting:      sum of w [A = a] rho y                  / sum of w [A = a] rho
    regression:     sum of w T m                            / sum of w T
    doubly robust:  sum of w (T m + [A = a] rho (y - m))    / sum of w T

The influence holds the subject's effect through both fitted models, so that it is right whichever
of them is wrong. For hc3, a cluster's influence is the change in the mean when it is left out,
with one step of each model's refit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pseudo._analyses.regression.standardize import predicted
from pseudo._base.errors import ConvergenceError, DataError
from pseudo._base.types import Floats, Indices
from pseudo._base.weights import Weights
from pseudo._inference.basis import Basis
from pseudo._inference.effective_size import Regression
from pseudo._inference.links import Link
from pseudo._inference.sandwich import sandwich
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design

from .arms import Arms
from .propensity import Propensity

_CONSTANT = 1e-12  # the range of outcomes that differ by rounding only
_INDEPENDENT = 1e-7  # the share of a column's length that the others must leave


class Mean(NamedTuple):
    """That of one outcome at one time."""

    value: float
    influence: Floats  # by cluster
    residuals: Floats  # by subject: the part of its influence that comes from being in the level


class _Influences(NamedTuple):
    """The subjects' influences on a mean, if the propensities were known."""

    mean: float
    of_weighting: Floats  # the terms with rho
    of_target: Floats  # those with T
    of_model: Floats  # through the coefficients of the outcome model


class LevelMean(ABC):
    """`shares` are the subjects' parts in the denominator of the mean."""

    def __init__(
        self, arms: Arms, level: int, propensity: Propensity | None, shares: Floats
    ) -> None:
        self.name = arms.describe(level)
        self.members: Indices = np.flatnonzero(arms.codes == level)
        self.n_clusters = len(arms.clusters.keys)
        self._arms = arms
        self._level = level
        self._propensity = propensity
        self._shares = shares

    def of(self, y: Floats) -> Mean:
        clusters = self._arms.clusters
        mean, of_weighting, of_target, of_model = self._given_propensities(y)
        residuals = of_weighting + of_model
        influence = residuals + of_target
        if self._propensity is not None:
            influence += self._propensity.influence(self._level, of_weighting, of_target)
        influence = clusters.sum(influence[None])[0]
        if self._arms.hc3:  # the denominator lacks the cluster too
            influence /= 1 - clusters.sum(clusters.of_one_copy(self._shares)[None])[0]
        return Mean(mean, clusters.per_copy(influence), residuals)

    @abstractmethod
    def _given_propensities(self, y: Floats) -> _Influences: ...

    @abstractmethod
    def as_regression(self, y: Floats) -> Regression:
        """Return the mean as a combination of a regression's coefficients, among the members."""


class WeightedMean(LevelMean):
    """The mean by weighting. Without a `propensity`, it is the level's plain mean."""

    def __init__(self, arms: Arms, level: int, propensity: Propensity | None) -> None:
        weights = arms.weights_in(level)
        if propensity is not None:
            weights *= propensity.weights
        super().__init__(arms, level, propensity, shares=weights / weights.sum())

    def _given_propensities(self, y: Floats) -> _Influences:
        mean, none = float(self._shares @ y), np.zeros(1)
        return _Influences(mean, self._shares * (y - mean), none, none)

    def as_regression(self, y: Floats) -> Regression:
        weights, clusters = (
            Weights.of(self._shares[self.members]),
            self._arms.clusters.take(self.members),
        )
        return Regression.of_means(
            [f"the mean for {self.name}"], y[:, self.members], weights, clusters
        )


class ModelledMean(LevelMean):
    """The mean by regression. If the residuals are weighted too, it is doubly robust."""

    def __init__(self, estimator: "EffectEstimator", level: int, design: Design) -> None:
        arms, propensity = estimator.arms, estimator.propensity
        if not (estimator.weighted or arms.target == "overlap"):
            propensity = None
        target = arms.target_weights() if propensity is None else propensity.target_weights()
        super().__init__(arms, level, propensity, shares=target / target.sum())  # w T / sum of w T
        self._residual_shares = np.zeros(len(target))  # w [A = a] rho / sum of w T
        if estimator.weighted and propensity is not None:
            self._residual_shares = arms.weights_in(level) * propensity.weights / target.sum()

        self._link = estimator.link
        self._weights = arms.weights.take(self.members)
        matrix = design.matrix
        try:
            self._basis = Basis.of(matrix.take(self.members), self._weights, design.names)
        except DataError as error:
            columns = matrix.rows()[:, 0]
            kept = _independent(columns[:, self.members])
            if estimator.is_randomized:
                matrix = matrix.times(_flattest(columns, self.members, kept, self._shares))
            elif kept == _independent(columns[:, np.union1d(self.members, target.nonzero())]):
                matrix = matrix.times(np.eye(matrix.size)[:, kept])  # the rest are of nobody here
            else:
                raise DataError(
                    f"The outcome model cannot be fitted for {self.name}. {error}"
                ) from None
            names = [design.names[j] for j in kept]
            self._basis = Basis.of(matrix.take(self.members), self._weights, names)
        self._everybody = matrix.times(self._basis.to_terms)

    def _given_propensities(self, y: Floats) -> _Influences:
        predictions, of_model = self._outcome_model(y)
        corrections = self._residual_shares * (y - predictions)
        mean = float(self._shares @ predictions + corrections.sum())
        return _Influences(mean, corrections, self._shares * (predictions - mean), of_model)

    def as_regression(self, y: Floats) -> Regression:
        return Regression(
            labels=[f"the mean for {self.name}"],
            combinations=self._everybody.totals(self._shares[None]),
            basis=self._basis,
            weights=self._weights,
            clusters=self._arms.clusters.take(self.members),
            y=y[:, self.members],
        )

    def _outcome_model(self, y: Floats) -> tuple[Floats, Floats]:
        """Return m for everybody, and each subject's effect on the mean through its coefficients.

        A member's effect is  (gradient of the mean)' Hessian⁻¹ (its score).
        """
        observed, effects = y[self.members], np.zeros(len(y))
        if np.ptp(observed) <= _CONSTANT:  # nothing has happened, which a link may be unable to say
            return np.full(len(y), observed[0]), effects
        if self._link.name == "identity" and not self._arms.hc3:
            # The basis is orthonormal, so least squares is a mean of products.
            weighted = self._weights.times(observed)[None]
            coefficients = self._basis.matrix.totals(weighted)[0] / self._weights.total
            (predictions,) = self._everybody.linear(coefficients)
            effects[self.members] = self._linear_effects * (observed - predictions[self.members])
            return predictions, effects
        equations = Equations(
            basis=self._basis, y=observed[None], weights=self._weights, link=self._link
        )
        try:
            coefficients = equations.solve()
        except ConvergenceError as error:
            raise ConvergenceError(f"The outcome model fails for {self.name}. {error}") from None
        d_mean = self._shares - self._residual_shares  # in each subject's m
        (predictions,), (gradient,) = predicted(self._everybody, coefficients, self._link, d_mean)
        if self._arms.hc3:
            return predictions, self._left_out(equations, coefficients, gradient, d_mean)
        (row_scores,), hessian = equations.row_scores(coefficients, observed=True)
        (along,) = self._basis.matrix.linear(np.linalg.solve(hessian, gradient))
        effects[self.members] = along * row_scores
        return predictions, effects

    @cached_property
    def _linear_effects(self) -> Floats:
        """Each member's effect per unit of its residual, under the identity link."""
        (gradient,) = self._everybody.totals((self._shares - self._residual_shares)[None])
        return self._weights.times(self._basis.matrix.linear(gradient / self._weights.total)[0])

    def _left_out(
        self, equations: Equations, coefficients: Floats, gradient: Floats, d_mean: Floats
    ) -> Floats:
        """Return the effects for hc3, each cluster's spread over its subjects.

        Leaving out a cluster changes the coefficients, and that counts through the m of the others.
        """
        clusters = self._arms.clusters
        of_members = clusters.take(self.members)
        influence = sandwich(equations, coefficients, of_members, "hc3").along(
            self._basis.from_terms
        )
        changes = np.zeros((len(coefficients), len(clusters.keys)))  # [term, cluster]
        changes[:, clusters.places_of(of_members, self.members)] = of_members.per_copy(influence)

        _, slopes, _ = self._link.inverse(self._everybody.linear(coefficients))
        own_gradients = self._everybody.rows()[:, 0] * (d_mean * slopes[0])  # [term, subject]
        return clusters.effects_on_others(gradient, own_gradients, changes)


def _flattest(columns: Floats, members: Indices, kept: list[int], shares: Floats) -> Floats:
    """Return combinations of the columns that are the `kept` ones among the members.

    After randomisation any prediction is valid, also for a centre that lacks the level. What the
    members leave open is chosen so that the predictions vary least, which no coding can sway.
    """
    unit = np.eye(len(columns))
    others = np.delete(np.arange(len(columns)), kept)
    of_members = columns[:, members].T
    among_members = np.linalg.lstsq(of_members[:, kept], of_members[:, others], rcond=None)[0]
    unseen = unit[:, others] - unit[:, kept] @ among_members  # combinations that are 0 for them
    centred = ((columns - (columns @ shares)[:, None]) * np.sqrt(shares)).T
    if len(_independent(columns)) < len(columns):
        raise DataError("The terms of `adjust` are collinear. Remove one of them.")
    fill = np.linalg.lstsq(centred @ unseen, centred[:, kept], rcond=None)[0]
    return np.asarray(unit[:, kept] - unseen @ fill)


def _independent(columns: Floats) -> list[int]:
    """Return the places of those that are no combination of earlier ones."""
    triangle = np.linalg.qr(columns.T, mode="r")  # the same lengths and angles, in few rows
    triangle /= np.maximum(np.linalg.norm(triangle, axis=0), np.finfo(float).tiny)
    kept: list[int] = []
    for j in range(len(columns)):
        if np.linalg.matrix_rank(triangle[:, [*kept, j]], tol=_INDEPENDENT) > len(kept):
            kept.append(j)
    return kept


@dataclass(frozen=True, kw_only=True)
class EffectEstimator:
    arms: Arms
    outcome_model: Design | None
    link: Link
    propensity_model: Design | None
    weighted: bool  # else the propensities only show the overlap and the balance
    is_randomized: bool

    @cached_property
    def propensity(self) -> Propensity | None:
        if self.propensity_model is None:
            return None
        return Propensity(self.arms, self.propensity_model)

    @cached_property
    def levels(self) -> list[LevelMean]:
        """What gives the mean under each level that is compared."""
        arms, design = self.arms, self.outcome_model
        if design is not None:
            return [ModelledMean(self, level, design) for level in arms.compared]
        propensity = self.propensity if self.weighted else None
        return [WeightedMean(arms, level, propensity) for level in arms.compared]

    @property
    def n_coefficients(self) -> int:
        """The number that the levels' means take from the degrees of freedom."""
        per_level = 1 if self.outcome_model is None else len(self.outcome_model.names)
        return per_level * len(self.arms.compared)

    def under(self, **changes: Any) -> "EffectEstimator":
        """Return the same models, to be fitted with other weights, clusters or `hc3`."""
        return replace(self, arms=replace(self.arms, **changes))
