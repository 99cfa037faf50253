"""The weight for censoring that subjects bring to a landmark or a new origin.

Those still under observation then have been selected by the earlier censoring. With this weight as
a sampling weight, they stand for everybody who would have been there without it.
"""

from typing import Any

import numpy as np

from pseudo._base.errors import DataError, WeightWarning, listing, show, warn
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.covariates import read_censoring, split_for
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import groups_before_landmark, samples_of
from pseudo._inputs.tables.times import TOLERANCE, until

from .datta_satten import CensoringModelFit, DattaSatten


def accrued_weights(cohort: Cohort, formula: str | None, by: Any) -> Weights:
    """Fit the model to the censorings up to the landmark, and return each subject's weight then."""
    none = Weights.ones(cohort.n_subjects)
    if formula is None or cohort.uncut is None:
        return none
    whole, subjects, is_wider = cohort.uncut
    stays = whole.stays
    censored = stays.leaves() & ~whole.absorbing[stays.target]
    if not (censored & (stays.stop <= until(cohort.origin))).any():
        return none
    # Censorings count if they are before the horizon, and those at the landmark select too.
    horizon = max(cohort.origin * (1 + 3 * TOLERANCE), float(np.finfo(float).tiny))
    whole = split_for(whole, formula, horizon)
    try:
        covariates, _ = read_censoring(whole, formula)
    except DataError as error:
        warn(
            f"The censoring before time {show(cohort.origin)} cannot be weighted, so the estimates "
            f"are for those still under observation then, not for everybody. {error}",
            WeightWarning,
        )
        return none
    if not covariates.names:
        return none
    if is_wider:
        warn(
            f"The censoring before time {show(cohort.origin)} is modelled among everybody, because "
            "`subset` was not told which of those who had left by then belong to it. Take the "
            "subset before the landmark, or give `where` a value for every row of the data.",
            WeightWarning,
        )

    estimator = DattaSatten(
        exact=False, covariates=covariates, absorbing=whole.absorbing, horizon=horizon
    )
    weights, infinite = np.ones(whole.n_subjects), np.zeros(len(covariates.names), dtype=bool)
    for sample in samples_of(whole, groups_before_landmark(cohort, by)):
        fit = CensoringModelFit(estimator, sample)
        weights[sample.members] = fit.censoring_weights().at_horizon()
        infinite |= fit.spells.grouped.diverging(fit.point)
    if infinite.any():
        warn(
            f"In the censoring model before time {show(cohort.origin)}, the coefficient of "
            f"{listing(np.array(covariates.names)[infinite])} may be infinite: nobody of some kind "
            "is censored while others are at risk. Consider `by` for it.",
            WeightWarning,
        )
    return Weights.of(weights[subjects])
