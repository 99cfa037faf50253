"""Predictions, lined up with the records, outcomes and times of pseudo-observations."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.data import Among, RecordData, read_records
from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.model import Model
from pseudo._analyses.regression.pool import Pooled, fits_of
from pseudo._base.errors import DataError, listing, show
from pseudo._base.findings import Finding, warn
from pseudo._base.types import ColumnLike, Floats, Indices, Mask
from pseudo._estimation.observations.covariates import Covariates, Located
from pseudo._estimation.observations.records import LONG_COLUMNS, Records
from pseudo._estimation.observations.result import PseudoObservations, column_names, records_of
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Grid
from pseudo._inputs.formulas.syntax import parse
from pseudo._inputs.outcomes.quantities import Quantity
from pseudo._inputs.tables.columns import is_number
from pseudo._inputs.tables.frames import Table, is_table, numbers_rows
from pseudo._inputs.tables.labels import match

_ROUNDING = 1e-7  # of an outcome's upper bound: float32 predictions may pass a bound by so much


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One outcome at one time: its values, and each model's predictions."""

    quantity: Quantity
    time: float
    bounds: tuple[float, float]  # of the outcome
    y: Floats
    predictions: dict[str, Floats]
    columns: dict[str, str]  # the name of each model's column, or one that it could be given


class Predicted(NamedTuple):
    """One model's predictions of one cell."""

    name: str  # of their column, or one that it could be given
    located: Located


def line_up(
    po: PseudoObservations, predictions: Any, only: int | None = None
) -> dict[int, dict[str, Predicted]]:
    """Return each model's predictions for each cell, or for the `only` one wanted."""
    records = records_of(po)
    if records.no_means:
        raise DataError(
            f"{listing(records.no_means)} is not the mean of something that each subject has, so "
            "there is nothing to hold a prediction against. Score a probability, time or count."
        )
    n_cells = len(records.outcomes) * len(records.times)
    by_cell: dict[int, dict[str, Predicted]] = {x: {} for x in range(n_cells) if only in (None, x)}
    covariates = Covariates(records)
    for model, given in _by_model(predictions).items():
        if isinstance(given, Fit | Pooled):
            given = predictions_of(given, records, model).T
        columns = _columns(po, given, model, only)
        for cell, by_model in by_cell.items():
            located = covariates.one(columns[cell], "predictions")
            by_model[model] = Predicted(_column_name(columns[cell], model), located)
    return by_cell


def with_predictions(records: Records, by_cell: Mapping[int, Mapping[str, Predicted]]) -> Mask:
    """Tell which records have every prediction."""
    lacking, models = np.zeros(len(records), dtype=bool), []
    for by_model in by_cell.values():
        for model, predicted in by_model.items():
            missing = predicted.located.missing & records.weights.positive
            lacking |= missing
            models += [model] * bool(missing.any())
    if models:
        refusal = (
            f"The prediction of {models[0]!r} is missing for "
            f"{records.name(np.flatnonzero(lacking))}. Give every subject one, or leave these "
            "subjects out with history.subset."
        )
        records.leave_out(np.flatnonzero(lacking), "a prediction", refusal)
    return ~lacking


def read_cells(
    records: Records,
    places: slice,
    by_cell: Mapping[int, Mapping[str, Predicted]],
    complete: Mask,
    cluster: ColumnLike | None,
) -> tuple[RecordData, list[Cell]]:
    """Read the records that are in some `places` among those that were predicted."""
    left, right = parse("pseudo ~ 1", response=True)
    assert left is not None
    among = Among(complete[places])
    data = read_records(left, right, records, Covariates(records), cluster=cluster, among=among)
    used = data.used

    cells = []
    for place, by_model in by_cell.items():
        outcome, when = divmod(place, len(records.times))
        quantity = records.quantities[outcome]
        (low,), (high,) = quantity.bounds(records.axis.elapsed[[when]])
        cell = Cell(
            quantity=quantity,
            time=float(records.times[when]),
            bounds=(low, high),
            y=data.y[place],
            predictions={},
            columns={model: predicted.name for model, predicted in by_model.items()},
        )
        for model, (_, located) in by_model.items():
            values = located.column.floats()[located.rows[places][used]]
            cell.predictions[model] = _checked(records, values, model, used, cell)
        cells.append(cell)
    return data, cells


