"""The models of the censoring in one sample: their weights, and what reports need of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pseudo._base.types import Floats, Mask
from pseudo._base.weights import Weights

from .grouped_cox import GroupedPoint
from .hazards import Events, WeightedHazards
from .spells import Reason, Spells
from .weights import CensoringWeights, ReasonWeights

_CERTAIN = 5.0  # a hazard at one time, whose chance is over 99%


@dataclass(frozen=True)
class ReasonFit:
    reason: Reason
    spells: Spells
    spread: Floats  # of the covariates
    point: GroupedPoint

    @property
    def infinite(self) -> Mask:
        """Tell which coefficients may be."""
        return self.spells.grouped.diverging(self.point)

    def under(self, weights: Floats) -> "ReasonFit":
        point = self.spells.grouped.fit(weights[self.spells.subject], self.point.coefficients)
        return replace(self, point=point)

    def until(self, limit: float, absorbing: Mask, weights: Floats) -> "ReasonFit":
        """Keep the coefficients, and let the baseline go on to a limit."""
        own = self.spells
        spells = Spells.of(
            own.stays, absorbing, own.model.covariates, own.lengths, limit, self.reason
        )
        point = spells.grouped.evaluate(self.point.coefficients, weights[spells.subject])
        return replace(self, spells=spells, point=point)

    def add_influence(self, out: Floats, slopes: Floats) -> None:
        """Add the subjects' effects through the coefficients, unless a limit decides these."""
        if len(slopes) and not self.point.stopped:
            self.spells.grouped.add_influence(out, self.point, self.spells.subject, slopes)

    def summary(self, weights: Weights) -> "ReasonSummary":
        model, point = self.spells.grouped, self.point
        covariance = model.covariance(point, self.spells.subject, weights)
        hazards = point.risk[model.event_spells] * point.baseline.hazards[model.event_times]
        certain = self.spells.subject[model.event_spells[hazards > _CERTAIN]]
        return ReasonSummary(
            estimate=point.coefficients / self.spread,
            se=np.sqrt(np.diag(covariance)) / self.spread,
            infinite=self.infinite,
            risk=point.risk,
            first_risk=point.risk[self.spells.offsets[:-1]],
            n_certain=weights.copies.take(certain).total,
        )


@dataclass(frozen=True)
class CensoringFit:
    """The fits of all the reasons, under some weights of the subjects."""

    reasons: Sequence[ReasonFit]
    own_weights: Weights
    given: Floats | None  # the user's own weights for censoring, per spell

    @property
    def spells(self) -> Spells:
        """Those of the first reason. The others differ only in their models."""
        return self.reasons[0].spells

    @cached_property
    def weights(self) -> CensoringWeights:
        own = self.own_weights.values
        return CensoringWeights(
            [ReasonWeights(x.spells, x.point, own) for x in self.reasons], self.given
        )

    def under(self, weights: Floats) -> "CensoringFit":
        """Fit it again, with other weights of the subjects."""
        reasons = [reason.under(weights) for reason in self.reasons]
        return replace(self, reasons=reasons, own_weights=self.own_weights.replaced(weights))

    def influences(self) -> list[Callable[[Floats, Floats], None]]:
        return [reason.add_influence for reason in self.reasons]

    def absorptions(self, absorbing: Mask, limit: float) -> WeightedHazards:
        """The coefficients are those before the horizon, and the baselines go on to the limit."""
        stays, own = self.spells.stays, self.own_weights.values
        longer = replace(self, reasons=[x.until(limit, absorbing, own) for x in self.reasons])
        absorbed = absorbing[stays.target] & (stays.stop <= limit)
        events = Events(longer.spells, np.zeros_like(stays.source), absorbed)
        return WeightedHazards(events, longer.weights, self.influences())

    def summary(self, times: Floats) -> "CensoringSummary":
        return CensoringSummary(
            reasons=[reason.summary(self.own_weights) for reason in self.reasons],
            largest_of_subjects=self.weights.largest_of_subjects(),
            largest_weight=self.weights.largest(times),
            light_until=self.weights.light_until(),
        )


@dataclass(frozen=True, kw_only=True)
class ReasonSummary:
    # Per coefficient, on the covariates' own scale:
    estimate: Floats
    se: Floats
    infinite: Mask

    risk: Floats  # per spell
    first_risk: Floats  # per subject, in its first spell
    n_certain: float  # the subjects who were censored when the model left them no other way


@dataclass(frozen=True, kw_only=True)
class CensoringSummary:
    """What reports and warnings need of one group's models."""

    reasons: Sequence[ReasonSummary]
    largest_of_subjects: Floats  # the largest weight that each comes to have
    largest_weight: Floats  # of all, up to each requested time
    light_until: float  # the time until which nobody has a large weight
