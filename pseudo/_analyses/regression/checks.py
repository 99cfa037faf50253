"""Reasons to distrust a fit's estimates or standard errors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pseudo._analyses.checks import small_samples
from pseudo._analyses.checks.deciding_weights import HeavyRows
from pseudo._analyses.checks.default_check import Moves, check_by_default
from pseudo._analyses.checks.dependence import Suspects
from pseudo._analyses.model_data.parts import ModelData
from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import listing, warn
from pseudo._base.weights import Weights
from pseudo._inference.influence import FromScores
from pseudo._inference.sandwich import leverage_traces, rest_on_one
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design

from .levels import check_events
from .model import Variance

_ROUNDING = 1e-11  # of the scale of the linear predictor: a smaller standard error is 0
_LEAST_UNIT = 1e-3


class Checks:
    """Of one fit, whose `coefficients` are those of the basis."""

    def __init__(
        self,
        data: ModelData,
        design: Design,
        equations: Equations,
        coefficients: Floats,
        variance: Variance,
    ) -> None:
        self._data = data
        self._clusters = data.numbers.clusters
        self._design = design
        self._equations = equations
        self._coefficients = coefficients
        self._variance = variance
        self._labels = [f"the coefficient of {name!r}" for name in design.names]

    def of_inference(self, cov_type: str, df: float | None) -> Mask:
        """Warn if a standard error cannot be trusted, with the gravest reason only.

        Variances that are only rounding are set to 0. Return which coefficients are only noise.
        """
        equations, clusters = self._equations, self._clusters
        traces = leverage_traces(equations.basis, equations.weights, clusters)
        warned = self._too_few_clusters()
        if not warned:
            warned = self._lone_levels() or self._lone_terms(traces)
            warned = self._constant_outcome(quietly=warned) or warned
        noise, has_few_events = check_events(self._data, self._design, equations, quietly=warned)
        if not warned and not (has_few_events and clusters.own):
            self._small_sample(traces, cov_type, df)
        self._deciding_weights()
        return noise

    def of_censoring(self, noise: Mask) -> list[str]:
        """Warn if censoring or entry depends on the terms, or on who is fitted, and it matters.

        Return a note on any check that cannot be made.
        """
        rows = self._data.provenance.records
        if rows is None:
            return ["Censoring is not checked in a table. Give glm the result of observations()."]
        suspects = Suspects.of(rows.records, self._design)
        return check_by_default(self._data, suspects, partial(self._moves, noise))

    def _moves(self, noise: Mask, y: Floats, weights: Weights) -> Moves:
        """Take one step of Gauss and Newton's method towards the fit to other values."""
        equations, clusters = self._equations, self._clusters
        coefficients, other = self._coefficients, replace(equations, y=y, weights=weights)
        if other.working is None:
            _, score, bread = other.independent(coefficients, observed=False)
        else:
            row_scores, bread = other.row_scores(coefficients, observed=False)
            score = other.basis.matrix.total(row_scores)
        to_changes = equations.basis.to_terms @ np.linalg.inv(bread)

        def change_errors() -> Floats:
            differences, _ = other.row_scores(coefficients, observed=False)  # [cell, row]
            differences -= equations.row_scores(coefficients, observed=False)[0]
            influence = FromScores(
                matrix=equations.basis.matrix,
                row_scores=differences,
                clusters=clusters,
                to_influence=to_changes,
            )
            return np.sqrt(np.diag(influence.covariance()))

        return Moves(
            labels=self._labels,
            estimates=equations.basis.to_terms @ coefficients,
            errors=np.sqrt(np.diag(self._variance.covariance)),
            changes=np.where(noise, 0.0, to_changes @ score),
            change_errors=change_errors,
        )

    def _too_few_clusters(self) -> bool:
        n_terms = len(self._design.names)
        too_few = self._clusters.count <= n_terms
        if too_few:
            warn(
                f"There are {self._clusters.count:g} independent clusters for {n_terms} "
                "coefficients, so the standard errors are too small, or 0."
            )
        return too_few

    def _lone_levels(self) -> bool:
        """Warn of the levels that a single cluster has, and tell whether there are any."""
        one = "subject or row" if self._clusters.own else "cluster"
        wrapped = self._design.side.wrapped.values()
        warned = False
        for name, values in self._data.numbers.grid.subjects.items():
            if not (isinstance(values, pd.Categorical) or name in wrapped):
                continue
            lone = self._clusters.alone(values)
            if len(lone):
                warn(
                    f"In {name!r}, only one {one} has {listing(lone)}, so the standard errors of "
                    "comparisons with it are too small. Correct the label if it is misspelt, or "
                    "merge it with another."
                )
                warned = True
        return warned

    def _lone_terms(self, traces: Floats) -> bool:
        """Warn of the terms that a single cluster determines, and tell whether there are any."""
        equations, clusters = self._equations, self._clusters
        terms = rest_on_one(equations.basis, equations.weights, clusters, traces)
        if terms:
            one = "subject or row" if clusters.own else "cluster"
            several = "subjects or rows" if clusters.own else "clusters"
            warn(
                f"The estimate of {listing(terms)} rests on one {one}, so its standard error is "
                f"too small. Leave the term out, or find more {several} of that kind."
            )
        return bool(terms)

    def _constant_outcome(self, quietly: bool) -> bool:
        """Set to 0 the variances that are rounding, which make any test significant."""
        basis, variance = self._equations.basis, self._variance
        unit = self._equations.unit
        if self._data.provenance.records is not None:  # whose values may all be the rounding of 0
            unit = max(unit, _LEAST_UNIT)
        noise = _ROUNDING * unit * np.linalg.norm(basis.to_terms, axis=1)
        constant = np.sqrt(np.diag(variance.covariance)) <= noise
        if not constant.any():
            return False
        variance.covariance[constant] = 0.0
        variance.covariance[:, constant] = 0.0
        if variance.influence is not None:
            variance.influence.clear(constant)
        if not quietly:
            terms = [basis.names[term] for term in np.flatnonzero(constant).tolist()]
            warn(
                f"The outcome does not vary in the rows that determine {listing(terms)}, so there "
                "is no standard error or test. Has anything happened to these subjects by the "
                "time, in the unit of the data?"
            )
        return True

    def _small_sample(self, traces: Floats, cov_type: str, df: float | None) -> None:
        equations, clusters = self._equations, self._clusters
        rows = self._data.provenance.records
        study_size = clusters.count if rows is None else rows.records.study_size
        if not small_samples.may_fall_short(traces, clusters, study_size):
            return
        correlation = 0.0
        if not clusters.own:
            residuals, _ = equations.linearised(self._coefficients)
            correlation = small_samples.within_correlation(residuals.mean(axis=0), clusters)
        basis = equations.basis
        sandwich = small_samples.sandwich_of(
            basis.to_terms, basis, equations.weights, clusters, traces, correlation
        )
        hc3 = cov_type == "hc3"
        coverage = sandwich.coverage(hc3=hc3, inflation=self._variance.inflation, df=df)
        coverage[~self._read_alone()] = 1.0
        worst = int(np.argmin(coverage))
        remedied = hc3 and df is not None
        small_samples.warn_if_short(
            coverage[worst], self._labels[worst], clusters, remedied=remedied
        )

    def _read_alone(self) -> Mask:
        """Nobody reads one coefficient of a spline, or the intercept of a model that compares."""
        design = self._design
        is_read = np.array(
            [
                all(len(design.values(part.factor)) == 1 for part in column.parts)
                for column in design.columns
            ]
        )
        if design.names[0] == "Intercept" and len(is_read) > 1:
            is_read[0] = False
        # Few clusters spoil a whole curve too.
        return is_read if is_read.any() or self._clusters.own else ~is_read

    def _deciding_weights(self) -> None:
        heavy = HeavyRows(self._data.provenance.records)
        if not heavy:
            return
        basis = self._equations.basis
        row_scores, bread = self._equations.row_scores(self._coefficients, observed=False)
        to_influence = basis.to_terms @ np.linalg.inv(bread)
        meat = basis.matrix.subject_products(row_scores, 1 / heavy.copies)
        of_heavy = basis.matrix.take(heavy.places).by_subject(row_scores[:, heavy.places])
        variances = np.diag(to_influence @ meat @ to_influence.T)
        heavy.weigh_against(self._labels, to_influence @ of_heavy, variances)
        heavy.warn()
