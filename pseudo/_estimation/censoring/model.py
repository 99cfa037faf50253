"""The model of the censoring: from what was asked to the covariates of each reason."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pseudo._base.errors import DataError, listing, show
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, groups_before_landmark, samples_of
from pseudo._inputs.history.measurements import split_at_measurements
from pseudo._inputs.history.reasons import code_of
from pseudo._inputs.tables.times import TOLERANCE, until
from pseudo._kernels._weighted import MOST_REASONS

from .covariates import CensoringCovariates, SpellReader, Variables, refuse_missing_weights
from .fit import CensoringFit, ReasonFit
from .spells import ALL_CENSORINGS, Reason, Spells

EVERY_REASON = ...  # the key of one formula for all the censorings


@dataclass(frozen=True)
class CensoringOptions:
    """The formulas by reason, where None is that of the censorings without one."""

    formulas: Mapping[Any, str]
    weights: str | None = None  # the name of the user's own

    @classmethod
    def read(cls, censoring: Any, weights: Any) -> "CensoringOptions | None":
        """Check the arguments `censoring` and `censoring_weights`."""
        if not (weights is None or isinstance(weights, str)):
            raise TypeError("`censoring_weights` is the name of a column or of a measurement.")
        if censoring is None:
            return None if weights is None else cls({}, weights)
        if not isinstance(censoring, Mapping):
            return cls({EVERY_REASON: censoring}, weights)
        if len(censoring) > MOST_REASONS:
            raise DataError(
                f"`censoring` has {len(censoring)} reasons, and the limit is {MOST_REASONS}. Give "
                "one name to reasons that depend on the covariates alike."
            )
        return cls(dict(censoring), weights) if censoring or weights else None

    def describe(self) -> str:
        """Return "on age", or "for 'switch' on age, and with the weights 'w'"."""
        models = [f"{for_reason(reason)} on {x}".strip() for reason, x in self.formulas.items()]
        return "; ".join(models + [f"with the weights {self.weights!r}"] * bool(self.weights))


def for_reason(reason: Any) -> str:
    """Return " for 'switch'", to follow the word censoring."""
    if reason is EVERY_REASON:
        return ""
    return " without a reason" if reason is None else f" for {show(reason)}"


def read_censoring(
    cohort: Cohort, options: CensoringOptions, horizon: float, *, until_the_end: bool = False
) -> tuple[Cohort, "Censoring"]:
    """Return the cohort, cut wherever a measurement in the model changes, and that model.

    The model is of the censorings before the `horizon`. Its weights can go on `until_the_end`.
    """
    from pseudo._inputs.formulas.syntax import parse  # formulaic is slow to import

    formulas = options.formulas or {EVERY_REASON: "1"}  # whose weights are all 1
    sides = {
        formula: parse(formula, response=False)[1] for formula in map(_text, formulas.values())
    }
    names = [name for side in sides.values() for name in side.variables([*cohort.names, "current"])]
    if options.weights is not None:
        refuse_missing_weights(cohort, options.weights)
        names.append(options.weights)
    names = list(dict.fromkeys(names))
    cohort = split_at_measurements(cohort, names, np.inf if until_the_end else horizon)

    reader = SpellReader(cohort, names)
    covariates = {formula: reader.covariates(side) for formula, side in sides.items()}
    codes = {x: code_of(cohort, x) for x in formulas if x is not EVERY_REASON}
    if len(set(codes.values())) < len(codes):
        raise DataError(f"`censoring` names a reason twice, among {listing(list(codes))}.")
    models = [
        ReasonModel(
            cohort.reasons[codes[x]], Reason.among(codes[x], codes.values()), *covariates[formula]
        )
        if x in codes
        else ReasonModel(EVERY_REASON, ALL_CENSORINGS, *covariates[formula])
        for x, formula in formulas.items()
    ]

    given = brought = None
    if options.weights is not None:
        given = reader.weights(options.weights)
        if cohort.uncut is not None and cohort.origin > cohort.uncut.cohort.origin:
            given, brought = _since_the_origin(given, models[0].covariates.offsets, cohort)
    return cohort, Censoring(options, models, given, brought, cohort.absorbing, horizon)


def _text(formula: Any) -> str:
    if not isinstance(formula, str):
        raise TypeError(
            "`censoring` is a formula, such as 'age + sex', or a dict of them by reason, not "
            f"{type(formula).__name__}."
        )
    return formula


def _since_the_origin(given: Floats, offsets: Indices, cohort: Cohort) -> tuple[Floats, Floats]:
    """Part the user's weights into those that subjects bring to a landmark, and the rest."""
    is_there = cohort.stays.start[cohort.stays.first] == cohort.origin
    brought = np.where(is_there, given[offsets[:-1]], 1.0)
    return given / np.repeat(np.where(brought > 0, brought, 1.0), np.diff(offsets)), brought


