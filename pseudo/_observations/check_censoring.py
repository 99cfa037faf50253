"""`check_censoring`: do censoring and entry depend on the covariates, and what should be done?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats
from .._diagnostics.positivity import Unfollowed, unfollowed
from .._errors import DataError, listing
from .._estimators.censoring_weights import CensoringWeights
from .._estimators.cox import CoxModel
from .._estimators.proportional_hazards import standardised
from .._estimators.spells import Spells
from .._formulas.censoring import CensoringCovariates, Variables, read_censoring
from .._history.cohort import Cohort
from .._history.groups import Sample, read_groups, samples_of
from .._history.history import History, cohort_of
from .._history.support import Support
from .._report import Printable, Report
from .._sorting import positions
from .._tasks import showing
from .._types import ColumnLike
from .term_tests import LEVEL, Stratum, TermTests


@dataclass(frozen=True, repr=False)
class CensoringCheck(Printable):
    """The result of `check_censoring`: the test of all terms, and what to do about it."""

    pvalue: float
    advice: str
    _tests: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return a test per term and one of all: term, chi2, df and p_value.

        With late entry, the tests of the entry follow, as ``entry: <term>``.
        """
        return self._tests.copy()

    def _report(self) -> Report:
        title = "Does censoring depend on the covariates?"
        return Report(
            title=title, facts={}, table=self._tests.set_index("term"), notes=[self.advice]
        )


def check_censoring(
    history: History, formula: str, at: Any = None, *, by: ColumnLike | None = None
) -> CensoringCheck:
    """Test the assumption that censoring, and late entry, do not depend on the covariates.

    Fits a Cox model of the censoring times, and tests each term and all together: by likelihood
    ratio, or with sampling weights by a robust Wald test. To leave for a gap counts as a
    censoring. If any subject enters late, a Cox model in reverse time tests the entry. The
    result's `advice` gives the arguments that `observations` needs.

    Parameters
    ----------
    history
        The data.
    formula
        A right-hand side, as for ``censoring=`` in `observations`.
    at
        The times of the analysis. Only the censorings before the last of them count.
    by
        Columns whose groups each have their own model. The tests are summed.

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> pseudo.check_censoring(history, "year + match").advice
    "Censoring depends on 'year'. Pass by=['year'] to observations, and check again with it."
    """
    with showing("Checking the censoring:"):
        return _check(cohort_of(history), formula, at, by)


def _check(cohort: Cohort, formula: str, at: Any, by: ColumnLike | None) -> CensoringCheck:
    horizon = np.inf if at is None else float(cohort.requested(at).max())
    covariates, variables = read_censoring(cohort, formula)
    if not covariates.terms:
        raise DataError("Name the covariates to check, as in 'age + year'.")
    samples = samples_of(cohort, read_groups(cohort, by))
    spells = [_spells(cohort, sample, covariates, horizon) for sample in samples]
    strata = [
        Stratum(x.model, x.subject, sample) for x, sample in zip(spells, samples, strict=True)
    ]
    censoring, entry = TermTests(strata, covariates.terms), None
    tests = censoring.table()
    pvalue = float(tests["p_value"].iloc[-1])
    late = any(sample.has_late_entry() for sample in samples)
    fixed = {
        term: places
        for term, places in covariates.terms.items()
        if set(variables.uses[term]) <= set(variables.baseline)
    }
    if late and fixed:
        entry = TermTests([_entries(*pair) for pair in zip(samples, spells, strict=True)], fixed)
        of_entry = entry.table()
        tests = pd.concat(
            [tests, of_entry.assign(term="entry: " + of_entry["term"])], ignore_index=True
        )
    advisor = _Advisor(cohort, samples, spells, variables, horizon, by, late)
    return CensoringCheck(pvalue, advisor.advise(censoring, entry), tests)


def _spells(
    cohort: Cohort, sample: Sample, covariates: CensoringCovariates, horizon: float
) -> Spells:
    stays = sample.stays.with_arrivals(cohort.absorbing)[0]
    matrix, lengths = covariates.of(sample)
    return Spells.of(stays, cohort.absorbing, standardised(matrix)[0], lengths, horizon)


def _entries(sample: Sample, spells: Spells) -> Stratum:
    """Return the model in reverse time, whose risk set at s is those with entry ≤ s < exit."""
    support = Support(sample)
    late = support.entries > sample.origin
    times = np.unique(support.entries[late])
    first, last = (len(times) - positions(times, x) for x in (support.exits, support.entries))
    covariates = spells.model.covariates[spells.offsets[:-1]]
    model = CoxModel(first=first, last=last, event=late, covariates=covariates, n_times=len(times))
    return Stratum(model, np.arange(len(late), dtype=np.intp), sample)