def check_cells(data: RecordData, cells: Sequence[Cell]) -> list[Finding]:
    """Find what is wrong with the values, and any predictions with which nobody is followed."""
    findings = data.check()
    for cell in cells:
        named = {f"prediction of {model}": r for model, r in cell.predictions.items()}
        findings += data.check_reach(named, cell.time)
    return findings


def _column_name(column: Any, model: str) -> str:
    if isinstance(column, str):
        return column
    return "predicted" if model == "model" else f"predicted by {model}"


def _by_model(predictions: Any) -> dict[str, Any]:
    if not isinstance(predictions, Mapping):
        return {predictions if isinstance(predictions, str) else "model": predictions}
    models = {str(name): given for name, given in predictions.items()}
    if not models or len(models) < len(predictions):
        raise DataError("Give the predictions of at least one model, and each its own name.")
    return models


def _columns(po: PseudoObservations, given: Any, model: str, only: int | None) -> list[Any]:
    """Return a column's name, a Series or an array for each cell."""
    n_outcomes, n_times, n = records_of(po).values.shape
    n_cells = int(n_outcomes * n_times)
    if hasattr(type(given), "predict"):
        raise DataError(f"{model!r} is a model. Pass its predictions, as in model.predict(X).")
    may_be_long = only is None and isinstance(given, pd.Series)
    if may_be_long and n_cells == 1:  # any other index tells who is who by itself
        may_be_long = given.index.equals(pd.RangeIndex(n)) and given.index.name is None
        may_be_long &= n != len(records_of(po).whole.table)
    if may_be_long and numbers_rows(given.index, n * n_cells):  # as `to_long` does
        long = given.sort_index().array
        columns = [long[cell::n_cells] for cell in range(n_cells)]
    elif isinstance(given, str) or (getattr(given, "ndim", 0) == 1 and not is_table(given)):
        columns = [given]
    elif is_table(given):
        frame = Table(given).frame
        places = _in_order(po, list(frame.columns), model, only)
        columns = [frame.iloc[:, place] for place in places]
        if not isinstance(given, pd.DataFrame):  # it has no index, so its rows go by position
            columns = [column.array for column in columns]
    elif isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        columns = list(given)
    else:
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"The predictions of {model!r} must be numbers. {error}") from None
        if values.ndim not in (1, 2) and values.shape[1:] != (n_outcomes, n_times):
            raise DataError(
                f"The predictions of {model!r} have the shape {values.shape}, not "
                f"{(n, n_outcomes, n_times)}."
            )
        columns = list(values.reshape(len(values), -1).T)
    if len(columns) == 1 and only is not None:  # it is for the cell that was chosen
        return columns * n_cells
    if len(columns) != n_cells:
        row = records_of(po).noun
        raise DataError(
            f"The predictions of {model!r} must have a row per {row} and a column per outcome "
            f"and time, {n:,} by {n_cells}. They have {len(columns):,} columns. A fit serves too, "
            "and so do its predictions for po.to_long(), with the index of that table."
        )
    return columns


def _in_order(po: PseudoObservations, labels: list[Any], model: str, only: int | None) -> list[int]:
    """Return the places of columns: by name if they are named for the outcomes or times."""
    as_given = list(range(len(labels)))
    n_cells = len(po.outcomes) * len(po.at)
    if labels == as_given and len(labels) <= n_cells:  # 0, 1, 2, ... are no names
        return as_given
    namings: list[list[Any]] = [column_names(po), list(po.outcomes), po.at.tolist()]
    namings = [names for names in namings if len(names) == n_cells]
    if only is not None and len(labels) == 1:
        namings = [[names[only]] for names in namings]
    matches = [[match(name, labels) for name in names] for names in namings]
    numbers = [_number_in(label) for label in labels]
    are_distinct = len(set(numbers)) == len(numbers) == len(namings[-1])
    within_names = [match(name, numbers) if are_distinct else None for name in namings[-1]]
    for places in (*matches, within_names):
        if None not in places:
            return [place for place in places if place is not None]

    is_misplaced = any(
        place not in (None, cell) for places in matches for cell, place in enumerate(places)
    )
    names_other_times = len(po.outcomes) == 1 and all(map(is_number, labels))
    if (is_misplaced or names_other_times) and len(labels) == len(namings[0]):
        warn(
            f"The predictions of {model!r} have the columns {listing(labels, 10)}, and are taken "
            f"in that order for {listing(namings[-1], 10)}. Check that they are for these, and "
            "rename them so."
        )
    return as_given


