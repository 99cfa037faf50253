"""One comparison of treatments: of everybody, or in one subgroup or at one landmark."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.model_data.from_records import from_records
from pseudo._analyses.model_data.parts import ModelData
from pseudo._analyses.model_data.used_records import UsedRecords
from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.types import ColumnLike
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import Records
from pseudo._inference.links import LINKS
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import Side, parse
from pseudo._inputs.tables.times import until

from .arms import Arms, read_arms, require_levels
from .balance import balance
from .checks import Checks
from .estimator import EffectEstimator
from .moments import Moments, moments
from .subgroups import Subgroup
from .table import Intervals, contrast_rows

_GLANCE = 100  # values, which nearly always show that a column varies


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `compare`, with the formulas parsed."""

    treatment: str
    adjust: Side | None
    propensity: Side | None
    method: str
    link: str
    target: str
    values: Any
    cluster: ColumnLike | None
    hc3: bool
    use_t: bool
    check: bool
    simultaneous: bool
    alpha: float


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What is kept of it. The model matrices are not."""

    frame: pd.DataFrame
    balance: pd.DataFrame | None
    moments: Sequence[Moments]  # of each outcome
    eventless: Mask  # [outcome, time, compared level]
    at_zero: Mask
    df: float | None
    complete_df: float
    arms: Arms
    propensities: Floats | None  # [level, row]
    treatment_weights: Floats | None
    data: ModelData
    rows: UsedRecords  # of the outcomes, not of their parts
    notes: Sequence[str]  # on the checks that could not be made

    @property
    def levels(self) -> list[Any]:
        return [self.arms.levels[level] for level in self.arms.compared]

    def counts(self) -> tuple[Floats, Floats]:
        """Return the subjects by [level], and those with an event by [outcome, time, level]."""
        records, arms = self.rows.records, self.arms
        in_level = (arms.codes == np.array(arms.compared)[:, None]) * arms.copies.values
        events = [
            [in_level @ (first_events[0] <= until(time)) for time in records.times]
            for first_events in records.follow_up.first_events(self.rows.used)
        ]
        return in_level.sum(axis=1), np.array(events)

    def cluster_places(self) -> Indices:
        """Return where its clusters are among those of all the subjects."""
        source = self.data.provenance.source
        assert source is not None
        return source.subject_clusters.places_of(self.arms.clusters, source.subject)

    def weights(self) -> pd.DataFrame | None:
        if self.propensities is None:
            return None
        arms = self.arms
        columns = {arms.name: pd.Index(arms.levels)[arms.codes].array}
        for level, propensities in zip(arms.levels, self.propensities, strict=True):
            columns[f"propensity_{level}"] = propensities
        columns["weight" if arms.name != "weight" else "treatment_weight"] = self.treatment_weights
        return pd.DataFrame(columns, self.data.provenance.index, copy=True)


def analyse(
    records: Records,
    parts: Records,
    covariates: Covariates,
    subgroup: Subgroup,
    options: Options,
    required: Sequence[Any] = (),
) -> Analysis:
    """`parts` are the records of the outcomes' linear parts. The `required` levels must occur."""
    constant = [*records.same_in_sample, *([] if subgroup.column is None else [subgroup.column])]
    sides = {side: side.given(constant) for side in (options.adjust, options.propensity) if side}
    left, of_treatment = parse(f"pseudo ~ 0 + C(Q({options.treatment!r}))", response=True)
    assert left is not None
    all_terms = Side(tuple(term for x in (of_treatment, *sides.values()) for term in x.terms), ())
    data = from_records(
        left, all_terms, parts, cluster=options.cluster, covariates=covariates, among=subgroup.among
    )
    numbers = data.numbers
    if required:
        require_levels(numbers, options.treatment, required)
    arms = read_arms(numbers, options.treatment, options.values, options.target, options.hc3)
    grid = numbers.grid.of_subjects()
    designs = {side: _design_of_what_varies(given, grid) for side, given in sides.items()}
    has_outcome_model = options.method != "weighting" and options.adjust is not None
    estimator = EffectEstimator(
        arms=arms,
        outcome_model=designs[options.adjust] if options.adjust and has_outcome_model else None,
        link=LINKS[options.link],
        propensity_model=designs[options.propensity] if options.propensity else None,
        weighted=options.method != "regression",
    )
    # Each outcome and time is fitted apart, so their number takes no degrees of freedom.
    complete_df = replace(numbers, grid=grid).residual_df(estimator.n_coefficients)
    df = complete_df if options.use_t else None
    intervals = Intervals(alpha=options.alpha, df=df, simultaneous=options.simultaneous)
    checks = Checks(records, data, estimator)

    levels = [arms.levels[level] for level in arms.compared]
    by_outcome = list(moments(records, numbers.y, estimator.levels))
    rows: list[dict[str, Any]] = []
    for of_outcome, *masks in zip(by_outcome, checks.eventless, checks.at_zero, strict=True):
        rows += contrast_rows(of_outcome, records.times, levels, intervals, *masks)
    propensity = estimator.propensity
    differences = None if propensity is None else balance(propensity, designs.values())
    checks.of_inference(df)
    notes = []
    if options.check:
        notes = checks.of_censoring([Design(of_treatment, grid), *designs.values()])
    return Analysis(
        frame=pd.DataFrame(rows),
        balance=differences,
        moments=by_outcome,
        eventless=checks.eventless,
        at_zero=checks.at_zero,
        df=df,
        complete_df=complete_df,
        arms=arms,
        propensities=None if propensity is None else propensity.propensities,
        treatment_weights=None if propensity is None else propensity.weights,
        data=data,
        rows=checks.of_outcomes,
        notes=notes,
    )


def _design_of_what_varies(side: Side, grid: Grid) -> Design:
    """What is the same for all, as pregnancy is among men, confounds nothing and is left out."""

    def is_constant(values: Any) -> bool:
        return all((part == values[0]).all() for part in (values[:_GLANCE], values))

    side = side.given([name for name in side.names if is_constant(grid.subjects[name])])
    design = Design(side, grid)
    constant = [x for x in side.factors if all(map(is_constant, design.values(x)[:, 0]))]
    return Design(side.without(constant), grid) if constant else design
