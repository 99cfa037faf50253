"""The change in a fit's linear predictor along one covariate, against a reference value."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.types import Floats
from pseudo._display.drawing.curves import Titles
from pseudo._inference.intervals import critical_value
from pseudo._inputs.formulas.model_matrix import Design, Grid

from .fit import Fit, model_of
from .layout import headings
from .pool import Pooled, fits_of

_POINTS = 100
_TAIL = 0.01  # the share of the values that is left out at each end
_FEW_VALUES = 6  # of a number, each of which is shown
_MOST_TIMES = 3
_MOST_SERIES = 8


class EffectCurves(NamedTuple):
    x: Any
    series: dict[str, Floats]  # the estimates, and their lower and upper limits: [3, x]
    title: str
    are_ratios: bool


def effect_curves(fit: Fit | Pooled, covariate: str, titles: Titles) -> EffectCurves:
    model = model_of(fits_of(fit)[0] if isinstance(fit, Pooled) else fit)
    design, data = model.design, model.data
    if covariate not in design.variables:
        raise DataError(
            f"{show(covariate)} is not in the model.{suggestion(covariate, design.variables)} It "
            f"has {listing(design.variables, 12) or 'no covariates'}."
        )
    if model.noise.any():
        raise DataError("A level has no events, and so no finite effect. Merge it first.")
    x, reference = _values(design, covariate), _typical(design, covariate)
    partners = [
        name for term in design.side.terms if covariate in term.names for name in term.names
    ]
    parting = {name: _levels(design, name) for name in dict.fromkeys(partners) if name != covariate}
    parting = {name: levels for name, levels in parting.items() if len(levels) > 1}
    if np.prod([len(levels) for levels in parting.values()]) > _MOST_SERIES:
        raise DataError(
            f"The effect differs by {listing(list(parting))}, which gives too many lines. Use "
            "fit.predict_interval for the ones that you want."
        )

    estimates, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    critical = critical_value(0.05, model.df)
    typical = {name: _typical(design, name) for name in design.variables}
    series = {}
    for levels in product(*parting.values()):
        held = {**typical, **dict(zip(parting, levels, strict=True))}
        columns = {
            name: pd.Series([value] * (len(x) + 1)).to_numpy() for name, value in held.items()
        }
        columns[covariate] = pd.Series([reference, *x]).to_numpy()
        matrix = design.of_grid(Grid(subjects=columns, n=len(x) + 1))
        rows, linear = matrix.rows()[:, 0].T, matrix.linear(estimates)[0]
        contrasts = rows[1:] - rows[0]
        errors = np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0.0))
        label = ", ".join(map(titles.group, parting, levels))
        series[label] = linear[1:] - linear[0] + critical * np.outer([0, -1, 1], errors)

    plain, exponentiated = headings(model.link.name, data.outcome_kinds, data.time_unit)
    are_ratios = plain.startswith("Log ")
    if are_ratios:
        series = {label: np.exp(limits) for label, limits in series.items()}
    against = (
        f"{reference:.4g}" if isinstance(reference, float) else titles.level(covariate, reference)
    )
    title = f"{exponentiated if are_ratios else plain}, against {against}"
    return EffectCurves(x, series, title, are_ratios)


def _values(design: Design, name: str) -> Any:
    """Return the values along which to draw."""
    levels = design.levels(name)
    if levels is not None:
        return pd.Categorical(levels, levels)
    values = design.grid.column(name)
    distinct = np.unique(values)
    if len(distinct) <= _FEW_VALUES:
        return distinct
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    return np.linspace(low, high, _POINTS)


def _typical(design: Design, name: str) -> Any:
    """Return the base level, the lower of two values, or else the median."""
    levels = design.levels(name)
    if levels is not None:
        return levels[0]
    values = np.sort(design.grid.column(name))
    return values[0 if len(np.unique(values)) == 2 else (len(values) - 1) // 2].item()


def _levels(design: Design, name: str) -> list[Any]:
    """Return the values of another variable that each get a line."""
    if name in ("at", "landmark"):
        times = np.unique(design.grid.column(name))
        places = np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)
        return times[np.unique(places)].tolist()  # type: ignore[no-any-return]
    values = _values(design, name)
    return list(values) if isinstance(values, pd.Categorical) or len(values) == 2 else []
