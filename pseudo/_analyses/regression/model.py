"""Everything that is known of a fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd

from pseudo._analyses.checks.few_events import Scarce
from pseudo._analyses.data import AnalysisData
from pseudo._base.errors import check_count, check_option
from pseudo._base.types import CovType, Floats, Indices, Mask
from pseudo._inference.correlation import CORRELATIONS
from pseudo._inference.effective_size import Regression
from pseudo._inference.influence import Influence
from pseudo._inference.intervals import SandwichLaw
from pseudo._inference.links import FAMILIES, GAUSSIAN, LINKS, Family, Link
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.formulas.syntax import Side, parse


@dataclass(frozen=True, kw_only=True)
class GlmOptions:
    """What `glm` was asked, apart from its data."""

    formula: str
    link: str
    family: str
    cov_type: str
    correlation: str
    use_t: bool
    replicates: int
    seed: int
    n_jobs: int | None

    def __post_init__(self) -> None:
        check_option("link", self.link, LINKS)
        check_option("family", self.family, FAMILIES)
        check_option("cov_type", self.cov_type, get_args(CovType))
        check_option("correlation", self.correlation, CORRELATIONS)
        check_count("replicates", self.replicates, 2)

    @property
    def sides(self) -> tuple[Side, Side]:
        left, right = parse(self.formula, response=True, offsets=True)
        assert left is not None
        return left, right


@dataclass(frozen=True, kw_only=True)
class Variance:
    """A covariance, and the influences whose product it is, unless it is a bootstrap's."""

    covariance: Floats
    influence: Influence | None = None
    keys: pd.Index | None = None  # of these clusters, which may be more than the fit has
    places: Indices | slice | None = None  # of the fit's own clusters among them
    inflation: float = 1.0  # the small-sample factor that the influence holds
    n_unsolved: int = 0  # bootstrap samples, which are left out

    def without(self, terms: Mask) -> "Variance":
        """Return it with all that concerns some terms set to 0."""
        influence = None if self.influence is None else self.influence.without(terms)
        covariance = np.where(terms | terms[:, None], 0.0, self.covariance)
        return replace(self, covariance=covariance, influence=influence)


@dataclass(frozen=True, kw_only=True)
class Model:
    """Everything that a Fit knows, for the code that checks, combines or draws fits."""

    options: GlmOptions
    data: AnalysisData
    design: Design
    estimates: Floats
    variance: Variance
    regression: Regression  # by which the variance is judged
    correlation: pd.DataFrame | None  # the working one, as it was estimated ...
    correlation_summary: str | None  # ... and in a few words
    # What is withheld:
    noise: Mask  # the coefficients that set apart a level without events
    constant: Mask  # those whose variance is only rounding
    scarce: Sequence[Scarce] = ()  # the levels with few events, or none

    @property
    def link(self) -> Link:
        return LINKS[self.options.link]

    @property
    def family(self) -> Family:
        return FAMILIES[self.options.family]

    @property
    def df(self) -> float | None:
        """That of t and F, or None for the normal and chi-squared."""
        return self.data.residual_df(len(self.estimates)) if self.options.use_t else None

    def law_of(self, matrix: Floats) -> SandwichLaw:
        """Return that of the covariance of some combinations of the coefficients."""
        combinations = (matrix @ self.regression.basis.to_terms)[None]
        is_hc3 = self.options.cov_type == "hc3"
        # On other links, rare events make an estimate and its error move together, which offsets.
        with_tails = self.link.name == "identity"
        (mean,), (df,) = self.regression.design.laws(combinations, is_hc3, with_tails)
        return SandwichLaw(mean * self.variance.inflation**2, df, self.data.clusters.own)

    @property
    def mixes_times(self) -> bool:
        """Whether its effects are odds or hazard ratios of means over the times, and so of none."""
        is_bounded = self.link.upper == 1
        return is_bounded and "at" not in self.design.variables and self.data.has_several_times

    def facts(self) -> dict[str, str]:
        """Say what was fitted to which rows, for a report."""
        options, data = self.options, self.data
        variance = options.cov_type
        if variance == "bootstrap":
            variance += f", {options.replicates - self.variance.n_unsolved:,} replicates"
        if data.clustered:
            by = "subjects" if data.clusters.own else data.clusters.by
            variance += f", {len(data.clusters.keys):,} clusters ({by})"

        facts = {
            "Formula": options.formula,
            **data.facts(),
            "Link": options.link,
            "Variance": variance,
        }
        if self.family != GAUSSIAN:
            facts["Family"] = options.family
        if self.correlation_summary is not None:
            facts["Correlation"] = self.correlation_summary
        return facts | data.weight_facts() | self.design.base_facts()
