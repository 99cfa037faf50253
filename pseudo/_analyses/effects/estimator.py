"""The models of one comparison, which can be fitted again under other weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pseudo._inference.links import Link
from pseudo._inputs.formulas.model_matrix import Design

from .arms import Arms
from .means import LevelMean, ModelledMean, WeightedMean
from .propensity import Propensity


@dataclass(frozen=True, kw_only=True)
class EffectEstimator:
    arms: Arms
    outcome_model: Design | None
    link: Link
    propensity_model: Design | None
    weighted: bool  # else the propensities only show the overlap and the balance

    @cached_property
    def propensity(self) -> Propensity | None:
        if self.propensity_model is None:
            return None
        return Propensity(self.arms, self.propensity_model)

    @cached_property
    def levels(self) -> list[LevelMean]:
        """What gives the mean under each level that is compared."""
        arms, design, propensity = self.arms, self.outcome_model, self.propensity
        if not self.weighted:
            propensity = None
        if design is None:
            return [WeightedMean(arms, level, propensity) for level in arms.compared]
        return [ModelledMean(arms, level, propensity, design, self.link) for level in arms.compared]

    @property
    def n_coefficients(self) -> int:
        """The number that the levels' means take from the degrees of freedom."""
        per_level = 1 if self.outcome_model is None else len(self.outcome_model.names)
        return per_level * len(self.arms.compared)

    def under(self, **changes: Any) -> "EffectEstimator":
        """Return the same models, to be fitted with other weights, clusters or `hc3`."""
        return replace(self, arms=replace(self.arms, **changes))
