"""`observations`, and the views of its result."""

from collections.abc import Mapping
from dataclasses import replace as changed
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats, Indices
from .._errors import check_option, listing
from .._estimators.computation import Recipe
from .._estimators.follow_up import warn_outside
from .._formulas.covariates import own_names
from .._history.cohort import Cohort
from .._history.groups import read_groups
from .._history.history import ColumnLike, History, cohort_of
from .._outcomes.quantities import read_outcomes
from .._report import Printable, Report
from .._tables.times import as_shown
from .._tasks import thread_count
from .check_censoring import CensoringModel, read_censoring
from .placement import check_new_columns, numbered, place

LONG_COLUMNS = ("outcome", "at", "pseudo")


class PseudoObservations(Printable):
    """The result of `observations`: a value per subject, outcome and time.

    Subjects come in order of first appearance, and outcomes and times in the order asked for.
    """

    def __init__(
        self,
        cohort: Cohort,
        recipe: Recipe,
        values: Floats,
        named: bool,
        late_entry: bool,
        censoring_model: CensoringModel | None,
    ) -> None:
        self._cohort, self._recipe, self._values = cohort, recipe, values
        self._named, self._late_entry, self._censoring_model = named, late_entry, censoring_model

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(quantity.name for quantity in self._recipe.quantities)

    @property
    def at(self) -> Floats:
        """The times."""
        return self._recipe.times.copy()

    @property
    def censoring_model(self) -> CensoringModel | None:
        """The Cox model and the largest weights, if `censoring` was given."""
        return self._censoring_model

    def to_numpy(self) -> Floats:
        """Return a copy of the values, always of shape (subjects, outcomes, times)."""
        return self._values.copy().transpose(2, 0, 1)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per subject, indexed by id or else as the data, named as by `assign`."""
        values = self._values.reshape(-1, self._cohort.n_subjects).T
        frame = pd.DataFrame(values, self._cohort.index(), self._columns(False), copy=True)
        frame.attrs["pseudo"] = self._descriptions(False)
        return frame

    def to_long(self) -> pd.DataFrame:
        """Return a row per subject, outcome and time: baseline columns, outcome, at and pseudo.

        A column of the data with one of the last three names is kept as ``<name>_data``.
        """
        cohort, (n_outcomes, n_times, n) = self._cohort, self._values.shape
        baseline = cohort.table.frame.iloc[cohort.baseline_rows]
        if cohort.ids is not None and cohort.ids.name not in baseline.columns:
            baseline = baseline.assign(**{cohort.ids.name: cohort.ids})
        _limits.check_output(
            self._values.size * (baseline.shape[1] + 3),
            "The long form",
            "Use to_frame(), or give the History only the columns that are needed.",
        )
        names = own_names(baseline.columns, LONG_COLUMNS, LONG_COLUMNS)
        baseline = baseline.rename(columns={old: new for new, old in names.items()})
        long = baseline.iloc[np.repeat(np.arange(n), n_outcomes * n_times)].reset_index(drop=True)
        long = long.assign(**self._long_columns(np.arange(n)))
        long.attrs = {"pseudo": {"pseudo": {"late_entry": self._late_entry, "subjects": n}}}
        return long

    def assign(
        self, *, placement: str = "first", atnumbers: bool = False, replace: bool = False
    ) -> Any:
        """Return a copy of the data, of the kind it came as, with a column per outcome and time.

        A single outcome is called ``pseudo`` unless a dict named it. Several times add 1, 2,
        ... to the name, or with `atnumbers` the time itself. The values go on each subject's
        ``"first"`` or ``"last"`` row, or on ``"all"``, and other rows get NaN. An existing
        column is overwritten only with `replace`. In pandas, ``attrs["pseudo"]`` describes
        each new column.
        """
        names = self._columns(atnumbers)
        check_new_columns(self._cohort, names, placement, replace)
        values = dict(zip(names, self._values.reshape(len(names), -1), strict=True))
        return place(self._cohort, values, self._descriptions(atnumbers), placement)

    def _long_columns(self, subjects: Indices) -> dict[str, Any]:
        (n_outcomes, n_times, _), n = self._values.shape, len(subjects)
        codes = np.tile(np.repeat(np.arange(n_outcomes), n_times), n)
        return {
            "outcome": pd.Categorical.from_codes(codes, self.outcomes),
            "at": np.tile(as_shown(self._recipe.times), n * n_outcomes),
            "pseudo": self._values.transpose(2, 0, 1)[subjects].ravel(),
        }

    def _columns(self, atnumbers: bool) -> list[str]:
        stubs = self.outcomes if self._named or len(self.outcomes) > 1 else ["pseudo"]
        if not self._named and len(stubs) > 1 and len(self._recipe.times) > 1:
            stubs = [f"{stub}_" for stub in stubs]
        return [name for stub in stubs for name in numbered(stub, self._recipe.times, atnumbers)]

    def _descriptions(self, atnumbers: bool) -> dict[str, Any]:
        recipe, names = self._recipe, iter(self._columns(atnumbers))
        descriptions = {}
        for outcome in (quantity.outcome for quantity in recipe.quantities):
            states = [
                x if x is None or isinstance(x, int | float) else str(x) for x in outcome.states
            ]
            for time in recipe.times:
                descriptions[next(names)] = {
                    "kind": outcome.kind,
                    "state": states[0] if len(states) == 1 else states or None,
                    "time": float(time),
                    "by": list(recipe.groups.labels),
                    "late_entry": self._late_entry,
                    "subjects": self._cohort.n_subjects,
                }
        return descriptions

    def _facts(self) -> dict[str, str]:
        recipe = self._recipe
        outcomes = [
            str(q.outcome) if q.name == q.outcome.label else f"{q.name} = {q.outcome}"
            for q in recipe.quantities
        ]
        method = "exact jackknife" if recipe.exact else "infinitesimal jackknife"
        if recipe.groups.labels:
            method += f", by {', '.join(recipe.groups.labels)}"
        if recipe.censoring is not None:
            method += f", weighted for censoring on {recipe.censoring.formula}"
        return {
            "Outcome": f"{', '.join(outcomes)} at {listing(recipe.times, 10)}",
            "Method": method,
        }

    def _report(self) -> Report:
        facts = {**self._facts(), "Subjects": f"{self._cohort.n_subjects:,}"}
        if self._censoring_model is not None:
            facts["Largest weights"] = self._censoring_model._report().facts["Largest weights"]
        head = self._values[:, :, :5].reshape(self._values[:, :, 0].size, -1).T
        table = pd.DataFrame(head, self._cohort.index()[:5], self._columns(False))
        more = ["The first five subjects are shown."] * (self._cohort.n_subjects > 5)
        return Report("Pseudo-observations", facts, table.iloc[:, :12], more)


def observations(
    history: History,
    outcomes: Any,
    at: Any,
    *,
    by: ColumnLike = None,
    method: str = "jackknife",
    censoring: str | None = None,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> PseudoObservations:
    """Compute pseudo-observations from the Kaplan-Meier or Aalen-Johansen estimator.

    Parameters
    ----------
    history
        The data.
    outcomes
        One outcome, a list, or a dict that names them.
    at
        One time or several. Transitions at a time count at that time.
    by
        Columns whose groups are computed separately, for censoring that depends on them.
    method
        ``"jackknife"`` is the exact n θ - (n - 1) θ(-i). ``"infinitesimal"`` is its
        first-order form, θ + n ∂θ/∂w(i).
    censoring
        The right-hand side of a Cox model of the censoring times, for
        inverse-probability-of-censoring weighted pseudo-observations.
    threads
        By default the available cores, up to 8. The values do not depend on it.
    progress
        ``"auto"`` shows a bar for long runs in a terminal or notebook; or True or False.

    References
    ----------
    Overgaard, Andersen and Parner (2023), The Stata Journal 23(2).

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
    >>> pseudo.observations(history, pseudo.survival(), at=3).to_numpy()[1:, 0, 0].round(3)
    array([ 0.667, -0.333,  1.167,  1.167])
    """
    cohort = cohort_of(history)
    check_option("method", method, ("jackknife", "infinitesimal"))
    quantities, times = read_outcomes(outcomes, cohort), cohort.requested(at)
    _limits.check_output(
        cohort.n_subjects * len(quantities) * len(times),
        f"{cohort.n_subjects:,} subjects, {len(quantities)} outcomes and {len(times):,} times",
        "Ask for fewer times: five to ten are enough for a regression.",
    )
    groups, exact = read_groups(cohort, by), method == "jackknife"
    recipe = Recipe(cohort.stays, cohort.weights, groups, quantities, times, exact)
    samples = recipe.samples()
    if censoring is not None:
        recipe = changed(
            recipe, censoring=read_censoring(cohort, censoring, quantities, samples, exact)
        )
    computed = recipe.compute(samples, thread_count(threads), progress)
    warn_outside(samples, groups, times)
    model = None
    if recipe.censoring is not None:
        model = CensoringModel(recipe.censoring, computed.censoring, groups, times)
        model._warn()
    late_entry = any(sample.has_late_entry() for sample in samples)
    late_entry |= len({sample.origin for sample in samples}) > 1
    named = isinstance(outcomes, Mapping)
    return PseudoObservations(cohort, recipe, computed.values, named, late_entry, model)
