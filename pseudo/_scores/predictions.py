"""Predictions, lined up with the subjects, outcomes and times of pseudo-observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._errors import DataError, listing, show
from .._formulas.syntax import parse
from .._observations.interface import PseudoData
from .._observations.result import PseudoObservations, column_names, data_of
from .._outcomes.quantities import Quantity
from .._regression.model_data import ModelData, from_observations
from .._tables.labels import match


@dataclass(frozen=True)
class Cell:
    """One outcome at one time: its values, and each model's predictions."""

    quantity: Quantity
    time: float
    y: Floats
    predictions: dict[str, Floats]


def read_predictions(
    po: PseudoObservations, predictions: Any, cluster: Any, only: int | None = None
) -> tuple[ModelData, list[Cell]]:
    """Return the subjects that have any weight, and the cells, or the `only` one wanted."""
    data = data_of(po)
    if data.no_means:
        raise DataError(
            f"{listing(data.no_means)} is not the mean of something that each subject has, so "
            "there is nothing to hold a prediction against. Score a probability, time or count."
        )
    if not isinstance(predictions, Mapping):
        predictions = {predictions if isinstance(predictions, str) else "model": predictions}
    if not predictions or len(set(map(str, predictions))) < len(predictions):
        raise DataError("Give the predictions of at least one model, and each its own name.")
    left, right = parse("pseudo ~ 1", response=True)
    assert left is not None
    rows, cells = from_observations(left, right, data, cluster), []
    assert rows.source is not None
    subjects = rows.source.subjects
    columns = {
        str(name): _columns(po, given, str(name), only) for name, given in predictions.items()
    }
    for place, (outcome, moment) in enumerate(np.ndindex(data.values.shape[:2])):
        if only not in (None, place):
            continue
        quantity, time = data.computation.quantities[outcome], float(data.times[moment])
        found = {
            name: _checked(data, x[place], name, subjects, quantity, time)
            for name, x in columns.items()
        }
        data.warn_if_unfollowed(
            {f"prediction of {name}": x for name, x in found.items()}, subjects, time
        )
        cells.append(Cell(quantity, time, rows.y[place], found))
    return rows, cells


def _columns(po: PseudoObservations, given: Any, name: str, only: int | None) -> list[Any]:
    """Return a column's name, a Series or an array for each cell."""
    outcomes, times, n = data_of(po).values.shape
    if isinstance(given, str) or getattr(given, "ndim", 0) == 1:
        columns = [given]
    elif isinstance(given, pd.DataFrame):
        columns = [given.iloc[:, j] for j in _in_order(po, list(given.columns))]
    elif isinstance(given, list | tuple) and all(isinstance(x, str) for x in given):
        columns = list(given)
    else:
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"The predictions of {name!r} must be numbers. {error}") from None
        if values.ndim not in (1, 2) and values.shape[1:] != (outcomes, times):
            raise DataError(
                f"The predictions of {name!r} have the shape {values.shape}, not "
                f"{(n, outcomes, times)}."
            )
        columns = list(values.reshape(len(values), -1).T)
    if len(columns) == 1 and only is not None:
        return columns * int(outcomes * times)
    if len(columns) != outcomes * times:
        raise DataError(
            f"The predictions of {name!r} must have a row per subject and a column per outcome and "
            f"time, {n:,} by {outcomes * times}. They have {len(columns):,} columns."
        )
    return columns


def _in_order(po: PseudoObservations, labels: list[Any]) -> list[int]:
    """Return the places of columns: by name if they are named for the outcomes or times."""
    counting = labels == list(range(len(labels)))
    for names in (column_names(po), list(po.outcomes), [] if counting else po.at.tolist()):
        places = [match(name, labels) for name in names]
        if len(places) == len(labels) and None not in places:
            return [place for place in places if place is not None]
    return list(range(len(labels)))


def _checked(
    data: PseudoData, given: Any, name: str, subjects: Indices, quantity: Quantity, time: float
) -> Floats:
    found, cohort = data.covariates().one(given, "predictions"), data.cohort
    if (missing := found.missing[subjects]).any():
        raise DataError(
            f"The prediction of {name!r} is missing for {cohort.name_subjects(subjects[missing])}. "
            "Give every subject one, or leave these subjects out of the History."
        )
    values = found.column.floats()[found.rows[subjects]]
    (low,), (high,) = quantity.bounds(np.array([max(time - cohort.origin, 0.0)]))
    slack = 1e-7 * high if np.isfinite(high) else 0.0
    if (outside := (values < low - slack) | (values > high + slack)).any():
        hint = "Clip the predictions to that range, or use a model that keeps within it."
        if quantity.is_probability:
            hint = f"Are they percentages, or on the scale of a link? If not: {hint}"
        raise DataError(
            f"The prediction of {name!r} is {listing(values[outside], 3)} for "
            f"{cohort.name_subjects(subjects[outside])}, and {quantity.name} at {show(time)} lies "
            f"between {low:g} and {high:g}. {hint}"
        )
    return np.asarray(np.clip(values, low, high))
