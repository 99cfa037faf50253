"""What figures and tables call the outcomes."""

from collections.abc import Sequence

from .._drawing.curves import Titles
from .outcomes import in_words
from .quantities import Quantity


def title_of(quantity: Quantity, time_unit: str | None = None) -> str:
    """Return the name that an outcome was given, or else words, with its unit if that is known."""
    name = in_words(quantity.outcome) if quantity.name == quantity.outcome.label else quantity.name
    return f"{name} ({time_unit})" if time_unit and quantity.is_time else name


def titles_of(quantities: Sequence[Quantity], time_unit: str | None) -> Titles:
    """Return the words for a figure of these outcomes."""
    if len(quantities) == 1:
        axis = title_of(quantities[0], time_unit)
    elif all(quantity.is_probability for quantity in quantities):
        axis = "Probability"
    elif all(quantity.is_time for quantity in quantities):
        axis = "Mean time" + f" ({time_unit})" * bool(time_unit)
    else:
        axis = "Estimate"
    sloping = [x.name for x in quantities if x.parts[-1].duration.any()]
    return Titles(axis, time_unit, {x.name: title_of(x) for x in quantities}, sloping)
