"""The result of `next_state`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pseudo._analyses.inference import Inference, Layout
from pseudo._analyses.regression.layout import in_block, rows_of
from pseudo._base.types import Floats, TableLike
from pseudo._inference.intervals import critical_value
from pseudo._inference.multinomial import log_probabilities
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.labels import Label

_TINY = 1e-300  # in place of a variance p (1 - p) of 0


class NextState(Inference):
    """The result of `next_state`. Coefficients are log odds against the reference destination."""

    def __init__(
        self,
        *,
        facts: Mapping[str, str],
        design: Design,
        destinations: Sequence[Label],
        estimates: Floats,
        covariance: Floats,
    ) -> None:
        # Each destination after the reference has a block of coefficients.
        others = destinations[1:]
        firsts = range(0, len(estimates), len(design.names))
        super().__init__(
            title="Multinomial model of the next state",
            facts=facts,
            names=[f"{state}:{name}" for state in others for name in design.names],
            terms={
                term: [first + place for first in firsts for place in places]
                for term, places in design.terms.items()
            },
            estimates=estimates,
            covariance=covariance,
            aliases=design.aliases(),
        )
        self._design = design
        self._destinations = list(destinations)

    @property
    def nobs(self) -> int:
        """The number of transitions used, not counting their weights."""
        return self._design.matrix.n

    def odds_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentiated coefficients, with the destination in a column of its own.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are to_state, term, estimate, se, statistic, p_value, lower and upper.
        """
        frame = self.to_frame(eform=True, alpha=alpha)
        names, others = self._design.names, self._destinations[1:]
        frame["term"] = names * len(others)
        frame.insert(0, "to_state", [state for state in others for _ in names])
        return frame

    def predict(self, data: TableLike | None = None) -> pd.DataFrame:
        """Predict the probability of each destination.

        Parameters
        ----------
        data : table, optional
            The rows to predict for; by default the transitions that were fitted.

        Returns
        -------
        pandas.DataFrame
            It has a column for each destination.
        """
        matrix, index = self._matrix(data)
        return pd.DataFrame(self._probabilities(matrix).T, index, self._destinations)

    def predict_interval(
        self, data: TableLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict the probabilities, with intervals that are symmetric on the logit scale.

        Parameters
        ----------
        data : table, optional
            As in `predict`.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            It has a row for each row and destination. The columns are to_state, estimate, se,
            lower and upper.
        """
        matrix, index = self._matrix(data)
        p = self._probabilities(matrix)  # [destination, row]
        errors = np.empty_like(p)
        for k in range(len(p)):
            # In the coefficients of destination j, the gradient of p_k is p_k ([j = k] - p_j) x.
            slopes = [p[k] * ((j == k) - p[j]) for j in range(1, len(p))]
            errors[k] = self._errors_of(np.hstack([matrix * slope[:, None] for slope in slopes]))
        estimate, se = p.T.ravel(), errors.T.ravel()
        margin = critical_value(alpha) * se / np.maximum(estimate * (1 - estimate), _TINY)
        columns = {
            "to_state": self._destinations * len(index),
            "estimate": estimate,
            "se": se,
            "lower": expit(logit(estimate) - margin),
            "upper": expit(logit(estimate) + margin),
        }
        return pd.DataFrame(columns, index.repeat(len(p)))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        of_one = rows_of(self._design, labels, None)
        reference, *others = (labels.get(state, state) for state in self._destinations)
        rows = []
        for number, state in enumerate(others):
            rows += in_block(of_one, f"To {state}", number * len(self._design.names))
        return Layout(
            rows, (f"Log odds ratio against {reference}", f"Odds ratio against {reference}")
        )

    def _matrix(self, data: object) -> tuple[Floats, pd.Index]:
        """Return the model matrix by [row, term], with NaN in incomplete rows, and its index."""
        if data is None:
            return self._design.matrix.rows()[:, 0].T, pd.RangeIndex(self.nobs)
        table = Table(data)
        of_complete, complete = self._design.of_table(table)
        matrix = np.full((len(table), of_complete.size), np.nan)
        matrix[complete] = of_complete.rows()[:, 0].T
        return matrix, table.index

    def _probabilities(self, matrix: Floats) -> Floats:
        coefficients = self._estimates.reshape(-1, matrix.shape[1])
        return np.exp(log_probabilities(coefficients, matrix.T))