@dataclass(frozen=True)
class _Advisor:
    cohort: Cohort
    samples: list[Sample]
    spells: list[Spells]
    variables: Variables
    horizon: float
    by: ColumnLike | None
    late: bool

    def advise(self, censoring: TermTests, entry: TermTests | None) -> str:
        """Return what was found, the arguments that it calls for, and what they cost."""
        causes, of_entry = censoring.causes(), [] if entry is None else entry.causes()
        level = f"There is no evidence, at the {LEVEL:.0%} level, that"
        found = [f"{level} censoring depends on these covariates."]
        if causes:
            found = [f"Censoring depends on {listing(causes, 10)}."]
        if of_entry:
            found.append(f"Entry depends on {listing(of_entry, 10)}.")
        elif self.late:
            found.append("Some subjects enter late.")
        groups = self._groups(causes) if self.by is None else []
        weighted = bool(causes) and not groups
        if causes and (weighted or np.isfinite(self.horizon)) and (lack := self._lack(causes)):
            return " ".join([*found, lack.message(), "Then check again, with `at`."])

        # Among those under observation, censoring alone makes its causes go with late entry.
        doubtful = [term for term in of_entry if term in causes]
        own = [term for term in of_entry if term not in causes or term in self.variables.groups]
        if own and not self._groups(own):
            remedy = (
                "Weights for late entry need it not to. Cut these covariates into a few groups "
                "for `by`, and check again; or use a landmark at which everybody has entered."
            )
            return " ".join([*found, remedy])
        groups = list(dict.fromkeys(groups + self._groups(own)))
        arguments, notes = self._arguments(groups, causes * weighted), []
        if weighted:
            notes.append(self._cost(censoring, causes))
        if doubtful := [term for term in doubtful if term not in own]:
            notes.append(
                f"The censoring alone can make entry seem to depend on {listing(doubtful)}; "
                "whether it does must be judged from the design."
            )
        if arguments:
            beside = ", beside `by`" * (self.by is not None and not groups)
            again = ", and check again with it" if len(arguments) == 1 else ", and check again"
            found.append(
                f"Pass {', '.join(arguments)} to observations{beside}{again * bool(groups)}."
            )
        return " ".join(found + notes)

    def _arguments(self, groups: list[str], terms: list[str]) -> list[str]:
        arguments = []
        if groups:
            arguments.append(f"by={[*self.cohort.table.by_keys(self.by), *groups]}")
        if terms:
            arguments.append(f"censoring={' + '.join(self.variables.spelt[x] for x in terms)!r}")
            if max(x.stays.n_subjects for x in self.samples) > _limits.EXACT_WEIGHTED_SUBJECTS:
                arguments.append("method='infinitesimal'")
        return arguments + ["late_entry='weight'"] * self.late

    def _groups(self, terms: list[str]) -> list[str]:
        """Return the columns for `by`, if these terms are one or two with few values."""
        if len(terms) > 2 or not set(terms) <= set(self.variables.groups):
            return []
        return [self.variables.groups[term] for term in terms]

    def _time(self, sample: Sample) -> float:
        """The time of the analysis, or if none is given one that is typical."""
        if np.isfinite(self.horizon):
            return min(self.horizon, sample.end)
        return float(f"{np.median(Support(sample).exits):.3g}")

    def _lack(self, causes: list[str]) -> Unfollowed | None:
        names = {name for term in causes for name in self.variables.uses[term]}
        for sample in self.samples:
            variables = self.variables.of(sample, names)
            if lack := unfollowed(sample, self.cohort.absorbing, self._time(sample), variables):
                return lack
        return None

    def _cost(self, censoring: TermTests, causes: list[str]) -> str:
        """Say how much smaller the risk sets become in effect, by Kish's formula."""
        effective, actual = 0.0, 0.0
        for sample, spells, state in zip(
            self.samples, self.spells, censoring.states(causes), strict=True
        ):
            time, own = self._time(sample), sample.weights.values
            covers = np.flatnonzero((spells.start < time) & (spells.stop >= time))
            if len(covers):
                columns = censoring.columns(causes)
                covariates = spells.model.covariates.take(columns, axis=1)
                spells = replace(spells, model=replace(spells.model, covariates=covariates))
                point = spells.grouped.evaluate(state.coefficients, own[spells.subject])
                passed = int(np.searchsorted(spells.times, time))
                weights: Floats = CensoringWeights(spells, point, own).at(covers, passed)
                own = own[spells.subject[covers]]
                effective += float((own @ weights) ** 2 / (own @ weights**2))
                actual += own.sum()
        when = f"at time {self.horizon:g}" if np.isfinite(self.horizon) else "halfway"
        return (
            f"Weights cost precision: those at risk {when} would count as "
            f"{effective / (actual or 1):.0%} of their number. They remove bias only where these "
            "terms also predict the outcome."
        )
