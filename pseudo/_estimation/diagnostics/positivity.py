"""Those for whom nothing can stand, and weights for censoring or entry that let a few decide."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.errors import PseudoWarning, WeightWarning, counted, listing, show
from pseudo._base.findings import Finding
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.fit import CensoringSummary, ReasonSummary
from pseudo._estimation.censoring.model import (
    Accrued,
    Censoring,
    ReasonModel,
    for_reason,
    infinite_in,
)
from pseudo._estimation.censoring.weights import LARGE
from pseudo._estimation.estimators.estimator import Absorptions
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support
from pseudo._inputs.tables.times import rounded

UNFOLLOWED = "unfollowed"  # a kind of finding
_LEAST = 10  # subjects who are lost: fewer are not worth a warning
_SHARE = 0.05  # of the sample, beyond the range of a number among those who are followed
_CHANCE = 1e-4  # that so many are missed if censoring has nothing to do with the covariate
_GLANCE = 20_000  # subjects, who show whether a number is worth a look at all the rest
_MOST_LEVELS = 20  # of one variable that are looked into

_ROUNDING = 1e-10  # an influence that is all so small is that on a constant
_FEW = 5  # subjects with large weights decide a result ...
_DECISIVE_SHARE = 0.25  # ... if they make more than this share of its variance

_UNEQUAL = 0.25  # an effective size under this share of the subjects is that of a heavy few

# Gives a sample's influence at the time with some index, by [outcome, subject].
Influence: TypeAlias = Callable[[Sample, int], Floats]


@dataclass(frozen=True)
class Unfollowed:
    """What is wrong, as a sentence, and the latest time to which such subjects are followed."""

    problem: str
    latest: float
    sample: Sample
    variable: str | None  # or None if they are all the subjects of an analysis

    def message(self) -> str:
        remedy = (
            "Leave these values out with history.subset, or choose" if self.variable else "Choose"
        )
        return (
            f"{self.problem} Nothing can stand for them, weights included. {remedy} "
            f"{self.sample.up_to(self.latest)}."
        )

    def finding(self, category: type[PseudoWarning]) -> Finding:
        return Finding(
            UNFOLLOWED,
            self.message(),
            category,
            (self.variable,),
            limit=self.latest - self.sample.origin,
        )


@dataclass(frozen=True, kw_only=True)
class _Gap:
    """Values of a variable that no followed subject has."""

    words: str  # such as "above 70"
    members: Mask  # who has them
    extreme: Mask  # those of the members whose follow-up gives the remedy
    least: float  # how many must be lost for it to matter


def unfollowed(
    sample: Sample,
    absorbing: Mask,
    time: float,
    variables: Mapping[str, Any],
    subjects: Indices | None = None,
) -> Unfollowed | None:
    """Look through `variables`, which have a value for each of the sample's `subjects`, or all."""
    if subjects is None:
        subjects = np.arange(sample.stays.n_subjects)
    copies = sample.weights.copies.take(subjects)
    if not variables or copies.total < _LEAST:
        return None
    support = Support(sample)
    followed, lost = support.followed(time, absorbing)
    followed = followed[subjects]
    lost = lost[subjects]
    if not followed.any() or not lost.any():
        return None

    for name, values in variables.items():
        for gap in _gaps(values, followed, lost, copies):
            if not _is_beyond_chance(gap, followed, lost, copies):
                continue
            members = subjects[gap.members & (support.entries[subjects] < time)]
            n_members = sample.weights.copies.take(members).total
            if n_members * _left_alive(sample, members, absorbing) < gap.least:
                continue  # nearly all are absorbed by then, so few need anybody to stand for them
            extreme = subjects[gap.extreme]
            entered = support.entries[extreme] < time
            latest = support.exits[extreme][entered].max(initial=sample.origin)
            return Unfollowed(
                problem=(
                    f"None of the {counted(n_members, 'subject')} with {name} {gap.words}"
                    f"{sample.place} is followed to time {show(time)}."
                ),
                latest=rounded(latest, time - sample.origin, up=False),
                sample=sample,
                variable=name,
            )
    return None


def unfollowed_subset(
    sample: Sample, absorbing: Mask, time: float, subjects: Indices
) -> Unfollowed | None:
    """Look at whether any of an analysis's `subjects` is followed to the time, as others are."""
    support = Support(sample)
    followed, lost = support.followed(time, absorbing)
    copies = sample.weights.copies.take(subjects)
    if followed[subjects].any() or not (followed & sample.weights.positive).any():
        return None
    n_left_alive = copies.total * _left_alive(sample, subjects, absorbing)
    if min(copies.count(lost[subjects]), n_left_alive) < _LEAST:
        return None
    latest = support.exits[subjects][support.entries[subjects] < time].max()
    return Unfollowed(
        problem=(
            f"None of the {counted(copies.total, 'subject')} in this analysis is followed to time "
            f"{show(time)}."
        ),
        latest=rounded(latest, time - sample.origin, up=False),
        sample=sample,
        variable=None,
    )


