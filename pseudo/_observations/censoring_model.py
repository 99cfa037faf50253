"""The Cox model behind `censoring=`: reading its formula, and reporting its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats
from .._errors import DataError, WeightWarning, listing, show, warn
from .._estimators.censoring_weights import CensoringFit, CensoringWeights
from .._estimators.estimator import Estimator
from .._formulas.covariates import baseline_columns, clean
from .._history.cohort import Cohort
from .._history.groups import Groups, Sample
from .._outcomes.quantities import Quantity
from .._report import Printable, Report

LARGE_WEIGHT = 20.0  # less than a 5% chance of staying uncensored


@dataclass(frozen=True)
class Covariates:
    names: list[str]
    matrix: Floats
    terms: dict[str, list[int]]
    discrete: list[str]  # the terms that are a column with few values


def read_covariates(cohort: Cohort, formula: str) -> Covariates:
    from .._formulas.model_matrix import Design, parse  # formulaic is slow to import

    _, side = parse(formula, response=False)
    counted = np.flatnonzero(cohort.weights.filled(cohort.n_subjects))
    rows, values = cohort.baseline_rows[counted], {}
    for name, column in baseline_columns(
        cohort, side.variables(cohort.table.frame.columns)
    ).items():
        if column.missing[rows].any():
            column.fail(
                rows[column.missing[rows]],
                "is missing",
                "The censoring model needs every subject: fill in the values, or remove them.",
            )
        values[name] = clean(column, rows, name in side.wrapped.values())
    design = Design(side, values, len(rows))
    places = [j for term, found in design.terms.items() if term != "1" for j in found]
    matrix = np.zeros((cohort.n_subjects, len(places)))
    matrix[counted] = design.matrix[:, places]
    terms = {t: [places.index(j) for j in js] for t, js in design.terms.items() if t != "1"}
    few = [name for name in values if len(pd.unique(values[name])) <= 10]
    discrete = [term for term in terms if side.wrapped.get(term, term) in few]
    return Covariates([design.names[j] for j in places], matrix, terms, discrete)


def read_censoring(
    estimator: Estimator,
    cohort: Cohort,
    formula: str,
    quantities: Sequence[Quantity],
    groups: Sequence[Sample],
) -> CensoringWeights:
    """Build the censoring model's covariates, refusing what the weighted estimator cannot do."""
    exact = estimator.first_order() != estimator
    if any(part.hazard for quantity in quantities for part in quantity.parts):
        raise DataError(
            "A cumulative hazard is not the mean of an outcome, so it cannot be weighted. "
            "Use `by` instead of `censoring`, or ask for mean_count()."
        )
    for sample in groups:
        if sample.has_late_entry() or sample.stays.leaves().sum() > sample.stays.n_subjects:
            raise DataError(
                "`censoring` needs whole paths from the origin, and these data have late entry "
                "or gaps. Use `by`, or a landmark at which everybody has entered."
            )
        if exact and sample.stays.n_subjects > _limits.EXACT_WEIGHTED_SUBJECTS:
            raise DataError(
                "With `censoring`, the exact jackknife refits the Cox model for each subject, "
                f"and is limited to {_limits.EXACT_WEIGHTED_SUBJECTS:,} in a group, not "
                f"{sample.stays.n_subjects:,}. Pass method='infinitesimal'."
            )
    covariates = read_covariates(cohort, formula)
    return CensoringWeights(
        exact,
        formula,
        covariates.names,
        covariates.matrix,
        cohort.absorbing,
        cohort.weights.sampling,
    )


class CensoringModel(Printable):
    """The Cox model behind weighted pseudo-observations, fitted in each by-group."""

    def __init__(
        self,
        censoring: CensoringWeights,
        fits: Mapping[int, CensoringFit],
        groups: Groups,
        times: Floats,
    ) -> None:
        self._censoring, self._groups, self._times = censoring, groups, times
        self._fits = dict(sorted(fits.items()))

    def to_frame(self) -> pd.DataFrame:
        """Return the log hazard ratios: by-columns, term, estimate and se."""
        names = self._censoring.names
        return self._groups.stack(
            [
                (g, {"term": names, "estimate": f.estimate, "se": f.se})
                for g, f in self._fits.items()
            ]
        )

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The largest weight at each time: by-columns, at and weight."""
        return self._groups.stack(
            [(g, {"at": self._times, "weight": f.largest_weight}) for g, f in self._fits.items()]
        )

    def _report(self) -> Report:
        facts = {"Formula": self._censoring.formula, "Largest weights": describe_weights(self)}
        return Report("Cox model of the censoring times", facts, self.to_frame())


def describe_weights(model: CensoringModel) -> str:
    """Return the largest weight at each time, for a report."""
    largest = model.largest_weights.groupby("at", sort=False)["weight"].max()
    return ", ".join(f"{weight:.3g} at {time:g}" for time, weight in largest.items())


def warn_of_weights(
    censoring: CensoringWeights, fits: Mapping[int, CensoringFit], groups: Groups, times: Floats
) -> None:
    """Warn of large weights, and of coefficients that may be infinite."""
    group, fit = max(fits.items(), key=lambda item: item[1].largest_weight.max())
    if fit.largest_weight.max() > LARGE_WEIGHT:
        warn(
            f"The largest censoring weight is {fit.largest_weight.max():.3g}, at time "
            f"{show(times[fit.largest_weight.argmax()])}{groups.place(group)}. "
            f"Above {LARGE_WEIGHT:g}, a few subjects can decide the result. Choose an earlier "
            "time or a simpler censoring model.",
            WeightWarning,
        )
    if (infinite := np.any([fit.infinite for fit in fits.values()], axis=0)).any():
        warn(
            "In the censoring model, the coefficient of "
            f"{listing(np.array(censoring.names)[infinite])} may be infinite: nobody of "
            "some kind is censored while others are at risk. Consider `by` for it.",
            WeightWarning,
        )
