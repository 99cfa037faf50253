"""Some of a cohort's subjects: a subset, or the by-groups with the sample of each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._base.findings import warn
from pseudo._base.sorting import offsets_of, order_by_code
from pseudo._base.types import Indices, Mask
from pseudo._base.weights import Weights
from pseudo._inputs.tables.codes import read_indicator
from pseudo._inputs.tables.columns import Column, read_column
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import Label, read_ids, read_labels
from pseudo._inputs.tables.times import rounded

from .cohort import Cohort, Uncut
from .stays import Stays

_IMMORTAL = (
    " To group by what happens later would give immortal time. For an exposure that begins during "
    "follow-up, use pseudo.landmark_observations, which takes it as it is at each landmark."
)

_ADVICE = "Give a condition, such as data['age'] > 40."


@dataclass(frozen=True)
class Groups:
    """Each subject's group, or None for one group of all, and a row of labels per group."""

    codes: Indices | None
    labels: dict[str, list[Any]]
    as_typed: Sequence[str] = ()  # the items of `by` for a message; arrays are called `by`

    def describe(self, group: int) -> str:
        """Return "sex='f', site=2", or nothing for the one group of all."""
        return ", ".join(f"{name}={show(labels[group])}" for name, labels in self.labels.items())

    def place(self, group: int) -> str:
        """Return " in the group ..." for a message, or nothing."""
        return f" in the group {self.describe(group)}" if self.labels else ""

    def stack(self, blocks: Sequence[tuple[int, Mapping[str, Any]]]) -> pd.DataFrame:
        """Make one frame of groups' columns, behind the by-columns."""
        tables = [table for _, table in blocks]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        lengths = [len(next(iter(table.values()))) for table in tables]
        group_of_row = np.repeat([group for group, _ in blocks], lengths)
        by_columns = {}
        for name, labels in self.labels.items():
            heading = name
            if name in columns:
                heading = f"{name}_data"
                warn(f"The by-column {name!r} is called '{heading}' in the result.")
            by_columns[heading] = pd.Index(labels)[group_of_row]
        return pd.DataFrame(by_columns | columns, copy=False)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The subjects of one group that have any weight. Weights are in units left out."""

    group: int = 0
    subjects: Indices | None = None  # their places in the cohort; None if they are all of it
    stays: Stays
    weights: Weights
    origin: float  # the cohort's, which all groups share
    is_stacked: bool = False  # so that the user chooses windows, and not times
    place: str = ""  # " in the group ..." for a message, or nothing
    # Where a sample is computed under many weights: what was found that does not depend on them.
    memory: dict[Any, Any] | None = None

    @classmethod
    def of_everybody(cls, cohort: Cohort) -> "Sample":
        """Return all of a cohort's subjects, also those without weight."""
        return cls(
            stays=cohort.stays,
            weights=cohort.weights,
            origin=cohort.origin,
            is_stacked=cohort.is_stacked,
        )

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
        if len(self.stays) == self.stays.n_subjects:
            return float(self.stays.start.max())
        return float(self.stays.start[self.stays.first].max())

    @cached_property
    def end(self) -> float:
        return float(self.stays.stop.max())

    def has_late_entry(self) -> bool:
        return bool(self.last_entry > self.origin)

    def up_to(self, time: float) -> str:
        """Return "times up to 3" for a remedy, or in a stack the window that ends then."""
        if self.is_stacked:
            return (
                f"windows up to {show(rounded(time - self.origin, time - self.origin, up=False))}"
            )
        return f"times up to {show(time)}"


def read_groups(cohort: Cohort, by: Any) -> Groups:
    """Divide the subjects by columns of the table that are constant within a subject."""
    keys = cohort.table.by_keys(by)
    if not keys:
        return Groups(codes=None, labels={})
    by_columns = {name: _read_by_column(cohort, key) for name, key in keys.items()}

    # The combinations that occur are numbered in order, with the last column changing fastest.
    groups = np.zeros(cohort.n_subjects, dtype=np.intp)
    for codes, labels in by_columns.values():
        groups, _ = pd.factorize(groups * len(labels) + codes, sort=True)
    a_member = np.empty(groups.max() + 1, dtype=np.intp)  # any one subject of each group
    a_member[groups] = np.arange(len(groups))
    group_labels = {
        name: [labels[code] for code in codes[a_member]]
        for name, (codes, labels) in by_columns.items()
    }
    as_typed = [repr(key) for key in keys.values() if not is_array(key)]
    if len(as_typed) < len(keys):
        as_typed = ["by" if any(key is by for key in keys.values()) else "*by"]
    return Groups(codes=groups, labels=group_labels, as_typed=as_typed)


def groups_before_landmark(cohort: Cohort, by: Any) -> Groups:
    """Divide the uncut cohort by those of the by-columns that have not changed since entry."""
    assert cohort.uncut is not None
    whole, places, _ = cohort.uncut

    def has_not_changed(key: Any) -> bool:
        try:
            codes, labels = _read_by_column(whole, key)
        except DataError:
            return False
        codes_now, labels_now = _read_by_column(cohort, key)
        return bool(pd.Index(labels)[codes[places]].equals(pd.Index(labels_now)[codes_now]))

    keys = cohort.table.by_keys(by).values()
    return read_groups(
        whole, [x for x in keys if not cohort.is_ours(x) and has_not_changed(x)] or None
    )


