"""What the checks of an analysis may ask about how its records were followed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.residuals import Residuals


class FollowUp(ABC):
    """Arrays are per record, or per `used` record where that is an argument."""

    @property
    @abstractmethod
    def censoring_formula(self) -> str | None:
        """The model of the censoring that made the values, if there was one."""

    @property
    @abstractmethod
    def by_as_typed(self) -> Sequence[str]:
        """The items of `by`, as a user would type them again in a list."""

    @abstractmethod
    def groups(self, used: Indices) -> Indices:
        """Return the by-groups within which the values were computed."""

    @abstractmethod
    def censoring_residuals(self) -> Residuals:
        """Return those of the censorings before the last time, under the values' own model."""

    @abstractmethod
    def entry_residuals(self) -> Residuals:
        """Return those of the late entries, within the by-groups."""

    @abstractmethod
    def reach(self, used: Indices) -> tuple[Mask, Mask]:
        """Tell which were followed to the last time, and which were lost before it."""

    @abstractmethod
    def within(
        self, strata: Indices, used: Indices, row_weights: Weights
    ) -> tuple[Floats, Weights]:
        """Compute the values again from the `used` records alone, apart in each stratum.

        Return them by [outcome, time, used record], with the weights that go with them.
        `row_weights` multiply the subjects' own.
        """

    @abstractmethod
    def first_events(self, used: Indices) -> Sequence[Floats]:
        """Return when something that changes each outcome was first seen: [side, used record].

        It is infinite if nothing was. A ratio may have two sides, and any other outcome has one.
        """

    @abstractmethod
    def zero_without_events(self) -> Mask:
        """Tell by [outcome, time] whether it is 0 for a subject to whom nothing happens."""

    @abstractmethod
    def seen_outcome(self, outcome: int, time: int, used: Indices) -> Floats:
        """Return an outcome that is 0 or 1 where it was seen at the time, and elsewhere NaN."""

    @abstractmethod
    def largest_weights(self) -> Floats | None:
        """Return the largest weight for censoring or entry of each record, if there are such."""
