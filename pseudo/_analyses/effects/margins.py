"""Tests of non-inferiority and of equivalence: is an effect this side of a margin?"""

import numbers
from typing import Any, get_args

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, check_option, show
from pseudo._base.types import EffectScale
from pseudo._inference.intervals import two_sided_p
from pseudo._inputs.tables.frames import is_array

from .effects import Effects

_RATIOS = (0.2, 20.0)  # beyond these, a margin is surely a difference or a percentage


def tests_of_margin(effects: Effects, frame: pd.DataFrame, margin: Any, scale: str) -> pd.DataFrame:
    """Return a row for each difference or ratio in a comparison's frame."""
    margins = as_given = _read_margins(effects, margin, scale)
    is_chosen = (frame["contrast"] == scale).to_numpy()
    if not is_chosen.any():
        raise DataError("There is no ratio to test, since no two means are positive.")
    rows, df = frame[is_chosen], effects.degrees_of_freedom()
    estimates, errors = (
        rows["estimate"].to_numpy(),
        rows["se"].where(rows["lower"].notna()).to_numpy(),
    )
    if scale == "ratio":
        estimates, errors, margins = np.log(estimates), errors / estimates, np.log(margins)

    # A p-value is small if the estimate is far from its margin, on the side of no effect.
    z = (estimates - margins[:, None]) / errors  # [margin, row]
    tails = two_sided_p(z, None if df is None else df[is_chosen]) / 2
    p_values = np.where(z * margins[:, None] < 0, tails, 1 - tails)
    larger = (p_values.argmax(axis=0), np.arange(len(rows)))
    return rows[[*effects.keys, "outcome", "at", "level"]].assign(
        hypothesis="beyond margin",
        margin=as_given[larger[0]],
        statistic=z[larger],
        df=np.nan if df is None else df[is_chosen],
        p_value=p_values[larger],
    )


def _read_margins(effects: Effects, margin: Any, scale: str) -> np.ndarray:
    check_option("scale", scale, get_args(EffectScale))
    given, none = list(margin) if is_array(margin) else [margin], float(scale == "ratio")
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in given)
    if not (are_numbers and len(given) in (1, 2) and np.isfinite(given).all()):
        raise DataError(f"`margin` is one number, or a pair (lower, upper), not {show(margin)}.")
    margins = np.array(given, dtype=float)
    if (margins == none).any():
        raise DataError(
            f"A margin of {none:g} is no effect at all, which to_frame() tests. Give the {scale} "
            "that is to be ruled out."
        )
    if scale == "ratio" and not ((margins > _RATIOS[0]) & (margins < _RATIOS[1])).all():
        raise DataError(
            f"The margin {show(margin)} does not look like a ratio, such as 1.3 or 0.8. For a "
            "difference, leave `scale` out."
        )
    if len(margins) == 2 and not margins[0] < none < margins[1]:
        other = " For ratios, pass scale='ratio'." * bool(0 < margins[0] < 1 < margins[1])
        raise DataError(f"The margins {show(margin)} must lie below and above {none:g}.{other}")

    for quantity in effects.records.quantities if scale == "difference" else ():
        low, high = quantity.bounds(effects.records.axis.elapsed)
        if np.abs(margins).max() >= (widest := (high - low).max()):
            unit = ", such as 0.05 for 5 percentage points" * quantity.is_probability
            raise DataError(
                f"No difference in {quantity.name} can be beyond the margin {show(margin)}, since "
                f"its range is {widest:g}. Give it in the outcome's unit{unit}, or pass "
                "scale='ratio'."
            )
    return margins
