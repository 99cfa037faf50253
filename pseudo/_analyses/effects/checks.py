"""Reasons to distrust a comparison of treatments."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pseudo._analyses.checks import small_samples
from pseudo._analyses.checks.deciding_weights import HeavyRows
from pseudo._analyses.checks.default_check import Moves, check_by_default
from pseudo._analyses.checks.dependence import Suspects
from pseudo._analyses.checks.few_events import count_events, scarce_in, warn_of_few_events
from pseudo._analyses.model_data.parts import ModelData
from pseudo._analyses.model_data.used_records import UsedRecords
from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import DataError, show
from pseudo._base.weights import Weights
from pseudo._estimation.observations.records import Records
from pseudo._inference.clusters import Clusters
from pseudo._inference.sandwich import leverage_traces
from pseudo._inputs.formulas.model_matrix import Design

from .estimator import EffectEstimator
from .moments import moments


class Checks:
    """`records` are those of the outcomes, and `data` holds the values of their linear parts."""

    def __init__(self, records: Records, data: ModelData, estimator: EffectEstimator) -> None:
        assert data.provenance.records is not None
        self._records = records
        self._data = data
        self._rows: UsedRecords = data.provenance.records
        self._estimator = estimator
        self._arms = estimator.arms

        of_outcomes = replace(self._rows, records=records)
        self._events = count_events(of_outcomes, self._arms.codes, len(self._arms.levels))
        names = [self._arms.describe(level) for level in range(len(self._arms.levels))]
        self._scarce = scarce_in(self._events, names, self._arms.compared)
        self.of_outcomes = of_outcomes

    @property
    def eventless(self) -> Mask:
        """Whether nothing was seen to happen, by [outcome, time, compared level]."""
        return self._of_compared(self._events.counts == 0)

    @property
    def at_zero(self) -> Mask:
        """Whether the mean is then 0 but for noise."""
        return self._of_compared(self._events.at_zero)

    def _of_compared(self, by_cell: Mask) -> Mask:
        return by_cell[:, self._arms.compared].reshape(*self._records.values.shape[:2], -1)

    def of_inference(self, df: float | None) -> None:
        """Warn if the intervals cannot be trusted."""
        propensity = self._estimator.propensity
        overlaps_poorly = propensity is not None and propensity.warn_of_overlap()
        withheld = "interval of it" if self.eventless.any() else ""
        if self.at_zero.any():
            withheld = "interval of it, and no ratio"
        has_few_events = warn_of_few_events(self.of_outcomes, self._scarce, withheld)
        if not (self._arms.clusters.own and (has_few_events or overlaps_poorly)):
            self._small_sample(df)
        self._deciding_weights()

    def of_censoring(self, designs: Sequence[Design]) -> list[str]:
        """Warn if censoring or entry depends on the designs' terms, and it matters."""
        return check_by_default(self._data, Suspects.of(self._records, *designs), self._moves)

    def _labels(self) -> Iterator[str]:
        """Name the estimates of `Moments.with_differences`, for each outcome in turn."""
        reference, *others = (level.name for level in self._estimator.levels)
        estimates = [f"the mean for {name}" for name in (reference, *others)]
        estimates += [f"the difference for {name}" for name in others]
        for outcome in self._records.outcomes:
            for time in self._records.times:
                yield from (f"{name}, of {outcome} at {show(time)}," for name in estimates)

    def _moves(self, y: Floats, weights: Weights) -> Moves:
        other = self._estimator
        if self._records.entry_weights.given:
            other = other.under(weights)
        by_outcome = []
        for before, after in zip(
            moments(self._records, self._data.numbers.y, self._estimator.levels),
            moments(self._records, y, other.levels),
            strict=True,
        ):
            estimates, influence = before.with_differences()
            new_estimates, new_influence = after.with_differences()
            errors = np.linalg.norm(influence, axis=1)
            change_errors = np.linalg.norm(new_influence - influence, axis=1)
            by_outcome.append([estimates, errors, new_estimates - estimates, change_errors])
        estimates, errors, changes, change_errors = np.hstack(by_outcome)
        return Moves(
            labels=list(self._labels()),
            estimates=estimates,
            errors=errors,
            changes=changes,
            change_errors=lambda: change_errors,
        )

    def _small_sample(self, df: float | None) -> None:
        """Look at each level's mean. A difference has more degrees of freedom, and is safer."""
        clusters, y = self._arms.clusters, self._data.numbers.y[-1]
        worst = (1.0, "")
        for level in self._estimator.levels:
            combination, basis, weights = level.as_regression()
            of_level = clusters.take(level.members)
            traces = leverage_traces(basis, weights, of_level)
            if not small_samples.may_fall_short(traces, clusters, self._records.study_size):
                continue
            deviations = y[level.members] - y[level.members].mean()
            correlation = small_samples.within_correlation(deviations, of_level)
            sandwich = small_samples.sandwich_of(
                combination[None], basis, weights, of_level, traces, correlation
            )
            (coverage,) = sandwich.coverage(hc3=self._arms.hc3, df=df)
            worst = min(worst, (coverage, f"the mean for {level.name}"))
        remedied = self._arms.hc3 and df is not None
        small_samples.warn_if_short(*worst, clusters, remedied=remedied, has_hc3=self._has_hc3)

    def _has_hc3(self) -> bool:
        """Tell whether every model can be fitted without each cluster."""
        try:
            for level in replace(self._estimator, arms=replace(self._arms, hc3=True)).levels:
                level.of(self._data.numbers.y[-1])
        except DataError:
            return False
        return True

    def _deciding_weights(self) -> None:
        heavy = HeavyRows(self._rows)
        if not heavy:
            return
        singles = Clusters.of_singles(
            self._data.provenance.index, "row", Weights.ones(len(self._rows.used))
        )
        by_row = replace(self._estimator, arms=replace(self._arms, clusters=singles, hc3=False))
        labels = self._labels()
        for of_outcome in moments(self._records, self._data.numbers.y, by_row.levels):
            _, influence = of_outcome.with_differences()
            heavy.weigh(list(islice(labels, len(influence))), influence)
        heavy.warn()
