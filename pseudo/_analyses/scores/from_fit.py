"""A fit's predictions for the records of some pseudo-observations."""

import numpy as np

from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.model import Model
from pseudo._analyses.regression.pooled import Pooled, fits_of
from pseudo._base.arrays import Floats
from pseudo._base.errors import DataError, listing, show
from pseudo._estimation.observations.records import LONG_COLUMNS, Records
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Grid


def predictions_of(fit: Fit | Pooled, records: Records, name: str) -> Floats:
    """Return them by [cell, record], with NaN where a covariate is missing."""
    fits = fits_of(fit) if isinstance(fit, Pooled) else [fit]
    return np.asarray(np.mean([_of_model(model_of(each), records, name) for each in fits], axis=0))


def _of_model(model: Model, records: Records, name: str) -> Floats:
    fitted = model.data.provenance.records
    if fitted is not None:
        _check_same_outcome(model, fitted.records, records, name)
    is_own = fitted is not None and fitted.records is records
    covariates = fitted.covariates if fitted is not None and is_own else records.covariates()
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


def _check_same_outcome(model: Model, fitted: Records, scored: Records, name: str) -> None:
    """Refuse a fit that does not predict what is scored."""
    variables = model.design.variables
    outcomes = [{str(x.outcome) for x in records.quantities} for records in (fitted, scored)]
    spans = [set(map(show, records.elapsed)) for records in (fitted, scored)]
    for column, values in (("outcome", outcomes[0]), ("at", spans[0])):
        if len(values) > 1 and column not in variables:
            raise DataError(
                f"The fit {name!r} does not predict each value of `{column}`, since it has one "
                f"mean for them all. Add C({column}) to {model.facts['Formula']!r}."
            )

    same_outcome = outcomes[1] <= outcomes[0]
    same_time = "at" in variables or spans[0] == spans[1]
    if fitted.landmarks is None and scored.landmarks is None:
        same_time &= show(fitted.origins[0]) == show(scored.origins[0])
    elif "at" in variables:  # which is a window in one, and a time in the other
        same_time = all(np.array_equal(x.times, x.elapsed) for x in (fitted, scored))
    if not (same_outcome and same_time and model.data.provenance.source is not None):
        raise DataError(
            f"The fit {name!r} does not predict {scored.facts()['Outcome']}: it is "
            f"{model.facts['Formula']!r}, of {fitted.facts()['Outcome']}. Compute both in the same "
            "way."
        )
