"""`check_censoring`: does censoring depend on the covariates?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._errors import DataError, listing
from .._estimators.cox import CoxModel
from .._history.cohort import Cohort
from .._history.groups import Sample, read_groups, samples
from .._history.history import ColumnLike, History, cohort_of
from .._report import Printable, Report
from .censoring_model import Covariates, read_covariates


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
    covariates = read_covariates(cohort, formula)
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


def _advice(terms: list[str], covariates: Covariates, grouped: bool) -> str:
    found = f"Censoring depends on {listing(terms, 10)}."
    if len(terms) <= 2 and set(terms) <= set(covariates.discrete) and not grouped:
        columns = [
            term.removeprefix("C(").removesuffix(")").split(",")[0].strip("`") for term in terms
        ]
        return f"{found} Pass by={columns} to observations, and check again with it."
    beside = ", beside `by`" * grouped
    return f"{found} Pass censoring={' + '.join(terms)!r} to observations{beside}."
