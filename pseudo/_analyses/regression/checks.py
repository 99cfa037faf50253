"""Reasons to distrust a fit's estimates or standard errors."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.checks.analysis import Analysis
from pseudo._analyses.checks.precision import NO_ERRORS
from pseudo._analyses.checks.suspects import Suspects
from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._base.errors import DataError, listing
from pseudo._base.findings import Finding
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inference.effective_size import Regression
from pseudo._inference.influence import Estimates, FromScores
from pseudo._inference.links import GAUSSIAN
from pseudo._inference.sandwich import rest_on_one
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.outcomes.outcomes import PROBABILITIES, TRANSITIONS

from .layout import effects_of
from .model import Model

_PLENTY = 5_000  # events, among which no link can leave an estimate to a few
_LIKE_0_OR_1 = 1.5  # the mean square of a table's unknown outcome, over its mean
_UNEVEN = 2.0  # times the leverage that a cluster would have without the link
_RARE = 0.15  # mean risk, below which fitted risks seldom come near 1
_TIME_NAMES = ("landmark", "at", "time", "visit", "wave", "period", "day", "week", "month", "year")


@dataclass(frozen=True, kw_only=True)
class CheckedFit(Analysis):
    """A model as the checks see it. Its `coefficients` are those of the basis."""

    model: Model
    equations: Equations
    coefficients: Floats

    @classmethod
    def of(cls, model: Model, equations: Equations, coefficients: Floats) -> "CheckedFit":
        withheld = list(compress(model.design.names, model.noise))
        return cls(
            data=model.data,
            scarce=model.scarce,
            withheld=f"estimate of {listing(withheld)}" if withheld else "",
            cov_type=model.options.cov_type,
            df=model.df,
            inflation=model.variance.inflation,
            model=model,
            equations=equations,
            coefficients=coefficients,
        )

    def better_family(self) -> str | None:
        return _better_family(self.model.regression)

    @property
    def _labels(self) -> list[str]:
        return [f"the coefficient of {name!r}" for name in self.model.design.names]

    def estimates(self, data: AnalysisData) -> Estimates:
        """Take one step of Gauss and Newton's method towards the fit to these data."""
        basis, equations = (
            self.equations.basis,
            replace(self.equations, y=data.y, weights=data.weights),
        )
        row_scores, bread = equations.row_scores(self.coefficients, observed=False)
        to_influence = basis.to_terms @ np.linalg.inv(bread)
        step = np.where(self.model.noise, 0.0, to_influence @ basis.matrix.total(row_scores))
        influence = FromScores(
            matrix=basis.matrix,
            row_scores=row_scores,
            clusters=data.clusters,
            to_influence=to_influence,
        )
        return Estimates(self._labels, self.model.estimates + step, influence)

    def reported_errors(self, estimates: Estimates) -> Floats:
        return np.sqrt(np.diag(self.model.variance.covariance))

    def suspects(self) -> Suspects:
        assert isinstance(self.data, RecordData)
        return Suspects.of(self.data.records, self.model.design)

    def as_regressions(self) -> list[Regression]:
        return [self.model.regression] if len(self.model.regression.labels) else []

    def check_own(self) -> list[Finding]:
        """Find the gravest reason why some standard errors mean nothing."""
        checks = (
            self._too_few_clusters,
            self._lone_levels,
            self._lone_terms,
            self._constant_outcome,
        )
        messages = next(filter(None, (check() for check in checks)), [])
        return [Finding(NO_ERRORS, message) for message in messages]

    def _too_few_clusters(self) -> list[str]:
        n_clusters, n_terms = self.data.clusters.count, len(self.coefficients)
        message = (
            f"There are {n_clusters:g} independent clusters for {n_terms} coefficients, so the "
            "standard errors are too small, or 0."
        )
        return [message] if n_clusters <= n_terms else []

    def _lone_levels(self) -> list[str]:
        clusters, wrapped = self.data.clusters, self.model.design.side.wrapped.values()
        return [
            f"In {name!r}, only one {'subject or row' if clusters.own else 'cluster'} has "
            f"{listing(lone)}, so the standard errors of comparisons with it are too small. "
            "Correct the label if it is misspelt, or merge it with another."
            for name, values in self.data.grid.subjects.items()
            if isinstance(values, pd.Categorical) or name in wrapped
            if len(lone := clusters.alone(values))
        ]

    def _lone_terms(self) -> list[str]:
        data, regression = self.data, self.model.regression
        if not regression.has_trace_over(0.5, at_the_fit=False):
            return []
        terms = rest_on_one(regression.basis, data.weights, data.clusters, regression.traces)
        one, several = (
            ("subject or row", "subjects or rows") if data.clusters.own else ("cluster", "clusters")
        )
        message = (
            f"The estimate of {listing(terms)} rests on one {one}, so its standard error is too "
            f"small. Leave the term out, or find more {several} of that kind."
        )
        return [message] if terms else []

    def _constant_outcome(self) -> list[str]:
        terms = list(compress(self.model.design.names, self.model.constant))
        message = (
            f"The outcome does not vary in the rows that determine {listing(terms)}, so there is "
            "no standard error or test. Has anything happened to these subjects by the time, in "
            "the unit of the data?"
        )
        return [message] if terms else []


