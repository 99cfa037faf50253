"""What an analysis needs from pseudo-observations. Regressions, scores and plots read nothing else.

A record is not a subject. Values, weights and covariates belong to records. Subjects are what is
independent: they are resampled, clustered and counted. A subject may have several records.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import listing, show
from pseudo._base.types import ColumnLike
from pseudo._base.weights import Weights
from pseudo._inference.clusters import Clusters
from pseudo._inputs.outcomes.quantities import Quantity
from pseudo._inputs.outcomes.titles import outcomes_title
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.times import as_shown

from .covariates import Covariates
from .follow_up import FollowUp

LONG_COLUMNS = ("outcome", "at", "pseudo")
WEIGHT_COLUMN = "pseudo_weight"
# What may have selected those who are under observation. Stored frames hold these words.
LATE_ENTRY = "late entry"
EARLIER_CENSORING = "censoring before the origin"


class Recomputation(ABC):
    """How the records' values depend on the subjects' weights.

    It holds arrays only, since the bootstrap sends it to other processes.
    """

    @abstractmethod
    def under(self, subject_weights: Weights) -> tuple[Floats, Weights]:
        """Return the values by [outcome, time, record], and the records' weights."""

    @abstractmethod
    def second_order(self, directions: Floats, means: Floats, used: Indices) -> Floats:
        """Return each subject's effect on sums of everybody's residuals, by [term, subject].

        A term's sum is that of weight * direction * (value - mean) over the `used` records and
        the cells. The effect is its derivative in the subject's weight, through the values and
        any weights for late entry. `directions` is by [term, outcome, time, used record], and
        `means` lacks the first of these axes.
        """


@dataclass(frozen=True, kw_only=True)
class Records(ABC):
    """Pseudo-observations, and whose they are."""

    quantities: Sequence[Quantity]
    times: Floats
    time_unit: str | None
    values: Floats  # [outcome, time, record]
    origins: Floats  # per record: the time from which its outcome counts
    elapsed: Floats  # per time: how long after the origin it is
    subject_weights: Weights  # per subject: the history's own
    entry_weights: Weights  # per record: they make those observed stand for all at the origin
    weighted_for: Sequence[str]  # what these weights undo
    late_entry: bool  # whether anybody enters late, weighted or not
    by: Sequence[str]  # the columns within whose groups the values were computed
    method: str
    recomputation: Recomputation
    follow_up: FollowUp
    landmarks: Floats | None = None  # if they are stacked; `times` are then the windows

    @abstractmethod
    def subjects_of(self, records: Indices) -> Indices:
        """Return the subject of each of these records."""

    @abstractmethod
    def of_records(self, subject_weights: Weights) -> Weights:
        """Give each record the weight of its subject."""

    @abstractmethod
    def index(self) -> pd.Index:
        """Return what each record is called in results."""

    @abstractmethod
    def name(self, records: Indices) -> str:
        """Name these records in a message."""

    @abstractmethod
    def covariates(self, table: object = None) -> Covariates:
        """Return the records' columns, with those of a user's `table` added."""

    @abstractmethod
    def clusters(self, cluster: ColumnLike | None, covariates: Covariates) -> Clusters:
        """Divide the subjects into clusters. Without `cluster`, each is its own."""

    @abstractmethod
    def unkeyed_table(self) -> Table | None:
        """Return the table of subjects who have no ids, and so are known by their rows alone."""

    @abstractmethod
    def of_parts(self) -> "Records":
        """Return the values of the outcomes' linear parts. A ratio has two."""

    @abstractmethod
    def warn_if_unfollowed(
        self, covariates: Mapping[str, Any], used: Indices, time: float = np.inf
    ) -> bool:
        """Warn of values of the `used` records' covariates with which nobody reaches `time`.

        Tell whether there are any.
        """

    def by_landmark(self) -> list["AtLandmark"]:
        """Return the records of each landmark, or else all of them as one."""
        return [AtLandmark(labels={}, records=self, places=slice(None))]

    @property
    def same_in_sample(self) -> tuple[str, ...]:
        """The columns that are the same for all whose values were computed together, `by` apart."""
        return () if self.landmarks is None else ("landmark",)

    @property
    def maker(self) -> str:
        """The function that made them, for a remedy."""
        return "observations" if self.landmarks is None else "landmark_observations"

    def __len__(self) -> int:
        return int(self.values.shape[2])

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.quantities)

    @property
    def no_means(self) -> list[str]:
        """The outcomes that are not the mean of something that each subject has."""
        return [quantity.name for quantity in self.quantities if not quantity.is_mean]

    @property
    def weights(self) -> Weights:
        """The records' weights in an analysis."""
        return self.of_records(self.subject_weights).combined(self.entry_weights)

    @property
    def copies(self) -> Weights:
        """How many independent subjects each record stands for."""
        return self.of_records(self.subject_weights.copies)

    @property
    def study_size(self) -> float:
        """The number of records that count, in whatever subgroup of them is analysed."""
        weights = self.of_records(self.subject_weights)
        return weights.copies.take(weights.positive).total if weights.given else len(self)

    def cells(self) -> dict[str, Any]:
        """Return the outcome and the time of each cell. The times of an outcome are adjacent."""
        codes = np.repeat(np.arange(len(self.outcomes)), len(self.times))
        return {
            "outcome": pd.Categorical.from_codes(codes, dtype=_categories(self.outcomes)),
            "at": np.tile(as_shown(self.times), len(self.outcomes)),
        }

    def weight_kinds(self) -> list[str]:
        """Say which kinds of weights the records have, for a report."""
        kinds: list[str] = []
        if self.subject_weights.given:
            kinds.append(self.subject_weights.kind)
        return kinds + [f"for {selection}" for selection in self.weighted_for]

    def caption(self) -> str:
        """Say in words what the values are, as in "Survival at 5 years"."""
        return f"{outcomes_title(self.quantities, self.time_unit)} {self.when(self.times)}"

    def when(self, times: Floats) -> str:
        """Return "at 5 years", or "at times 1, 2"."""
        text = listing([float(f"{time:.6g}") for time in times], 6)
        unit = self.time_unit
        if unit and text == "1":
            unit = unit.removesuffix("s")
        text = f"at {text} {unit}" if unit else f"at time{'s' if len(times) > 1 else ''} {text}"
        if self.landmarks is not None:
            return f"{text} after the landmark"
        return f"{text}, from {show(self.origins[0])}" if self.origins[0] else text

    def facts(self) -> dict[str, str]:
        """Say what the values are, for a report."""
        outcomes = ", ".join(map(_spelt, self.quantities))
        method = self.method
        if self.by:
            method += f", by {', '.join(self.by)}"
        return {"Outcome": f"{outcomes} at {listing(self.times, 10)}", "Method": method}


class AtLandmark(NamedTuple):
    labels: dict[str, Any]  # the columns that tell it from the others in a result
    records: Records
    places: slice  # of its records among all

    @property
    def words(self) -> str:
        return "".join(f"at landmark {show(landmark)}" for landmark in self.labels.values())


@lru_cache(maxsize=64)
def _categories(outcomes: tuple[str, ...]) -> pd.CategoricalDtype:
    """To make the type takes a twentieth of a small analysis."""
    return pd.CategoricalDtype(outcomes)


def _spelt(quantity: Quantity) -> str:
    if quantity.name == quantity.outcome.label:
        return str(quantity.outcome)
    return f"{quantity.name} = {quantity.outcome}"
