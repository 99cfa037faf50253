"""The records that `landmark_observations` makes: one for each subject and landmark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import DataError, listing
from pseudo._base.repeats import Repeats
from pseudo._base.types import ColumnLike
from pseudo._base.weights import Weights
from pseudo._inference.clusters import Clusters
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.times import as_shown

from .cohort_records import clusters_of
from .covariates import Covariates
from .records import AtLandmark, Recomputation, Records
from .stack import Stack, by_landmark
from .stacked_covariates import StackedCovariates
from .stacked_follow_up import StackedFollowUp


@dataclass(frozen=True, kw_only=True)
class StackedRecomputation(Recomputation):
    parts: Sequence[Recomputation]
    subjects: Sequence[Indices]  # of each part
    offsets: Indices
    n_subjects: int

    def under(self, subject_weights: Weights) -> tuple[Floats, Weights]:
        of_parts = [subject_weights.take(subjects) for subjects in self.subjects]
        if not all(weights.positive.any() for weights in of_parts):
            raise DataError("Nobody is left at a landmark.")
        computed = [part.under(x) for part, x in zip(self.parts, of_parts, strict=True)]
        values, weights = zip(*computed, strict=True)
        return np.concatenate(values, axis=2), Weights.joined(weights)

    def second_order(self, directions: Floats, means: Floats, used: Indices) -> Floats:
        effects = np.zeros((len(directions), self.n_subjects))
        for number, places, own in by_landmark(self.offsets, used):
            of_part = self.parts[number].second_order(
                directions[..., places], means[..., places], own
            )
            effects[:, self.subjects[number]] += of_part
        return effects


@dataclass(frozen=True, kw_only=True)
class StackedRecords(Records):
    _stack: Stack
    _parts: Sequence[Records]

    @classmethod
    def of(cls, stack: Stack, parts: Sequence[Records], windows: Floats) -> "StackedRecords":
        first = parts[0]
        values = [part.values for part in parts]
        return cls(
            quantities=first.quantities,
            times=windows,
            time_unit=first.time_unit,
            values=first.values if len(parts) == 1 else np.concatenate(values, axis=2),
            origins=stack.times[stack.codes()],
            elapsed=windows,
            subject_weights=stack.whole.weights,
            entry_weights=Weights.joined([part.entry_weights for part in parts]),
            weighted_for=list(dict.fromkeys(x for part in parts for x in part.weighted_for)),
            late_entry=False,
            by=first.by,
            method=first.method,
            recomputation=StackedRecomputation(
                parts=[part.recomputation for part in parts],
                subjects=[landmark.subjects for landmark in stack.landmarks],
                offsets=stack.offsets,
                n_subjects=stack.whole.n_subjects,
            ),
            follow_up=StackedFollowUp(
                parts=[part.follow_up for part in parts],
                offsets=stack.offsets,
                landmarks=stack.times,
                window=float(windows.max()),
            ),
            landmarks=stack.times,
            _stack=stack,
            _parts=parts,
        )

    def by_landmark(self) -> list[AtLandmark]:
        stack = self._stack
        return [
            AtLandmark(
                labels={"landmark": time},
                records=self.of(
                    Stack(stack.whole, [stack.landmarks[k]]), [self._parts[k]], self.times
                ),
                places=slice(stack.offsets[k], stack.offsets[k + 1]),
            )
            for k, time in enumerate(as_shown(stack.times).tolist())
        ]

    def subjects_of(self, records: Indices) -> Indices:
        return self._stack.subjects[records]

    def of_records(self, subject_weights: Weights) -> Weights:
        return subject_weights.take(self._stack.subjects)

    def index(self) -> pd.Index:
        return self._stack.index()

    def name(self, records: Indices) -> str:
        subjects = self._stack.whole.name_subjects(self.subjects_of(records))
        return f"{subjects} at landmark {listing(np.unique(self.origins[records]))}"

    def covariates(self, table: object = None) -> Covariates:
        return StackedCovariates(self._stack, table)

    def clusters(self, cluster: ColumnLike | None, covariates: Covariates) -> Clusters:
        return clusters_of(self._stack.whole, cluster, covariates)

    def unkeyed_table(self) -> Table | None:
        return self._stack.whole.table if self._stack.whole.ids is None else None

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        landmark = self._stack.landmarks[0].cohort.landmark
        assert landmark is not None
        landmarks = listing(self._stack.times, 10)
        if np.count_nonzero(~self._stack.whole.absorbing) > 1:
            landmarks += f", in {listing(landmark.states, 10)}"
        return {
            "Outcome": f"{facts.pop('Outcome')} after the landmark",
            "Landmark": landmarks,
            **facts,
        }

    def of_parts(self) -> Records:
        if all(quantity.combination is None for quantity in self.quantities):
            return self
        return self.of(self._stack, [part.of_parts() for part in self._parts], self.times)

    def warn_if_unfollowed(
        self, covariates: Mapping[str, Any], used: Indices, time: float = np.inf
    ) -> bool:
        found = False
        with Repeats() as repeats:
            for number, places, own in by_landmark(self._stack.offsets, used):
                landmark = self._stack.times[number]
                of_part = {name: values[places] for name, values in covariates.items()}
                with repeats.at(f"at landmark {landmark:g}" if len(self._parts) > 1 else ""):
                    found |= self._parts[number].warn_if_unfollowed(of_part, own, landmark + time)
        return found
