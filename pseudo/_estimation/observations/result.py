"""The result of `observations`, and its views."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, check_option, listing
from pseudo._base.types import Floats, Indices, Placement
from pseudo._display.report import Printable, Report
from pseudo._inputs.formulas.covariates import own_names
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.outcomes.outcomes import Outcome, terms_of

from .censoring_model import CensoringModel, describe_weights
from .covariates import Covariates
from .records import LONG_COLUMNS, WEIGHT_COLUMN, Records

_ROUNDING = 1e-12  # a smaller value is printed as 0
_SHOWN_SUBJECTS = 5
_SHOWN_COLUMNS = 12

_DIGITS = 14  # of a time in a name; more would show its rounding


class PseudoObservations(Printable):
    """The result of `observations`: a value per subject, outcome and time.

    Subjects come in order of first appearance, and outcomes and times in the order asked for.
    From `landmark_observations`, a record takes the place of a subject, and is indexed by id and
    landmark.
    """

    def __init__(self, records: Records, *, named: bool) -> None:
        self._records = records
        self._cohort = records.whole
        self._named = named  # whether the user named the outcomes
        self._censoring_model = None if records.censoring is None else CensoringModel(records)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return self._records.outcomes

    @property
    def at(self) -> Floats:
        """The times."""
        return self._records.times.copy()

    @property
    def censoring_model(self) -> CensoringModel | None:
        """The Cox models and the weights, if `censoring` or `censoring_weights` was given."""
        return self._censoring_model

    @property
    def weights(self) -> Floats | None:
        """The weight that a regression must give each subject, or None if there are none.

        It is the history's weight, times those of ``late_entry="weight"`` and of `censoring` before
        a landmark. With either of these, every table made from the values has it in the column
        ``pseudo_weight``.
        """
        weights = self._records.weights
        return weights.values.copy() if weights.given else None

    def to_numpy(self) -> Floats:
        """Return a copy of the values, as ``np.asarray`` does.

        Returns
        -------
        numpy.ndarray
            Its shape is (subjects, outcomes, times).
        """
        return self._records.values.copy().transpose(2, 0, 1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        if copy is False:
            raise ValueError("Pseudo-observations are always given as a copy.")
        return self.to_numpy().astype(dtype or np.float64, copy=False)

    def to_frame(self) -> pd.DataFrame:
        """Return the values with a row per subject.

        Returns
        -------
        pandas.DataFrame
            It is indexed by id, or else as the data. It has a column per outcome and time, named
            as by `assign`, and pseudo_weight where `weights` says so.
        """
        records = self._records
        values = records.values.reshape(-1, len(records)).T
        frame = pd.DataFrame(values, records.index(), self._columns(), copy=True)
        frame = frame.assign(**self._weight_column())
        frame.attrs["pseudo"] = self._descriptions()
        return frame

    def to_long(self) -> pd.DataFrame:
        """Return the values with a row per subject, outcome and time.

        Returns
        -------
        pandas.DataFrame
            The data's columns with the baseline values that `glm` uses, then outcome, at and
            pseudo, and pseudo_weight where `weights` says so. A column of the data with one
            of these names is kept as ``<name>_data``.
        """
        records = self._records
        limits.check_output(
            records.values.size * (len(self._cohort.names) + len(LONG_COLUMNS)),
            "The long form",
            "Use to_frame(), or give the History only the columns that are needed.",
        )
        baseline = Covariates(records).to_frame()
        weights = self._weight_column()
        reserved = (*LONG_COLUMNS, *weights)
        names = own_names(baseline.columns, reserved, reserved)
        baseline = baseline.rename(columns={old: new for new, old in names.items()})

        n_cells = len(records.outcomes) * len(records.times)
        record = np.repeat(np.arange(len(records)), n_cells)
        cell = np.tile(np.arange(n_cells), len(records))
        long = baseline.iloc[record].reset_index(drop=True)
        long = long.assign(
            **{name: values[cell] for name, values in records.cells().items()},
            pseudo=records.values.transpose(2, 0, 1).flatten(),
            **{name: values[record] for name, values in weights.items()},
        )
        long.attrs = {"pseudo": {"pseudo": self._marks(records.no_means)}}
        return long

    def assign(
        self,
        *,
        placement: Placement = "first",
        atnumbers: bool = False,
        replace: bool = False,
    ) -> Any:
        """Return a copy of the data, with a column per outcome and time.

        A single outcome is called ``pseudo`` unless a dict named it. Several times add 1, 2,
        ... to the name.

        Parameters
        ----------
        placement : {"first", "last", "all"}, default "first"
            The rows of each subject that get its values. Other rows get NaN.
        atnumbers : bool, default False
            Add the time itself to the names, in place of its number.
        replace : bool, default False
            Overwrite existing columns of the same names.

        Returns
        -------
        table
            It is of the kind that the data came as. In pandas, ``attrs["pseudo"]`` describes each
            new column.
        """
        if self._records.labels:
            raise DataError(
                "A subject has values at several landmarks, so they do not fit the rows of the "
                "data. Use to_long(), which has the covariates too, or to_frame()."
            )
        names = self._columns(atnumbers)
        weights = self._weight_column()
        check_new_columns(self._cohort, [*names, *weights], placement, replace)
        values = dict(zip(names, self._records.values.reshape(len(names), -1), strict=True))
        return place(self._cohort, values | weights, self._descriptions(atnumbers), placement)

    def _columns(self, atnumbers: bool = False) -> list[str]:
        stubs, times = list(self.outcomes), self._records.times
        if not self._named and len(stubs) == 1:
            stubs = ["pseudo"]
        elif not self._named and len(times) > 1:  # a label may end in a number
            stubs = [f"{stub}_" for stub in stubs]
        return [name for stub in stubs for name in numbered(stub, times, atnumbers)]

    def _descriptions(self, atnumbers: bool = False) -> dict[str, Any]:
        """Return the `attrs` of the columns. Stored frames hold them, so no key may change."""
        cells = product(self._records.quantities, self._records.times)
        descriptions = {}
        for name, (quantity, time) in zip(self._columns(atnumbers), cells, strict=True):
            outcome = quantity.outcome
            descriptions[name] = {
                "kind": repr(outcome) if terms_of(outcome) else outcome.kind,
                "state": _stored_states(outcome),
                "time": float(time),
                **self._marks([] if quantity.is_mean else [quantity.name]),
            }
        return descriptions

    def _weight_column(self) -> dict[str, Floats]:
        if not self._records.entry_weights.given:
            return {}
        return {WEIGHT_COLUMN: self._records.weights.values}

    def _marks(self, no_means: list[str]) -> dict[str, Any]:
        """Return what `glm` needs to know of a column, in order to warn of a misuse."""
        records, ids = self._records, self._cohort.ids
        weights = records.whole.weights
        marks = {
            "by": list(records.by),
            "late_entry": records.late_entry,
            "subjects": weights.size,
            "id": None if ids is None and not records.labels else str(records.id_name),
            "weights": weights.column,
            "weight_type": str(weights.kind) if weights.given else None,
            "no_means": no_means,
        }
        if records.entry_weights.given:
            marks |= {"weights": WEIGHT_COLUMN, "own_weights": weights.column}
            marks["weighted_for"] = list(records.weighted_for)
        return marks

    def _report(self) -> Report:
        records = self._records
        facts = {**records.facts(), "Subjects": f"{records.whole.n_subjects:,}"}
        if records.labels:
            sizes = np.diff(records.offsets)
            facts["Records"] = f"{len(records):,}: {listing(sizes, 10)} at the landmarks"
        if self._censoring_model is not None:
            facts["Largest weights"] = describe_weights(self._censoring_model)
        index = records.index()[:_SHOWN_SUBJECTS]
        head = records.values[:, :, : len(index)].reshape(-1, len(index)).T
        head = np.where(np.abs(head) < _ROUNDING, 0.0, head)
        table = pd.DataFrame(head, index, self._columns()).iloc[:, :_SHOWN_COLUMNS]
        notes = [f"The first five {records.noun}s are shown."] if len(records) > len(index) else []
        return Report(title="Pseudo-observations", facts=facts, table=table, notes=notes)


def _stored_states(outcome: Outcome) -> Any:
    """Return an outcome's state, a list of several, or None, in types that JSON has."""
    states = [
        state if state is None or isinstance(state, int | float) else str(state)
        for state in outcome.states
    ]
    return states[0] if len(states) == 1 else states or None


