"""What figures and tables call the outcomes."""

from collections.abc import Sequence

from pseudo._display.drawing.curves import Titles

from .outcomes import in_words
from .quantities import Quantity


def title_of(quantity: Quantity, time_unit: str | None = None) -> str:
    """Return the name that an outcome was given, or else words, with its unit if that is known."""
    name = in_words(quantity.outcome) if quantity.name == quantity.outcome.label else quantity.name
    return f"{name} ({time_unit})" if time_unit and quantity.is_time else name


def outcomes_title(quantities: Sequence[Quantity], time_unit: str | None) -> str:
    """Return the names of all these outcomes."""
    return "; ".join(title_of(quantity, time_unit) for quantity in quantities)


def titles_of(quantities: Sequence[Quantity], time_unit: str | None) -> Titles:
    """Return the words for a figure of these outcomes."""
    if len(quantities) == 1:
        axis = title_of(quantities[0], time_unit)
    elif all(quantity.is_probability for quantity in quantities):
        axis = "Probability"
    elif all(quantity.is_time for quantity in quantities):
        axis = f"Mean time ({time_unit})" if time_unit else "Mean time"
    else:
        axis = "Estimate"
    return Titles(
        axis=axis,
        time_unit=time_unit,
        outcomes={quantity.name: title_of(quantity) for quantity in quantities},
        sloping=[quantity.name for quantity in quantities if quantity.parts[-1].duration.any()],
    )
