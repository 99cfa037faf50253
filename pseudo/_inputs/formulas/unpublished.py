"""All that we take from formulaic beyond its published interface.

tests/regression/test_formulaic.py has a test of each, which fails if formulaic changes it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.transforms import TRANSFORMS, encode_contrasts
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.cast import as_columns

from pseudo._base.types import Array, Floats

__all__ = ["TRANSFORMS"]


def is_stateful(function: Any) -> bool:
    """Tell whether it is a transform that learns from the fitted rows, as a spline does."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def with_state(transform: Callable[..., Any], state: dict[str, Any]) -> Callable[..., Any]:
    """Return a transform that fills an empty `state`, and later reads it."""
    return lambda *values, **options: transform(*values, **options, _state=state)


def knots_in(state: dict[str, Any]) -> tuple[list[float], float, float]:
    """Return the inner knots in a spline's state, and its bounds."""
    lower, upper = state["lower_bound"], state["upper_bound"]
    return [knot for knot in state["knots"] if lower < knot < upper], lower, upper


def unwrapped(value: Any) -> Any:
    """Return the values that a transform gave, without formulaic's notes on them."""
    return getattr(value, "__wrapped__", value)


def spans_intercept(value: Any) -> bool:
    """Tell whether the columns that a transform gave sum to a constant."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    return bool(metadata and metadata.spans_intercept)


def named_columns(value: Any) -> dict[Any, Array]:
    """Return the columns of a matrix, or of what a transform gave, by their fields."""
    return {field: np.asarray(column) for field, column in as_columns(value).items()}


def kind_of(factor: Any) -> str:
    """Tell whether a parsed factor is a "literal", a "lookup" of a column, or "python"."""
    return str(factor.eval_method.value)


def given_base(contrasts: Any) -> Any:
    """Return the base level that treatment contrasts were given, or None."""
    if not isinstance(contrasts, TreatmentContrasts) or contrasts.base is TreatmentContrasts().base:
        return None
    return contrasts.base


def base_level(contrasts: Any, levels: Sequence[Any]) -> Any:
    """Return the level with which the contrasts compare the others, or None if there is none."""
    if not isinstance(contrasts, TreatmentContrasts):
        return None
    return contrasts.get_drop_field(levels, reduced_rank=False)


def coded(
    levels: Sequence[Any], contrasts: Any, reduced: bool, label: str
) -> tuple[list[str], list[Any], Floats]:
    """Return the names and fields of some contrasts' columns, and the values by [column, level]."""
    one_of_each = pd.Series(pd.Categorical(levels, levels))
    values: Any = encode_contrasts(one_of_each, contrasts, reduced_rank=reduced, output="pandas")
    metadata = values.__formulaic_metadata__
    fields = list(metadata.column_names)
    names = [metadata.format.format(name=label, field=field) for field in fields]
    return names, fields, np.asarray(unwrapped(values), dtype=np.float64).T.copy()


def full_rank_blocks(
    terms: Sequence[Sequence[int]], spans: Sequence[bool]
) -> list[list[tuple[tuple[int, bool], ...]]]:
    """Ask, on two rows, which factors must lose a column for the rank to be full.

    Factor j is played by the column xj: categories if it spans the intercept, and else numbers.
    Return each term's blocks, as pairs of a factor and whether it loses a column.
    """
    stand_ins = {
        f"x{j}": pd.Categorical([0, 1]) if does else [0.0, 1.0] for j, does in enumerate(spans)
    }
    texts = [":".join(f"x{j}" for j in term) or "1" for term in terms]
    parsed: list[Any] = [term for text in texts for term in Formula(f"0 + {text}")]
    spec: Any = ModelSpec(formula=SimpleFormula(parsed, _ordering="none"), output="numpy")
    matrix = spec.get_model_matrix(pd.DataFrame(stand_ins, index=range(2)), context={})

    def uses_in(block: Any) -> tuple[tuple[int, bool], ...]:
        return tuple((int(use.factor.expr.removeprefix("x")), use.reduced) for use in block.factors)

    return [[uses_in(block) for block in term.scoped_terms] for term in matrix.model_spec.structure]
