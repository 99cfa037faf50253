"""Score tests of columns Z that a fitted model X lacks. They need no second fit.

A cluster's score for Z, less what fitting X has taken from it, is

    u = U_Z - H_ZX H_XX⁻¹ U_X,

where U is the sum over its rows of w slope (y - mean) times the columns, and H that of w slope²
times their products. The statistic is (sum of u)' (sum of u u')⁻¹ (sum of u) (Boos 1992).
"""

from collections.abc import Sequence

import numpy as np

from pseudo._analyses.data import AnalysisData
from pseudo._base.arrays import Floats
from pseudo._inference.basis import Basis, gram
from pseudo._inference.links import Link
from pseudo._inference.tests import ChiSquared, chi_squared

_ROUNDING = 1e-10  # of the outcome: what a perfect fit leaves of its residuals


class ScoreTests:
    """`coefficients` are those of the basis. Any working correlation is left aside."""

    def __init__(self, data: AnalysisData, basis: Basis, link: Link, coefficients: Floats) -> None:
        self._clusters, self._basis = data.clusters, basis
        self.linear = basis.matrix.linear(coefficients)  # [cell, row]
        mean, slope, _ = link.inverse(self.linear)
        self.loss = float(data.weights.times((data.y - mean) ** 2).sum())
        residuals = data.y - mean
        if np.abs(residuals).max() <= _ROUNDING * np.abs(data.y).max():
            residuals[:] = 0.0
        self._row_scores = data.weights.times(slope * residuals)
        self._curvatures = data.weights.times(slope**2)
        self._inverse = np.linalg.inv(basis.matrix.products(self._curvatures))

    def of_columns(self, columns: Sequence[Floats]) -> ChiSquared | None:
        """Test some columns, each by [cell, row]. There is no test if the model holds them."""
        matrix = self._basis.matrix
        scores = np.array([(column * self._row_scores).sum(axis=0) for column in columns])
        with_model = np.array([matrix.total(column * self._curvatures) for column in columns])
        uncancelled = np.array([np.abs(x * self._row_scores).sum(axis=0) for x in columns])
        return self._test(scores, with_model, uncancelled)

    def of_products(self, combinations: Floats, trends: Sequence[Floats]) -> ChiSquared | None:
        """Test the products of trends, by [cell, row], with some combinations of the basis."""
        matrix = self._basis.matrix
        columns = matrix.times(combinations.T)
        scores = [columns.by_subject(trend * self._row_scores) for trend in trends]
        with_model = [combinations @ matrix.products(trend * self._curvatures) for trend in trends]
        uncancelled = columns.by_subject(np.abs(self._row_scores))
        return self._test(
            np.vstack(scores), np.vstack(with_model), np.tile(uncancelled, (len(trends), 1))
        )

    def _test(self, scores: Floats, with_model: Floats, uncancelled: Floats) -> ChiSquared | None:
        """`scores` are U_Z by [column, row], and `with_model` is H_ZX.

        Where a row's cells cancel, its score is rounding. `uncancelled` has the size to judge by.
        """
        clusters = self._clusters
        taken = self._basis.matrix.times(self._inverse @ with_model.T).by_subject(self._row_scores)
        sizes = np.linalg.norm(uncancelled, axis=1)
        efficient = clusters.sum(scores - taken) / np.where(sizes > 0, sizes, 1.0)[:, None]
        test = chi_squared(efficient.sum(axis=1), gram(clusters.per_copy(efficient)), scale=1.0)
        return test if test.df else None
