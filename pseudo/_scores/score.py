"""`score`, and its result."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Floats
from .._equations.clusters import Clusters
from .._errors import DataError, show, warn
from .._intervals import critical_value, two_sided_p
from .._observations.result import PseudoObservations, data_of
from .._report import Printable, Report
from .._tables.times import as_shown
from .._tasks import passed, showing
from .measures import Measure, measures
from .predictions import Cell, read_predictions

_COLUMNS = ["outcome", "at", "measure", "estimate", "se", "lower", "upper"]


class Scores(Printable):
    """The result of `score`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        differences: pd.DataFrame,
        facts: Mapping[str, str],
        notes: Sequence[str],
    ) -> None:
        self._frame, self._differences, self._facts, self._notes = frame, differences, facts, notes

    def to_frame(self) -> pd.DataFrame:
        """Return model, outcome, at, measure, estimate, se, lower and upper.

        A measure that does not exist for these predictions is NaN, and the printed result says why.
        """
        return self._frame.copy()

    def differences(self) -> pd.DataFrame:
        """Return each model's measures less those of each earlier one, its `reference`.

        The columns are those of `to_frame`, with reference and p_value.
        """
        if self._differences.empty:
            raise DataError("Differences need several models. Give score a dict that names them.")
        return self._differences.copy()

    def _report(self) -> Report:
        keys = [x for x in ("model", "outcome", "at") if self._frame[x].nunique() > 1]
        table = self._frame.set_index([*keys, "measure"])[_COLUMNS[3:]]
        return Report("Scores of predictions", self._facts, table, self._notes, whole=False)


def score(
    po: PseudoObservations, predictions: Any, *, cluster: Any = None, alpha: float = 0.05
) -> Scores:
    """Measure how well predictions agree with censored outcomes.

    A probability gets brier, scaled_brier, auc, observed_expected, and calibration_intercept and
    calibration_slope on the cloglog scale. A time or count gets the last three, on its own scale.
    The errors take the predictions as given, so they should be for subjects not used in the fit.

    Parameters
    ----------
    po
        The result of `observations`. Its weights are used.
    predictions
        Those of the same outcome: a column's name, a Series, which is matched by its index, or
        an array in the order of the subjects. For several outcomes and times, a list of names or
        a column each, in the order of ``po.to_frame()``. A dict of these names several models.
    cluster
        The column of independent groups, such as hospitals.
    alpha
        Intervals have the level 1 - alpha.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 4, 5], event=[1, 1, 0, 0])
    >>> po = pseudo.observations(history, pseudo.failure(), at=3)
    >>> pseudo.score(po, [0.9, 0.4, 0.6, 0.1]).to_frame()["estimate"][:3].round(3).tolist()
    [0.185, 0.26, 0.75]
    """
    data, z = data_of(po), float(critical_value(alpha))
    records, contrasts, notes = [], [], []
    with showing("Scoring:"):
        rows, cells = read_predictions(po, predictions, cluster)
        if rows.clusters.count < 2:
            raise DataError("A standard error needs at least two independent subjects or clusters.")
        rows.clusters.warn_if_few()
        weights = np.ones(rows.grid.n) if rows.weights is None else rows.weights
        for cell, at in zip(cells, np.tile(as_shown(data.times), len(data.outcomes)), strict=True):
            found, place = {}, (cell.quantity.name, at)
            for model, r in cell.predictions.items():
                found[model] = own = measures(
                    cell.y, r, weights, rows.frequencies, cell.quantity.is_probability
                )
                errors = {name: _error(x.influence, rows.clusters) for name, x in own.items()}
                _warn_if_complement(model, cell, own, errors, weights)
                for name, x in own.items():
                    limits = _limits(name, x.estimate, z * errors[name])
                    records.append((model, *place, name, x.estimate, errors[name], *limits))
                    notes += [f"{model} has no {name} at {at:g}: {x.reason}."] * bool(x.reason)
                passed()
            for base, model in combinations(found, 2):
                for name, x in found[model].items():
                    contrasts.append(
                        (
                            model,
                            base,
                            *place,
                            name,
                            *_difference(x, found[base][name], rows.clusters, z),
                        )
                    )
    frames = (
        pd.DataFrame(records, columns=["model", *_COLUMNS]),
        pd.DataFrame(contrasts, columns=["model", "reference", *_COLUMNS, "p_value"]),
    )
    order = list(cells[0].predictions).index
    frame, differences = (
        x.assign(outcome=pd.Categorical(x["outcome"], data.outcomes)).sort_values(
            "model", key=lambda models: models.map(order), kind="stable", ignore_index=True
        )
        for x in frames
    )
    facts = {**data.facts(), "Subjects": f"{rows.grid.n:,}", "Weights": data.describe_weights()}
    facts["Clusters"] = f"{len(rows.clusters.keys):,} ({rows.clusters.by})" * (
        not rows.clusters.own
    )
    facts["Intervals"] = f"{100 * (1 - alpha):g}%"
    return Scores(frame, differences, {name: x for name, x in facts.items() if x}, notes)


def _error(influence: Floats | None, clusters: Clusters) -> float:
    if influence is None:
        return np.nan
    return float(np.linalg.norm(clusters.per_copy(clusters.sum(influence[None]))))


def _limits(measure: str, estimate: float, margin: float) -> tuple[float, float]:
    """The AUC's interval is on the logit scale, and that of observed over expected on the log."""
    margins = np.array([-margin, margin])
    limits = estimate + margins
    if measure == "auc" and 0 < estimate < 1:
        limits = special.expit(special.logit(estimate) + margins / (estimate * (1 - estimate)))
    elif measure == "observed_expected" and estimate > 0:
        limits = estimate * np.exp(np.minimum(margins / estimate, 700))
    return float(limits[0]), float(limits[1])


def _difference(one: Measure, base: Measure, clusters: Clusters, z: float) -> tuple[float, ...]:
    if one.influence is None or base.influence is None:
        return (np.nan,) * 5
    effect, se = one.estimate - base.estimate, _error(one.influence - base.influence, clusters)
    p = float(two_sided_p(effect / se)) if se > 1e-14 else np.nan
    return effect, se, effect - z * se, effect + z * se, p


def _warn_if_complement(
    model: str,
    cell: Cell,
    found: Mapping[str, Measure],
    errors: Mapping[str, float],
    weights: Floats,
) -> None:
    """Warn if the predictions rank the wrong way, or rank no way and one minus them fits well."""
    name, null = ("auc", 0.5) if cell.quantity.is_probability else ("calibration_slope", 0.0)
    backwards = found[name].estimate - null < -2.5 * errors[name] - 1e-12
    if name == "auc" and not found[name].estimate - null > errors[name] + 1e-12:
        observed, expected = (
            np.average(x, weights=weights) for x in (cell.y, cell.predictions[model])
        )
        backwards |= bool(abs(observed - expected) > max(0.2, 4 * abs(1 - observed - expected)))
    if backwards:
        warn(
            f"The predictions of {model!r} look like the complement of {cell.quantity.name} at "
            f"{show(cell.time)}: their {name} is {found[name].estimate:.2f}. Was a risk given for "
            "a survival probability, or the reverse?"
        )
