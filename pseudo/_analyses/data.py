"""The data of an analysis, and how they are read from pseudo-observations.

A row is a record with all its cells, or a row of a table with one cell. A cell is an outcome at a
time.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, FollowUpWarning, LateEntryWarning, listing
from pseudo._base.findings import Finding
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Array, ColumnLike, Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.model import CensoringOptions
from pseudo._estimation.diagnostics.positivity import unfollowed, unfollowed_subset
from pseudo._estimation.observations.covariates import Covariates, Located
from pseudo._estimation.observations.part import Part
from pseudo._estimation.observations.records import LATE_ENTRY, LONG_COLUMNS, Records, joined
from pseudo._inference.influence import Clusters
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.tables.columns import Column, read_weights
from pseudo._inputs.tables.frames import Table


@dataclass(frozen=True, kw_only=True)
class AnalysisData(ABC):
    y: Floats  # [cell, row]
    grid: Grid  # the clean columns of the right-hand side
    weights: Weights  # positive
    clusters: Clusters
    index: pd.Index  # what the rows are called
    left: Side
    dropped: Mapping[str, int]  # the rows that are left out, by the reason
    # For a working correlation: the outcome and time of each cell, or of each row of a table.
    occasions: Mapping[str, Array]
    unkeyed_table: Table | None  # if clusters are known only by their rows in it

    @property
    def clustered(self) -> bool:
        """Whether a cluster has several values of the outcome."""
        return self.clusters.codes is not None or self.grid.m > 1

    def residual_df(self, n_terms: int) -> float:
        """Return the degrees of freedom of t and F."""
        lost = 1 if self.clustered else n_terms
        return max(self.clusters.count - lost, 1.0)

    def count_subjects(self, among: Mask) -> float:
        """Return how many subjects have any of these rows."""
        counts, subjects = self.weights.copies.values[among], self.subjects()
        if subjects is not None:
            is_repeat = pd.Series(subjects[among]).duplicated().to_numpy() & (subjects[among] >= 0)
            counts = counts[~is_repeat]
        return float(counts.sum())

    @abstractmethod
    def column(self, name: Any) -> Located:
        """Read any column of the data, in the model or not."""

    @abstractmethod
    def subjects(self) -> Indices | None:
        """Return each row's subject, if some may have several. It is -1 where that is unknown."""

    @abstractmethod
    def check(self) -> list[Finding]:
        """Find what makes any regression on these values wrong."""

    @property
    @abstractmethod
    def study_size(self) -> float:
        """The number of subjects, of whom the rows may be a small part."""

    @property
    @abstractmethod
    def has_several_times(self) -> bool: ...

    @property
    @abstractmethod
    def identity(self) -> Hashable:
        """What the left side is. It is equal for fits to the same outcome."""

    @property
    @abstractmethod
    def outcome_kinds(self) -> Collection[str]:
        """Such as "failure", as far as they are known."""

    @property
    def time_unit(self) -> str | None:
        return None

    @abstractmethod
    def caption(self, labels: Mapping[Any, str]) -> str | None:
        """Return the outcome in words, with its time and unit."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """Say what the outcome is and which rows are used, for a report."""

    @abstractmethod
    def weight_facts(self) -> dict[str, str]:
        """Say which kinds of weights the rows have, if any."""


@dataclass(frozen=True, kw_only=True)
class RecordData(AnalysisData):
    """Row i is the record used[i]."""

    records: Records
    covariates: Covariates
    used: Indices
    row_weights: Weights  # those that were given for this analysis alone
    subject_clusters: Clusters  # of all the subjects, in the analysis or not
    incomplete: Sequence[Any]  # the columns for want of which records were left out
    categories: Collection[str]  # the columns that the formula wraps in C()
    among: "Among | None"

    @property
    def is_plain(self) -> bool:
        """Whether the left side is the pseudo-observations as they were computed."""
        return str(self.left) == "pseudo"

    @property
    def are_all(self) -> bool:
        """Whether the analysis takes every record that counts, with its own weight."""
        n_counting = np.count_nonzero(self.records.weights.positive)
        return len(self.used) == n_counting and not self.row_weights.given

    @property
    def subgroup(self) -> tuple[str, ...]:
        """The columns whose subgroup these rows are."""
        return () if self.among is None else self.among.columns

    def column(self, name: Any) -> Located:
        return self.covariates.one(name, "covariate").take(self.used)

    def subjects(self) -> Indices | None:
        subjects = self.records.subjects[self.used]
        return None if (np.diff(subjects) > 0).all() else subjects

    def cluster_places(self) -> Indices:
        """Return where its clusters are among those of all the subjects."""
        return self.subject_clusters.places_of(self.clusters, self.records.subjects[self.used])

    def groups(self) -> Indices:
        """Return a code for the part and by-group within which each row's values were computed."""
        of_parts = self.records.gather(self.used, Part.groups)
        return np.asarray(
            of_parts * len(self.records.parts) + self.records.part_numbers()[self.used]
        )

    def within(self, strata: Indices, censoring: CensoringOptions | None = None) -> Self:
        """Return the data with the values computed again from these rows alone, in each stratum."""
        by_part = [
            part.within(strata[places], own, self.row_weights.take(places), censoring)
            for part, places, own in self.records.divide(self.used)
        ]
        values, weights = zip(*by_part, strict=True)
        return replace(
            self, y=_left_side(self.left, joined(values)), weights=Weights.joined(weights)
        )

    def check(self) -> list[Finding]:
        records, findings = self.records, []
        if records.late_entry and LATE_ENTRY not in records.weighted_for:
            findings.append(UNWEIGHTED_ENTRY)
        findings += check_means(
            records.no_means, self.grid.subjects, [*records.by, *records.labels]
        )

        used_parts = {part.place for part, _, _ in records.divide(self.used)}
        unused = [part.place for part in records.parts if part.place not in used_parts]
        if unused:
            message = (
                f"No record {' or '.join(unused)} has all the covariates, so none of them is used."
            )
            findings.append(Finding("unused part", message))

        values = self.grid.subjects
        categories = {x: pd.Categorical(values[x]) for x in self.categories if x in values}
        return findings + self.check_reach({**values, **categories})

    def check_reach(self, values: Mapping[str, Any], time: float = np.inf) -> list[Finding]:
        """Find the `values` of the rows with which nobody is followed to a time, or to the last."""
        findings = []
        for part, places, own in self.records.divide(self.used):
            everybody, absorbing = Sample.of_everybody(part.cohort), part.cohort.absorbing
            shift = part.cohort.origin if self.records.axis.is_window else 0.0
            until = min(shift + time, part.computation.times.max(), everybody.end)
            named = {repr(name): of_rows[places] for name, of_rows in values.items()}
            lack = unfollowed(everybody, absorbing, until, named, own)
            if lack is None and len(own) < part.cohort.n_subjects:
                lack = unfollowed_subset(everybody, absorbing, until, own)
            if lack is not None:
                place = part.place if len(self.records.parts) > 1 else ""
                findings.append(replace(lack.finding(FollowUpWarning), place=place))
        return findings

    @property
    def study_size(self) -> float:
        return self.records.study_size

    @property
    def has_several_times(self) -> bool:
        return len(self.records.times) > 1

    @property
    def identity(self) -> Hashable:
        return str(self.left), self.records.identity

    @property
    def outcome_kinds(self) -> Collection[str]:
        return {x.outcome.kind for x in self.records.quantities} if self.is_plain else ()

    @property
    def time_unit(self) -> str | None:
        return self.records.axis.unit

    def caption(self, labels: Mapping[Any, str]) -> str | None:
        return self.records.caption(labels) if self.is_plain else None

    def facts(self) -> dict[str, str]:
        counts = self.records.count_facts(self.used, used_and_dropped(len(self.used), self.dropped))
        n_dropped = sum(self.dropped.values()) * len(self.y)
        return {
            **self.records.facts(),
            **counts,
            "Rows": f"{self.y.size:,} used, {n_dropped:,} dropped",
        }

    def weight_facts(self) -> dict[str, str]:
        own = self.records.whole.weights
        kinds = [str(own.kind)] * own.given + [f"for {x}" for x in self.records.weighted_for]
        kinds += ["sampling, for the regression alone"] * self.row_weights.given
        return {"Weights": ", and ".join(kinds)} if kinds else {}


