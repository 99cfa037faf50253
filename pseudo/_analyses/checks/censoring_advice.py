"""What `check_censoring` advises: never more groups or terms than the data can bear."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.arrays import Indices
from pseudo._base.errors import DataError, listing
from pseudo._estimation.censoring.covariates import Variables
from pseudo._estimation.censoring.spells import Spells
from pseudo._estimation.censoring.weights import CensoringWeights
from pseudo._estimation.diagnostics.positivity import Unfollowed, unfollowed
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample
from pseudo._inputs.history.support import Support

from .remedies import are_large, by_argument, crossed, n_groups_for, without_extremes
from .term_tests import LEVEL, TermTests

_MOST_BY_COLUMNS = 2
_CENSORINGS_PER_COEFFICIENT = 5  # that a model needs, in each group that has any
_HUGE = 20.0  # a weight that is worth taming
_EARLY = 0.1  # the share of all subjects who enter first ...
_LEAST_EARLY = 5  # ... among whom each group needs so many, for its weights to reach the origin


@dataclass(kw_only=True)
class _Remedy:
    by: list[str] = field(default_factory=list)  # columns
    cut: list[tuple[str, int]] = field(default_factory=list)  # and into how many groups
    terms: list[str] = field(default_factory=list)  # of the censoring model, as they are typed
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Advisor:
    cohort: Cohort
    groups: Groups
    samples: list[Sample]
    spells: list[Spells]
    variables: Variables
    horizon: float

    def advise(self, censoring: TermTests, entry: TermTests | None) -> str:
        """Return what was found, the arguments that it calls for, and what they cost."""
        causes, changing = censoring.causes(), censoring.changing()
        of_entry = [] if entry is None else entry.causes()
        dependent = list(dict.fromkeys(causes + changing))
        findings = self._findings(dependent, changing, of_entry)

        remedy = _Remedy()
        if not self.groups.labels or changing:
            remedy.by = self._by_columns(dependent)
        needs_weights = bool(causes) and not remedy.by
        if dependent and (needs_weights or np.isfinite(self.horizon)):
            lack = self._unfollowed(dependent)
            if lack is not None:
                return " ".join([*findings, lack.message(), "Then check again, with `at`."])
        if changing and not remedy.by:
            self._cut_changing(changing, remedy)
        if needs_weights:
            self._weigh(censoring, causes, remedy)
        if of_entry and not self._part_entries(of_entry, causes, remedy):
            return " ".join(findings + remedy.notes[-1:])
        return " ".join(findings + self._instruction(remedy) + remedy.notes)

    @property
    def _late_entry(self) -> bool:
        return any(sample.has_late_entry() for sample in self.samples)

    def _findings(
        self, dependent: list[str], changing: list[str], of_entry: list[str]
    ) -> list[str]:
        findings = [f"Censoring depends on {listing(dependent, 10)}."]
        if not dependent:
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

    def _instruction(self, remedy: _Remedy) -> list[str]:
        arguments = []
        regroups = bool(remedy.by or remedy.cut)
        if regroups:
            arguments.append(by_argument(self.groups.as_typed, remedy.by, remedy.cut))
        if remedy.terms:
            arguments.append(f"censoring={' + '.join(remedy.terms)!r}")
            largest = max(sample.stays.n_subjects for sample in self.samples)
            if largest > limits.EXACT_WEIGHTED_SUBJECTS:
                arguments.append("method='infinitesimal'")
        if self._late_entry:
            arguments.append("late_entry='weight'")
        if not arguments:
            return []
        ending = ""
        if regroups:
            ending = ", and check again with it" if len(arguments) == 1 else ", and check again"
        elif self.groups.labels:
            ending = ", beside `by`"
        return [f"Pass {', '.join(arguments)} to observations{ending}."]

    def _divided(self, columns: Sequence[str], cut: Sequence[tuple[str, int]] = ()) -> Indices:
        """Return each subject's group, were these columns added to `by`."""
        values: list[Any] = [self.variables.baseline[name] for name in columns]
        for name, n_groups in cut:
            values.append(
                pd.qcut(self.variables.baseline[name], n_groups, False, duplicates="drop")
            )
        codes = self.groups.codes
        present = np.zeros(self.cohort.n_subjects, dtype=np.intp) if codes is None else codes
        return crossed(present, values)[self.cohort.weights.positive]

    def _by_columns(self, terms: list[str]) -> list[str]:
        """Return the columns for `by`, if these terms are one or two that make large groups."""
        if len(terms) > _MOST_BY_COLUMNS or not set(terms) <= set(self.variables.groups):
            return []
        columns = [self.variables.groups[term] for term in terms]
        return columns if are_large(self._divided(columns)) else []

    def _cut_of(self, terms: list[str], beside: Sequence[str] = ()) -> list[tuple[str, int]]:
        """Return how to cut the number that these terms read, if there is one, and enough of it."""
        names = {name for term in terms for name in self.variables.uses[term]}
        if len(names) != 1 or not names <= set(self.variables.baseline) or self.groups.labels:
            return []
        (name,) = names
        if name in self.variables.measured:  # the table has no such column to cut
            return []
        values = self.variables.baseline[name]
        if isinstance(values, pd.Categorical) or name in self.variables.groups.values():
            return []
        n_groups = n_groups_for(np.bincount(self._divided(beside)).min(initial=len(values)))
        return [(name, n_groups)] if n_groups > 1 else []

    def _cut_changing(self, changing: list[str], remedy: _Remedy) -> None:
        remedy.by = self._by_columns(changing)
        if not remedy.by:
            remedy.cut = self._cut_of(changing)
        if not (remedy.by or remedy.cut):
            remedy.notes.append(
                "No option follows that change here, but glm and compare warn if it moves a result."
            )

    def _weigh(self, censoring: TermTests, causes: list[str], remedy: _Remedy) -> None:
        """Add as many of the causes to the censoring model as there are censorings for."""
        counts = [np.count_nonzero(spells.model.event) for spells in self.spells]
        room = min(count for count in counts if count) // _CENSORINGS_PER_COEFFICIENT
        kept = [term for term in causes if self.variables.groups.get(term) not in remedy.by]
        p_values = {term: censoring.test([term], causes).p_value for term in kept}
        dropped = []
        while kept and len(censoring.columns(kept)) > room:
            dropped.append(max(kept, key=p_values.__getitem__))
            kept.remove(dropped[-1])
        if dropped:
            where = " in some groups" if self.groups.labels else ""
            remedy.notes.append(
                f"There are too few censorings{where} to allow for {listing(dropped, 10)}, but glm "
                "and compare warn if that moves a result."
            )
        if not kept:
            return
        remedy.terms = [self.variables.spelt[term] for term in kept]
        efficiency, largest = self._cost(censoring, kept)
        tamed = [self._tamed(term) for term in kept]
        if largest > _HUGE and tamed != remedy.terms:
            remedy.terms = tamed
            remedy.notes.append(
                f"Without the clipping of extreme values, a subject would get a weight of "
                f"{largest:.3g}."
            )
            return
        when = f"at time {self.horizon:g}" if np.isfinite(self.horizon) else "halfway"
        cost = f"precision: those at risk {when} would count as {efficiency:.0%} of their number"
        remedy.notes.append(f"Weights cost {'almost nothing here' if efficiency > 0.99 else cost}.")

    def _tamed(self, term: str) -> str:
        spelt, (name, *others) = self.variables.spelt[term], self.variables.uses[term]
        if others or spelt.strip("`") != name or name not in self.variables.baseline:
            return spelt
        return without_extremes(spelt, self.variables.baseline[name])

    def _part_entries(self, of_entry: list[str], causes: list[str], remedy: _Remedy) -> bool:
        """Add the groups that the entry needs. If there are none, say so, and return False."""
        # Among those under observation, censoring alone makes its causes go with late entry.
        doubtful = [
            term for term in of_entry if term in causes and term not in self.variables.groups
        ]
        if doubtful:
            remedy.notes.append(
                f"The censoring alone can make entry seem to depend on {listing(doubtful)}; "
                "whether it does must be judged from the design."
            )
        needed = [term for term in of_entry if term not in doubtful]
        if not needed:
            return True
        discrete = [term for term in needed if term in self.variables.groups]
        others = [term for term in needed if term not in discrete]
        by = list(dict.fromkeys(remedy.by + [self.variables.groups[term] for term in discrete]))
        cut = self._cut_of(others, by) if others else []
        possible = bool(cut) or not others
        if possible and self._all_begin_early(self._divided(by, cut)):
            remedy.by, remedy.cut = by, cut or remedy.cut
            return True
        remedy.notes.append(
            "No option removes that: weights need groups within which entry does not depend on "
            "them, and each must be large, with subjects who enter early. With "
            "late_entry='weight', glm and compare warn if it moves a result. An analysis from a "
            "landmark, of those under observation then, is free of it."
        )
        return False

    def _all_begin_early(self, groups: Indices) -> bool:
        stays = self.cohort.stays
        entries = stays.start[stays.first][self.cohort.weights.positive]
        n_early = np.bincount(groups, entries <= np.quantile(entries, _EARLY))
        return are_large(groups) and bool(n_early[np.bincount(groups) > 0].min() >= _LEAST_EARLY)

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

    def _cost(self, censoring: TermTests, terms: list[str]) -> tuple[float, float]:
        """Return Kish's effective share of those at risk under weights, and the largest weight."""
        effective, actual, largest = 0.0, 0.0, 1.0
        columns = censoring.columns(terms)
        for sample, spells, fit in zip(
            self.samples, self.spells, censoring.fits(terms), strict=True
        ):
            time = self._time(sample)
            at_risk = np.flatnonzero((spells.start < time) & (spells.stop >= time))
            if not len(at_risk):
                continue
            covariates = spells.model.covariates.take(columns, axis=1)
            spells = replace(spells, model=replace(spells.model, covariates=covariates))
            own = sample.weights.take(spells.subject).values
            point = spells.grouped.evaluate(fit.coefficients, own)
            try:
                of_spells = CensoringWeights(spells, point, sample.weights.values)
            except DataError:  # a weight is beyond the limit
                return 0.0, limits.WEIGHT_RATIO
            weights = of_spells.at(at_risk, int(np.searchsorted(spells.times, time)))
            own = own[at_risk]
            effective += float((own @ weights) ** 2 / (own @ weights**2))
            actual += own.sum()
            largest = max(largest, of_spells.largest(np.array([time]))[0])
        return effective / (actual or 1), largest
