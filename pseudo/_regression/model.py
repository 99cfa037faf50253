"""Everything that is known of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from .._arrays import Floats, Indices
from .._equations.links import Link
from .._formulas.model_matrix import Design
from .model_data import ModelData


@dataclass(frozen=True)
class Variance:
    """A covariance, and the influences whose product it is, unless it is a bootstrap's.

    The influence has a column per key; `places` are the columns of the fit's own clusters.
    """

    covariance: Floats
    description: str
    influence: Floats | None = None
    keys: pd.Index | None = None
    places: Indices | slice | None = None
    inflation: float = 1.0  # the small-sample factor that the influence holds


@dataclass(frozen=True)
class Model:
    """Everything that a Fit knows, for the code that combines or draws fits."""

    facts: Mapping[str, str]
    rows: ModelData
    design: Design
    link: Link
    estimates: Floats
    variance: Variance
    correlation: pd.DataFrame | None
    df: float | None