def as_regression(
    design: Design, data: AnalysisData, equations: Equations, coefficients: Floats
) -> Regression:
    """Return the fit as the checks of its variance see it, with the coefficients that are read."""
    is_read = _read_alone(design, data)
    return Regression(
        labels=[f"the coefficient of {name!r}" for name in compress(design.names, is_read)],
        combinations=equations.basis.to_terms[is_read],
        basis=equations.basis,
        weights=data.weights,
        clusters=data.clusters,
        y=equations.y,
        equations=equations,
        coefficients=coefficients,
        outcome=_kind_of_outcome(data, equations),
    )


def _kind_of_outcome(data: AnalysisData, equations: Equations) -> str | None:
    """Tell whether the link makes a probability or a count depend on a few rows, if it can."""
    link, family, kinds = equations.link, equations.family, set(data.outcome_kinds)
    if link.name == "identity" and family == GAUSSIAN:
        return None
    y = equations.y
    is_probability = (
        kinds <= set(PROBABILITIES) if kinds else (y**2).sum() <= _LIKE_0_OR_1 * y.sum()
    )
    if 1 in (link.upper, family.upper) or is_probability:
        n_rarer = min(n_events := y.mean(axis=0).sum(), data.grid.n - n_events)
        return "probability" if n_rarer < _PLENTY else None
    return "count" if kinds <= set(TRANSITIONS) else None


def _better_family(regression: Regression) -> str | None:
    """Return the working variance for a count or a rare event, if the fit has none."""
    equations, coefficients = regression.equations, regression.coefficients
    if (
        regression.outcome is None
        or equations is None
        or coefficients is None
        or equations.family != GAUSSIAN
    ):
        return None
    if regression.design.traces.max() < _UNEVEN * regression.traces.max():
        return None  # the link is not to blame
    if equations.link.name == "log":
        return "poisson"
    means = equations.means(coefficients)
    return "binomial" if min(means.mean(), 1 - means.mean()) < _RARE else None


def _read_alone(design: Design, data: AnalysisData) -> Mask:
    """Nobody reads one coefficient of a spline, or the intercept of a model that compares."""
    is_read = np.array(
        [
            all(len(design.values(part.factor)) == 1 for part in column.parts)
            for column in design.columns
        ]
    )
    if design.names[0] == "Intercept" and len(is_read) > 1:
        is_read[0] = False
    # Few clusters spoil a whole curve too.
    return is_read if is_read.any() or data.clusters.own else ~is_read


def check_model(model: Model) -> list[Finding]:
    """Find where the formula or the options do not suit the data."""
    options, data, findings = model.options, model.data, []
    if model.mixes_times and effects_of(model.design):
        message = (
            f"The model has one mean for all values of `at`, so on the {options.link} link its "
            "effects are not those at any time. Add C(at) to the formula."
        )
        findings.append(Finding("mixed times", message))
    for name, values in data.grid.cells.items():
        if name not in model.design.variables and len(pd.unique(values)) > 1:
            message = (
                f"The model has one mean for all values of `{name}`; C({name}) would part them."
            )
            findings.append(Finding("one mean", message, category=None))

    if model.variance.n_unsolved:
        message = (
            f"{model.variance.n_unsolved} of {options.replicates} bootstrap samples have no "
            "solution, and are left out. The standard errors may be too small."
        )
        findings.append(Finding("unsolved replicates", message))

    # A working correlation sets each residual against the covariates of the other times. But later
    # ones, and having a later row at all, depend on the earlier outcome (Pepe and Anderson 1994).
    is_correlated_table = options.correlation != "independence" and not data.grid.cells
    if is_correlated_table and (changing := _changing(data, options.correlation)):
        message = (
            f"The value of {listing(changing)} changes over time within a cluster. If it can "
            f"depend on the earlier outcome, as at landmarks, correlation={options.correlation!r} "
            "biases the estimates. Leave `correlation` out: the errors already allow for the "
            "clusters."
        )
        findings.append(Finding("changing covariates", message))
    return findings


def _changing(data: AnalysisData, correlation: str) -> list[Any]:
    """Return the covariates that change within a cluster, and not with the time alone."""
    cluster = data.clusters.codes
    if cluster is None:
        return []
    outcome = pd.factorize(data.occasions.get("outcome", np.zeros(len(cluster))))[0]
    series = cluster * (outcome.max() + 1) + outcome
    name, time = _time(data, series)
    if time is None:
        subjects = data.subjects()
        are_subjects = subjects is not None and not _varies(subjects, cluster)
        if correlation == "exchangeable" and not are_subjects:
            return []  # the rows may be the patients of a hospital
        time = pd.Series(series).groupby(series).cumcount().to_numpy()
    covariates = data.grid.subjects.items()
    changing = [x for x, values in covariates if _varies(values, series) and _varies(values, time)]
    return changing or (["landmark"] if name == "landmark" else [])


def _time(data: AnalysisData, series: Indices) -> tuple[str, Indices | None]:
    """Return a column of times that tells the rows of each series apart, if there is one."""
    for name in _TIME_NAMES:
        with suppress(DataError):
            located = data.column(name)
            time = pd.factorize(located.column.values[located.rows])[0] + 1
            if name == "landmark" and _varies(time, series):
                return name, time
            if pd.Index(series * (time.max() + 1) + time).is_unique and time.max() < len(time) / 2:
                return name, time
    return "", None


def _varies(values: Any, within: Indices) -> bool:
    codes = pd.factorize(values)[0]
    of_group = np.empty(within.max() + 2, dtype=np.intp)
    of_group[within] = codes
    return bool((of_group[within] != codes).any())
