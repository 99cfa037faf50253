"""`score`: the measures of each model at each outcome and time, with intervals and differences."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from pseudo._analyses.checks.dependence import check_dependence
from pseudo._analyses.checks.precision import check_precision
from pseudo._analyses.data import RecordData
from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.pooled import Pooled
from pseudo._base.arrays import Mask
from pseudo._base.errors import DataError
from pseudo._base.findings import collecting, notes_in, report
from pseudo._base.tasks import passed, showing
from pseudo._base.types import ColumnLike, TableLike
from pseudo._estimation.observations.records import Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.influence import Estimates
from pseudo._inference.intervals import critical_value, interval, two_sided_p
from pseudo._inputs.tables.times import as_shown

from .checks import CheckedScores, check_direction
from .measures import estimates_of, measures
from .net_benefit import Decisions
from .predictions import Cell, check_cells, line_up, read_cells, with_predictions
from .result import Scores, rows_by_model

_SCALES = {"auc": "logit", "observed_expected": "log"}  # of the intervals that are not plain
_NO_ERROR = 1e-14  # the standard error of a difference between equal predictions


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
        for part, places in records.apart():
            with collecting(part.parts[0].place) as found:
                data, cells = read_cells(part, places, by_cell, complete, cluster)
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
        notes=[*tables.notes, *notes_in(findings), *_of_own_subjects(predictions, records)],
        decisions=tables.decisions,
        critical=tables.critical,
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
