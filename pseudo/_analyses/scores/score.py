"""`score`: the measures of each model at each outcome and time, with intervals and differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from pseudo._analyses.checks.analysis import Analysis
from pseudo._analyses.checks.dependence import check_dependence
from pseudo._analyses.checks.few_events import count_events, scarce_in
from pseudo._analyses.checks.precision import check_precision
from pseudo._analyses.checks.remedy import has_few_levels
from pseudo._analyses.checks.suspects import Suspect, Suspects
from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.pool import Pooled
from pseudo._base.errors import DataError, show
from pseudo._base.findings import Finding, collecting, notes_in, report
from pseudo._base.tasks import passed, showing
from pseudo._base.types import ColumnLike, Floats, Mask, TableLike
from pseudo._base.weights import Weights
from pseudo._estimation.observations.records import Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.effective_size import Regression
from pseudo._inference.influence import Estimates
from pseudo._inference.intervals import critical_value, interval, two_sided_p
from pseudo._inference.vectors import Vectors
from pseudo._inputs.formulas.syntax import as_typed
from pseudo._inputs.tables.times import as_shown

from .measures import Measure, estimates_of, measures
from .predictions import Cell, check_cells, line_up, read_cells, with_predictions
from .result import Decisions, Scores, rows_by_model

_SCALES = {"auc": "logit", "observed_expected": "log"}  # of the intervals that are not plain
_NO_ERROR = 1e-14  # the standard error of a difference between equal predictions

_ROUNDING = 1e-12
_BACKWARDS = 2.5  # standard errors by which predictions must rank the wrong way for a warning
_FAR_OFF = 0.2  # a mean prediction so far from the observed risk may be its complement


def score(
    po: PseudoObservations,
    predictions: ColumnLike | TableLike | Fit | Pooled,
    *,
    cluster: ColumnLike | None = None,
    check: bool = True,
    alpha: float = 0.05,
) -> Scores:
    """Measure how well predictions agree with censored outcomes.

    A probability gets brier, scaled_brier, auc, observed_expected, and calibration_intercept and
    calibration_slope on the cloglog scale. A time or count gets the last three, on its own scale.
    The errors take the predictions as given, so they should be for subjects not used in the fit.

    Parameters
    ----------
    po : PseudoObservations
        The result of `observations`. Its weights are used. Stacked landmarks are scored one by one.
    predictions : Fit, str, array, table or dict
        Those of the same outcome: a fit, a column's name, a Series, which is matched by its index,
        or an array in the order of the subjects. For several outcomes and times, a list of names or
        a column each, in the order of ``po.to_frame()``. A dict of these names several models.
    cluster : str or array, optional
        The column of independent groups, such as hospitals.
    check : bool, default True
        Check whether censoring, or late entry, depends on the predictions, or on who is in the
        analysis, enough to move a result. The estimates are the same either way.
    alpha : float, default 0.05
        Intervals have the level 1 - alpha.

    Returns
    -------
    Scores
        The measures with their intervals, the differences between the models, and the net benefit.

    Warns
    -----
    CensoringWarning
        If the check finds that censoring moves a result. The warning gives the remedy.
    DataWarning
        If the predictions look like those of the complement, or events or clusters are too few.
    FollowUpWarning
        If nobody with some range of predictions is followed to the time.

    See Also
    --------
    plots.calibration : Draw observed against predicted.
    Fit.predict : Predictions from a regression.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 4, 5], event=[1, 1, 0, 0])
    >>> po = pseudo.observations(history, pseudo.failure(), at=3)
    >>> pseudo.score(po, [0.9, 0.4, 0.6, 0.1]).to_frame()["estimate"][:3].round(3).tolist()
    [0.185, 0.26, 0.75]
    """
    records = records_of(po)
    tables, findings = _Tables(critical=float(critical_value(alpha))), []
    with showing("Scoring:"):
        by_cell = line_up(po, predictions)
        complete = with_predictions(records, by_cell)
        for part, rows in records.apart():
            with collecting(part.parts[0].place) as found:
                data, cells = read_cells(part, rows, by_cell, complete, cluster)
                if data.clusters.count < 2:
                    raise DataError(
                        "A standard error needs at least two independent subjects or clusters."
                    )

                # Measure each model's predictions of each outcome at each time.
                scored = [_measure(cell, data) for cell in cells]
                for cell, by_model in zip(cells, scored, strict=True):
                    tables.add(data, cell, by_model)

                analysis = CheckedScores.of(data, cells)
                found += check_cells(data, cells) + check_precision(analysis)
                for cell, by_model in zip(cells, scored, strict=True):
                    for model, (estimates, _) in by_model.items():
                        found += check_direction(model, cell, estimates, data.weights)
                if check:
                    found += check_dependence(analysis, found)
            findings += found
    report(findings, len(records.parts))

    models, differences = list(by_cell[0]), tables.differences
    return Scores(
        frame=rows_by_model(tables.rows, models, records.outcomes),
        differences=rows_by_model(differences, models, records.outcomes) if differences else None,
        facts=_facts(records, complete, data, alpha),
        notes=[
            *tables.notes,
            *notes_in(findings, len(records.parts)),
            *_of_own_subjects(predictions, records),
        ],
        decisions=tables.decisions,
        records=records,
        alpha=alpha,
    )


# A model's measures, and for each of those that do not exist the reason.
_Scored: TypeAlias = tuple[Estimates, dict[str, str]]


def _measure(cell: Cell, data: RecordData) -> dict[str, _Scored]:
    by_model = {}
    for model, predictions in cell.predictions.items():
        by_name = measures(cell.y, predictions, data.weights, cell.quantity.is_probability)
        reasons = {name: measure.reason for name, measure in by_name.items() if measure.reason}
        by_model[model] = (estimates_of(by_name, data.clusters), reasons)
        passed()
    return by_model


@dataclass(kw_only=True)
class _Tables:
    """The rows of the result, as they are found."""

    critical: float
    rows: list[dict[str, Any]] = field(default_factory=list)
    differences: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    decisions: list[Decisions] = field(default_factory=list)

    def add(self, data: RecordData, cell: Cell, by_model: Mapping[str, _Scored]) -> None:
        (part,), times = data.records.parts, data.records.times
        at = as_shown(times)[times.tolist().index(cell.time)]
        where = {**part.labels, "outcome": cell.quantity.name, "at": at}
        for model, (estimates, reasons) in by_model.items():
            for name, value, se in zip(
                estimates.labels, estimates.values, estimates.errors, strict=True
            ):
                columns = self._columns(value, se, se > 0, _SCALES.get(name, "plain"))
                self.rows.append({"model": model, **where, "measure": name, **columns})
            when = f"at {at:g} {part.place}".strip()
            self.notes += [f"{model} has no {name} {when}: {reasons[name]}." for name in reasons]

        for reference, model in combinations(by_model, 2):
            gaps = by_model[model][0].minus(by_model[reference][0])
            for name, gap, se in zip(gaps.labels, gaps.values, gaps.errors, strict=True):
                columns = self._columns(gap, se, True, "plain")
                columns["p_value"] = float(two_sided_p(gap / se)) if se > _NO_ERROR else np.nan
                self.differences.append(
                    {"model": model, "reference": reference, **where, "measure": name, **columns}
                )

        if cell.quantity.is_probability:
            self.decisions.append(Decisions.of(data, cell, where))

    def _columns(
        self, estimate: float, se: float, has_interval: bool, scale: str
    ) -> dict[str, float]:
        lower, upper = interval(estimate, self.critical * se if has_interval else np.nan, scale)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _facts(records: Records, complete: Mask, data: RecordData, alpha: float) -> dict[str, str]:
    """`data` are those of any one part. The subjects and clusters of all are counted."""
    scored = np.flatnonzero(complete & records.weights.positive)
    facts = {
        **records.facts(),
        "Subjects": f"{records.n_subjects_of(scored):,}",
        **data.weight_facts(),
    }
    if not (clusters := data.subject_clusters.take(records.subjects[scored])).own:
        facts["Clusters"] = f"{len(clusters.keys):,} ({clusters.by})"
    for name in records.labels:
        counts = np.bincount(records.part_numbers()[scored], minlength=len(records.parts))
        facts["Records"] = f"{'; '.join(f'{count:,}' for count in counts)}, by {name}"
    return facts | {"Intervals": f"{100 * (1 - alpha):g}%"}


def _of_own_subjects(predictions: Any, records: Records) -> list[str]:
    given = predictions.values() if isinstance(predictions, Mapping) else [predictions]
    fitted = [model_of(fit).data for fit in given if isinstance(fit, Fit)]
    if not any(isinstance(data, RecordData) and data.records is records for data in fitted):
        return []
    return ["A fit is scored on the subjects that it was fitted to, which flatters it."]


@dataclass(frozen=True, kw_only=True)
class CheckedScores(Analysis):
    """The measures of some cells, as the checks see them."""

    cells: Sequence[Cell]

    @classmethod
    def of(cls, data: RecordData, cells: Sequence[Cell]) -> CheckedScores:
        events = count_events(data, np.zeros(data.grid.n, dtype=np.intp), 1)
        return cls(data=data, scarce=scarce_in(events, [""], [0]), cells=cells)

    def estimates(self, data: AnalysisData) -> Estimates:
        by_label: dict[str, Measure] = {}
        are_several = len({cell.quantity.name for cell in self.cells}) > 1
        for cell, y in zip(self.cells, data.y, strict=True):
            where = f"for {cell.quantity.name} " * are_several + f"at {show(cell.time)}"
            for model, r in cell.predictions.items():
                by_name = measures(y, r, data.weights, cell.quantity.is_probability)
                by_label |= {f"the {x} of {model!r} {where}": by_name[x] for x in by_name}
        return estimates_of(by_label, data.clusters)

    def as_regressions(self) -> list[Regression]:
        """Every measure is much like a mean, which only few clusters can spoil."""
        data = self.data
        if data.clusters.own:
            return []
        return [Regression.of_means(["each measure"], data.y, data.weights, data.clusters)]

    def suspects(self) -> Suspects:
        """Return each model's predictions of each outcome. Those of the last time stand for all."""
        latest = max(cell.time for cell in self.cells)
        columns: dict[str, Floats] = {}
        last_cells = [cell for cell in self.cells if cell.time == latest]
        for cell in last_cells:
            for model, r in cell.predictions.items():
                name = cell.columns[model]
                namesakes = [x.predictions[model] for x in last_cells if x.columns[model] == name]
                if not all(np.array_equal(r, other) for other in namesakes):
                    name = f"{name}_{cell.quantity.name}"
                columns[name] = r
        terms = [
            Suspect(spelt=_as_term(name, r), names=(name,), places=(place,))
            for place, (name, r) in enumerate(columns.items())
        ]
        return Suspects(Vectors(np.array(list(columns.values()))), terms)


