"""Reasons to distrust the scores of predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pseudo._analyses.checks import small_samples
from pseudo._analyses.checks.deciding_weights import HeavyRows
from pseudo._analyses.checks.default_check import Moves, check_by_default
from pseudo._analyses.checks.dependence import Suspect, Suspects
from pseudo._analyses.checks.few_events import count_events, scarce_in, warn_of_few_events
from pseudo._analyses.checks.remedies import has_few_levels
from pseudo._analyses.model_data.parts import ModelData, Numbers
from pseudo._base.arrays import Floats
from pseudo._base.errors import show, warn
from pseudo._base.weights import Weights
from pseudo._inference.basis import Basis
from pseudo._inference.factored import Factored
from pseudo._inference.sandwich import leverage_traces
from pseudo._inference.vectors import Vectors
from pseudo._inputs.formulas.syntax import as_typed

from .measures import Measure, measures, standard_error
from .predictions import Cell

_ROUNDING = 1e-12
_BACKWARDS = 2.5  # standard errors by which predictions must rank the wrong way for a warning
_FAR_OFF = 0.2  # a mean prediction so far from the observed risk may be its complement


def check_inference(data: ModelData, cells: Sequence[Cell]) -> None:
    """Warn of few events or clusters, and of a weight that decides a measure."""
    rows, numbers = data.provenance.records, data.numbers
    assert rows is not None
    events = count_events(rows, np.zeros(numbers.grid.n, dtype=np.intp), 1)
    warn_of_few_events(rows, scarce_in(events, [""], [0]))
    if not numbers.clusters.own:
        _warn_of_few_clusters(numbers)
    heavy = HeavyRows(rows)
    if heavy:
        for label, measure in _all_measures(cells, numbers.y, numbers.weights, numbers.copies):
            if measure.influence is not None:
                heavy.weigh([label], measure.influence[None])
        heavy.warn()


def _warn_of_few_clusters(numbers: Numbers) -> None:
    """Every measure is much like a mean."""
    clusters, weights = numbers.clusters, numbers.weights
    basis = Basis.of(Factored.of(np.ones((1, numbers.grid.n))), weights, ["Intercept"])
    traces = leverage_traces(basis, weights, clusters)
    if small_samples.may_fall_short(traces, clusters, clusters.count):
        deviations = numbers.y[-1] - numbers.y[-1].mean()
        correlation = small_samples.within_correlation(deviations, clusters)
        sandwich = small_samples.sandwich_of(
            np.eye(1), basis, weights, clusters, traces, correlation
        )
        (coverage,) = sandwich.coverage(hc3=False)
        small_samples.warn_if_short(
            coverage, "each measure", clusters, remedied=False, has_options=False
        )


def check_censoring(data: ModelData, cells: Sequence[Cell]) -> list[str]:
    """Warn if censoring or entry depends on the predictions, and it matters."""
    numbers = data.numbers

    def reanalyse(y: Floats, weights: Weights) -> Moves:
        labels, table = [], []
        for (label, before), (_, after) in zip(
            _all_measures(cells, numbers.y, numbers.weights, numbers.copies),
            _all_measures(cells, y, weights, numbers.copies),
            strict=True,
        ):
            if before.influence is None or after.influence is None:
                continue
            se = standard_error(before.influence, numbers.clusters)
            change_se = standard_error(after.influence - before.influence, numbers.clusters)
            labels.append(label)
            table.append((before.estimate, se, after.estimate - before.estimate, change_se))
        estimates, errors, changes, change_errors = np.reshape(table, (-1, 4)).T
        return Moves(
            labels=labels,
            estimates=estimates,
            errors=errors,
            changes=changes,
            change_errors=lambda: change_errors,
        )

    assert data.provenance.records is not None
    rows = replace(data.provenance.records, unfollowed=any(cell.unfollowed for cell in cells))
    data = data._replace(provenance=replace(data.provenance, records=rows))
    return check_by_default(data, _suspects(cells), reanalyse)


def _suspects(cells: Sequence[Cell]) -> Suspects:
    """Return each model's predictions of each outcome. Those of the last time stand for all."""
    latest = max(cell.time for cell in cells)
    columns: dict[str, Floats] = {}
    last_cells = [cell for cell in cells if cell.time == latest]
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


def _all_measures(
    cells: Sequence[Cell], y: Floats, weights: Weights, copies: Weights
) -> Iterator[tuple[str, Measure]]:
    for cell, values in zip(cells, y, strict=True):
        for model, r in cell.predictions.items():
            by_name = measures(values, r, weights, copies, cell.quantity.is_probability)
            for name, measure in by_name.items():
                yield f"the {name} of {model!r} at {show(cell.time)}", measure


def warn_if_complement(
    model: str, cell: Cell, by_name: Mapping[str, Measure], numbers: Numbers
) -> None:
    """Warn if the predictions rank the wrong way, or rank no way and one minus them fits well."""
    name, by_chance = ("auc", 0.5) if cell.quantity.is_probability else ("calibration_slope", 0.0)
    measure = by_name[name]
    se = standard_error(measure.influence, numbers.clusters)
    gain = measure.estimate - by_chance
    looks_reversed = gain < -_BACKWARDS * se - _ROUNDING
    ranks_rightly = gain > se + _ROUNDING
    if name == "auc" and not ranks_rightly:
        observed = numbers.weights.mean(cell.y)
        expected = numbers.weights.mean(cell.predictions[model])
        miss = abs(observed - expected)
        miss_of_complement = abs(observed - (1 - expected))
        looks_reversed |= bool(miss > max(_FAR_OFF, 4 * miss_of_complement))
    if looks_reversed:
        warn(
            f"The predictions of {model!r} look like the complement of {cell.quantity.name} at "
            f"{show(cell.time)}: their {name} is {measure.estimate:.2f}. Was a risk given for "
            "a survival probability, or the reverse?"
        )
