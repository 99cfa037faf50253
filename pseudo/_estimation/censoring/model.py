"""The model of the censoring: from a formula to each sample's fit, and to its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.types import Floats, Mask
from pseudo._base.weights import Weights
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, groups_before_landmark, samples_of
from pseudo._inputs.history.measurements import split_at_measurements
from pseudo._inputs.tables.times import TOLERANCE, until

from .covariates import CensoringCovariates, Variables, read_covariates
from .cox import standardised
from .grouped_cox import GroupedPoint
from .hazards import Events, WeightedHazards
from .residuals import Residuals, residuals_of
from .spells import Spells
from .weights import CensoringWeights


def read_censoring(
    cohort: Cohort, formula: str, horizon: float, *, until_the_end: bool = False
) -> tuple[Cohort, "Censoring"]:
    """Return the cohort, cut wherever a measurement in the formula changes, and its model.

    The model is of the censorings before the `horizon`. Its weights can go on `until_the_end`.
    """
    from pseudo._inputs.formulas.syntax import parse  # formulaic is slow to import

    _, side = parse(formula, response=False)
    cohort = split_at_measurements(cohort, side.names, np.inf if until_the_end else horizon)
    return cohort, Censoring(formula, *read_covariates(cohort, side), cohort.absorbing, horizon)


@dataclass(frozen=True)
class Censoring:
    """A Cox model of the censorings before `horizon`, which is fitted in each sample apart."""

    formula: str
    covariates: CensoringCovariates
    variables: Variables
    absorbing: Mask
    horizon: float

    @property
    def names(self) -> list[str]:
        """Those of the coefficients."""
        return self.covariates.names

    def spells(self, sample: Sample) -> tuple[Spells, Floats]:
        """Return a sample's time at risk, with standardised covariates, and their spreads."""
        covariates, lengths = self.covariates.of(sample)
        covariates, spread = standardised(covariates)
        stays, _ = sample.stays.with_arrivals(self.absorbing)
        horizon = min(self.horizon, sample.end)
        return Spells.of(stays, self.absorbing, covariates, lengths, horizon), spread

    def fit(self, sample: Sample) -> "CensoringFit":
        spells, spread = self.spells(sample)
        point = spells.grouped.fit(sample.weights.values[spells.subject])
        return CensoringFit(spells, spread, sample.weights, point)


@dataclass(frozen=True)
class CensoringFit:
    """The model in one sample, under some weights of its subjects."""

    spells: Spells
    spread: Floats  # of the covariates
    own_weights: Weights
    point: GroupedPoint

    @cached_property
    def weights(self) -> CensoringWeights:
        return CensoringWeights(self.spells, self.point, self.own_weights.values)

    @property
    def infinite(self) -> Mask:
        """Tell which coefficients may be."""
        return self.spells.grouped.diverging(self.point)

    def under(self, weights: Floats) -> "CensoringFit":
        """Fit it again, with other weights of the subjects."""
        point = self.spells.grouped.fit(weights[self.spells.subject], self.point.coefficients)
        return replace(self, own_weights=self.own_weights.replaced(weights), point=point)

    def influence(self) -> Floats | None:
        """Return the subjects' effects on the coefficients, unless a limit decides these."""
        if self.point.stopped:
            return None
        return self.spells.grouped.influence(self.point, self.spells.subject)

    def absorptions(self, absorbing: Mask, limit: float) -> WeightedHazards:
        """The coefficients are those before the horizon, and the baseline goes on to the limit."""
        stays, own_weights = self.spells.stays, self.own_weights.values
        spells = Spells.of(
            stays, absorbing, self.spells.model.covariates, self.spells.lengths, limit
        )
        point = spells.grouped.evaluate(self.point.coefficients, own_weights[spells.subject])
        absorbed = absorbing[stays.target] & (stays.stop <= limit)
        events = Events(spells, np.zeros_like(stays.source), absorbed)
        return WeightedHazards(
            events, CensoringWeights(spells, point, own_weights), self.influence()
        )

    def summary(self, times: Floats) -> "CensoringSummary":
        spells, point = self.spells, self.point
        covariance = spells.grouped.covariance(point, spells.subject, self.own_weights)
        return CensoringSummary(
            estimate=point.coefficients / self.spread,
            se=np.sqrt(np.diag(covariance)) / self.spread,
            infinite=self.infinite,
            risk=point.risk[spells.offsets[:-1]],
            largest_of_subjects=self.weights.largest_of_subjects(),
            residuals=residuals_of(spells.grouped, point.risk, point.baseline, spells.subject),
            largest_weight=self.weights.largest(times),
            light_until=self.weights.light_until(),
        )


@dataclass(frozen=True, kw_only=True)
class CensoringSummary:
    """What reports and warnings need of one group's censoring model."""

    # Per coefficient, on the covariates' own scale:
    estimate: Floats
    se: Floats
    infinite: Mask
    # Per subject:
    risk: Floats  # in its first stay
    largest_of_subjects: Floats  # the largest weight that it comes to have
    residuals: Residuals
    # Of all subjects:
    largest_weight: Floats  # up to each requested time
    light_until: float  # the time until which nobody has a large weight


class Accrued(NamedTuple):
    """The weight for censoring that subjects bring to a landmark or a new origin.

    Those still under observation then have been selected by the earlier censoring. With this weight
    as a sampling weight, they stand for everybody who would have been there without it.
    """

    weights: Weights
    obstacle: DataError | None = None  # for which there are none
    is_of_others: bool = False  # the model is fitted to more than a subset that was taken later
    infinite: Sequence[str] = ()  # the coefficients that may be


def accrued_weights(cohort: Cohort, formula: str | None, by: Any) -> Accrued:
    """Fit the model to the censorings up to the landmark, and return each subject's weight then."""
    none = Weights.ones(cohort.n_subjects)
    if formula is None or cohort.uncut is None:
        return Accrued(none)
    whole, subjects, is_wider = cohort.uncut
    censored = whole.stays.leaves() & ~whole.absorbing[whole.stays.target]
    if not (censored & (whole.stays.stop <= until(cohort.origin))).any():
        return Accrued(none)

    # Censorings count if they are before the horizon, and those at the landmark select too.
    horizon = max(cohort.origin * (1 + 3 * TOLERANCE), float(np.finfo(float).tiny))
    try:
        whole, censoring = read_censoring(whole, formula, horizon)
    except DataError as error:
        return Accrued(none, obstacle=error)
    if not censoring.names:
        return Accrued(none)

    weights, infinite = np.ones(whole.n_subjects), np.zeros(len(censoring.names), dtype=bool)
    for sample in samples_of(whole, groups_before_landmark(cohort, by)):
        fit = censoring.fit(sample)
        weights[sample.members] = fit.weights.at_horizon()
        infinite |= fit.infinite
    names = list(compress(censoring.names, infinite))
    return Accrued(Weights.of(weights[subjects]), is_of_others=is_wider, infinite=names)