def _as_term(name: str, predictions: Floats) -> str:
    """A log hazard of censoring is seldom a line in a predicted risk."""
    typed = as_typed(name)
    return typed if has_few_levels(predictions) else f"cr({typed}, df=3)"


def check_direction(
    model: str, cell: Cell, estimates: Estimates, weights: Weights
) -> list[Finding]:
    """Find predictions that rank the wrong way, or no way while one minus them fits well."""
    name, by_chance = ("auc", 0.5) if cell.quantity.is_probability else ("calibration_slope", 0.0)
    place = estimates.labels.index(name)
    estimate, se = estimates.values[place], estimates.errors[place]
    looks_reversed = estimate - by_chance < -_BACKWARDS * se - _ROUNDING
    ranks_rightly = estimate - by_chance > se + _ROUNDING
    if name == "auc" and not ranks_rightly:
        observed, expected = weights.mean(cell.y), weights.mean(cell.predictions[model])
        miss_of_complement = abs(observed - (1 - expected))
        looks_reversed |= abs(observed - expected) > max(_FAR_OFF, 4 * miss_of_complement)

    message = (
        f"The predictions of {model!r} look like the complement of {cell.quantity.name} at "
        f"{show(cell.time)}: their {name} is {estimate:.2f}. Was a risk given for a survival "
        "probability, or the reverse?"
    )
    return (
        [Finding("reversed", message, about=(model, cell.quantity.name))] if looks_reversed else []
    )
