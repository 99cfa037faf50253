"""What an analysis needs from pseudo-observations. Regressions, scores and plots read nothing else.

A record is not a subject. Values, weights and covariates belong to records. Subjects are what is
independent: they are resampled, clustered and counted. The records come in parts, each with one
for every subject of a cohort. `observations` makes one part, and `landmark_observations` one for
each landmark, so that a subject may have several records.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, counted, listing, show
from pseudo._base.findings import warn
from pseudo._base.sorting import offsets_of
from pseudo._base.types import Array, Floats, Indices
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.model import Censoring
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.estimators.computation import Computation
from pseudo._estimation.estimators.second_order import SecondOrder
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.outcomes.quantities import Quantity
from pseudo._inputs.outcomes.titles import title_of
from pseudo._inputs.tables.times import as_shown

from .part import Part

LONG_COLUMNS = ("outcome", "at", "pseudo")
WEIGHT_COLUMN = "pseudo_weight"
# What may have selected those who are under observation. Stored frames hold these words.
LATE_ENTRY = "late entry"
EARLIER_CENSORING = "censoring before the origin"


@dataclass(frozen=True)
class TimeAxis:
    """The values of `at`: times since time 0, or else windows after each record's own origin."""

    times: Floats
    unit: str | None
    origin: float | None  # from which all the outcomes count, or None for windows

    @property
    def is_window(self) -> bool:
        return self.origin is None

    @property
    def noun(self) -> str:
        return "Window" if self.is_window else "Time"

    @property
    def elapsed(self) -> Floats:
        """How long after the origin each time is."""
        return np.maximum(self.times - (self.origin or 0.0), 0.0)

    def when(self) -> str:
        """Return "at 5 years", or "at times 1, 2"."""
        text, unit = listing([float(f"{time:.6g}") for time in self.times], 6), self.unit
        if unit and text == "1":
            unit = unit.removesuffix("s")
        text = f"at {text} {unit}" if unit else f"at time{'s' * (len(self.times) > 1)} {text}"
        if self.is_window:
            return f"{text} after the landmark"
        return f"{text}, from {show(self.origin)}" if self.origin else text

    def serves_for(self, other: "TimeAxis", with_term: bool) -> bool:
        """Tell whether a fit on this axis, perhaps `with_term` for `at`, predicts on another."""
        same_spans = set(map(show, self.elapsed)) == set(map(show, other.elapsed))
        if not (self.is_window or other.is_window):
            return (with_term or same_spans) and show(self.origin) == show(other.origin)
        return not (self.origin or other.origin) if with_term else same_spans


@dataclass(frozen=True)
class Recomputation:
    """How the values depend on the subjects' weights. It holds arrays only, to go to a worker."""

    # Of each part: its computation, the weights accrued before its origin, and its subjects.
    parts: Sequence[tuple[Computation, Weights, Indices | None]]

    def under(self, subject_weights: Weights) -> tuple[Floats, Weights]:
        """Return the values by [outcome, time, record], and the records' weights."""
        values, record_weights = [], []
        for computation, accrued, subjects in self.parts:
            own = subject_weights if subjects is None else subject_weights.take(subjects)
            if not own.positive.any():
                raise DataError("Nobody is left at a landmark.")
            weights = computation.weights.replaced(accrued.times(own.values))
            computed = computation.under(weights)
            values.append(computed.values)
            record_weights.append(weights.combined(computed.entry_weights))
        return joined(values), Weights.joined(record_weights)


