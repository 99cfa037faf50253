"""One comparison of treatments: of everybody, or in one subgroup or at one landmark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self, get_args

import numpy as np
import pandas as pd

from pseudo._analyses.checks.analysis import Analysis
from pseudo._analyses.checks.dependence import check_dependence
from pseudo._analyses.checks.few_events import Events, count_events, scarce_in
from pseudo._analyses.checks.precision import check_precision
from pseudo._analyses.checks.suspects import Suspects
from pseudo._analyses.data import AnalysisData, RecordData, read_records
from pseudo._base.errors import DataError, check_alpha, check_option
from pseudo._base.findings import Finding
from pseudo._base.types import ColumnLike, EffectCovType, EffectMethod, Floats, Mask, Target
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import Records
from pseudo._inference.effective_size import Regression
from pseudo._inference.influence import Estimates, Kept
from pseudo._inference.links import LINKS
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import Side, parse
from pseudo._inputs.tables.times import until

from .arms import Arms, Subgroup, read_arms
from .means import EffectEstimator
from .moments import Intervals, Moments, contrast_rows, moments
from .propensity import balance
from .randomized import Strata

_GLANCE = 100  # values, which nearly always show that a column varies


@dataclass(frozen=True, kw_only=True)
class CompareOptions:
    """What `compare` was asked, apart from its data."""

    treatment: str
    by: Sequence[str]
    adjust: str | None
    propensity: str | None
    is_randomized: bool
    strata: Sequence[str]  # within which the randomisation was balanced
    method: str
    link: str
    target: str
    values: Any
    cluster: ColumnLike | None
    cov_type: str
    use_t: bool
    check: bool
    simultaneous: bool
    alpha: float

    def __post_init__(self) -> None:
        check_option("method", self.method, get_args(EffectMethod))
        check_option("link", self.link, LINKS)
        check_option("target", self.target, get_args(Target))
        check_option("cov_type", self.cov_type, get_args(EffectCovType))
        check_alpha(self.alpha)
        if self.is_randomized:
            self._check_trial()
        if self.method == "regression" and self.adjust is None and self.propensity is not None:
            raise DataError("method='regression' needs `adjust`, the terms of the outcome model.")
        if not isinstance(self.treatment, str):
            raise TypeError(
                "`treatment` is the name of a column. Add a new one through `covariates`."
            )
        for name in (name for side in self.sides.values() for name in side.names):
            if name in (self.treatment, "at", "outcome"):
                raise DataError(
                    f"Leave {name!r} out of the models: they are fitted apart for each treatment, "
                    "outcome and time."
                )
        if self.treatment in ("at", "outcome"):
            raise DataError(
                f"The name {self.treatment!r} is ours here. Rename the treatment's column."
            )

    def _check_trial(self) -> None:
        if self.propensity is not None:
            raise DataError(
                "In a randomised trial the propensities are the arms' shares. Leave `propensity` "
                "out, and give the prognostic covariates as `adjust`."
            )
        if self.target != "all":
            raise DataError(
                "In a randomised trial all arms are of one population. Leave `target` out."
            )
        if self.strata and self.cluster is not None:
            raise DataError(
                "The strata of `randomized` are of independent subjects. With `cluster`, pass "
                "randomized=True, which errs on the safe side."
            )
        if self.treatment in self.strata:
            raise DataError(f"{self.treatment!r} is the treatment, and cannot be a stratum.")

    @property
    def propensity_model(self) -> str | None:
        """In a trial it is the arms' shares, which only the residuals of a model need."""
        if self.is_randomized:
            return "1" if self.outcome_model is not None else None
        return self.adjust if self.propensity is None else self.propensity

    @property
    def models_used(self) -> list[str]:
        """Those on which the estimates rest. A regression's propensities only show the balance."""
        is_weighted = self.method != "regression" or self.target == "overlap"
        return list(
            filter(None, [self.outcome_model, self.propensity_model if is_weighted else None])
        )

    @property
    def covariates(self) -> list[str]:
        return list(
            dict.fromkeys([*(x for side in self.sides.values() for x in side.names), *self.strata])
        )

    @property
    def sides(self) -> dict[str, Side]:
        """The models, by their text."""
        formulas = (x for x in (self.adjust, self.propensity_model) if x is not None)
        return {formula: parse(formula, response=False)[1] for formula in formulas}

    @property
    def outcome_model(self) -> str | None:
        return None if self.method == "weighting" else self.adjust


