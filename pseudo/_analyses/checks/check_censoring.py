"""`check_censoring`: do censoring and entry depend on the covariates, and what should be done?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, counted, listing
from pseudo._base.tasks import showing
from pseudo._base.types import ColumnLike, Times
from pseudo._display.report import Printable, Report
from pseudo._estimation.censoring.model import Censoring, read_censoring
from pseudo._estimation.censoring.spells import Spells, entry_model
from pseudo._estimation.observations.covariates import Located, condition_of_having
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.history.support import Support

from .censoring_advice import Advisor
from .term_tests import Stratum, TermTests


@dataclass(frozen=True, repr=False)
class CensoringCheck(Printable):
    """The result of `check_censoring`.

    Attributes
    ----------
    pvalue : float
        That of the test of all terms in the model of the censoring.
    advice : str
        What was found, and the arguments of `observations` that it calls for.
    """

    pvalue: float
    advice: str
    _tests: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return a test for each term, and one of all.

        Returns
        -------
        pandas.DataFrame
            The columns are term, chi2, df and p_value; then p_changing, the p-value of a test of
            whether the dependence changes with time. With late entry, the tests of the entry
            follow, as ``entry: <term>``.
        """
        return self._tests.copy()

    def _report(self) -> Report:
        return Report(
            title="Does censoring depend on the covariates?",
            facts={},
            table=self._tests.set_index("term"),
            notes=[self.advice],
        )


def check_censoring(
    history: History, formula: str, at: Times | None = None, *, by: ColumnLike | None = None
) -> CensoringCheck:
    """Test the assumption that censoring, and late entry, do not depend on the covariates.

    It fits a Cox model of the censoring times, and tests each term and all together: by likelihood
    ratio, or with sampling weights by a robust Wald test. A second test asks whether the dependence
    differs between the early and the late censorings. To leave for a gap counts as a censoring. If
    any subject enters late, a Cox model in reverse time tests the entry.

    Parameters
    ----------
    history : History
        The data. Subjects who lack a covariate at their entry are left out of the tests.
    formula : str
        A right-hand side, as for ``censoring=`` in `observations`.
    at : float or list of float, optional
        The times of the analysis. Only the censorings before the last of them count.
    by : str, array or list, optional
        Columns whose groups each have their own model. The tests are summed.

    Returns
    -------
    CensoringCheck
        The tests, and `advice` that gives the arguments that `observations` needs.

    See Also
    --------
    observations : Compute values that allow for the dependence.
    glm : It checks its own terms by default, and warns only if a result would move.

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> print(pseudo.check_censoring(history, "year + match", at=5 * 365.25).advice)
    Censoring depends on 'year'. The dependence on 'year' changes with time.
    Pass by=['year'] to observations, and check again with it.
    """
    cohort = cohort_of(history)
    horizon = np.inf if at is None else float(cohort.requested(at).max())
    with showing("Checking the censoring:"):
        cohort, left_out = _complete_cases(cohort, formula)
        return _check(*read_censoring(cohort, formula, horizon), by, left_out)


def _complete_cases(cohort: Cohort, formula: str) -> tuple[Cohort, str]:
    """Return the subjects who have every covariate at entry, and say who was left out."""
    from pseudo._inputs.formulas.syntax import parse  # formulaic is slow to import

    _, side = parse(formula, response=False)
    incomplete = np.zeros(cohort.n_subjects, dtype=bool)
    lacking = []
    for name in side.names:
        if name not in cohort.names:
            continue
        column = cohort.read(name, "formula")
        missing = Located(column, cohort.rows_of(name, column)).missing & cohort.weights.positive
        incomplete |= missing
        if missing.any():
            lacking.append(name)
    if not lacking:
        return cohort, ""
    if not (cohort.weights.positive & ~incomplete).any():
        raise DataError(f"No subject has all of {listing(lacking, 10)}. Leave some of them out.")
    left_out = f"The tests leave out {counted(int(incomplete.sum()), 'subject')} without "
    if any(name in cohort.measured for name in lacking):
        left_out += f"{listing(lacking, 10)} at entry. A model of the censoring needs them all."
    else:
        condition = " & ".join(condition_of_having(cohort, name) for name in lacking)
        left_out += f"{listing(lacking, 10)}, and are for history.subset({condition})."
    return cohort.take(np.flatnonzero(~incomplete)), left_out


def _check(
    cohort: Cohort, model: Censoring, by: ColumnLike | None, left_out: str
) -> CensoringCheck:
    covariates, variables = model.covariates, model.variables
    if not covariates.terms:
        raise DataError("Name the covariates to check, as in 'age + year'.")
    groups = read_groups(cohort, by)
    samples = samples_of(cohort, groups)
    spells = [model.spells(sample)[0] for sample in samples]
    strata = [
        Stratum(of_sample.model, of_sample.subject, sample)
        for of_sample, sample in zip(spells, samples, strict=True)
    ]
    censoring = TermTests(strata, covariates.terms)
    rows = censoring.table()
    pvalue = censoring.test(list(covariates.terms), covariates.terms).p_value()

    # Only what is fixed for a subject can be asked of it before it enters.
    fixed = {
        term: columns
        for term, columns in covariates.terms.items()
        if set(variables.uses[term]) <= set(variables.baseline)
    }
    entry = None
    if fixed and any(sample.has_late_entry() for sample in samples):
        entry = TermTests(list(map(_entries, samples, spells)), fixed)
        rows += [row | {"term": f"entry: {row['term']}"} for row in entry.table()]

    advisor = Advisor(
        cohort=cohort,
        groups=groups,
        samples=samples,
        spells=spells,
        variables=variables,
        horizon=model.horizon,
    )
    advice = advisor.advise(censoring, entry)
    return CensoringCheck(pvalue, f"{left_out} {advice}".strip(), pd.DataFrame(rows))


def _entries(sample: Sample, spells: Spells) -> Stratum:
    support = Support(sample)
    at_entry = spells.model.covariates[spells.offsets[:-1]]
    model = entry_model(support.entries, support.exits, sample.origin, at_entry)
    return Stratum(model, np.arange(len(at_entry), dtype=np.intp), sample)