@dataclass(frozen=True)
class Records:
    """Pseudo-observations, and whose they are. Arrays are per record, or per `used` record."""

    whole: Cohort  # of all the subjects
    parts: Sequence[Part]
    axis: TimeAxis

    # The values

    @cached_property
    def values(self) -> Floats:
        """By [outcome, time, record]."""
        return joined([part.computed.values for part in self.parts])

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.parts[0].computation.quantities

    @property
    def times(self) -> Floats:
        return self.axis.times

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.quantities)

    @property
    def no_means(self) -> list[str]:
        """The outcomes that are not the mean of something that each subject has."""
        return [quantity.name for quantity in self.quantities if not quantity.is_mean]

    def cells(self) -> dict[str, Any]:
        """Return the outcome and the time of each cell. The times of an outcome are adjacent."""
        codes = np.repeat(np.arange(len(self.outcomes)), len(self.times))
        return {
            "outcome": pd.Categorical.from_codes(codes, dtype=_categories(self.outcomes)),
            "at": np.tile(as_shown(self.times), len(self.outcomes)),
        }

    @property
    def identity(self) -> Hashable:
        """The outcomes, their origins and their times, the times but for rounding."""
        outcomes = tuple((quantity.name, quantity.outcome) for quantity in self.quantities)
        times: tuple[Any, ...] = (self.times, self.axis.elapsed, *self.labels.values())
        return outcomes, *(tuple(map(show, each)) for each in times)

    def of_linear_parts(self) -> "Records":
        """Return the values of the outcomes' linear parts. A ratio has two."""
        if all(quantity.combination is None for quantity in self.quantities):
            return self
        return replace(self, parts=[part.of_linear_parts() for part in self.parts])

    # Whose they are

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def offsets(self) -> Indices:
        """Part k has the records offsets[k]:offsets[k + 1]."""
        return offsets_of(np.array([part.cohort.n_subjects for part in self.parts]))

    def part_numbers(self) -> Indices:
        return np.repeat(np.arange(len(self.parts)), np.diff(self.offsets))

    @property
    def labels(self) -> dict[str, list[Any]]:
        """The columns that tell the parts apart, with each part's value."""
        return {name: [part.labels[name] for part in self.parts] for name in self.parts[0].labels}

    def apart(self) -> list[tuple["Records", slice]]:
        """Return each part as records of its own, with their places among all."""
        if len(self.parts) == 1:
            return [(self, slice(None))]
        places = map(slice, self.offsets[:-1], self.offsets[1:])
        return [
            (replace(self, parts=[part]), x) for part, x in zip(self.parts, places, strict=True)
        ]

    @cached_property
    def subjects(self) -> Indices:
        """Each record's place in the whole cohort."""
        everybody = partial(np.arange, self.whole.n_subjects)
        return joined([everybody() if x.subjects is None else x.subjects for x in self.parts])

    @property
    def id_name(self) -> str:
        return "subject" if self.whole.ids is None else self.whole.ids.name

    def index(self) -> pd.Index:
        """Return what each record is called in results: its subject, and its part's labels."""
        if not self.labels:
            return self.whole.index()
        ids = self.whole.index().to_flat_index()
        return pd.MultiIndex(
            levels=[ids if ids.is_unique else self.whole.baseline_rows, *self.labels.values()],
            codes=[self.subjects, *[self.part_numbers()] * len(self.labels)],
            names=[self.id_name, *self.labels],
            verify_integrity=False,
        )

    def name(self, records: Indices) -> str:
        """Name these records in a message."""
        numbers = self.part_numbers()[records]
        places = (
            f" at {x} {listing(np.unique(np.take(y, numbers)))}" for x, y in self.labels.items()
        )
        return self.whole.name_subjects(self.subjects[records]) + "".join(places)

    def leave_out(self, records: Indices, lack: str, refusal: str) -> None:
        """Refuse to go on without some records. At landmarks values come and go, so it warns."""
        if not self.labels:
            raise DataError(refusal)
        warn(f"Left out {counted(len(records), 'record')} without {lack}: {self.name(records)}.")

    # Their weights

    @cached_property
    def own_weights(self) -> Weights:
        """Those of the history."""
        return Weights.joined([part.cohort.weights for part in self.parts])

    @cached_property
    def entry_weights(self) -> Weights:
        return Weights.joined([part.entry_weights for part in self.parts])

    @cached_property
    def weights(self) -> Weights:
        """Those in an analysis."""
        return self.own_weights.combined(self.entry_weights)

    @property
    def weighted_for(self) -> list[str]:
        """What the entry weights undo."""
        is_weighted = {
            LATE_ENTRY: any(part.computed.entry_weights.given for part in self.parts),
            EARLIER_CENSORING: any(part.accrued.weights.given for part in self.parts),
        }
        return [selection for selection in is_weighted if is_weighted[selection]]

    @property
    def study_size(self) -> float:
        """The number of records that count, in whatever subgroup of them is analysed."""
        weights = self.own_weights
        return weights.copies.count(weights.positive) if weights.given else len(self)

    # How they were computed

    @property
    def by(self) -> list[str]:
        """The columns within whose groups the values were computed."""
        return list(self.parts[0].computation.groups.labels)

    @property
    def censoring(self) -> Censoring | None:
        """The model of the first part. All have the same formulas."""
        return self.parts[0].censoring

    @property
    def late_entry(self) -> bool:
        """Whether anybody enters late, weighted or not."""
        return any(part.late_entry for part in self.parts)

    def recomputation(self) -> Recomputation:
        return Recomputation([(x.computation, x.accrued.weights, x.subjects) for x in self.parts])

    def divide(self, used: Indices) -> Iterator[tuple[Part, slice, Indices]]:
        """Divide some records, which are in order, among the parts that have any.

        Yield the part, where its records are among those given, and where among its own.
        """
        bounds = np.searchsorted(used, self.offsets)
        for number in np.flatnonzero(np.diff(bounds)).tolist():
            places = slice(bounds[number], bounds[number + 1])
            own = used[places] - self.offsets[number] if number else used[places]
            yield self.parts[number], places, own

    def gather(self, used: Indices, of_part: Callable[[Part, Indices], Any]) -> Array:
        """Return what each part gives for its own of these records, along the last axis."""
        return joined([np.asarray(of_part(part, own)) for part, _, own in self.divide(used)])

    def first_events(self, used: Indices) -> list[Floats]:
        """Return for each outcome when it first changed, on the axis of `at`: [side, record]."""
        by_part = []
        for part, _, own in self.divide(used):
            shift = part.cohort.origin if self.axis.is_window else 0.0
            by_part.append([times - shift for times in part.first_events(own)])
        if len(by_part) == 1:
            return by_part[0]
        # A ratio's denominator may need events in one part only. Its numerator always does.
        return [np.hstack([x[[0, -1]] for x in times]) for times in zip(*by_part, strict=True)]

    def censoring_residuals(self, reason: Any) -> Residuals:
        """Windows that overlap share their censorings, so a subject's residuals are correlated.

        Each variance is multiplied by the mean number of windows over its own, which allows for
        that if the covariates stay the same, and is cautious if they change.
        """
        if len(self.parts) == 1:
            return self.parts[0].follow_up.censoring_residuals(reason)
        origins = np.array([part.cohort.origin for part in self.parts])
        overlaps = np.maximum(1 - np.abs(origins[:, None] - origins) / self.times.max(), 0.0)
        residuals = [part.follow_up.censoring_residuals(reason) for part in self.parts]
        variances = np.hstack([x.variances for x in residuals])
        variances *= overlaps.sum(axis=1)[self.part_numbers()]
        return Residuals(np.hstack([x.values for x in residuals]), variances)

    def entry_residuals(self) -> Residuals:
        (part,) = self.parts  # everybody is there at a landmark
        return part.follow_up.entry_residuals()

    def second_order(self, used: Indices) -> Callable[[Floats, Floats], Floats]:
        """Return what gives each subject's effect on a sum of everybody's residuals.

        The sum is that of weight * direction * (value - mean) over the `used` records and the
        cells. The effect is its derivative in the subject's weight, through the values and any
        weights for late entry. The directions and the means are by [outcome, time, used record].
        """
        of_parts = [
            (part, places, SecondOrder(part.computation, part.computed, own))
            for part, places, own in self.divide(used)
        ]

        def effects_along(directions: Floats, means: Floats) -> Floats:
            effects = np.zeros(self.whole.n_subjects)
            for part, places, of_part in of_parts:
                subjects = slice(None) if part.subjects is None else part.subjects
                own = of_part.effects(directions[..., places], means[..., places])
                effects[subjects] += part.accrued.weights.times(own)
            return effects

        return effects_along

    # In words

    @property
    def maker(self) -> str:
        """The function that made them, for a remedy."""
        return "landmark_observations" if self.labels else "observations"

    @property
    def noun(self) -> str:
        return "record" if self.labels else "subject"

    def caption(self, labels: Mapping[Any, str]) -> str:
        """Say what the values are, as in "Survival at 5 years"."""
        titles = (title_of(quantity, self.axis.unit, labels) for quantity in self.quantities)
        return f"{'; '.join(titles)} {self.axis.when()}"

    def facts(self) -> dict[str, str]:
        """Say what the values are, for a report."""
        first = self.parts[0]
        facts = {
            "Outcome": f"{', '.join(map(_spelt, self.quantities))} at {listing(self.times, 10)}"
        }
        if self.labels and first.cohort.landmark is not None:
            facts["Outcome"] += " after the landmark"
            facts["Landmark"] = listing(self.labels["landmark"], 10)
            if np.count_nonzero(~self.whole.absorbing) > 1:
                facts["Landmark"] += f", in {listing(first.cohort.landmark.states, 10)}"
        else:
            facts |= self.whole.origin_facts()
        by = f", by {', '.join(self.by)}" if self.by else ""
        return {**facts, "Method": first.computation.estimator.describe() + by}

    def count_facts(self, used: Indices, of_records: str) -> dict[str, str]:
        """Return the words about some records, after their number of subjects if that differs."""
        if not self.labels:
            return {"Subjects": of_records}
        return {"Subjects": f"{self.n_subjects_of(used):,}", "Records": of_records}

    def n_subjects_of(self, records: Indices) -> int:
        return int(np.count_nonzero(np.bincount(self.subjects[records])))


def joined(arrays: Sequence[Array]) -> Array:
    """Join arrays along their last axis. A single one is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


@lru_cache(maxsize=64)
def _categories(outcomes: tuple[str, ...]) -> pd.CategoricalDtype:
    """To make the type takes a twentieth of a small analysis."""
    return pd.CategoricalDtype(outcomes)


def _spelt(quantity: Quantity) -> str:
    if quantity.name == quantity.outcome.label:
        return str(quantity.outcome)
    return f"{quantity.name} = {quantity.outcome}"
