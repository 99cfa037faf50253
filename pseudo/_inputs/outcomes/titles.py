"""Outcomes in words, for tables and figures, under the new names that `labels` gives."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pseudo._display.drawing.curves import Titles
from pseudo._inputs.tables.labels import Label, level_label, without_numbers

from .outcomes import in_words, states_in
from .quantities import Quantity


def title_of(
    quantity: Quantity, time_unit: str | None = None, labels: Mapping[Any, str] = {}
) -> str:
    """Return the name that an outcome was given, or else words, with its unit if that is known."""
    if quantity.name in labels:
        return labels[quantity.name]
    if quantity.name != quantity.outcome.label:
        name = quantity.name
    else:
        name = in_words(quantity.outcome, labels)
    says_unit = time_unit is None or time_unit in name.lower()
    return f"{name} ({time_unit})" if quantity.is_time and not says_unit else name


def titles_of(
    quantities: Sequence[Quantity],
    time_unit: str | None,
    labels: Mapping[Any, str] | None = None,
    states: Sequence[Label] = (),
) -> Titles:
    """Return the words for a figure of these outcomes, or of the probabilities of some `states`."""
    labels = dict(labels or {})
    if len(quantities) == 1:
        axis = title_of(quantities[0], time_unit, labels)
    elif all(quantity.is_probability for quantity in quantities):
        axis = "Probability"
    elif all(quantity.is_time for quantity in quantities):
        axis = f"Mean time ({time_unit})" if time_unit else "Mean time"
    else:
        axis = "Estimate"
    outcomes: dict[Any, str] = {state: level_label(labels, ["state"], state) for state in states}
    outcomes |= {quantity.name: title_of(quantity, None, labels) for quantity in quantities}

    # A number that could be a state or a level is the state.
    shown = [*states, *(state for quantity in quantities for state in states_in(quantity.outcome))]
    return Titles(
        axis=axis,
        time_unit=time_unit,
        outcomes=outcomes,
        sloping=[quantity.name for quantity in quantities if quantity.parts[-1].duration.any()],
        labels=labels,
        level=partial(_level, labels, without_numbers(labels, shown)),
    )


def _level(labels: Mapping[Any, str], of_levels: Mapping[Any, str], column: Any, level: Any) -> str:
    if column == "current":
        return level_label(labels, [column, "state"], level)
    return level_label(of_levels, [column], level)
