"""The samples of several landmarks, whose subjects' records lie one landmark after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices
from pseudo._base.sorting import offsets_of
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.tables.times import as_shown


class Landmark(NamedTuple):
    """Those who have a record at one landmark."""

    cohort: Cohort
    subjects: Indices  # their places in the whole cohort


@dataclass(frozen=True)
class Stack:
    whole: Cohort
    landmarks: Sequence[Landmark]

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def times(self) -> Floats:
        return np.array([landmark.cohort.origin for landmark in self.landmarks])

    @cached_property
    def offsets(self) -> Indices:
        """Landmark k has the records offsets[k]:offsets[k + 1]."""
        return offsets_of(np.array([len(landmark.subjects) for landmark in self.landmarks]))

    @cached_property
    def subjects(self) -> Indices:
        """Each record's subject."""
        return np.concatenate([landmark.subjects for landmark in self.landmarks])

    def codes(self) -> Indices:
        """Return each record's landmark, by its number."""
        return np.repeat(np.arange(len(self.landmarks)), np.diff(self.offsets))

    def index(self) -> pd.MultiIndex:
        """Return each record's subject and landmark."""
        ids = self.whole.index().to_flat_index()
        if not ids.is_unique:
            ids = pd.Index(self.whole.baseline_rows)
        return pd.MultiIndex(
            levels=[ids, as_shown(self.times)],
            codes=[self.subjects, self.codes()],
            names=[self.id_name, "landmark"],
            verify_integrity=False,
        )

    @property
    def id_name(self) -> str:
        return "subject" if self.whole.ids is None else self.whole.ids.name


def by_landmark(offsets: Indices, records: Indices) -> Iterator[tuple[int, slice, Indices]]:
    """Divide some records, which are in order, among the landmarks that have any.

    Yield the landmark's number, where its records are among those given, and where among its own.
    """
    bounds = np.searchsorted(records, offsets)
    for number in np.flatnonzero(np.diff(bounds)).tolist():
        places = slice(bounds[number], bounds[number + 1])
        yield number, places, records[places] - offsets[number]
