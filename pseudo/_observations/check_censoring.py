"""Censoring that depends on covariates: reading its model, reporting it, and testing for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats
from .._errors import DataError, WeightWarning, listing, show, warn
from .._estimators.censoring_weights import Censoring, CensoringFit
from .._estimators.cox import CoxModel
from .._formulas.covariates import baseline_columns, clean
from .._history.cohort import Cohort
from .._history.groups import Groups, Sample, read_groups, samples
from .._history.history import ColumnLike, History, cohort_of
from .._outcomes.quantities import Quantity
from .._report import Printable, Report

LARGE_WEIGHT = 20.0  # less than a 5% chance of staying uncensored


@dataclass(frozen=True)
class _Covariates:
    names: list[str]
    matrix: Floats
    terms: dict[str, list[int]]
    discrete: list[str]  # the terms that are a column with few values


def _covariates(cohort: Cohort, formula: str) -> _Covariates:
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
    return _Covariates([design.names[j] for j in places], matrix, terms, discrete)


def read_censoring(
    cohort: Cohort,
    formula: str,
    quantities: Sequence[Quantity],
    groups: Sequence[Sample],
    exact: bool,
) -> Censoring:
    """Build the censoring model's covariates, refusing what the weighted estimator cannot do."""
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
    covariates = _covariates(cohort, formula)
    return Censoring(
        formula, covariates.names, covariates.matrix, cohort.absorbing, cohort.weights.sampling
    )


class CensoringModel(Printable):
    """The Cox model behind weighted pseudo-observations, fitted in each by-group."""

    def __init__(
        self, censoring: Censoring, fits: Mapping[int, CensoringFit], groups: Groups, times: Floats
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

    def _warn(self) -> None:
        group, fit = max(self._fits.items(), key=lambda item: item[1].largest_weight.max())
        if fit.largest_weight.max() > LARGE_WEIGHT:
            warn(
                f"The largest censoring weight is {fit.largest_weight.max():.3g}, at time "
                f"{show(self._times[fit.largest_weight.argmax()])}{self._groups.place(group)}. "
                f"Above {LARGE_WEIGHT:g}, a few subjects can decide the result. Choose an earlier "
                "time or a simpler censoring model.",
                WeightWarning,
            )
        if (infinite := np.any([fit.infinite for fit in self._fits.values()], axis=0)).any():
            warn(
                "In the censoring model, the coefficient of "
                f"{listing(np.array(self._censoring.names)[infinite])} may be infinite: nobody of "
                "some kind is censored while others are at risk. Consider `by` for it.",
                WeightWarning,
            )

    def _report(self) -> Report:
        largest = np.max([fit.largest_weight for fit in self._fits.values()], axis=0)
        weights = ", ".join(f"{w:.3g} at {t:g}" for t, w in zip(self._times, largest, strict=True))
        facts = {"Formula": self._censoring.formula, "Largest weights": weights}
        return Report("Cox model of the censoring times", facts, self.to_frame())


@dataclass(frozen=True, repr=False)
class CensoringCheck(Printable):
    """The result of `check_censoring`: the test of all terms, and what to do about it."""

    pvalue: float
    advice: str
    _tests: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return a test per term and one of all: term, chi2, df and p_value."""
        return self._tests.copy()

    def _report(self) -> Report:
        title = "Does censoring depend on the covariates?"
        return Report(title, {}, self._tests.set_index("term"), [self.advice])


def check_censoring(history: History, formula: str, *, by: ColumnLike = None) -> CensoringCheck:
    """Test the assumption that censoring does not depend on the covariates.

    Fits a Cox model of the censoring times on `formula`, a right-hand side, and tests each
    term and all together: by likelihood ratio, or with sampling weights by a robust Wald
    test. With `by`, each group has its own model, as in `observations`, and the tests are
    summed. The result's `advice` says whether `by` or `censoring` is called for.

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> pseudo.check_censoring(history, "year + match").advice
    "Censoring depends on 'year'. Pass by=['year'] to observations, and check again with it."
    """
    from scipy.special import chdtrc

    cohort = cohort_of(history)
    covariates = _covariates(cohort, formula)
    if not covariates.terms:
        raise DataError("Name the covariates to check, as in 'age + year'.")
    tested = {**covariates.terms, "all terms": list(range(len(covariates.names)))}
    totals = np.zeros((len(tested), 2))
    for sample in samples(cohort.stays, cohort.weights, read_groups(cohort, by)):
        totals += _tests(cohort, sample, covariates.matrix, list(tested.values()))
    chi2, df = np.maximum(totals[:, 0], 0), totals[:, 1].astype(int)
    pvalues = np.where(df > 0, chdtrc(np.maximum(df, 1), chi2), 1.0)
    tests = pd.DataFrame({"term": list(tested), "chi2": chi2, "df": df, "p_value": pvalues})
    guilty = [term for term, p in zip(covariates.terms, pvalues, strict=False) if p < 0.05]
    advice = "There is no evidence, at the 5% level, that censoring depends on these covariates."
    if pvalues[-1] < 0.05:
        advice = _advice(guilty or list(covariates.terms), covariates, by is not None)
    return CensoringCheck(float(pvalues[-1]), advice, tests)


def _tests(cohort: Cohort, sample: Sample, matrix: Floats, tested: list[list[int]]) -> Floats:
    """Return the statistic and degrees of freedom of leaving out each set of columns."""
    stays = sample.stays
    weights = sample.filled_weights()
    matrix = matrix if sample.subjects is None else matrix[sample.subjects]
    censored = ~cohort.absorbing[stays.target[stays.last]]
    entry = stays.start[stays.first] if sample.has_late_entry() else None

    def fit(columns: Floats) -> tuple[float, int, Floats, Floats]:
        model = CoxModel(stays.stop[stays.last], censored, columns, entry)
        state = model.fit(weights)
        rank = np.linalg.matrix_rank(model.covariates) if columns.size and censored.any() else 0
        covariance = model.covariance(state, weights if cohort.weights.sampling else None)
        return state.loglik, int(rank), state.coefficients, covariance

    loglik, rank, coefficients, covariance = fit(matrix)
    results = []
    for places in tested:
        reduced, reduced_rank, *_ = fit(np.delete(matrix, places, axis=1))
        chi2 = 2 * (loglik - reduced)
        if cohort.weights.sampling:
            precision = np.linalg.pinv(covariance[np.ix_(places, places)])
            chi2 = float(coefficients[places] @ precision @ coefficients[places])
        results.append((chi2, rank - reduced_rank))
    return np.array(results)


def _advice(terms: list[str], covariates: _Covariates, grouped: bool) -> str:
    found = f"Censoring depends on {listing(terms, 10)}."
    if len(terms) <= 2 and set(terms) <= set(covariates.discrete) and not grouped:
        columns = [
            term.removeprefix("C(").removesuffix(")").split(",")[0].strip("`") for term in terms
        ]
        return f"{found} Pass by={columns} to observations, and check again with it."
    beside = ", beside `by`" * grouped
    return f"{found} Pass censoring={' + '.join(terms)!r} to observations{beside}."