def _is_beyond_chance(gap: _Gap, followed: Mask, lost: Mask, copies: Weights) -> bool:
    """Tell whether so many in a gap are lost that a random choice of followers would hit one."""
    n_missed = copies.count(gap.members & lost)
    if n_missed < gap.least:
        return False
    n_followed = copies.count(followed)
    share_missed = n_missed / (n_followed + copies.count(lost))
    return bool((1 - share_missed) ** n_followed <= _CHANCE)


def _gaps(values: Any, followed: Mask, lost: Mask, copies: Weights) -> Iterator[_Gap]:
    if isinstance(values, pd.Categorical):
        return _unfollowed_levels(values, followed, lost, copies)
    return _unfollowed_tails(values, followed, lost, copies)


def _unfollowed_levels(
    values: pd.Categorical, followed: Mask, lost: Mask, copies: Weights
) -> Iterator[_Gap]:
    n_levels = len(values.categories)
    if np.bincount(values.codes[:_GLANCE][followed[:_GLANCE]], minlength=n_levels).all():
        return
    n_followed = np.bincount(values.codes[followed], minlength=n_levels)
    n_lost = copies.take(lost).sum_by(values.codes[lost], n_levels)
    for code in np.flatnonzero((n_followed == 0) & (n_lost >= _LEAST))[:_MOST_LEVELS]:
        members = values.codes == code
        words = listing([values.categories[code]])
        yield _Gap(words=words, members=members, extreme=members, least=_LEAST)


