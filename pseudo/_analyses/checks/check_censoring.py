"""`check_censoring`: do censoring and entry depend on the covariates, and what should be done?"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, counted, listing
from pseudo._base.tasks import showing
from pseudo._base.types import ColumnLike, Indices, Times
from pseudo._display.report import Printable, Report
from pseudo._estimation.censoring.covariates import Variables
from pseudo._estimation.censoring.model import (
    EVERY_REASON,
    Censoring,
    CensoringOptions,
    for_reason,
    read_censoring,
)
from pseudo._estimation.censoring.spells import Spells, entry_model
from pseudo._estimation.censoring.weights import CensoringWeights, ReasonWeights
from pseudo._estimation.diagnostics.positivity import Unfollowed, unfollowed
from pseudo._estimation.observations.covariates import Located, condition_of_having
from pseudo._inference.intervals import summed
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.history.reasons import reasons_apart
from pseudo._inputs.history.support import Support

from .remedy import Chooser, Remedy
from .term_tests import LEVEL, Stratum, TermTests

_MOST_BY_COLUMNS = 2
_CENSORINGS_PER_COEFFICIENT = 5  # that a model needs, in each group that has any
_HUGE = 20.0  # a weight that is worth taming
_EARLY = 0.1  # the share of all subjects who enter first ...
_LEAST_EARLY = 5  # ... among whom each group needs so many, for its weights to reach the origin


@dataclass(frozen=True, repr=False)
class CensoringCheck(Printable):
    """The result of `check_censoring`.

    Attributes
    ----------
    pvalue : float
        That of the test of all terms in the models of the censoring.
    advice : str
        What was found, and the arguments of `observations` that it calls for.
    """

    pvalue: float
    advice: str
    _tests: pd.DataFrame
    _notes: Sequence[str] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return a test for each term, and one of all.

        Returns
        -------
        pandas.DataFrame
            The columns are term, chi2, df and p_value; then p_changing, the p-value of a test of
            whether the dependence changes with time. With late entry, the tests of the entry
            follow, as ``entry: <term>``. If the history has reasons, the first column is reason.
        """
        return self._tests.copy()

    def _report(self) -> Report:
        return Report(
            title="Does censoring depend on the covariates?",
            facts={},
            table=self._tests.set_index([x for x in ("reason", "term") if x in self._tests]),
            notes=[self.advice, *self._notes],
        )