@dataclass(frozen=True)
class ReasonModel:
    """A Cox model of the censorings for one reason, or for all."""

    label: Any
    reason: Reason
    covariates: CensoringCovariates
    variables: Variables


@dataclass(frozen=True)
class Censoring:
    """The models of the censorings before `horizon`, which are fitted in each sample apart."""

    options: CensoringOptions
    models: Sequence[ReasonModel]
    given: Floats | None  # the user's own weights, per spell ...
    brought: Floats | None  # ... and per subject those at a landmark, which these are divided by
    absorbing: Mask
    horizon: float

    def check(self, samples: Sequence[Sample]) -> None:
        """Refuse a reason that has fewer censorings than coefficients, unless it has none."""
        for model in (model for model in self.models if model.reason.code is not None):
            for sample in samples:
                stays, n_coefficients = sample.stays, len(model.covariates.names)
                is_own = stays.leaves() & (stays.reasons_of_leaving() == model.reason.code)
                is_own &= ~self.absorbing[stays.target]
                is_own &= stays.stop < min(self.horizon, sample.end) * (1 - TOLERANCE)
                count = stays.spread(sample.weights).copies.count(is_own)
                if 0 < count < n_coefficients:
                    raise DataError(
                        f"There are too few censorings{for_reason(model.label)}{sample.place}: "
                        f"{count:g} before the last time, for {n_coefficients} coefficients. Give "
                        "that reason fewer terms, or leave it out of `censoring`."
                    )

    def spells(self, model: ReasonModel, sample: Sample) -> tuple[Spells, Floats]:
        """Return a sample's time at risk, with standardised covariates, and their spreads."""
        rows = model.covariates.spells_of(sample)
        covariates, spread = model.covariates.matrix.take(rows).standardised()
        stays, _ = sample.stays.with_arrivals(self.absorbing)
        lengths, horizon = model.covariates.lengths[rows], min(self.horizon, sample.end)
        return Spells.of(stays, self.absorbing, covariates, lengths, horizon, model.reason), spread

    def fit(self, sample: Sample) -> CensoringFit:
        fits = []
        for model in self.models:
            spells, spread = self.spells(model, sample)
            point = spells.grouped.fit(sample.weights.values[spells.subject])
            fits.append(ReasonFit(model.reason, spells, spread, point))
        rows = self.models[0].covariates.spells_of(sample)
        return CensoringFit(fits, sample.weights, None if self.given is None else self.given[rows])


class Accrued(NamedTuple):
    """The weight for censoring that subjects bring to a landmark or a new origin.

    Those still under observation then have been selected by the earlier censoring. With this weight
    as a sampling weight, they stand for everybody who would have been there without it.
    """

    weights: Weights
    obstacle: DataError | None = None  # for which there are none
    is_of_others: bool = False  # the model is fitted to more than a subset that was taken later
    infinite: Sequence[tuple[Any, list[str]]] = ()  # reasons, and their coefficients that may be


def accrued_weights(cohort: Cohort, censoring: Censoring | None, by: Any) -> Accrued:
    """Fit the model to the censorings up to the landmark, and return each subject's weight then."""
    brought = Weights.ones(cohort.n_subjects)
    if censoring is None or cohort.uncut is None:
        return Accrued(brought)
    if censoring.brought is not None:
        brought = Weights.of(censoring.brought)
    whole, subjects, is_wider = cohort.uncut
    censored = whole.stays.leaves() & ~whole.absorbing[whole.stays.target]
    if not (censored & (whole.stays.stop <= until(cohort.origin))).any():
        return Accrued(brought)

    # Censorings count if they are before the horizon, and those at the landmark select too.
    horizon = max(cohort.origin * (1 + 3 * TOLERANCE), float(np.finfo(float).tiny))
    try:
        whole, earlier = read_censoring(whole, replace(censoring.options, weights=None), horizon)
    except DataError as error:
        return Accrued(brought, obstacle=error)
    if not any(model.covariates.names for model in earlier.models):
        return Accrued(brought)

    weights, infinite = np.ones(whole.n_subjects), []
    for sample in samples_of(whole, groups_before_landmark(cohort, by)):
        fit = earlier.fit(sample)
        weights[sample.members] = fit.weights.at_horizon()
        infinite.append([reason.infinite for reason in fit.reasons])
    return Accrued(
        brought.combined(Weights.of(weights[subjects])),
        is_of_others=is_wider,
        infinite=infinite_in(earlier, infinite),
    )


def infinite_in(
    censoring: Censoring, masks: Sequence[Sequence[Mask]]
) -> list[tuple[Any, list[str]]]:
    """Name each reason's coefficients that may be infinite, from masks by [sample][reason]."""
    return [
        (model.label, list(compress(model.covariates.names, np.any(of_reason, axis=0))))
        for model, of_reason in zip(censoring.models, zip(*masks, strict=True), strict=True)
    ]
