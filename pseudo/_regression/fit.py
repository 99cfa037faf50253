"""The result of `glm`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Mask
from .._equations.factored import Factored
from .._equations.inference import Inference, Layout
from .._intervals import critical_value
from .._tables.frames import Table
from .._tasks import showing
from .layout import effects_of, headings, rows_of
from .model import Model
from .standardize import levels_of, standardize


class Fit(Inference):
    """A generalised linear model for pseudo-observations: the result of `glm`."""

    def __init__(self, model: Model) -> None:
        super().__init__(
            "Regression on pseudo-observations",
            model.facts,
            model.design.names,
            model.design.terms,
            model.estimates,
            model.variance.covariance,
            model.df,
            model.data.display.notes,
        )
        self._model = model

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting their weights."""
        return int(self._model.data.numbers.y.size)

    @property
    def working_correlation(self) -> pd.DataFrame | None:
        """The estimated working correlation, or None for independence."""
        return None if self._model.correlation is None else self._model.correlation.copy()

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, indexed as the table, or by subject."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Each row's outcome minus its fitted mean."""
        return self._model.data.numbers.y.T.ravel() - self.predict()

    def predict(self, data: object = None) -> pd.Series:
        """Return the mean outcome for each row of `data`, or for the rows that were fitted.

        A row with a missing covariate gets NaN. If the model uses `at` or `outcome`, `data`
        needs those columns.
        """
        matrix, complete, index = self._matrix(data)
        return pd.Series(
            _long(self._model.link.mean(matrix.linear(self._estimates)), complete), index
        )

    def predict_interval(self, data: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return `predict` as estimate, with its se, lower and upper on the outcome's scale."""
        matrix, complete, index = self._matrix(data)

        def errors_of(piece: slice) -> Floats:
            rows = matrix.take(piece).rows()
            return self._errors_of(rows.reshape(len(rows), -1).T).reshape(matrix.m, -1)

        errors = _long(np.hstack(matrix.over_pieces(errors_of, rows=True)), complete)
        linear = _long(matrix.linear(self._estimates), complete)
        mean, slope, _ = self._model.link.inverse(linear)
        margin = critical_value(alpha, self._df) * errors
        limits = {
            "lower": self._model.link.mean(linear - margin),
            "upper": self._model.link.mean(linear + margin),
        }
        return pd.DataFrame({"estimate": mean, "se": slope * errors, **limits}, index)

    def standardize(
        self, variable: str, *, values: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the mean outcome had everybody each value of `variable`: the g-formula.

        Means are over the rows that were fitted, for each outcome and time in the model.
        Differences and ratios are against a reference: the first of `values`, or else the base
        level. A ratio needs positive means. The errors include the sampling of the other
        covariates. The columns are contrast (mean, difference or ratio), level, reference,
        estimate, se, lower and upper.
        """
        levels = levels_of(self._model.design, variable, values)
        with showing("Standardising:"):
            return standardize(self._model, variable, levels, critical_value(alpha, self._df))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        model, display = self._model, self._model.data.display
        lines = rows_of(model.design, labels, model.data.subject_counts())
        if not effects_of(model.design):
            return Layout(lines)
        return Layout(lines, headings(model.link.name, display.outcome_kinds, display.time_unit))

    def _matrix(self, data: object) -> tuple[Factored, Mask | None, pd.Index]:
        if data is None:
            matrix, index = self._model.design.matrix, self._model.data.provenance.index
            return matrix, None, index if matrix.m == 1 else index.repeat(matrix.m)
        table = Table(data)
        return *self._model.design.of_table(table), table.frame.index


def _long(values: Floats, complete: Mask | None) -> Floats:
    """Return a value per row, and NaN in those that are not `complete`."""
    if complete is None:
        return values.T.ravel()
    result = np.full(len(complete), np.nan)
    result[complete] = values[0]
    return result


def model_of(fit: object) -> Model:
    """Return the model behind a Fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"The result of pseudo.glm is needed, not {type(fit).__name__}.")
    return fit._model  # noqa: SLF001
