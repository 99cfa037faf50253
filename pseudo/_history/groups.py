"""The by-groups of a cohort, and the sample of stays and weights in each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Indices
from .._errors import show, warn
from .._sorting import offsets_of, order_by_code
from .._tables.columns import read_column
from .._tables.labels import read_labels
from .._weights import Weights
from .cohort import Cohort
from .stays import Stays


@dataclass(frozen=True)
class Groups:
    """Each subject's group, or None for one group of all, and a row of labels per group."""

    codes: Indices | None
    labels: dict[str, list[Any]]

    def describe(self, group: int) -> str:
        """Return "sex='f', site=2", or nothing for the one group of all."""
        return ", ".join(f"{name}={show(labels[group])}" for name, labels in self.labels.items())

    def place(self, group: int) -> str:
        """Return " in the group ..." for a message, or nothing."""
        return f" in the group {self.describe(group)}" if self.labels else ""

    def stack(self, blocks: Sequence[tuple[int, Mapping[str, Any]]]) -> pd.DataFrame:
        """Make one frame of groups' columns, behind the by-columns."""
        columns = {name: np.concatenate([b[name] for _, b in blocks]) for name in blocks[0][1]}
        lengths = [len(next(iter(block.values()))) for _, block in blocks]
        groups = np.repeat([group for group, _ in blocks], lengths)
        by = {}
        for name, labels in self.labels.items():
            if name in columns:
                warn(f"The by-column {name!r} is called '{name}_data' in the result.")
            by[f"{name}_data" if name in columns else name] = pd.Index(labels)[groups]
        return pd.DataFrame(by | columns, copy=False)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The subjects of one group that have any weight. Weights are in units left out."""

    group: int = 0
    subjects: Indices | None = None  # their places in the cohort; None if they are all of it
    stays: Stays
    weights: Weights
    origin: float  # the cohort's, which all groups share
    place: str = ""  # " in the group ..." for a message, or nothing
    # Where a sample is computed under many weights: what was found that does not depend on them.
    memory: dict[Any, Any] | None = None

    @classmethod
    def of_everybody(cls, cohort: Cohort) -> "Sample":
        """Return all of a cohort's subjects, each counted once."""
        weights = Weights.ones(cohort.n_subjects)
        return cls(stays=cohort.stays, weights=weights, origin=cohort.origin)

    @property
    def members(self) -> Indices | slice:
        """What picks this sample's values from those of the cohort."""
        return slice(None) if self.subjects is None else self.subjects

    @cached_property
    def size(self) -> float:
        """The n of the jackknife."""
        return self.weights.total

    @cached_property
    def first_entry(self) -> float:
        return float(self.stays.start.min())

    @cached_property
    def last_entry(self) -> float:
        start = self.stays.start
        return float(
            (start if len(start) == self.stays.n_subjects else start[self.stays.first]).max()
        )

    @cached_property
    def end(self) -> float:
        return float(self.stays.stop.max())

    def has_late_entry(self) -> bool:
        return bool(self.last_entry > self.origin)


def read_groups(cohort: Cohort, by: Any) -> Groups:
    """Divide the subjects by columns of the table that are constant within a subject."""
    keys = cohort.table.by_keys(by)
    if not keys:
        return Groups(None, {})
    groups = np.zeros(cohort.n_subjects, dtype=np.intp)
    found = {}
    for name, key in keys.items():
        column = read_column(cohort.table, key, "by")
        (codes,), labels = read_labels([column.without(cohort.row_subject < 0)])
        if column.values.dtype == bool:
            labels = [bool(label) for label in labels]
        found[name] = cohort.per_subject(column, codes, "by-group"), labels
        groups = pd.factorize(groups * len(labels) + found[name][0], sort=True)[0]
    member = np.empty(groups.max() + 1, dtype=np.intp)
    member[groups] = np.arange(len(groups))
    return Groups(
        groups, {name: [xs[c] for c in codes[member]] for name, (codes, xs) in found.items()}
    )


def samples(stays: Stays, weights: Weights, groups: Groups, origin: float) -> Iterator[Sample]:
    """Yield the sample of each group that has any weight."""
    weights = weights.in_units()
    counted = weights.positive
    everybody_counts = counted.all()
    if groups.codes is None and everybody_counts:
        yield Sample(stays=stays, weights=weights, origin=origin)
        return
    codes = np.zeros(stays.n_subjects, dtype=np.intp) if groups.codes is None else groups.codes
    order = order_by_code(codes)
    if not everybody_counts:
        order = order[counted[order]]
    ordered, bounds = stays.take(order), offsets_of(np.bincount(codes[order]))
    for group in np.flatnonzero(np.diff(bounds)).tolist():
        subjects = order[bounds[group] : bounds[group + 1]]
        offsets = ordered.offsets[bounds[group] : bounds[group + 1] + 1]
        part = ordered.select(slice(offsets[0], offsets[-1]), offsets - offsets[0])
        yield Sample(
            group=group,
            subjects=subjects,
            stays=part,
            weights=weights.take(subjects),
            origin=origin,
            place=groups.place(group),
        )


def samples_of(cohort: Cohort, groups: Groups) -> list[Sample]:
    """Return the samples of a cohort's groups."""
    return list(samples(cohort.stays, cohort.weights, groups, cohort.origin))