def _unfollowed_tails(values: Array, followed: Mask, lost: Mask, copies: Weights) -> Iterator[_Gap]:
    """Yield the numbers above those of all followers, and below them, if many have such."""
    some = slice(None, None, 1 + len(values) // _GLANCE)
    for side, sign in (("above", 1.0), ("below", -1.0)):
        # The glance asks for only half the share, so that chance does not hide a gap from it.
        glance = sign * values[some]
        beyond = glance > glance[followed[some]].max(initial=-np.inf)
        if copies.take(some).mean(beyond & lost[some]) < _SHARE / 2:
            continue
        signed = sign * values
        limit = signed[followed].max()
        members = signed > limit
        alive = followed | lost
        outermost = signed >= copies.take(alive).quantiles(signed[alive], 1 - _SHARE / 2)
        yield _Gap(
            words=f"{side} {sign * limit:.6g}",
            members=members,
            extreme=members & outermost,
            least=max(_LEAST, _SHARE * copies.total),
        )


def _left_alive(sample: Sample, members: Indices, absorbing: Mask) -> float:
    """Estimate the share of these subjects who are not absorbed when their follow-up ends."""
    part = replace(
        sample, stays=sample.stays.take(members), weights=sample.weights.copies.take(members)
    )
    events = Absorptions(part, absorbing, np.inf)
    _, step = np.unique(events.time, return_inverse=True)
    hazards = np.bincount(step, events.hazard)  # at each distinct time
    return float(np.prod(1 - hazards))  # Kaplan-Meier


def check_censoring_weights(
    censoring: Censoring,
    fitted: Sequence[tuple[Sample, CensoringSummary]],
    times: Floats,
    influence: Influence,
) -> list[Finding]:
    """Find each fault of the weights. If some subjects are not followed, that is the only one."""
    for sample, fit in fitted:
        for model, reason in zip(censoring.models, fit.reasons, strict=True):
            risk = {
                f"a fitted relative risk of censoring{for_reason(model.label)}": reason.first_risk
            }
            values = {**model.variables.of(sample), **risk}
            lack = unfollowed(sample, censoring.absorbing, min(times.max(), sample.end), values)
            if lack is not None:
                return [lack.finding(WeightWarning)]
            if reason.n_certain >= max(_LEAST, np.sqrt(sample.weights.copies.total) / 2):
                return [_of_certain(model, reason, sample)]

    infinite = infinite_in(censoring, [[x.infinite for x in fit.reasons] for _, fit in fitted])
    return check_coefficients("", infinite) + _check_heavy(fitted, times, influence, censoring)


def _of_certain(model: ReasonModel, reason: ReasonSummary, sample: Sample) -> Finding:
    """Their bias may be their share of the sample, which then is about a standard error."""
    names = list(compress(model.covariates.names, reason.infinite)) or model.covariates.names
    message = (
        f"Everybody of some kind is censored{for_reason(model.label)}{sample.place}: by "
        f"{listing(names)}, {counted(reason.n_certain, 'subject')} had no chance of staying under "
        "observation. No weight can stand for them, so the results are biased. Do not censor such "
        "subjects, or count what happens to them as an event."
    )
    return Finding(UNFOLLOWED, message, WeightWarning, (model.label, *names))


def check_accrued_weights(accrued: Accrued, origin: float) -> list[Finding]:
    """Find each fault of the weights for the censoring before a landmark."""
    before = f"before time {show(origin)}"
    findings = check_coefficients(f" {before}", accrued.infinite)
    if accrued.obstacle is not None:
        message = (
            f"The censoring {before} cannot be weighted, so the estimates are for those still "
            f"under observation then, not for everybody. {accrued.obstacle}"
        )
        findings.append(Finding("earlier censoring", message, WeightWarning))
    if accrued.is_of_others:
        message = (
            f"The censoring {before} is modelled among everybody, because `subset` was not told "
            "which of those who had left by then belong to it. Take the subset before the "
            "landmark, or give `where` a value for every row of the data."
        )
        findings.append(Finding("untold subset", message, WeightWarning))
    return findings


def check_coefficients(when: str, infinite: Sequence[tuple[Any, list[str]]]) -> list[Finding]:
    """Find each reason's coefficients that may be infinite. `when` follows the model's name."""
    return [
        Finding(
            "infinite coefficient",
            f"In the censoring model{for_reason(reason)}{when}, the coefficient of "
            f"{listing(names)} may be infinite: nobody of some kind is censored while others are "
            "at risk. That does no harm if they cannot be censored. If they are just few, "
            "simplify the model.",
            WeightWarning,
            (reason, *names),
        )
        for reason, names in infinite
        if names
    ]


def _check_heavy(
    fitted: Sequence[tuple[Sample, CensoringSummary]],
    times: Floats,
    influence: Influence,
    censoring: Censoring,
) -> list[Finding]:
    """Find the first sample and time at which a few large weights decide some outcome."""
    remedy = "a simpler censoring model" if censoring.given is None else "truncate your weights"
    for sample, fit in fitted:
        for t in np.flatnonzero(fit.largest_weight > LARGE).tolist():
            heavy = fit.largest_of_subjects > LARGE
            count, share = max(
                _share_of_few(of_outcome, sample, heavy) for of_outcome in influence(sample, t)
            )
            if share > _DECISIVE_SHARE:
                latest = rounded(fit.light_until, times[t] - sample.origin, up=False)
                message = (
                    f"The largest censoring weight is {fit.largest_weight[t]:.3g} at time "
                    f"{show(times[t])}{sample.place}, and {counted(count, 'subject')} with "
                    f"large weights make {share:.0%} of the variance. Intervals may be too short. "
                    f"Choose {sample.up_to(latest)}, or {remedy}."
                )
                return [
                    Finding("large weights", message, WeightWarning, limit=latest - sample.origin)
                ]
    return []


def check_entry_weights(
    samples: Sequence[Sample], entry_weights: Floats, last_time: float
) -> list[Finding]:
    """Find whether a few who were absorbed early stand for much of a cohort."""
    for sample in samples:
        weights = entry_weights[sample.members]
        heavy = weights > LARGE * sample.weights.copies.mean(weights)
        if not heavy.any():
            continue
        count, share = _share_of_few(weights, sample, heavy)
        if share > _DECISIVE_SHARE:
            support = Support(sample)
            absorbed_at = support.exits[weights.argmax()]
            start = support.well_begun(absorbed_at)
            remedy = f"Begin where more are at risk, with history.starting_at({show(start)})."
            if start >= last_time:
                remedy = (
                    "Leave out those who enter after the last time, with history.subset, and keep "
                    "what tells the time of entry out of `by` and `censoring`."
                )
            message = (
                f"The largest weight for late entry is {weights.max():.3g}, of a subject absorbed "
                f"at time {absorbed_at:.4g}{sample.place}, and {counted(count, 'subject')} make "
                f"{share:.0%} of the squared weights. Intervals may be too short. {remedy}"
            )
            return [Finding("large entry weights", message, WeightWarning)]
    return []


def _share_of_few(influence: Floats, sample: Sample, heavy: Mask) -> tuple[int, float]:
    """Take the few `heavy` subjects of most influence. Return their number and variance share."""
    squares = influence**2
    in_variance = sample.weights.in_variance.times(squares)
    # Under a frequency weight, each copy is a subject by itself.
    copies = sample.weights.copies.values[heavy]
    largest = np.sort(np.repeat(in_variance[heavy] / copies, np.minimum(copies, _FEW).astype(int)))
    largest = largest[-_FEW:]
    total = in_variance.sum()
    share = float(largest.sum() / total) if np.abs(influence).max() > _ROUNDING else 0.0
    return len(largest), share


def check_sampling_weights(sample: Sample, share: float, what: str) -> list[Finding]:
    """Find whether a few heavy subjects decide a number, for which this `share` have an event.

    Their events make the variance, and where none of them has one, it comes out far too small.
    """
    if not sample.weights.sampling:
        return []
    size, n = sample.weights.effective_size(), sample.weights.copies.total
    if size > _UNEQUAL * n or not 0 < size * share < _FEW:
        return []
    message = (
        f"The sampling weights{sample.place} are so unequal that the {n:,.0f} subjects count as "
        f"{size:.0f}, and {what} rests on about {size * share:.1f} of them. With under {_FEW}, its "
        "interval cannot be trusted. Choose a time with more events, or trim the largest weights."
    )
    return [Finding("unequal weights", message, WeightWarning, limit=size * share)]
