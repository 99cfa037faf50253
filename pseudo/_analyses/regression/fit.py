"""The result of `glm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._analyses.inference import Inference, Layout
from pseudo._base.errors import listing, show
from pseudo._base.findings import warn
from pseudo._base.tasks import showing
from pseudo._base.types import Floats, Labels, Mask, TableLike
from pseudo._inference.factored import Factored
from pseudo._inference.intervals import SandwichLaw, critical_value
from pseudo._inputs.outcomes.outcomes import PROBABILITIES
from pseudo._inputs.tables.frames import Table

from .layout import Counter, effects_of, headings, rows_of
from .model import Model
from .standardize import levels_of, standardize


class Fit(Inference):
    """A generalised linear model for pseudo-observations: the result of `glm`."""

    def __init__(self, model: Model, notes: Sequence[str]) -> None:
        super().__init__(
            title="Regression on pseudo-observations",
            facts=model.facts(),
            names=model.design.names,
            terms=model.design.terms,
            estimates=model.estimates,
            covariance=model.variance.covariance,
            df=model.df,
            notes=notes,
            noise=model.noise,
            aliases=model.design.aliases(),
        )
        self._model = model

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting their weights."""
        return int(self._model.data.y.size)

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
        return _long(self._model.data.y) - self.predict()

    def predict(self, data: TableLike | None = None) -> pd.Series:
        """Predict the mean outcome.

        Parameters
        ----------
        data : table, optional
            The rows to predict for; by default those that were fitted. If the model uses `at` or
            `outcome`, it needs those columns.

        Returns
        -------
        pandas.Series
            A mean for each row. A row with a missing covariate gets NaN.
        """
        matrix, complete, index = self._matrix(data)
        means = self._model.link.mean(matrix.linear(self._model.estimates))
        return pd.Series(_long(means, complete), index)

    def predict_interval(
        self, data: TableLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict the mean outcome, with an interval that is symmetric on the link's scale.

        Parameters
        ----------
        data : table, optional
            As in `predict`.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are estimate, se, lower and upper, all on the outcome's scale.
        """
        matrix, complete, index = self._matrix(data)
        link = self._model.link

        def errors_of(piece: slice) -> Floats:
            rows = matrix.take(piece).rows()  # [term, cell, subject]
            return self._errors_of(rows.reshape(len(rows), -1).T).reshape(matrix.m, -1)

        linear = _long(matrix.linear(self._model.estimates), complete)
        linear_se = _long(np.hstack(matrix.over_pieces(errors_of, rows=True)), complete)
        mean, slope, _ = link.inverse(linear)
        margin = critical_value(alpha, self._df) * linear_se
        columns = {
            "estimate": mean,
            "se": slope * linear_se,
            "lower": link.mean(linear - margin),
            "upper": link.mean(linear + margin),
        }
        return pd.DataFrame(columns, index)

    def standardize(
        self, variable: str, *, values: Labels = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the mean outcome had everybody each value of a covariate: the g-formula.

        Means are over the rows that were fitted, for each outcome and time in the model. The
        errors include the sampling of the other covariates.

        Parameters
        ----------
        variable : str
            A covariate of the model.
        values : list, optional
            The values to set it to, the reference first. By default they are all that it has,
            with the base level as the reference.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are outcome and at if the model has them, then contrast (mean, difference
            or ratio), level, reference, estimate, se, lower and upper. A ratio needs positive
            means.
        """
        levels = levels_of(self._model.design, variable, values)
        with showing("Standardising:"):
            return standardize(self._model, variable, levels, critical_value(alpha, self._df))

    def _law_of(self, matrix: Floats) -> SandwichLaw:
        return self._model.law_of(matrix)

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        model, data = self._model, self._model.data
        rows = rows_of(model.design, labels, Counter(data))
        kinds, caption = set(data.outcome_kinds), data.caption(labels)
        are_shares = model.link.name == "identity" and kinds <= set(PROBABILITIES)
        if not (effects := effects_of(model.design)):
            return Layout(rows, caption=caption, are_shares=are_shares)
        words = headings(model.link.name, () if model.mixes_times else kinds, data.time_unit)
        adjustment = "adjusted for the other variables shown" if len(effects) > 1 else "unadjusted"
        caption = caption and f"{caption}, {adjustment}"
        return Layout(rows, words, caption, "mean_count" in kinds, are_shares)

    def _matrix(self, data: object) -> tuple[Factored, Mask | None, pd.Index]:
        """Return the model matrix, which of the rows it has if not all, and the rows' index."""
        if data is None:
            matrix, index = self._model.design.matrix, self._model.data.index
            return matrix, None, index if matrix.m == 1 else index.repeat(matrix.m)
        table = Table(data)
        matrix, complete = self._model.design.of_table(table)
        warn_of_other_times(self._model, table)
        return matrix, complete, table.index


def _long(values: Floats, complete: Mask | None = None) -> Floats:
    """Turn [cell, subject] to a value per row, with NaN in the rows that are not `complete`."""
    if complete is None:
        return values.T.ravel()
    long = np.full(len(complete), np.nan)
    long[complete] = values[0]
    return long


def model_of(fit: object) -> Model:
    """Return the model behind a Fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"The result of pseudo.glm is needed, not {type(fit).__name__}.")
    return fit._model  # noqa: SLF001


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
