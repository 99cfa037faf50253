"""The numbers of an analysis, where they came from, and how they are shown: three things.

A row is a record of pseudo-observations with all its cells, or a row of a table with one cell.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from pseudo._base.arrays import Array, Floats, Indices, Mask
from pseudo._base.errors import DataError
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Located
from pseudo._estimation.observations.records import Recomputation
from pseudo._inference.clusters import Clusters
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.tables.frames import Table

from .used_records import UsedRecords


@dataclass(frozen=True, kw_only=True)
class Numbers:
    """All that the estimates and their sandwich variances depend on."""

    y: Floats  # [cell, row]
    grid: Grid  # the clean columns of the right-hand side
    weights: Weights  # positive
    copies: Weights  # how many independent subjects a row stands for
    clusters: Clusters
    # For a working correlation: the outcome and time of each cell, or of each row of a table.
    occasions: Mapping[str, Array] = field(default_factory=dict)

    @property
    def clustered(self) -> bool:
        """Whether a cluster has several values of the outcome."""
        return self.clusters.codes is not None or self.grid.m > 1

    def residual_df(self, n_terms: int) -> float:
        """Return the degrees of freedom of t and F."""
        lost = 1 if self.clustered else n_terms
        return max(self.clusters.count - lost, 1.0)


@dataclass(frozen=True, kw_only=True)
class Source:
    """The way back from rows to the subjects and their values. It holds arrays only."""

    recomputation: Recomputation
    shape: tuple[int, int]  # the numbers of outcomes and times
    used: Indices  # each row's record
    subject: Indices  # each row's subject
    row_weights: Weights  # those that were given for this analysis alone
    # Of all subjects, in the analysis or not:
    subject_weights: Weights
    subject_clusters: Clusters


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Whose the rows are, and what else is known of them."""

    index: pd.Index  # what the rows are called
    outcome: Hashable  # what the left side is; equal for fits to the same outcome
    column: Callable[[Any], Located]  # reads any column of the data, in the model or not
    subjects: Callable[[], Indices | None]  # each row's subject, if some may have several
    records: UsedRecords | None = None  # unless the rows are those of a table
    source: Source | None = None  # if the rows are pseudo-observations as they were computed
    # If clusters are known only by their rows: the table, and its columns that are outcomes.
    unkeyed_table: Table | None = None
    outcome_columns: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Display:
    """Words for reports, tables and figures. No number depends on them."""

    facts: Mapping[str, str]
    weight_kinds: str = ""
    notes: tuple[str, ...] = ()
    outcome_kinds: Collection[str] = ()
    time_unit: str | None = None
    caption: str | None = None  # the outcome in words, with its time and unit


class ModelData(NamedTuple):
    numbers: Numbers
    provenance: Provenance
    display: Display

    def count_subjects(self, among: Mask) -> float:
        """Return how many subjects have any of these rows."""
        counts = self.numbers.copies.values[among]
        subjects = self.provenance.subjects()
        if subjects is not None:
            is_repeat = pd.Series(subjects[among]).duplicated().to_numpy() & (subjects[among] >= 0)
            counts = counts[~is_repeat]
        return float(counts.sum())

    def mixes_times(self, design: Design) -> bool:
        """Tell whether the outcome is at several times, of which a model takes no notice."""
        if "at" in design.variables:
            return False
        if self.provenance.records is not None:
            return len(self.provenance.records.records.times) > 1
        try:
            located = self.provenance.column("at")
        except DataError:
            return False
        return (
            "pseudo" in self.provenance.outcome_columns
            and len(located.column.coded_in(located.rows)[1]) > 1
        )

    def design_facts(self) -> dict[str, str]:
        """Name the weights and the clusters that the user gave, for a report."""
        facts = {}
        clusters = self.numbers.clusters
        if self.display.weight_kinds:
            facts["Weights"] = self.display.weight_kinds
        if not clusters.own:
            facts["Clusters"] = f"{len(clusters.keys):,} ({clusters.by})"
        return facts
