"""Whether a fit can answer for the times that a table of new subjects asks about."""

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._base.arrays import Floats
from pseudo._base.errors import listing, show
from pseudo._base.findings import warn
from pseudo._inputs.tables.frames import Table

from .model import Model


def warn_of_other_times(model: Model, table: Table) -> None:
    """Warn of a time `at` that the model ignores, and of a landmark outside those of the fit."""
    data = model.data
    if not (isinstance(data, RecordData) and data.is_plain):
        return
    records, variables = data.records, model.design.variables
    if "at" not in variables and "at" in table.columns and "at" not in records.whole.names:
        asked = _numbers(table, "at")
        fitted = records.times
        if len(asked) and len(fitted) > 1:
            warn("The model has no term for `at`, so it predicts one mean for all. Add C(at).")
        elif not np.allclose(asked, fitted[0]):
            warn(
                f"The fit is of at={show(fitted[0])} alone, and predicts that whatever the table's "
                "`at`. Compute and fit the values of the time that you want."
            )
    for name in records.labels.keys() & set(variables):
        first, last = min(records.labels[name]), max(records.labels[name])
        asked = _numbers(table, name)
        outside = asked[~np.isclose(asked, np.clip(asked, first, last))]
        if len(outside):
            warn(
                f"The {name}s of the fit run from {show(first)} to {show(last)}, so the "
                f"prediction from {listing(outside)} is an extrapolation."
            )


def _numbers(table: Table, name: str) -> Floats:
    """Return the distinct numbers in a column, if the table has it."""
    if name not in table.columns:
        return np.empty(0)
    numbers = pd.to_numeric(table.series(name, name)[1], errors="coerce")
    return np.unique(numbers.dropna().to_numpy(np.float64))