class Among(NamedTuple):
    """The records to which an analysis is confined, and the columns that pick them, if any do."""

    records: Mask
    columns: tuple[str, ...] = ()


def read_records(
    left: Side,
    right: Side,
    records: Records,
    covariates: Covariates,
    *,
    cluster: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    among: Among | None = None,
) -> RecordData:
    """Read the columns that the formula names. No row is made for each outcome and time."""
    in_data = _names_in_data(left, right, covariates)
    columns = dict(zip(in_data, covariates.several(list(in_data.values()), "formula"), strict=True))
    needed = list(columns.values())
    added_weights = Weights.ones(len(records))
    if weights is not None:
        located = covariates.one(weights, "weights")
        needed.append(located)
        given = read_weights(located.column, "sampling")[located.rows]
        added_weights = Weights.of(np.where(located.missing, 0.0, given))

    n_records = len(records) if among is None else int(among.records.sum())
    counts = records.weights.positive if among is None else records.weights.positive & among.records
    absent = counts & covariates.absent
    incomplete = np.zeros(len(records), dtype=bool)
    for located in needed:
        incomplete |= located.missing
    incomplete &= counts & ~absent
    is_used = counts & added_weights.positive & ~incomplete & ~absent
    require_some_rows(is_used, [located.column for located in needed])

    used = np.flatnonzero(is_used)
    everybody = len(used) == len(records)
    rows = slice(None) if everybody else used  # a slice copies nothing
    wrapped = tuple(right.wrapped.values())

    def cleaned(name: str) -> Any:
        return clean(columns[name].column, columns[name].rows[rows], name in wrapped)

    values = dict(zip(columns, side_by_side(cleaned, list(columns), len(used)), strict=True))
    y = _left_side(left, records.values if everybody else records.values.take(used, axis=2))
    cells, subject_clusters = records.cells(), covariates.clusters(cluster)
    n_incomplete, n_absent = int(incomplete.sum()), int(absent.sum())

    return RecordData(
        y=y,
        grid=Grid(subjects=values, n=len(used), cells=cells, m=len(y)),
        weights=records.weights.take(rows).combined(added_weights.take(rows)),
        clusters=subject_clusters.take(records.subjects[rows]),
        index=records.index()[rows],
        left=left,
        dropped={
            "incomplete": n_incomplete,
            "of weight 0": n_records - len(used) - n_incomplete - n_absent,
            "not in `covariates`": n_absent,
        },
        occasions=cells,
        unkeyed_table=records.whole.table
        if records.whole.ids is None and cluster is None
        else None,
        records=records,
        covariates=covariates,
        used=used,
        row_weights=added_weights.take(rows),
        subject_clusters=subject_clusters,
        incomplete=[
            in_data[x] for x in columns if n_incomplete and columns[x].missing[incomplete].any()
        ],
        categories=wrapped,
        among=among,
    )


