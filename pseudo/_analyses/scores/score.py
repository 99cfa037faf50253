"""`score`: the measures of each model at each outcome and time, with intervals and differences."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pseudo._analyses.model_data.parts import Numbers
from pseudo._analyses.regression.fit import Fit, model_of
from pseudo._analyses.regression.pooled import Pooled
from pseudo._base.errors import DataError
from pseudo._base.repeats import Repeats
from pseudo._base.tasks import passed, showing
from pseudo._base.types import ColumnLike, TableLike
from pseudo._estimation.observations.records import AtLandmark, Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.clusters import Clusters
from pseudo._inference.intervals import critical_value, two_sided_p

from .checks import check_censoring, check_inference, warn_if_complement
from .measures import Measure, measures, standard_error
from .net_benefit import Decisions
from .predictions import Cell, line_up, read_cells, with_predictions
from .result import Scores, by_model

_LARGEST_EXPONENT = 700.0  # beyond it, exp overflows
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
    tables = _Tables(critical=float(critical_value(alpha)))
    with showing("Scoring:"), Repeats() as repeats:
        by_cell = line_up(po, predictions)
        complete = with_predictions(records, by_cell)
        for part in records.by_landmark():
            with repeats.at(part.words):
                data, cells = read_cells(part, by_cell, complete, cluster)
                if data.numbers.clusters.count < 2:
                    raise DataError(
                        "A standard error needs at least two independent subjects or clusters."
                    )
                check_inference(data, cells)
                for cell, at in zip(cells, records.cells()["at"], strict=True):
                    tables.add(part, cell, at, data.numbers)
                if check:
                    tables.notes += check_censoring(data, cells)

    models = list(by_cell[0])
    is_scored = complete & records.weights.positive
    scored = np.flatnonzero(is_scored)
    n_subjects = np.count_nonzero(np.bincount(records.subjects_of(scored)))
    facts = {**records.facts(), "Subjects": f"{n_subjects:,}", **data.design_facts()}
    if records.landmarks is not None:
        counts = [np.count_nonzero(is_scored[part.places]) for part in records.by_landmark()]
        facts["Records"] = f"{'; '.join(f'{count:,}' for count in counts)}, by landmark"
    facts["Intervals"] = f"{100 * (1 - alpha):g}%"
    differences = tables.differences
    return Scores(
        frame=by_model(tables.rows, models, records.outcomes),
        differences=by_model(differences, models, records.outcomes) if differences else None,
        facts=facts,
        notes=[*dict.fromkeys(tables.notes), *_of_own_subjects(predictions, records)],
        decisions=tables.decisions,
        critical=tables.critical,
    )


@dataclass(kw_only=True)
class _Tables:
    """The rows of the result, as they are found."""

    critical: float
    rows: list[dict[str, Any]] = field(default_factory=list)
    differences: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    decisions: list[Decisions] = field(default_factory=list)

    def add(self, part: AtLandmark, cell: Cell, at: Any, numbers: Numbers) -> None:
        clusters = numbers.clusters
        of_models = {model: _measures(model, cell, numbers) for model in cell.predictions}
        where = {**part.labels, "outcome": cell.quantity.name, "at": at}
        for model, by_name in of_models.items():
            for name, measure in by_name.items():
                columns = _with_interval(name, measure, clusters, self.critical)
                self.rows.append({"model": model, **where, "measure": name, **columns})
                if measure.reason:
                    when = f"at {at:g} {part.words}".strip()
                    self.notes.append(f"{model} has no {name} {when}: {measure.reason}.")
        for reference, model in combinations(of_models, 2):
            pair = {"model": model, "reference": reference}
            for name, measure in of_models[model].items():
                columns = _difference(measure, of_models[reference][name], clusters, self.critical)
                self.differences.append({**pair, **where, "measure": name, **columns})
        if cell.quantity.is_probability:
            self.decisions.append(
                Decisions(
                    keys=where,
                    y=cell.y,
                    predictions=cell.predictions,
                    weights=numbers.weights,
                    clusters=clusters,
                    is_survival=cell.quantity.outcome.kind == "survival",
                )
            )


def _of_own_subjects(predictions: Any, records: Records) -> list[str]:
    given = predictions.values() if isinstance(predictions, Mapping) else [predictions]
    fitted = [model_of(fit).data.provenance.records for fit in given if isinstance(fit, Fit)]
    if not any(rows is not None and rows.records is records for rows in fitted):
        return []
    return ["A fit is scored on the subjects that it was fitted to, which flatters it."]


def _measures(model: str, cell: Cell, numbers: Numbers) -> dict[str, Measure]:
    predictions, is_probability = cell.predictions[model], cell.quantity.is_probability
    by_name = measures(cell.y, predictions, numbers.weights, numbers.copies, is_probability)
    warn_if_complement(model, cell, by_name, numbers)
    passed()
    return by_name


def _with_interval(
    name: str, measure: Measure, clusters: Clusters, critical: float
) -> dict[str, float]:
    """The AUC's interval is on the logit scale, and that of observed over expected on the log."""
    estimate = measure.estimate
    se = standard_error(measure.influence, clusters)
    margins = critical * np.array([-se, se]) if se > 0 else np.full(2, np.nan)
    if name == "auc" and 0 < estimate < 1:  # d logit(x) = dx / (x (1 - x))
        lower, upper = expit(logit(estimate) + margins / (estimate * (1 - estimate)))
    elif name == "observed_expected" and estimate > 0:  # d log(x) = dx / x
        lower, upper = estimate * np.exp(np.minimum(margins / estimate, _LARGEST_EXPONENT))
    else:
        lower, upper = estimate + margins
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _difference(
    measure: Measure, reference: Measure, clusters: Clusters, critical: float
) -> dict[str, float]:
    """Both are of the same subjects, so the influence of the difference is that of theirs."""
    difference = measure.estimate - reference.estimate
    se = np.nan
    if measure.influence is not None and reference.influence is not None:
        se = standard_error(measure.influence - reference.influence, clusters)
    return {
        "estimate": difference,
        "se": se,
        "lower": difference - critical * se,
        "upper": difference + critical * se,
        "p_value": float(two_sided_p(difference / se)) if se > _NO_ERROR else np.nan,
    }