def records_of(po: object) -> Records:
    """Return what analyses need from pseudo-observations."""
    if not isinstance(po, PseudoObservations):
        raise TypeError(f"The result of pseudo.observations is needed, not {type(po).__name__}.")
    return po._records  # noqa: SLF001


def column_names(po: PseudoObservations) -> list[str]:
    """Return the names of the values' columns in `to_frame`."""
    return po._columns()  # noqa: SLF001


def numbered(stub: str, times: Floats, atnumbers: bool) -> list[str]:
    """Name a column per time as Stata does: ps; ps1, ps2; or ps100, ps1826_25."""
    if len(times) == 1:
        return [stub]
    if not atnumbers:
        return [f"{stub}{number}" for number in range(1, len(times) + 1)]
    spelt = [
        np.format_float_positional(time, _DIGITS, fractional=False, trim="-") for time in times
    ]
    return [stub + text.replace(".", "_") for text in spelt]


def check_new_columns(cohort: Cohort, names: Sequence[str], placement: str, replace: bool) -> None:
    """Refuse columns that would overwrite the caller's, or each other."""
    check_option("placement", placement, ("first", "last", "all"))
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise DataError(f"Two new columns would be called {listing(twice)}. Use other names.")
    taken = [name for name in names if name in cohort.table.columns]
    if taken and not replace:
        raise DataError(
            f"The data already have a column {listing(taken)}. Pass replace=True to overwrite "
            "it, or use another name."
        )
    limits.check_output(
        len(names) * len(cohort.table), "The new columns", "Ask for fewer outcomes or times."
    )


def place(
    cohort: Cohort, values: Mapping[str, Floats], descriptions: Mapping[str, Any], placement: str
) -> Any:
    """Return a copy of the table with the values on each subject's first, last or every row."""
    rows = _rows(cohort, placement)
    columns = {name: np.full(len(cohort.table), np.nan) for name in values}
    for name, column in columns.items():
        column[rows] = values[name][cohort.row_subject[rows]]
    return cohort.table.with_columns(columns, descriptions)


def _rows(cohort: Cohort, placement: str) -> Indices:
    if placement == "all":
        return np.flatnonzero(cohort.row_subject >= 0)
    return cohort.baseline_rows if placement == "first" else cohort.last_rows()