def check_censoring(
    history: History,
    formula: str,
    at: Times | None = None,
    *,
    by: ColumnLike | None = None,
    reason: Hashable = None,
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
    reason : str or int, optional
        The one reason of censoring to test. By default each that the history has is tested apart.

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
        reasons = (reasons_apart(cohort, horizon) or [EVERY_REASON]) if reason is None else [reason]
        options = CensoringOptions(dict.fromkeys(reasons, formula))
        return _check(*read_censoring(cohort, options, horizon), by, left_out)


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
    covariates, variables = model.models[0].covariates, model.models[0].variables
    if not covariates.terms:
        raise DataError("Name the covariates to check, as in 'age + year'.")
    groups = read_groups(cohort, by)
    samples = samples_of(cohort, groups)
    spells = {x.label: [model.spells(x, sample)[0] for sample in samples] for x in model.models}
    tests, rows = {}, []
    for reason, of_reason in spells.items():
        strata = [Stratum(x.model, x.subject, y) for x, y in zip(of_reason, samples, strict=True)]
        tests[reason] = TermTests(strata, covariates.terms)
        label = {} if reason is EVERY_REASON else {"reason": reason}
        rows += [label | row for row in tests[reason].table()]
    pvalue = summed(
        x.test(list(covariates.terms), covariates.terms) for x in tests.values()
    ).p_value()

    # Only what is fixed for a subject can be asked of it before it enters.
    fixed = {
        term: columns
        for term, columns in covariates.terms.items()
        if set(variables.uses[term]) <= set(variables.baseline)
    }
    entry = None
    if fixed and any(sample.has_late_entry() for sample in samples):
        entry = TermTests(list(map(_entries, samples, next(iter(spells.values())))), fixed)
        rows += [row | {"term": f"entry: {row['term']}"} for row in entry.table()]

    advisor = Advisor(
        cohort=cohort,
        groups=groups,
        samples=samples,
        spells=spells,
        variables=variables,
        horizon=model.horizon,
    )
    advice = advisor.advise(tests, entry)
    is_rough = any(x.has_no_maximum() for x in [*tests.values(), entry] if x is not None)
    notes = ["A coefficient may be infinite, so the statistics are rough."] * is_rough
    return CensoringCheck(pvalue, f"{left_out} {advice}".strip(), pd.DataFrame(rows), notes)


def _entries(sample: Sample, spells: Spells) -> Stratum:
    support = Support(sample)
    at_entry = spells.model.covariates.take(spells.offsets[:-1])
    model = entry_model(support.entries, support.exits, sample.origin, at_entry)
    return Stratum(model, np.arange(sample.stays.n_subjects, dtype=np.intp), sample)


@dataclass(frozen=True, kw_only=True)
class Advisor:
    cohort: Cohort
    groups: Groups
    samples: list[Sample]
    spells: Mapping[Any, list[Spells]]  # by reason
    variables: Variables
    horizon: float
    notes: list[str] = field(default_factory=list)  # on what the remedy costs or leaves

    def advise(self, censoring: Mapping[Any, TermTests], entry: TermTests | None) -> str:
        """Return what was found, the arguments that it calls for, and what they cost."""
        of_reasons = {reason: (x.causes(), x.changing()) for reason, x in censoring.items()}
        causes, changing = (
            list(dict.fromkeys(chain(*x))) for x in zip(*of_reasons.values(), strict=True)
        )
        of_entry = [] if entry is None else entry.causes()
        dependent = list(dict.fromkeys(causes + changing))
        findings = self._findings(of_reasons, changing, of_entry)

        remedy = self._base
        if not self.groups.labels or changing:
            remedy = self._in_groups(dependent, may_cut=False)
        needs_weights = bool(causes) and not remedy.by
        if dependent and (needs_weights or np.isfinite(self.horizon)):
            lack = self._unfollowed(dependent)
            if lack is not None:
                return " ".join([*findings, lack.message(), "Then check again, with `at`."])

        if changing and not remedy.by:
            remedy = self._in_groups(changing, may_cut=not self.groups.labels)
        if changing and not remedy.regroups:
            self.notes.append(
                "No option follows that change here, but glm and compare warn if it moves a result."
            )
        for reason, (own, _) in of_reasons.items() if needs_weights else ():
            terms = self._terms_to_weigh(reason, censoring[reason], own, remedy) if own else []
            remedy = remedy.with_terms({reason: terms})
        with_entry = self._part_entries(of_entry, causes, remedy)
        if with_entry is None:
            return " ".join(findings + self.notes[-1:])
        return " ".join(findings + self._instruction(with_entry) + self.notes)

    @cached_property
    def _base(self) -> Remedy:
        largest = max(sample.stays.n_subjects for sample in self.samples)
        return Remedy(
            present=self.groups.as_typed,
            reasons=list(self.spells),
            infinitesimal=largest > limits.EXACT_WEIGHTED_SUBJECTS,
            late_entry=self._late_entry,
        )

    @cached_property
    def _chooser(self) -> Chooser:
        counts, codes, fixed = (
            self.cohort.weights.positive,
            self.groups.codes,
            self.variables.baseline,
        )
        return Chooser(
            groups=np.zeros(counts.sum(), dtype=np.intp) if codes is None else codes[counts],
            copies=self.cohort.weights.copies.take(counts),
            columns={name: values[counts] for name, values in fixed.items()},
            in_table=fixed.keys() - self.variables.measured,
        )

    def _in_groups(self, terms: list[str], may_cut: bool) -> Remedy:
        """Return the groups that allow for one or two plain columns, or for a single number."""
        uses = {self.variables.spelt[term]: self.variables.uses[term] for term in terms}
        are_plain = len(terms) <= _MOST_BY_COLUMNS and set(terms) <= set(self.variables.groups)
        is_one_number = may_cut and len(set().union(*uses.values())) == 1
        for remedy in self._chooser.choose(uses, self._base, {}):
            if (are_plain and remedy.by and not remedy.cut) or (is_one_number and remedy.cut):
                return remedy
        return self._base

    @property
    def _late_entry(self) -> bool:
        return any(sample.has_late_entry() for sample in self.samples)

    def _findings(
        self,
        of_reasons: Mapping[Any, Sequence[list[str]]],
        changing: list[str],
        of_entry: list[str],
    ) -> list[str]:
        findings = [
            f"Censoring{for_reason(reason)} depends on {listing(dependent, 10)}."
            for reason, terms in of_reasons.items()
            if (dependent := list(dict.fromkeys(chain(*terms))))
        ]
        if not findings:
            findings = [
                f"There is no evidence, at the {LEVEL:.0%} level, that censoring depends on these "
                "covariates."
            ]
        if changing:
            findings.append(f"The dependence on {listing(changing, 10)} changes with time.")
        if of_entry:
            findings.append(f"Entry depends on {listing(of_entry, 10)}.")
        elif self._late_entry:
            findings.append("Some subjects enter late.")
        return findings

    def _instruction(self, remedy: Remedy) -> list[str]:
        if not remedy.arguments():
            return []
        ending = ", beside `by`" if self.groups.labels else ""
        if remedy.regroups:
            ending = ", and check again" + " with it" * (len(remedy.arguments()) == 1)
        return [f"Pass {remedy} to observations{ending}."]

    def _terms_to_weigh(
        self, reason: Any, censoring: TermTests, causes: list[str], remedy: Remedy
    ) -> list[str]:
        """Return as many of the causes, for the censoring model, as there are censorings for."""
        counts = [np.count_nonzero(spells.model.event) for spells in self.spells[reason]]
        room = min(count for count in counts if count) // _CENSORINGS_PER_COEFFICIENT
        kept = [term for term in causes if self.variables.groups.get(term) not in remedy.by]
        p_values = {term: censoring.test([term], causes).p_value() for term in kept}
        dropped = []
        while kept and len(censoring.columns(kept)) > room:
            dropped.append(max(kept, key=p_values.__getitem__))
            kept.remove(dropped[-1])
        if dropped:
            where = " in some groups" if self.groups.labels else ""
            self.notes.append(
                f"There are too few censorings{for_reason(reason)}{where} to allow for "
                f"{listing(dropped, 10)}, but glm and compare warn if that moves a result."
            )
        if not kept:
            return []

        spelt = [self.variables.spelt[term] for term in kept]
        efficiency, largest = self._cost(reason, censoring, kept)
        tamed = list(map(self._chooser.tamed, spelt, map(self.variables.uses.__getitem__, kept)))
        if largest > _HUGE and tamed != spelt:
            self.notes.append(
                f"Without the clipping of extreme values, a subject would get a weight of "
                f"{largest:.3g}."
            )
            return tamed
        when = f"at time {self.horizon:g}" if np.isfinite(self.horizon) else "halfway"
        cost = f"precision: those at risk {when} would count as {efficiency:.0%} of their number"
        self.notes.append(
            f"Weights{for_reason(reason)} cost "
            f"{'almost nothing here' if efficiency > 0.99 else cost}."
        )
        return spelt

    def _part_entries(
        self, of_entry: list[str], causes: list[str], remedy: Remedy
    ) -> Remedy | None:
        """Add the groups that the entry needs. If there are none, say so, and return None."""
        # Among those under observation, censoring alone makes its causes go with late entry.
        doubtful = [
            term for term in of_entry if term in causes and term not in self.variables.groups
        ]
        if doubtful:
            self.notes.append(
                f"The censoring alone can make entry seem to depend on {listing(doubtful)}; "
                "whether it does must be judged from the design."
            )
        needed = [term for term in of_entry if term not in doubtful]
        if not needed:
            return remedy
        discrete = [term for term in needed if term in self.variables.groups]
        others = [term for term in needed if term not in discrete]
        by = list(dict.fromkeys([*remedy.by, *(self.variables.groups[x] for x in discrete)]))
        numbers = list({name for term in others for name in self.variables.uses[term]})
        cut = self._chooser.cut(numbers, by) if len(numbers) == 1 and not self.groups.labels else []
        possible = bool(cut) or not others
        if possible and self._all_begin_early(self._chooser.divided(by, cut)):
            return replace(remedy, by=by, cut=cut or remedy.cut)
        self.notes.append(
            "No option removes that: weights need groups within which entry does not depend on "
            "them, and each must be large, with subjects who enter early. With "
            "late_entry='weight', glm and compare warn if it moves a result. An analysis from a "
            "landmark, of those under observation then, is free of it."
        )
        return None

    def _all_begin_early(self, groups: Indices) -> bool:
        stays = self.cohort.stays
        entries = stays.start[stays.first][self.cohort.weights.positive]
        n_early = np.bincount(groups, entries <= np.quantile(entries, _EARLY))
        return self._chooser.are_large(groups) and bool(
            n_early[np.bincount(groups) > 0].min() >= _LEAST_EARLY
        )

    def _time(self, sample: Sample) -> float:
        """The time of the analysis, or if none is given one that is typical."""
        if np.isfinite(self.horizon):
            return min(self.horizon, sample.end)
        return float(f"{np.median(Support(sample).exits):.3g}")

    def _unfollowed(self, terms: list[str]) -> Unfollowed | None:
        names = {name for term in terms for name in self.variables.uses[term]}
        for sample in self.samples:
            variables = self.variables.of(sample, names)
            lack = unfollowed(sample, self.cohort.absorbing, self._time(sample), variables)
            if lack is not None:
                return lack
        return None

    def _cost(self, reason: Any, censoring: TermTests, terms: list[str]) -> tuple[float, float]:
        """Return Kish's effective share of those at risk under weights, and the largest weight."""
        effective, actual, largest = 0.0, 0.0, 1.0
        columns = censoring.columns(terms)
        for sample, spells, fit in zip(
            self.samples, self.spells[reason], censoring.fits(terms), strict=True
        ):
            time = self._time(sample)
            at_risk = np.flatnonzero((spells.start < time) & (spells.stop >= time))
            if not len(at_risk):
                continue
            covariates = spells.model.covariates.select(columns)
            spells = replace(spells, model=replace(spells.model, covariates=covariates))
            own = sample.weights.take(spells.subject).values
            point = spells.grouped.evaluate(fit.coefficients, own)
            try:
                of_spells = CensoringWeights([ReasonWeights(spells, point, sample.weights.values)])
            except DataError:  # a weight is beyond the limit
                return 0.0, limits.WEIGHT_RATIO
            weights = of_spells.at(at_risk, time)
            own = own[at_risk]
            effective += float((own @ weights) ** 2 / (own @ weights**2))
            actual += own.sum()
            largest = max(largest, of_spells.largest(np.array([time]))[0])
        return effective / (actual or 1), largest
