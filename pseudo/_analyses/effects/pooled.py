"""Comparisons of several imputed tables, combined by Rubin's rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.regression.pool import rubin
from pseudo._base.errors import DataError, show
from pseudo._base.findings import warn
from pseudo._base.types import Floats
from pseudo._inference.intervals import critical_value, two_sided_p

from .baseline import NUMBERS
from .effects import Effects
from .overall_tests import Means

_NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]


@dataclass(frozen=True, kw_only=True)
class PooledEffects(Effects):
    """Its own fields are those of the first."""

    each: Sequence[Effects]

    @classmethod
    def of(cls, each: Sequence[Effects]) -> "PooledEffects":
        """Refuse comparisons that were not asked the same."""
        if len(each) < 2 or any(isinstance(effects, cls) for effects in each):
            raise DataError("Pooling needs the comparisons of two or more imputed tables.")
        first, *others = map(_asked, each)
        for number, other in enumerate(others, start=2):
            for name in (name for name in first if first[name] != other[name]):
                words = (x.facts().get(name, "none") for x in (each[0], each[number - 1]))
                raise DataError(
                    f"Comparisons 1 and {number} differ in their {name.lower()}: "
                    f"{', and '.join(words)}."
                )

        own: dict[str, Any] = {x.name: getattr(each[0], x.name) for x in fields(Effects)}
        notes = list(dict.fromkeys(note for effects in each for note in effects.notes))
        own["notes"] = notes
        return cls(**own, each=each)

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Imputations": f"{len(self.each):,}"}

    def _law(self) -> str:
        return ", by Rubin's rules"

    @cached_property
    def overall(self) -> Effects:
        return self.of([effects.overall for effects in self.each])

    @property
    def _complete_df(self) -> float:
        return min(x.complete_df for effects in self.each for x in effects.strata)

    def frame(self) -> pd.DataFrame:
        return self._pooled[0]

    def degrees_of_freedom(self) -> Floats:
        return self._pooled[1]

    @cached_property
    def _pooled(self) -> tuple[pd.DataFrame, Floats]:
        """Ratios are pooled on the log scale. A band keeps its mean chance of missing at a time."""
        frames = [effects.frame() for effects in self.each]
        keys = frames[0].drop(columns=_NUMBERS)
        if not all(frame.drop(columns=_NUMBERS).equals(keys) for frame in frames):
            raise DataError(
                "The comparisons have different rows. Give all the same subgroups, and choose the "
                "levels with `values`."
            )
        estimates, errors, lower, upper = np.array([x[_NUMBERS[:4]] for x in frames]).transpose(
            2, 0, 1
        )
        if (estimates == estimates[0]).all():
            warn(
                f"The {len(frames)} comparisons are identical, so the errors make no allowance for "
                "imputation. Give each its own completed table as `covariates`."
            )
        is_ratio = (keys["contrast"] == "ratio").to_numpy()
        np.divide(errors, estimates, out=errors, where=is_ratio)
        for values in (estimates, lower, upper):
            np.log(values, out=values, where=is_ratio)

        pooled = rubin(estimates, errors**2, self._complete_df)
        centre, se = estimates.mean(axis=0), np.sqrt(pooled.variance)
        has_interval = ~np.isnan(lower).any(axis=0)
        quantiles = np.where(
            has_interval, (upper - lower) / np.where(errors > 0, 2 * errors, 1), 1.0
        )
        tails = two_sided_p(quantiles, self.strata[0].intervals.df).mean(axis=0)
        if not self.options.simultaneous:
            tails[:] = self.options.alpha
        margin = np.array([critical_value(*row) for row in zip(tails, pooled.df, strict=True)]) * se
        margin[~has_interval] = np.nan
        tested = has_interval & (keys["contrast"] != "mean").to_numpy()
        p_values = two_sided_p(centre / np.where(tested, se, np.nan), pooled.df)
        interval = np.array([centre, centre - margin, centre + margin])
        estimate, lower, upper = np.exp(interval, out=interval, where=is_ratio)
        se = np.where(is_ratio, se * estimate, se)
        numbers = zip(_NUMBERS, (estimate, se, lower, upper, p_values), strict=True)
        return keys.assign(**dict(numbers)), pooled.df

    def balance(self) -> pd.DataFrame | None:
        frames = [effects.balance() for effects in self.each]
        given = [frame for frame in frames if frame is not None]
        return _mean_of(given, ["before", "after", "ess", "ess_reference"]) if given else None

    def counts(self) -> pd.DataFrame:
        return _mean_of([effects.counts() for effects in self.each], ["subjects", "events"])

    def summaries(self, columns: Sequence[str]) -> pd.DataFrame:
        return _mean_of([effects.summaries(columns) for effects in self.each], NUMBERS)

    def weights(self) -> pd.DataFrame:
        raise DataError("Each imputed table has its own weights. Ask the single comparisons.")

    def families(self) -> Iterator[tuple[dict[str, Any], Means]]:
        """The covariance is W + (1 + 1/M) B. The df are the fewest of any difference."""
        for family in zip(*(effects.families() for effects in self.each), strict=True):
            keys, first = family[0]
            each = [means for _, means in family]
            values = np.array([means.values for means in each])  # [table, subgroup, time, level]
            within = replace(first, covariance=np.mean([x.covariance for x in each], axis=0))
            between = (1 + 1 / len(each)) * np.cov(values.reshape(len(each), -1), rowvar=False)
            differences = (values[..., 1:] - values[..., :1]).reshape(len(each), -1)
            variances = np.einsum(
                "gtlgtl->gtl", within.against_reference(np.ones(values.shape[1:]))
            )
            yield (
                keys,
                replace(
                    first,
                    values=values.mean(axis=0),
                    covariance=within.covariance + between,
                    eventless=np.any([means.eventless for means in each], axis=0),
                    at_zero=np.any([means.at_zero for means in each], axis=0),
                    df=float(
                        rubin(differences, variances.reshape(1, -1), self._complete_df).df.min()
                    ),
                ),
            )


def _mean_of(frames: Sequence[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    keys = frames[0].drop(columns=columns)
    if not all(frame.drop(columns=columns).equals(keys) for frame in frames):
        raise DataError("The comparisons have different terms. Give categories the same levels.")
    means = np.mean([frame[columns] for frame in frames], axis=0)
    return frames[0].assign(**dict(zip(columns, means.T, strict=True)))


def _asked(effects: Effects) -> dict[str, Any]:
    """Return what must be the same in all that are pooled, under its name in the report."""
    options, records, first = effects.options, effects.records, effects.strata[0]
    terms = {formula: {x.label for x in side.terms} for formula, side in options.sides.items()}
    method = options.method if options.outcome_model is not None else "weighting"
    propensity = options.propensity_model
    is_used = method != "regression" or options.target == "overlap"
    return {
        "Landmark": records.labels,
        "Origin": show(records.axis.origin),
        "Outcome": records.identity,
        "Method": (records.parts[0].computation.estimator.describe(), records.by),
        "Treatment": options.treatment,
        "Randomised": (options.is_randomized, set(options.strata)),
        "Adjustment": propensity and (method, options.target),
        "Outcome model": options.outcome_model and (terms[options.outcome_model], options.link),
        "Propensity model": propensity and is_used and terms[propensity],
        "Weights": (first.data.weights.kind, records.weighted_for),
        "Variance": options.cov_type,
        "Intervals": options.simultaneous,
    }
