"""The follow-up of stacked records, which is that of each landmark's sample in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pseudo._base.arrays import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.residuals import Residuals

from .follow_up import FollowUp
from .stack import by_landmark


@dataclass(frozen=True, kw_only=True)
class StackedFollowUp(FollowUp):
    parts: Sequence[FollowUp]
    offsets: Indices
    landmarks: Floats
    window: float  # the longest

    @property
    def censoring_formula(self) -> str | None:
        return self.parts[0].censoring_formula

    @property
    def by_as_typed(self) -> Sequence[str]:
        return self.parts[0].by_as_typed

    def _joined(self, used: Indices, of_part: Callable[[int, Indices], Array]) -> Array:
        """Return what each landmark gives for its own of these records, along the last axis."""
        parts = [of_part(number, own) for number, _, own in by_landmark(self.offsets, used)]
        return np.concatenate(parts, axis=-1)

    def groups(self, used: Indices) -> Indices:
        n_landmarks = len(self.parts)
        return self._joined(used, lambda k, own: self.parts[k].groups(own) * n_landmarks + k)

    def censoring_residuals(self) -> Residuals:
        """Windows that overlap share their censorings, so a subject's residuals are correlated.

        Each variance is multiplied by the mean number of windows over its own, which allows for
        that if the covariates stay the same, and is cautious if they change.
        """
        distances = np.abs(self.landmarks[:, None] - self.landmarks)
        depths = np.maximum(1 - distances / self.window, 0.0).sum(axis=1)
        parts = [part.censoring_residuals() for part in self.parts]
        variances = [depth * part.variances for depth, part in zip(depths, parts, strict=True)]
        return Residuals(np.hstack([part.values for part in parts]), np.hstack(variances))

    def entry_residuals(self) -> Residuals:
        return Residuals.zeros(int(self.offsets[-1]))  # everybody is there at the landmark

    def reach(self, used: Indices) -> tuple[Mask, Mask]:
        followed, lost = self._joined(used, lambda k, own: np.array(self.parts[k].reach(own)))
        return followed, lost

    def within(
        self, strata: Indices, used: Indices, row_weights: Weights
    ) -> tuple[Floats, Weights]:
        parts = [
            self.parts[number].within(strata[places], own, row_weights.take(places))
            for number, places, own in by_landmark(self.offsets, used)
        ]
        values, weights = zip(*parts, strict=True)
        return np.concatenate(values, axis=2), Weights.joined(weights)

    def first_events(self, used: Indices) -> list[Floats]:
        by_part = [
            [times - self.landmarks[number] for times in self.parts[number].first_events(own)]
            for number, _, own in by_landmark(self.offsets, used)
        ]
        # A ratio's denominator may need events at one landmark only. Its numerator always does.
        return [
            np.hstack([times[[0, -1]] for times in parts]) for parts in zip(*by_part, strict=True)
        ]

    def zero_without_events(self) -> Mask:
        return np.asarray(np.all([part.zero_without_events() for part in self.parts], axis=0))

    def seen_outcome(self, outcome: int, time: int, used: Indices) -> Floats:
        return self._joined(used, lambda k, own: self.parts[k].seen_outcome(outcome, time, own))

    def largest_weights(self) -> Floats | None:
        weights = [part.largest_weights() for part in self.parts]
        given = [of_part for of_part in weights if of_part is not None]  # all are, or none
        return np.concatenate(given) if given else None