def _number_in(label: Any) -> Any:
    """Return the time in a name such as "risk_5" or "5y", or else the name."""
    numbers = re.findall(r"\d+(?:\.\d+)?", str(label))
    return numbers[0] if len(numbers) == 1 else label


def _checked(records: Records, values: Floats, model: str, used: Indices, cell: Cell) -> Floats:
    """Refuse impossible predictions of the `used` records."""
    low, high = cell.bounds
    slack = _ROUNDING * high if np.isfinite(high) else 0.0
    outside = (values < low - slack) | (values > high + slack)
    if outside.any():
        hint = "Clip the predictions to that range, or use a model that keeps within it."
        if cell.quantity.is_probability:
            hint = f"Are they percentages, or on the scale of a link? If not: {hint}"
        raise DataError(
            f"The prediction of {model!r} is {listing(values[outside], 3)} for "
            f"{records.name(used[outside])}, and {cell.quantity.name} at {show(cell.time)} lies "
            f"between {low:g} and {high:g}. {hint}"
        )
    return np.asarray(np.clip(values, low, high))


def predictions_of(fit: Fit | Pooled, records: Records, name: str) -> Floats:
    """Return them by [cell, record], with NaN where a covariate is missing."""
    fits = fits_of(fit) if isinstance(fit, Pooled) else [fit]
    return np.asarray(np.mean([_of_model(model_of(each), records, name) for each in fits], axis=0))


def _of_model(model: Model, records: Records, name: str) -> Floats:
    fitted, covariates = model.data, Covariates(records)
    if isinstance(fitted, RecordData):
        _check_same_outcome(model, fitted, records, name)
        if fitted.records is records:
            covariates = fitted.covariates
    in_data = own_names(covariates.names, LONG_COLUMNS, used=())
    cells = records.cells()
    needed = [variable for variable in model.design.variables if variable not in cells]
    lacking = [variable for variable in needed if variable not in in_data]
    if lacking:
        raise DataError(
            f"The fit {name!r} needs {listing(lacking)}, which these data lack. Give the History "
            "those columns, or pass fit.predict(table)."
        )

    columns = {variable: covariates.one(in_data[variable], "predictions") for variable in needed}
    complete = records.weights.positive
    for located in columns.values():
        complete &= ~located.missing
    predictions = np.full((len(cells["at"]), len(records)), np.nan)
    if complete.any():
        values = {
            x: clean(column.column, column.rows[complete], True) for x, column in columns.items()
        }
        grid = Grid(subjects=values, n=int(complete.sum()), cells=cells, m=len(predictions))
        predictions[:, complete] = model.link.mean(
            model.design.of_grid(grid).linear(model.estimates)
        )
    return predictions


def _check_same_outcome(model: Model, data: RecordData, scored: Records, name: str) -> None:
    """Refuse a fit that does not predict what is scored."""
    fitted, variables = data.records, model.design.variables
    outcomes = [{str(x.outcome) for x in records.quantities} for records in (fitted, scored)]
    for column, values in (("outcome", outcomes[0]), ("at", set(map(show, fitted.axis.elapsed)))):
        if len(values) > 1 and column not in variables:
            raise DataError(
                f"The fit {name!r} does not predict each value of `{column}`, since it has one "
                f"mean for them all. Add C({column}) to {model.options.formula!r}."
            )

    same_time = fitted.axis.serves_for(scored.axis, with_term="at" in variables)
    if not (outcomes[1] <= outcomes[0] and same_time and data.is_plain):
        raise DataError(
            f"The fit {name!r} does not predict {scored.facts()['Outcome']}: it is "
            f"{model.options.formula!r}, of {fitted.facts()['Outcome']}. Compute both in the same "
            "way."
        )
