"""What can be asked about how a cohort was followed: who left sooner than expected, and why."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.sorting import last_up_to, offsets_of
from pseudo._base.types import Array, Floats, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring import residuals
from pseudo._estimation.censoring.model import EVERY_REASON, Censoring, ReasonModel
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.censoring.spells import ALL_CENSORINGS, Reason, Spells
from pseudo._estimation.censoring.terms import Terms
from pseudo._estimation.estimators.computation import Computation
from pseudo._inference.intervals import chi_squared, summed
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.measurements import split_at_measurements
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.history.support import Support
from pseudo._inputs.tables.times import until

_MOST_LEVELS = 10  # of a measurement that is looked at
_WORTH_A_TEST = 0.01  # the p-value of a quick look, well above the level of the test itself


@dataclass(frozen=True)
class FollowUp:
    """The censorings before the last time, under the model that the values were computed with."""

    cohort: Cohort
    computation: Computation
    censoring: Censoring | None
    fitted: Mapping[int, Any]  # the summary of each by-group's model
    _residuals: dict[Any, Residuals] = field(default_factory=dict)  # by reason

    @property
    def _horizon(self) -> float:
        return float(self.computation.times.max())

    @cached_property
    def _periods(self) -> Stays:
        return residuals.periods(self.computation.stays, self.cohort.absorbing)

    def samples(self) -> list[Sample]:
        """Return the by-groups, with periods under observation for stays."""
        return replace(self.computation, stays=self._periods).samples()

    def reach(self) -> tuple[Mask, Mask]:
        """Tell who was followed to the last time, and who was lost before it."""
        weights = Weights.ones(self._periods.n_subjects)
        everybody = Sample(stays=self._periods, weights=weights, origin=self.computation.origin)
        return Support(everybody).followed(min(self._horizon, everybody.end), self.cohort.absorbing)

    def entry_residuals(self) -> Residuals:
        """Return those of the late entries, within the by-groups."""
        return self._of_all(self.samples(), residuals.of_entry)

    def censoring_residuals(self, label: Any) -> Residuals:
        """Return those of the censorings for a reason."""
        if label not in self._residuals:
            absorbing, (reason, model) = self.cohort.absorbing, self._model_of(label)
            stays, risk = self._periods, None
            if model is not None:
                stays, _ = self.computation.stays.with_arrivals(absorbing)
                risk = self._risks(model, stays)

            def of_sample(sample: Sample) -> Residuals:
                own = None if risk is None else risk[stays.of_subjects(sample.subjects)]
                return residuals.of_censoring(sample, absorbing, self._horizon, reason, own)

            samples = replace(self.computation, stays=stays).samples()
            self._residuals[label] = self._of_all(samples, of_sample)
        return self._residuals[label]

    def test_changing(
        self, labels: Sequence[Any], among: Computation
    ) -> dict[tuple[Any, str], float]:
        """Test whether each reason depends on the present state, or on a measurement.

        Return p-values by the reason and the name, within the strata of `among`.
        """
        cohort, absorbing = self.cohort, self.cohort.absorbing
        p_values: dict[tuple[Any, str], float] = {}
        for name in self.changing_names:
            if name not in cohort.measured and self._states_seem_alike(labels, among):
                p_values |= {(label, name): 1.0 for label in labels}
                continue
            stays, _ = split_at_measurements(cohort, [name], self._horizon).stays.with_arrivals(
                absorbing
            )
            columns = self._columns(name, stays)
            samples = replace(among, stays=stays).samples() if columns.size else []
            for label in labels if samples else ():
                reason, model = self._model_of(label)
                if (
                    model is not None
                    and model.label == label
                    and (name,) in model.variables.uses.values()
                ):
                    continue
                log_risk = [] if model is None else [np.log(self._risks(model, stays))]
                z = np.column_stack([*log_risk, columns]) if log_risk else columns
                scores = [
                    _score(
                        sample,
                        absorbing,
                        self._horizon,
                        reason,
                        z[stays.of_subjects(sample.subjects)],
                        len(log_risk),
                    )
                    for sample in samples
                ]
                p_values[label, name] = _p_value(scores)
        return p_values

    def _states_seem_alike(self, labels: Sequence[Any], among: Computation) -> bool:
        """Take a quick look, which spares most large cohorts the test of the present state."""
        if self.censoring is not None:
            return False
        assert among.groups.codes is not None
        everybody = Sample(stays=among.stays, weights=among.weights, origin=among.origin)
        for label in labels:
            reason, _ = self._model_of(label)
            scores = residuals.log_rank_of_states(
                everybody, among.groups.codes, self.cohort.absorbing, self._horizon, reason
            )
            if scores is None or _p_value(scores) < _WORTH_A_TEST:
                return False
        return True

    @cached_property
    def changing_names(self) -> list[str]:
        """The covariates that the history knows to change."""
        has_states = (
            np.count_nonzero(~self.cohort.absorbing) > 1 and "current" not in self.cohort.names
        )
        return ["current"] * bool(has_states) + [
            x for x in self.cohort.measured if isinstance(x, str)
        ]

    def _columns(self, name: str, stays: Stays) -> Floats:
        """Return a covariate by [stay, column], or no column if it is of no use in a model."""
        nothing = np.empty((len(stays), 0))
        if name not in self.cohort.measured:
            return _indicators(stays.source)
        measured = self.cohort.measured[name]
        try:
            column = measured.column
        except DataError:  # which does no harm unless the column is used
            return nothing
        subjects = self.cohort.declared_subjects[stays.subjects()]
        rows = measured.rows_at(subjects, stays.start, expires=False)
        if column.values.dtype.kind not in "biuf" or (rows < 0).all():
            return nothing

        values = np.where(rows < 0, np.nan, column.values[rows])
        changes = (values != np.roll(values, 1)) & stays.adjoins()
        if changes.any() and not (changes & (stays.start < stays.stop)).any():
            return nothing  # it changes only as subjects leave, so it records the leaving itself
        if column.levels is not None:
            codes = np.nan_to_num(values + 1).astype(np.intp)
            return _indicators(codes) if len(column.levels) <= _MOST_LEVELS else nothing
        is_known = np.isfinite(values)
        centred = np.where(is_known, values - values[is_known].mean(), 0.0)
        return centred[:, None] / centred.std() if np.ptp(values[is_known]) else nothing

    def _model_of(self, label: Any) -> tuple[Reason, ReasonModel | None]:
        """Return a reason's censorings, and the model that the values have for them, if any."""
        models = {} if self.censoring is None else {x.label: x for x in self.censoring.models}
        if label in models:
            return models[label].reason, models[label]
        if label is EVERY_REASON:
            return ALL_CENSORINGS, None
        reasons = self.cohort.reasons
        return Reason.among(reasons.index(label), range(len(reasons))), models.get(EVERY_REASON)

    def _risks(self, model: ReasonModel, stays: Stays) -> Floats:
        """Return the fitted relative risk in each of some stays, which may be cut otherwise."""
        assert self.censoring is not None
        covariates = model.covariates
        number = [x.label for x in self.censoring.models].index(model.label)
        risk = np.ones(len(covariates.lengths))  # per spell
        for sample in self.samples():
            risk[covariates.spells_of(sample)] = self.fitted[sample.group].reasons[number].risk
        own, _ = self.computation.stays.with_arrivals(self.cohort.absorbing)
        starts = own.start[offsets_of(covariates.lengths)[:-1]]
        return np.asarray(
            risk[last_up_to(covariates.offsets, starts, stays.subjects(), until(stays.start))]
        )

    def _of_all(
        self, samples: Sequence[Sample], of_sample: Callable[[Sample], Residuals]
    ) -> Residuals:
        if samples[0].subjects is None:
            return of_sample(samples[0])
        of_all = Residuals.zeros(self.cohort.n_subjects)
        for sample in samples:
            part = of_sample(sample)
            of_all.values[:, sample.members] = part.values
            of_all.variances[:, sample.members] = part.variances
        return of_all


