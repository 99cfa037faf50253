"""Reasons to distrust the scores of predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pseudo._analyses.checks.analysis import Analysis, Regression
from pseudo._analyses.checks.few_events import count_events, scarce_in
from pseudo._analyses.checks.remedy import has_few_levels
from pseudo._analyses.checks.suspects import Suspect, Suspects
from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._base.arrays import Floats
from pseudo._base.errors import show
from pseudo._base.findings import Finding
from pseudo._base.weights import Weights
from pseudo._inference.influence import Estimates
from pseudo._inference.vectors import Vectors
from pseudo._inputs.formulas.syntax import as_typed

from .measures import Measure, estimates_of, measures
from .predictions import Cell

_ROUNDING = 1e-12
_BACKWARDS = 2.5  # standard errors by which predictions must rank the wrong way for a warning
_FAR_OFF = 0.2  # a mean prediction so far from the observed risk may be its complement


@dataclass(frozen=True, kw_only=True)
class CheckedScores(Analysis):
    """The measures of some cells, as the checks see them."""

    cells: Sequence[Cell]

    @classmethod
    def of(cls, data: RecordData, cells: Sequence[Cell]) -> "CheckedScores":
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
        return [Regression.of_mean("each measure", data.y[-1], data.weights, data.clusters)]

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