def _read_by_column(cohort: Cohort, key: Any) -> tuple[Indices, list[Label]]:
    """Return each subject's code in one by-column, and the labels."""
    column = cohort.column(key, "by")
    (codes,), labels = read_labels([column.without(cohort.row_subject < 0)])
    if column.values.dtype == bool:
        labels = [bool(label) for label in labels]
    return cohort.per_subject(column, codes, "by-group", _IMMORTAL), labels


def read_clusters(cohort: Cohort, cluster: Any) -> tuple[Indices, pd.Index]:
    """Return each subject's cluster in a column of the table, and the clusters' keys."""
    column = cohort.column(cluster, "cluster")
    codes, keys = read_ids(column.without(cohort.row_subject < 0))
    return cohort.per_subject(column, codes, "cluster"), keys


def samples(stays: Stays, weights: Weights, groups: Groups, origin: float) -> Iterator[Sample]:
    """Yield the sample of each group that has any weight. The weights must be in units."""
    counted = weights.positive
    everybody_counts = counted.all()
    if groups.codes is None and everybody_counts:
        yield Sample(stays=stays, weights=weights, origin=origin)
        return
    codes = np.zeros(stays.n_subjects, dtype=np.intp) if groups.codes is None else groups.codes
    order = order_by_code(codes)
    if not everybody_counts:
        order = order[counted[order]]
    # The stays are copied once, by group, and each sample is a view of that copy.
    ordered = stays.take(order)
    bounds = offsets_of(np.bincount(codes[order]))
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
    weights = cohort.weights.in_units(cohort.weights.units(groups.codes))
    of_groups = samples(cohort.stays, weights, groups, cohort.origin)
    return [replace(sample, is_stacked=cohort.is_stacked) for sample in of_groups]


class _Changes(DataError):
    """The condition is not the same in all the rows of a subject."""


def subset(cohort: Cohort, where: Any) -> Cohort:
    """Return the subjects for whom a column, or an array by row or by subject, is true."""
    chosen = _chosen(cohort, where)
    if not (chosen & cohort.weights.positive).any():
        raise DataError("Nobody is in the subset: `where` is false for every subject that counts.")
    subjects = cohort.take(np.flatnonzero(chosen))
    if cohort.uncut is None:
        return subjects
    return replace(subjects, uncut=_before_the_landmark(cohort.uncut, where, chosen))


def _before_the_landmark(uncut: Uncut, where: Any, chosen: Mask) -> Uncut:
    """Take the subset of the whole cohort too, since the earlier censoring is modelled in it."""
    whole, places, _ = uncut
    uncut = uncut._replace(subjects=places[chosen])
    try:
        chosen_at_entry = _chosen(whole, where)
    except _Changes:
        return uncut
    except DataError:  # it says nothing of those who left before the landmark
        is_known_later = whole.is_measured(where) or whole.is_ours(where)
        return uncut if is_known_later else uncut._replace(is_wider=True)

    if not np.array_equal(chosen_at_entry[places], chosen):  # it is about what happened since
        return uncut
    new_places = np.cumsum(chosen_at_entry)[uncut.subjects] - 1
    return uncut._replace(cohort=whole.take(np.flatnonzero(chosen_at_entry)), subjects=new_places)


def _chosen(cohort: Cohort, where: Any) -> Mask:
    if is_array(where) and (len(where) != len(cohort.table) or _is_by_id(cohort, where)):
        column = read_column(Table({"where": _by_subject(cohort, where)}), "where", "where")
        return _condition(column, np.arange(cohort.n_subjects))
    return _by_row(cohort, where)


def _is_by_id(cohort: Cohort, where: Any) -> bool:
    if cohort.ids is None or not isinstance(where, pd.Series):
        return False
    return where.index.name == cohort.ids.name and not where.index.identical(cohort.table.index)


def _by_subject(cohort: Cohort, where: Any) -> Any:
    """Return an array with a value for each subject, in their order."""
    if len(where) != cohort.n_subjects and not _is_by_id(cohort, where):
        raise DataError(
            f"`where` has {len(where):,} values, for {len(cohort.table):,} rows and "
            f"{cohort.n_subjects:,} subjects. Give one for each row, or for each subject."
        )
    if not isinstance(where, pd.Series):
        return where
    index = cohort.index()
    is_by_subject = where.index.name == index.name and where.index.is_unique
    if not (is_by_subject and index.isin(where.index).all()):
        raise DataError(
            "`where` is a Series that is indexed neither as the data nor by the subjects' ids, so "
            "it does not tell who is who. Make it a column of the data."
        )
    return where if index.equals(where.index) else where.reindex(index)


def _by_row(cohort: Cohort, where: Any) -> Mask:
    column = cohort.column(where, "where")
    chosen = _condition(column, cohort.baseline_rows)
    changing = cohort.changing(column.values, column.missing)
    if len(changing):
        raise _Changes(
            f"The condition in {column.name} changes within {cohort.name_subjects(changing)}. A "
            "subset takes whole subjects: give each one value, such as its first."
        )
    return chosen


def _condition(column: Column, rows: Indices) -> Mask:
    if column.missing[rows].any():
        remedy = "Say whether these subjects belong to the subset."
        column.fail(rows[column.missing[rows]], "is missing", remedy)
    unused = np.ones(len(column.values), dtype=bool)
    unused[rows] = False
    return read_indicator(column.without(unused), advice=_ADVICE)[rows]
