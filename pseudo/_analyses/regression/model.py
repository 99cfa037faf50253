"""Everything that is known of a fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pseudo._analyses.model_data.parts import ModelData
from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._inference.influence import Influence
from pseudo._inference.links import Link
from pseudo._inputs.formulas.model_matrix import Design


@dataclass(frozen=True, kw_only=True)
class Variance:
    """A covariance, and the influences whose product it is, unless it is a bootstrap's."""

    covariance: Floats
    description: str
    influence: Influence | None = None
    keys: pd.Index | None = None  # of these clusters, which may be more than the fit has
    places: Indices | slice | None = None  # of the fit's own clusters among them
    inflation: float = 1.0  # the small-sample factor that the influence holds


@dataclass(frozen=True, kw_only=True)
class Model:
    """Everything that a Fit knows, for the code that combines or draws fits."""

    data: ModelData
    design: Design
    link: Link
    estimates: Floats
    noise: Mask  # the coefficients that set apart a level without events
    variance: Variance
    correlation: pd.DataFrame | None
    df: float | None  # of t and F, or None for the normal and chi-squared
    facts: Mapping[str, str]
    notes: Sequence[str]