def _names_in_data(left: Side, right: Side, table: Covariates) -> dict[str, Any]:
    """Return what the data call each covariate of the formula."""
    if left.names != ("pseudo",):
        raise DataError(
            f"With the result of observations(), the left side is 'pseudo', not '{left}'."
        )
    if "pseudo" in right.names:
        raise DataError("'pseudo' is the outcome, and cannot be among the terms.")
    in_data = own_names(table.names, LONG_COLUMNS, [*left.names, *right.names])
    names = right.variables([*in_data, *LONG_COLUMNS])
    return {name: in_data[name] for name in names if name in in_data}


def _left_side(left: Side, values: Floats) -> Floats:
    """Turn values by [outcome, time, row] into the left side, by [cell, row]."""
    y = values.reshape(-1, values.shape[2])
    if str(left) == "pseudo":
        return y
    long = response(left, {"pseudo": y.T.ravel()})
    return np.ascontiguousarray(long.reshape(y.T.shape).T)


def require_some_rows(used: Mask, columns: Collection[Column]) -> None:
    """Refuse an analysis without rows, and name the columns that are to blame."""
    if not used.any():
        lacking = " or ".join(column.name for column in columns if column.missing.any())
        raise DataError(f"No rows are left to fit: all lack {lacking or 'an outcome or a weight'}.")


def response(left: Side, columns: Mapping[str, Floats]) -> Floats:
    """Evaluate the left side of a formula."""
    first = next(iter(columns.values()), np.empty(0))
    if list(columns) == [str(left).strip("`")]:
        return first
    matrix = Design(left, Grid(subjects=columns, n=len(first))).matrix
    if matrix.size != 1:
        raise DataError(f"The left-hand side '{left}' must be one column. Write a sum as I(a + b).")
    return np.asarray(matrix.rows()[0, 0])


def used_and_dropped(n_used: int, dropped: Mapping[str, int]) -> str:
    """Return "90 used, 10 dropped (10 incomplete)", from the numbers dropped for each reason."""
    text = f"{n_used:,} used, {sum(dropped.values()):,} dropped"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)
    return f"{text} ({reasons})" if reasons else text


UNWEIGHTED_ENTRY = Finding(
    "unweighted entry",
    "These pseudo-observations come from data with late entry, for which the regression is biased: "
    "only survivors enter. Pass late_entry='weight' to pseudo.observations, or use a landmark at "
    "which everybody has entered.",
    LateEntryWarning,
)


def check_means(names: list[str], covariates: Iterable[str], by: Collection[str]) -> list[Finding]:
    """Find a regression on outcomes that no subject has, unless `by` holds its covariates."""
    others = [name for name in covariates if name not in (*by, "outcome", "at")]
    message = (
        f"{listing(names)} is not the mean of something that each subject has, so its "
        f"pseudo-observations do not have the right mean given {listing(others)}, and the "
        "coefficients are biased. Pass categorical covariates as `by` to observations too. Or "
        "model failure() with link='cloglog' for hazard ratios, mean_count(), or "
        "restricted_mean(). For a ratio of outcomes, use pseudo.compare."
    )
    return [Finding("no mean", message)] if names and others else []
