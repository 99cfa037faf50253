"""The records that `observations` makes: one for each subject of a cohort."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import FollowUpWarning, warn
from pseudo._base.threads import thread_count
from pseudo._base.types import ColumnLike
from pseudo._base.weights import Weights
from pseudo._estimation.diagnostics.positivity import unfollowed, unfollowed_subset
from pseudo._estimation.estimators.computation import Computation, Computed
from pseudo._estimation.estimators.second_order import second_order
from pseudo._inference.clusters import Clusters
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_clusters
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import read_ids

from .cohort_follow_up import CohortFollowUp
from .covariates import CohortCovariates, Covariates, Located
from .records import EARLIER_CENSORING, LATE_ENTRY, Recomputation, Records


@dataclass(frozen=True)
class CohortRecomputation(Recomputation):
    """The computation's weights are the subjects' own, times those `accrued` before a landmark."""

    _computation: Computation
    _computed: Computed
    _accrued: Weights

    def under(self, subject_weights: Weights) -> tuple[Floats, Weights]:
        weights = self._computation.weights.replaced(self._accrued.times(subject_weights.values))
        computed = self._computation.under(weights)
        return computed.values, weights.combined(computed.entry_weights)

    def second_order(self, directions: Floats, means: Floats, used: Indices) -> Floats:
        effects = second_order(self._computation, self._computed, directions, means, used)
        return self._accrued.times(effects)


@dataclass(frozen=True, kw_only=True)
class CohortRecords(Records):
    """Record i is that of subject i."""

    _cohort: Cohort
    _computation: Computation
    _accrued: Weights

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        computation: Computation,
        computed: Computed,
        accrued: Weights,
        late_entry: bool,
        censoring: str | None,
    ) -> "CohortRecords":
        # What the estimator fitted on the way is for reports, and need not travel to a worker.
        recomputation = CohortRecomputation(computation, replace(computed, fitted={}), accrued)
        weighted_for = []
        if computed.entry_weights.given:
            weighted_for.append(LATE_ENTRY)
        if accrued.given:
            weighted_for.append(EARLIER_CENSORING)
        entry_weights = accrued.combined(computed.entry_weights)
        follow_up = CohortFollowUp(
            computation=computation,
            absorbing=cohort.absorbing,
            formula=censoring,
            fits=computed.fitted,
            entry_weights=entry_weights,
        )
        return cls(
            quantities=computation.quantities,
            times=computation.times,
            time_unit=cohort.time_unit,
            values=computed.values,
            origins=np.broadcast_to(cohort.origin, cohort.n_subjects),
            elapsed=np.maximum(computation.times - cohort.origin, 0.0),
            subject_weights=cohort.weights,
            entry_weights=entry_weights,
            weighted_for=weighted_for,
            late_entry=late_entry,
            by=list(computation.groups.labels),
            method=computation.estimator.describe(),
            recomputation=recomputation,
            follow_up=follow_up,
            _cohort=cohort,
            _computation=computation,
            _accrued=accrued,
        )

    def subjects_of(self, records: Indices) -> Indices:
        return records

    def of_records(self, subject_weights: Weights) -> Weights:
        return subject_weights

    def index(self) -> pd.Index:
        return self._cohort.index()

    def name(self, records: Indices) -> str:
        return self._cohort.name_subjects(records)

    def covariates(self, table: object = None) -> Covariates:
        return CohortCovariates(self._cohort, table)

    def clusters(self, cluster: ColumnLike | None, covariates: Covariates) -> Clusters:
        return clusters_of(self._cohort, cluster, covariates)

    def unkeyed_table(self) -> Table | None:
        return self._cohort.table if self._cohort.ids is None else None

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        return {"Outcome": facts.pop("Outcome"), **self._cohort.origin_facts(), **facts}

    def of_parts(self) -> Records:
        if all(quantity.combination is None for quantity in self.quantities):
            return self
        computation = self._computation.of_parts()
        computed = computation.compute(computation.samples(), thread_count(None), "auto")
        return self.of(
            self._cohort,
            computation,
            computed,
            self._accrued,
            self.late_entry,
            self.follow_up.censoring_formula,
        )

    def warn_if_unfollowed(
        self, covariates: Mapping[str, Any], used: Indices, time: float = np.inf
    ) -> bool:
        everybody = Sample.of_everybody(self._cohort)
        time = min(time, self.times.max(), everybody.end)
        named = {repr(name): values for name, values in covariates.items()}
        lack = unfollowed(everybody, self._cohort.absorbing, time, named, used)
        if lack is None and len(used) < len(self):
            lack = unfollowed_subset(everybody, self._cohort.absorbing, time, used)
        if lack:
            warn(lack.message(), FollowUpWarning)
        return lack is not None


def clusters_of(cohort: Cohort, cluster: ColumnLike | None, covariates: Covariates) -> Clusters:
    """Divide a cohort's subjects into clusters."""
    copies = cohort.weights.copies
    if cluster is None:
        unique = cohort.ids is not None or cohort.table.index.is_unique
        keys = cohort.index() if unique else pd.Index(cohort.baseline_rows)
        by = "row" if cohort.ids is None else str(cohort.ids.name)
        return Clusters.of_singles(keys, by, copies)
    if covariates.were_given(cluster):
        codes, keys = _given_clusters(covariates.of_subjects(cluster, "cluster"))
    else:
        codes, keys = read_clusters(cohort, cluster)
    by = "cluster" if is_array(cluster) else str(cluster)
    if len(keys) == cohort.n_subjects and copies.values.max() <= 1:
        return Clusters.of_singles(keys[codes], by, copies)
    return Clusters.of_groups(codes, keys, by)


def _given_clusters(located: Located) -> tuple[Indices, pd.Index]:
    """Read clusters from a user's table. A subject who is not in it is a cluster by itself."""
    absent = located.rows < 0
    lacking = located.missing & ~absent
    if lacking.any():
        located.column.fail(located.rows[lacking], "is missing", "Give these rows a cluster.")
    row_codes, labels = read_ids(located.column)
    # The absent get negative codes, each its own.
    codes, present = pd.factorize(np.where(absent, -1 - np.cumsum(absent), row_codes[located.rows]))
    keys = pd.Index([labels[code] if code >= 0 else f"(absent {-code})" for code in present])
    return codes, keys
