"""The result of `glm`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._arrays import Floats, Indices
from .._equations.inference import Inference
from .._equations.links import Link
from .._formulas.model_matrix import Design
from .._tables.frames import Table
from .model_data import ModelData
from .standardize import levels_of, standardize


@dataclass(frozen=True)
class Variance:
    """A covariance, and the influences whose product it is, unless it is a bootstrap's.

    The influence has a column per key; `places` are the columns of the fit's own clusters.
    """

    covariance: Floats
    description: str
    influence: Floats | None = None
    keys: pd.Index | None = None
    places: Indices | slice | None = None
    inflation: float = 1.0  # the small-sample factor that the influence holds


@dataclass(frozen=True)
class Model:
    """Everything that a Fit knows, for the code that combines or draws fits."""

    facts: Mapping[str, str]
    rows: ModelData
    design: Design
    link: Link
    estimates: Floats
    variance: Variance
    correlation: pd.DataFrame | None
    df: float | None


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
            model.rows.notes,
        )
        self._model = model

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting their weights."""
        return len(self._model.rows.y)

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
        return self._model.rows.y - self.predict()

    def predict(self, data: object = None) -> pd.Series:
        """Return the mean outcome for each row of `data`, or for the rows that were fitted.

        A row with a missing covariate gets NaN. If the model uses `at` or `outcome`, `data`
        needs those columns.
        """
        matrix, index = self._matrix(data)
        return pd.Series(self._model.link.mean(matrix @ self._estimates), index)

    def predict_interval(self, data: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return `predict` as estimate, with its se, lower and upper on the outcome's scale."""
        matrix, index = self._matrix(data)
        linear, errors = matrix @ self._estimates, self._errors_of(matrix)
        mean, slope, _ = self._model.link.inverse(linear)
        margin = self._quantile(alpha) * errors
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
        variance = self._model.variance
        return standardize(
            self._model.design,
            self._model.rows,
            self._model.link,
            self._estimates,
            self._covariance,
            None if variance.influence is None else variance.influence[:, variance.places],
            variance.inflation,
            variable,
            levels_of(self._model.design, self._model.rows, variable, values),
            self._quantile(alpha),
        )

    def _matrix(self, data: object) -> tuple[Floats, pd.Index]:
        if data is None:
            return self._model.design.matrix, self._model.rows.index
        table = Table(data)
        return self._model.design.of_table(table), table.frame.index


def model_of(fit: object) -> Model:
    """Return the model behind a Fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"The result of pseudo.glm is needed, not {type(fit).__name__}.")
    return fit._model  # noqa: SLF001
