"""The result of `observations`, and its views."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats
from .._formulas.covariates import own_names
from .._outcomes.outcomes import terms_of
from .._report import Printable, Report
from .censoring_model import CensoringModel, describe_weights
from .interface import LONG_COLUMNS, WEIGHT_COLUMN, PseudoData
from .placement import check_new_columns, numbered, place


class PseudoObservations(Printable):
    """The result of `observations`: a value per subject, outcome and time.

    Subjects come in order of first appearance, and outcomes and times in the order asked for.
    """

    def __init__(
        self, data: PseudoData, named: bool, censoring_model: CensoringModel | None
    ) -> None:
        self._data, self._named, self._censoring_model = data, named, censoring_model

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return self._data.outcomes

    @property
    def at(self) -> Floats:
        """The times."""
        return self._data.times.copy()

    @property
    def censoring_model(self) -> CensoringModel | None:
        """The Cox model and the largest weights, if `censoring` was given."""
        return self._censoring_model

    @property
    def weights(self) -> Floats | None:
        """The weight that a regression must give each subject, or None if there are none.

        It is the history's weight, times that of ``late_entry="weight"``. With that option,
        every table made from the values has it in the column ``pseudo_weight``.
        """
        weights = self._data.weights
        return None if weights is None else weights.copy()

    def to_numpy(self) -> Floats:
        """Return a copy of the values, of shape (subjects, outcomes, times), as np.asarray does."""
        return self._data.values.copy().transpose(2, 0, 1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        if copy is False:
            raise ValueError("Pseudo-observations are always given as a copy.")
        return self.to_numpy().astype(dtype or np.float64, copy=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per subject, indexed by id or else as the data, named as by `assign`."""
        values = self._data.values.reshape(-1, self._data.cohort.n_subjects).T
        frame = pd.DataFrame(values, self._data.cohort.index(), self._columns(False), copy=True)
        frame = frame.assign(**self._weight_column())
        frame.attrs["pseudo"] = self._descriptions(False)
        return frame

    def to_long(self) -> pd.DataFrame:
        """Return a row per subject, outcome and time: baseline columns, outcome, at and pseudo.

        A column of the data with one of the last three names is kept as ``<name>_data``.
        """
        cohort, (n_outcomes, n_times, n) = self._data.cohort, self._data.values.shape
        baseline = cohort.table.frame.iloc[cohort.baseline_rows]
        if cohort.ids is not None and cohort.ids.name not in baseline.columns:
            baseline = baseline.assign(**{cohort.ids.name: cohort.ids})
        _limits.check_output(
            self._data.values.size * (baseline.shape[1] + 3),
            "The long form",
            "Use to_frame(), or give the History only the columns that are needed.",
        )
        weights = self._weight_column()
        ours = (*LONG_COLUMNS, *weights)
        names = own_names(baseline.columns, ours, ours)
        baseline = baseline.rename(columns={old: new for new, old in names.items()})
        long = baseline.iloc[np.repeat(np.arange(n), n_outcomes * n_times)].reset_index(drop=True)
        weights = {name: x.repeat(n_outcomes * n_times) for name, x in weights.items()}
        cell = np.tile(np.arange(n_outcomes * n_times), n)
        cells = {name: values[cell] for name, values in self._data.cells().items()}
        long = long.assign(
            **cells, pseudo=self._data.values.transpose(2, 0, 1).flatten(), **weights
        )
        long.attrs = {"pseudo": {"pseudo": self._marks(self._data.no_means)}}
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
        weights = self._weight_column()
        check_new_columns(self._data.cohort, [*names, *weights], placement, replace)
        values = dict(zip(names, self._data.values.reshape(len(names), -1), strict=True))
        return place(self._data.cohort, values | weights, self._descriptions(atnumbers), placement)

    def _columns(self, atnumbers: bool) -> list[str]:
        stubs = self.outcomes if self._named or len(self.outcomes) > 1 else ["pseudo"]
        if not self._named and len(stubs) > 1 and len(self._data.times) > 1:
            stubs = [f"{stub}_" for stub in stubs]
        return [name for stub in stubs for name in numbered(stub, self._data.times, atnumbers)]

    def _descriptions(self, atnumbers: bool) -> dict[str, Any]:
        computation, names = self._data.computation, iter(self._columns(atnumbers))
        descriptions = {}
        for quantity in computation.quantities:
            outcome, no_means = quantity.outcome, [quantity.name] * (not quantity.is_mean)
            states = [
                x if x is None or isinstance(x, int | float) else str(x) for x in outcome.states
            ]
            for time in computation.times:
                descriptions[next(names)] = {
                    "kind": repr(outcome) if terms_of(outcome) else outcome.kind,
                    "state": states[0] if len(states) == 1 else states or None,
                    "time": float(time),
                    **self._marks(no_means),
                }
        return descriptions

    def _weight_column(self) -> dict[str, Floats]:
        return {} if self._data.factors is None else {WEIGHT_COLUMN: self._data.filled_weights()}

    def _marks(self, no_means: list[str]) -> dict[str, Any]:
        """Return what `glm` needs to know of a column, in order to warn of a misuse."""
        data, cohort = self._data, self._data.cohort
        own = cohort.weights if cohort.weights.given else None
        marks = {
            "by": list(data.computation.groups.labels),
            "late_entry": data.late_entry,
            "subjects": cohort.n_subjects,
            "id": None if cohort.ids is None else str(cohort.ids.name),
            "weights": own and own.column,
            "weight_type": own and own.kind,
            "no_means": no_means,
        }
        if data.factors is not None:
            marks["own_weights"], marks["weights"] = marks["weights"], WEIGHT_COLUMN
        return marks

    def _report(self) -> Report:
        facts = {**self._data.facts(), "Subjects": f"{self._data.cohort.n_subjects:,}"}
        if self._censoring_model is not None:
            facts["Largest weights"] = describe_weights(self._censoring_model)
        head = self._data.values[:, :, :5].reshape(self._data.values[:, :, 0].size, -1).T
        table = pd.DataFrame(head, self._data.cohort.index()[:5], self._columns(False))
        more = ["The first five subjects are shown."] * (self._data.cohort.n_subjects > 5)
        return Report("Pseudo-observations", facts, table.iloc[:, :12], more)


def data_of(po: object) -> PseudoData:
    """Return what analyses need from pseudo-observations."""
    if not isinstance(po, PseudoObservations):
        raise TypeError(f"The result of pseudo.observations is needed, not {type(po).__name__}.")
    return po._data  # noqa: SLF001


def column_names(po: PseudoObservations) -> list[str]:
    """Return the names of the values' columns in `to_frame`."""
    return po._columns(False)  # noqa: SLF001
