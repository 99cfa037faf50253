"""A fit's predictions for the records of some pseudo-observations."""

import numpy as np

from pseudo._analyses.data import RecordData
from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.model import Model
from pseudo._analyses.regression.pooled import Pooled, fits_of
from pseudo._base.arrays import Floats
from pseudo._base.errors import DataError, listing, show
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import LONG_COLUMNS, Records
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Grid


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