def _indicators(codes: Array) -> Floats:
    """Return a column for each code that occurs, but the first."""
    return np.asarray(codes[:, None] == np.flatnonzero(np.bincount(codes))[1:], dtype=float)


def _score(
    sample: Sample, absorbing: Mask, horizon: float, reason: Reason, z: Floats, n_known: int
) -> tuple[Floats, Floats, float]:
    """Return the score of some columns, its variance, and the number of censorings.

    The first `n_known` columns hold the log of the risks that are already fitted.
    """
    spells = Spells.of_each_stay(sample.stays, absorbing, min(horizon, sample.end), reason)
    model = replace(spells.grouped, covariates=Terms.of(z.T))
    coefficients = (np.arange(z.shape[1]) < n_known).astype(float)
    point = model.evaluate(coefficients, sample.weights.values[spells.subject])
    variance = (
        point.information
        @ model.covariance(point, spells.subject, sample.weights)
        @ point.information
    )
    n_events = float(point.events.sum())
    return point.score[n_known:], variance[n_known:, n_known:], n_events


def _p_value(scores: Sequence[tuple[Floats, Floats, float]]) -> float:
    """Test for one effect in all the strata, and for different ones, which may cancel."""
    score, variance, n_events = (np.sum(each, axis=0) for each in zip(*scores, strict=True))
    common = chi_squared(score, variance, scale=max(n_events, 1.0))
    apart = summed(chi_squared(u, v, scale=n) for u, v, n in scores if n)
    return float(np.nan_to_num(2 * min(common.p_value(), apart.p_value()), nan=1.0))
