"""Proportional hazards for times at which many may have the event (Prentice and Gloeckler 1978).

At the time k, a spell at risk has the event with the chance  1 - exp(-u),  where u = r h_k. Its
term in the log likelihood has these derivatives in log u:

                    first: its residual         minus the second: its curvature
    no event        -u                          u
    event           a = u / (exp(u) - 1)        a (a + u - 1)

The baseline h_k makes the weighted residuals of its time sum to 0. Without ties this is Cox's
model, but for terms of order 1/n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudo._base.tasks import passed
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inference.basis import gram
from pseudo._kernels._weighted import add_rows

from .cox import CoxModel, Point, ProportionalHazards, cumulative
from .terms import Terms

_MOST_ITERATIONS = 200  # far from the root, each adds about 1 to the largest u
_TOLERANCE = 1e-9  # of a relative step in h, which leaves about its square
_AT_ONCE = 8  # coefficients, whose influences are taken together
_CERTAIN = 700.0  # a u at which the event is certain, and beyond which exp overflows


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """The baseline hazard that goes with some relative risks.

    Where all at risk have the event, h is infinite. Nobody is exposed to it, and it says nothing
    of the coefficients, so it is stored as 0, as are the residuals.
    """

    hazards: Floats  # h, per time
    events: Floats  # their weight, per time
    exposed_risk: Floats  # per time: the sum of w r over those at risk who have no event
    curvature: Floats  # per time: the weighted sum of the curvatures, or 1 if there is none
    # Per event:
    residuals: Floats
    curvatures: Floats
    log_chances: Floats  # of having it


@dataclass(frozen=True, kw_only=True)
class GroupedPoint(Point):
    baseline: Baseline
    mean: Floats  # [time, coefficient]: the mean of z over the risk set, weighted by curvature


@dataclass(frozen=True, kw_only=True)
class GroupedCoxModel(ProportionalHazards[GroupedPoint]):
    """A spell survives the times first:last. If it ends in an event, that is at the next one."""

    @classmethod
    def like(cls, model: CoxModel) -> "GroupedCoxModel":
        """Return the model of the same spells."""
        return cls(
            first=model.first,
            last=model.last - model.event,
            event=model.event,
            covariates=model.covariates,
            n_times=model.n_times,
        )

    @cached_property
    def event_spells(self) -> Indices:
        return np.flatnonzero(self.event)

    @cached_property
    def event_times(self) -> Indices:
        return self.last[self.event_spells]

    @cached_property
    def _of_events(self) -> Terms:
        return self.covariates.take(self.event_spells)

    def baseline(self, risk: Floats, weights: Floats) -> Baseline:
        """Solve  (sum over the events of w a(r h)) = h * exposed_risk  at each time."""
        event_weights, event_risk = weights[self.event_spells], risk[self.event_spells]
        events = self._by_time(event_weights)
        exposed_risk = self.over_spells(weights * risk)
        informative = (events > 0) & (exposed_risk > 0) & self._anybody_survives(weights)
        exposed_risk[~informative] = 1.0

        # This is the root if a time's events all have one risk, and else lies to its left.
        of_events = np.where(informative, self._by_time(event_weights * event_risk), 1.0)
        hazards = np.log1p(of_events / exposed_risk) * events / of_events
        hazards[~informative] = 0.0
        if len(self.event_spells) > self.n_times:
            self._refine(hazards, exposed_risk, event_weights, event_risk)

        exposure = event_risk * hazards[self.event_times]
        residuals, curvatures = _derivatives(exposure)
        curvature = self._by_time(event_weights * curvatures) + hazards * exposed_risk
        return Baseline(
            hazards=hazards,
            events=events,
            exposed_risk=exposed_risk,
            curvature=np.where(informative & (curvature > 0), curvature, 1.0),
            residuals=residuals,
            curvatures=curvatures,
            log_chances=np.log(np.where(exposure > 0, -np.expm1(-exposure), 1.0)),
        )

    def _by_time(self, of_events: Floats) -> Floats:
        return np.bincount(self.event_times, of_events, self.n_times).astype(float, copy=False)

    def _anybody_survives(self, weights: Floats) -> Mask | bool:
        """With late entry a sum over nobody is a difference, which only a count makes exactly 0."""
        if not self.some_enter_late:
            return True
        if weights.all():
            return self._has_survivors
        return self.over_spells((weights > 0).astype(np.float64)) > 0

    @cached_property
    def _has_survivors(self) -> Mask:
        return self.over_spells(np.ones(len(self.event))) > 0

    def _refine(self, hazards: Floats, exposed_risk: Floats, weights: Floats, risk: Floats) -> None:
        """Take Newton's steps at the tied times. The equation is convex, so none overshoots."""
        times = self.event_times
        unsettled = (np.bincount(times, minlength=self.n_times) > 1) & (hazards > 0)
        for _ in range(_MOST_ITERATIONS):
            kept = unsettled[times]
            times, weights, risk = times[kept], weights[kept], risk[kept]
            if not len(times):
                return
            residuals, curvatures = _derivatives(risk * hazards[times])
            exposure = (hazards * exposed_risk)[unsettled]
            excess = np.bincount(times, weights * residuals, self.n_times)[unsettled] - exposure
            curvature = np.bincount(times, weights * curvatures, self.n_times)[unsettled] + exposure
            # Far out in a separated fit, both are lost to underflow.
            step = np.divide(excess, curvature, out=np.zeros_like(excess), where=curvature > 0)
            hazards[unsettled] *= 1 + step
            unsettled[unsettled] = np.abs(step) > _TOLERANCE

    def exposure(self, risk: Floats, hazards: Floats) -> Floats:
        """Return each spell's sum of u over the times that it survives."""
        so_far = cumulative(hazards)
        if not self.some_enter_late:
            return risk * so_far[self.last]
        return risk * (so_far[self.last] - so_far[self.first])

    def evaluate(self, coefficients: Floats, weights: Floats) -> GroupedPoint:
        z, events = self.covariates, self.event_spells
        risk = np.exp(z.linear(coefficients))
        baseline = self.baseline(risk, weights)

        # The weighted residuals and curvatures of each spell, summed over its times.
        curvatures = weights * self.exposure(risk, baseline.hazards)
        residuals = -curvatures
        residuals[events] += weights[events] * baseline.residuals
        event_curvatures = weights[events] * baseline.curvatures
        curvatures[events] += event_curvatures

        mean = self.covariates_over_spells(weights * risk)
        mean *= baseline.hazards[:, None]
        mean += self._of_events.by_group(event_curvatures, self.event_times, self.n_times)
        mean /= baseline.curvature[:, None]
        passed()
        of_survivors = baseline.hazards @ baseline.exposed_risk
        return GroupedPoint(
            coefficients=coefficients,
            risk=risk,
            events=baseline.events,
            loglik=float(weights[events] @ baseline.log_chances - of_survivors),
            score=z.totals(residuals),
            information=z.products(curvatures) - gram(mean.T, baseline.curvature),
            baseline=baseline,
            mean=mean,
        )

    def add_residuals(
        self, out: Floats, to: Indices, risk: Floats, baseline: Baseline, values: Floats
    ) -> None:
        """Add to out[to[s]] the sum over the times k of spell s of its residual times values[k]."""
        add_rows(out, to[self.event_spells], baseline.residuals, values, self.event_times)
        self.add_over_times(out, to, -risk, baseline.hazards[:, None] * values)

    def influence(self, point: GroupedPoint, subject: Indices) -> Floats:
        out = np.zeros((subject[-1] + 1, self.covariates.size))
        for first in range(0, self.covariates.size, _AT_ONCE):
            part = np.zeros(out[:, first : first + _AT_ONCE].shape)
            self.add_influence(
                part, point, subject, np.eye(out.shape[1])[:, first : first + _AT_ONCE]
            )
            out[:, first : first + _AT_ONCE] = part
        return out

    def add_influence(
        self, out: Floats, point: GroupedPoint, subject: Indices, slopes: Floats
    ) -> None:
        """Add each subject's effect on the coefficients, times `slopes` by [coefficient, column].

        The effect is information⁻¹ times the sum over its times of  residual (z - mean_k).
        """
        directions = point.inverse() @ slopes
        residuals = -self.exposure(point.risk, point.baseline.hazards)
        residuals[self.event_spells] += point.baseline.residuals
        add_rows(out, subject, residuals, self.covariates.linear(directions), None)
        self.add_residuals(out, subject, point.risk, point.baseline, -point.mean @ directions)


def _derivatives(exposure: Floats) -> tuple[Floats, Floats]:
    """Return the residuals and curvatures of events. An exposure of 0 stands for infinity."""
    u = np.minimum(exposure, _CERTAIN)
    residuals = np.divide(u, np.expm1(u), out=np.zeros_like(u), where=u > 0)
    return residuals, residuals * (residuals + u - 1)