@dataclass(frozen=True, kw_only=True)
class Stratum:
    """What is kept of one comparison. The model matrices are not."""

    labels: Mapping[str, Any]  # of its part of the records
    subgroup: Subgroup
    data: RecordData  # whose records are those of the outcomes, not of their linear parts
    arms: Arms
    moments: Sequence[Moments]  # of each outcome
    events: Events
    complete_df: float
    intervals: Intervals
    balance: pd.DataFrame | None
    propensities: Floats | None  # [level, row]
    treatment_weights: Floats | None

    @property
    def levels(self) -> list[Any]:
        return [self.arms.levels[level] for level in self.arms.compared]

    @property
    def eventless(self) -> Mask:
        """Whether nothing was seen to happen, by [outcome, time, compared level]."""
        return self._of_compared(self.events.counts == 0)

    @property
    def at_zero(self) -> Mask:
        """Whether the mean is then 0 but for noise."""
        return self._of_compared(self.events.at_zero)

    def _of_compared(self, by_cell: Mask) -> Mask:
        return by_cell[:, self.arms.compared].reshape(len(self.moments), -1, len(self.levels))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The means, differences and ratios, with the intervals that their events can bear."""
        rows: list[dict[str, Any]] = []
        for of_outcome, *masks in zip(self.moments, self.eventless, self.at_zero, strict=True):
            rows += contrast_rows(
                of_outcome, self.data.records.times, self.levels, self.intervals, *masks
            )
        return pd.DataFrame(rows)

    def counts(self) -> tuple[Floats, Floats]:
        """Return the subjects by [level], and those with an event by [outcome, time, level]."""
        records, arms = self.data.records, self.arms
        in_level = (arms.codes == np.array(arms.compared)[:, None]) * arms.weights.copies.values
        events = [
            [in_level @ (first_events[0] <= until(time)) for time in records.times]
            for first_events in records.first_events(self.data.used)
        ]
        return in_level.sum(axis=1), np.array(events)

    def weights(self) -> pd.DataFrame | None:
        if self.propensities is None:
            return None
        arms = self.arms
        columns = {arms.name: pd.Index(arms.levels)[arms.codes].array}
        for level, propensities in zip(arms.levels, self.propensities, strict=True):
            columns[f"propensity_{level}"] = propensities
        columns["weight" if arms.name != "weight" else "treatment_weight"] = self.treatment_weights
        return pd.DataFrame(columns, self.data.index, copy=True)


def compare_in(
    records: Records,
    linear_parts: Records,
    covariates: Covariates,
    subgroup: Subgroup,
    options: CompareOptions,
    required: Sequence[Any],
) -> tuple[Stratum, list[Finding]]:
    """Compare the treatments in one subgroup of some records. The `required` levels must occur."""
    # Read the treatment, and the terms that are not the same for all here.
    constant = [*records.labels, *([] if subgroup.column is None else [subgroup.column])]
    sides = {formula: side.given(constant) for formula, side in options.sides.items()}
    left, treatment = parse(f"pseudo ~ 0 + C(Q({options.treatment!r}))", response=True)
    assert left is not None
    terms = Side(tuple(term for side in (treatment, *sides.values()) for term in side.terms), ())
    data = read_records(
        left, terms, linear_parts, covariates, cluster=options.cluster, among=subgroup.among
    )
    arms = read_arms(
        data, options.treatment, options.values, options.target, options.cov_type == "hc3", required
    )

    grid = data.grid.of_subjects()
    designs = {formula: _design_of_what_varies(side, grid) for formula, side in sides.items()}
    estimator = EffectEstimator(
        arms=arms,
        outcome_model=designs.get(options.outcome_model or ""),
        link=LINKS[options.link],
        propensity_model=designs.get(options.propensity_model or ""),
        weighted=options.method != "regression",
        is_randomized=options.is_randomized,
    )
    strata = Strata(covariates, options.strata, data.used, arms) if options.strata else None
    # Fit the model of the treatment, and then those of the outcome, which give each level's mean.
    # The formulas are in means.py. `data.y` holds linear parts, of which a ratio has two.
    propensity = estimator.propensity
    means = list(moments(records, data.y, estimator.levels, strata))

    of_outcomes = replace(data, records=records)
    # Each outcome and time is fitted apart, so their number takes no degrees of freedom.
    complete_df = replace(data, grid=grid).residual_df(estimator.n_coefficients)
    stratum = Stratum(
        labels=records.parts[0].labels,
        subgroup=subgroup,
        data=of_outcomes,
        arms=arms,
        moments=means,
        events=count_events(of_outcomes, arms.codes, len(arms.levels)),
        complete_df=complete_df,
        intervals=Intervals(
            alpha=options.alpha,
            df=complete_df if options.use_t else None,
            simultaneous=options.simultaneous,
        ),
        balance=None if propensity is None else balance(propensity, designs.values()),
        propensities=None if propensity is None else propensity.propensities,
        treatment_weights=None if propensity is None else propensity.weights,
    )

    # Check the result. Events are counted for the outcomes, but only the linear parts' records
    # can be computed again.
    analysis = CheckedComparison.of(
        stratum, estimator, [Design(treatment, grid), *designs.values()]
    )
    findings = data.check() + check_precision(analysis)
    if options.check:
        findings += check_dependence(replace(analysis, data=data), findings)
    return stratum, findings


@dataclass(frozen=True, kw_only=True)
class CheckedComparison(Analysis):
    """A comparison as the checks see it."""

    outcomes: Records
    estimator: EffectEstimator
    designs: Sequence[Design]

    @classmethod
    def of(cls, stratum: Stratum, estimator: EffectEstimator, designs: Sequence[Design]) -> Self:
        arms = stratum.arms
        withheld = "interval of it" if stratum.eventless.any() else ""
        return cls(
            data=stratum.data,
            scarce=scarce_in(
                stratum.events, [*map(arms.describe, range(len(arms.levels)))], arms.compared
            ),
            withheld=f"{withheld}, and no ratio" if stratum.at_zero.any() else withheld,
            treatment=arms.name,
            cov_type="hc3" if arms.hc3 else "hc0",
            df=stratum.intervals.df,
            outcomes=stratum.data.records,
            estimator=estimator,
            designs=designs,
        )

    def estimates(self, data: AnalysisData) -> Estimates:
        """Return the means and their differences, of each outcome at each time."""
        estimator, arms = self.estimator, self.estimator.arms
        if data.clusters is not arms.clusters:
            estimator = estimator.under(clusters=data.clusters, hc3=False)
        elif data.weights is not arms.weights and self.outcomes.entry_weights.given:
            estimator = estimator.under(weights=data.weights)

        reference, *others = (level.name for level in estimator.levels)
        names = [f"the mean for {name}" for name in (reference, *others)]
        names += [f"the difference for {name}" for name in others]
        cells = product(self.outcomes.outcomes, self.outcomes.times, names)
        labels = [f"{name}, of {outcome} at {time:g}," for outcome, time, name in cells]
        by_outcome = (
            x.with_differences() for x in moments(self.outcomes, data.y, estimator.levels)
        )
        values, influence = map(np.concatenate, zip(*by_outcome, strict=True))
        return Estimates(labels, values, Kept(influence))

    def suspects(self) -> Suspects:
        return Suspects.of(self.outcomes, *self.designs)

    def as_regressions(self) -> list[Regression]:
        """Look at each level's mean. A difference has more degrees of freedom, and is safer."""
        return [level.as_regression(self.data.y) for level in self.estimator.levels]

    def check_own(self) -> list[Finding]:
        propensity = self.estimator.propensity
        return [] if propensity is None else propensity.check_overlap()

    def has_hc3(self) -> bool:
        try:
            for level in self.estimator.under(hc3=True).levels:
                level.of(self.data.y[-1])
        except DataError:
            return False
        return True


def _design_of_what_varies(side: Side, grid: Grid) -> Design:
    """What is the same for all, as pregnancy is among men, confounds nothing and is left out."""

    def is_constant(values: Any) -> bool:
        return all((part == values[0]).all() for part in (values[:_GLANCE], values))

    side = side.given([name for name in side.names if is_constant(grid.subjects[name])])
    design = Design(side, grid)
    constant = [x for x in side.factors if all(map(is_constant, design.values(x)[:, 0]))]
    return Design(side.without(constant), grid) if constant else design
