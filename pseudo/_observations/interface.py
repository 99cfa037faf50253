"""What an analysis needs from pseudo-observations. Regressions and plots read nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._diagnostics.positivity import unfollowed
from .._errors import FollowUpWarning, listing, warn
from .._estimators.computation import Computation
from .._history.cohort import Cohort
from .._history.groups import Sample
from .._tables.columns import read_column
from .._tables.labels import read_ids
from .._tables.times import as_shown
from .._tasks import thread_count
from .subjects import Covariates

LONG_COLUMNS = ("outcome", "at", "pseudo")
WEIGHT_COLUMN = "pseudo_weight"


@dataclass(frozen=True)
class PseudoData:
    """The values, their subjects, and the `computation` that makes them again."""

    cohort: Cohort
    computation: Computation
    values: Floats  # [outcome, time, subject]
    factors: Floats | None  # the weights for late entry, which multiply the history's
    late_entry: bool

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.computation.quantities)

    @property
    def times(self) -> Floats:
        return self.computation.times

    @property
    def no_means(self) -> list[str]:
        """The outcomes that are not the mean of something that each subject has."""
        return [quantity.name for quantity in self.computation.quantities if not quantity.is_mean]

    @property
    def weights(self) -> Floats | None:
        """The subjects' weights in an analysis, or None if they have none."""
        own = self.cohort.weights.array
        if self.factors is None:
            return own
        return self.factors if own is None else self.factors * own

    @property
    def frequencies(self) -> Floats | None:
        """How many independent subjects each stands for, if that is not 1."""
        return self.cohort.weights.copies.array

    def filled_weights(self) -> Floats:
        return np.ones(self.cohort.n_subjects) if self.weights is None else self.weights

    def influence(self, sample: Sample, place: int) -> Floats:
        """Return a sample's weighted deviations from its mean at one time: [outcome, subject]."""
        subjects = slice(None) if sample.subjects is None else sample.subjects
        values = self.values[:, place, subjects]
        mean = np.average(values, axis=1, weights=self.filled_weights()[subjects])
        return np.asarray(
            (values - mean[:, None]) * (1.0 if self.factors is None else self.factors[subjects])
        )

    def warn_if_unfollowed(
        self, covariates: Mapping[str, Any], subjects: Indices, time: float = np.inf
    ) -> None:
        """Warn of values among these subjects' covariates with which nobody reaches the times."""
        cohort = self.cohort
        everybody = Sample.of_everybody(cohort)
        time = min(time, self.times.max(), everybody.end)
        named = {repr(name): values for name, values in covariates.items()}
        if found := unfollowed(everybody, cohort.absorbing, time, named, subjects):
            warn(found.message(), FollowUpWarning)

    def covariates(self, given: object = None) -> Covariates:
        """Return the subjects' columns, with those of the table `given` added."""
        return Covariates(self.cohort, given)

    def clusters(
        self, cluster: Any, covariates: Covariates | None = None
    ) -> tuple[Indices | None, pd.Index]:
        """Return each subject's cluster, or None if it is alone in it, and the clusters' keys."""
        cohort = self.cohort
        if cluster is None:
            unique = cohort.ids is not None or cohort.table.frame.index.is_unique
            return None, cohort.index() if unique else pd.Index(cohort.baseline_rows)
        if covariates is not None and covariates.has(cluster):
            found = covariates.one(cluster, "cluster")
            absent = found.rows < 0
            if (lacking := found.missing & ~absent).any():
                found.column.fail(found.rows[lacking], "is missing", "Give these rows a cluster.")
            codes, keys = read_ids(found.column)
            codes, present = pd.factorize(
                np.where(absent, -1 - np.cumsum(absent), codes[found.rows])
            )
            keys = pd.Index([keys[x] if x >= 0 else f"(absent {-x})" for x in present])
        else:
            column = read_column(cohort.table, cluster, "cluster")
            codes, keys = read_ids(column.without(cohort.row_subject < 0))
            codes = cohort.per_subject(column, codes, "cluster")
        alone = len(keys) == cohort.n_subjects and self.frequencies is None
        return (None, keys[codes]) if alone else (codes, keys)

    def of_parts(self) -> "PseudoData":
        """Return the values of the linear parts of the outcomes, which are their own or ratios'."""
        if all(quantity.combination is None for quantity in self.computation.quantities):
            return self
        computation = self.computation.of_parts()
        values = computation.compute(computation.samples(), thread_count(None), "auto").values
        return replace(self, computation=computation, values=values)

    def cells(self) -> dict[str, Any]:
        """Return the outcome and the time of each cell."""
        codes = np.repeat(np.arange(len(self.outcomes)), len(self.times))
        return {
            "outcome": pd.Categorical.from_codes(codes, self.outcomes),
            "at": np.tile(as_shown(self.times), len(self.outcomes)),
        }

    def describe_weights(self, other: str = "") -> str:
        """Say which kinds of weights an analysis uses, with this `other` one; nothing if none."""
        own = self.cohort.weights
        kinds = (
            own.kind * own.given,
            "for late entry" * (self.factors is not None),
            other,
        )
        return ", and ".join(filter(None, kinds))

    def facts(self) -> dict[str, str]:
        """Say what the values are, for a report."""
        computation = self.computation
        outcomes = [
            str(q.outcome) if q.name == q.outcome.label else f"{q.name} = {q.outcome}"
            for q in computation.quantities
        ]
        method = computation.estimator.describe()
        if computation.groups.labels:
            method += f", by {', '.join(computation.groups.labels)}"
        return {"Outcome": f"{', '.join(outcomes)} at {listing(self.times, 10)}", "Method": method}
