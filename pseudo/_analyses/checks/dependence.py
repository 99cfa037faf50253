"""The check of censoring and entry that every analysis makes, unless it is told not to.

Most dependence is harmless, and a test alone would cry wolf. So where `suspects.py` finds some, the
values are computed again, and there is a warning only if that moves a result. Strata allow for the
analysis's terms, and within them a Cox model for the covariates that change.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._base.errors import (
    CensoringWarning,
    ConvergenceError,
    DataError,
    LateEntryWarning,
    listing,
)
from pseudo._base.findings import Finding
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.covariates import Unmeasured
from pseudo._estimation.censoring.model import CensoringOptions, for_reason
from pseudo._estimation.diagnostics.positivity import UNFOLLOWED
from pseudo._estimation.observations.part import Part
from pseudo._estimation.observations.records import LATE_ENTRY
from pseudo._inference.influence import Estimates
from pseudo._inference.intervals import critical_value

from .analysis import Analysis
from .remedy import LEAST_GROUP, MOST_CUT_GROUPS, advice, as_terms, n_groups_for, present_remedy
from .suspects import Causes, Suspects, causes_of_censoring, changing_causes, find_causes

_MATTERS = 0.5  # standard errors of an estimate, by which it must move
_LEVEL = 0.03  # the chance, at most, that any estimate moves so far by chance alone
_FEW_VALUES = 10  # of a score, each of which is then a stratum
_MOST_RANKED = 50_000  # rows, whose quantiles serve for all
_LEAST_FOLLOWED = 5  # to the last time, in a stratum in which anybody is lost
_NOBODY_FOLLOWED = "nobody of some kind is followed to the last time"


def check_dependence(analysis: Analysis, known: Sequence[Finding]) -> list[Finding]:
    """Find whether censoring, or else entry, depends on the analysis enough to move a result.

    `known` is what has been found so far. A check that cannot be made gives a note.
    """
    data = analysis.data
    if not isinstance(data, RecordData):
        message = "Censoring is not checked in a table. Give glm the result of observations()."
        return [Finding("unchecked", message, category=None)]
    if data.records.censoring is not None and data.records.censoring.given is not None:
        return [_unchecked("Censoring", "the weights are your own")]
    suspects = analysis.suspects()
    if data.are_all and not suspects.terms and not data.records.parts[0].follow_up.changing_names:
        return []
    if any(finding.kind == UNFOLLOWED for finding in known):
        return [_unchecked("Censoring", _NOBODY_FOLLOWED)]

    # Entry comes second, since censoring that depends on a term makes entry seem to.
    findings: list[Finding] = []
    has_entry = data.records.late_entry and LATE_ENTRY in data.records.weighted_for
    for what in ("Censoring", "Entry")[: 1 + has_entry]:
        if all(finding.category is None for finding in findings):
            try:
                with np.errstate(all="ignore"):
                    findings += _check(what, analysis, data, suspects)
            except MemoryError:
                findings.append(_unchecked(what, "the memory ran out"))
    return findings


def _check(what: str, analysis: Analysis, data: RecordData, suspects: Suspects) -> list[Finding]:
    records, of_entry = data.records, what == "Entry"
    if of_entry:
        causes = find_causes(records.entry_residuals(), data, suspects)
    else:
        causes = causes_of_censoring(data, suspects)
    may_change = not of_entry and bool(records.parts[0].follow_up.changing_names)
    if causes is None and not may_change:
        return []

    # Finer strata are better, but a thin one may have no estimate.
    ways = [data.groups()]
    if causes is not None:
        followed, lost = records.gather(data.used, Part.reach)
        if lost.any() and not followed.any():  # which has a warning of its own
            return [_unchecked(what, _NOBODY_FOLLOWED)]
        ways = [
            _strata(causes.score, ways[0], followed, lost, data.weights.copies, most)
            for most in (MOST_CUT_GROUPS, 2)
        ]
    changing = changing_causes(data, _in_arms(ways[0], analysis, data)) if may_change else {}
    if causes is None and not changing:
        return []

    model = None
    if changing:
        ways = [_in_arms(strata, analysis, data) for strata in ways]
        model = CensoringOptions(present_remedy(data).with_terms(as_terms(changing)).formulas())
    afters = _allowing_for(ways, model, analysis, data)
    terms = list(dict.fromkeys(chain(*changing.values())))
    try:
        after = next(afters, None)
    except Unmeasured as gap:
        message = (
            f"{what}{' and'.join(map(for_reason, changing))} depends on {listing(terms)}, which "
            f"may bias the results. How much cannot be told: {gap}"
        )
        return [Finding("unmeasured dependence", message, CensoringWarning, tuple(sorted(terms)))]
    if after is None:
        reason = "the analysis cannot be repeated within strata of the terms"
        if changing:
            reason = f"no model of it can be fitted on {listing(terms)}"
        return [_unchecked(what, f"{reason}, on which it does depend")]

    before = analysis.estimates(data)
    errors = analysis.reported_errors(before)
    if (move := _largest_move(before, errors, after, afters)) is None:
        return []
    worst, moved_to = move

    causes = causes or Causes([], False, np.zeros(0))
    names = [name for term in causes.terms for name in term.names]
    names = list(dict.fromkeys([*names, *terms]))
    on = [listing(names, 10)] * bool(names) + ["who is in this analysis"] * causes.membership
    reasons = list(dict.fromkeys([*causes.by_reason, *changing]))
    digits = max(0, 1 - int(np.floor(np.log10(errors[worst]))))  # those of the error's first two
    message = (
        f"{what}{' and'.join(map(for_reason, reasons))} depends on {' and on '.join(on)}, enough "
        f"to move a result. Allowing for it would take {before.labels[worst]} from "
        f"{before.values[worst]:z.{digits}f} to about {moved_to:z.{digits}f}, with a "
        f"standard error of {errors[worst]:.{digits}f}. "
        f"{advice(data, suspects, causes, changing, analysis.treatment, of_entry)}"
    )
    category = LateEntryWarning if of_entry else CensoringWarning
    about = (*sorted(names), causes.membership, *reasons)
    return [Finding(f"{what} dependence", message, category, about)]


def _in_arms(strata: Indices, analysis: Analysis, data: RecordData) -> Indices:
    """Part the strata by any treatment, since people leave its arms for opposite reasons."""
    if analysis.treatment is None:
        return strata
    arms, levels = pd.factorize(data.grid.subjects[analysis.treatment])
    finer, _ = pd.factorize(strata * len(levels) + arms)
    return finer if data.weights.copies.sum_by(finer).min() >= LEAST_GROUP else strata


def _allowing_for(
    ways: Sequence[Indices], model: CensoringOptions | None, analysis: Analysis, data: RecordData
) -> Iterator[Estimates]:
    """Yield the estimates within each of some strata, unless one of these has none."""
    for number, strata in enumerate(ways):
        if number and np.array_equal(strata, ways[number - 1]):
            continue
        try:
            after = analysis.estimates(data.within(strata, model))
        except Unmeasured:  # which no other strata would mend, but the user can
            raise
        except (ConvergenceError, DataError, np.linalg.LinAlgError):
            continue
        yield after


def _largest_move(
    before: Estimates, errors: Floats, fine: Estimates, coarser: Iterator[Estimates]
) -> tuple[int, float] | None:
    """Return the estimate that moves by most standard errors, and where to, if that matters.

    Fine strata show more of a bias. But few in the outermost one may be followed, which makes the
    move noisy. So where it is doubtful, coarser strata are asked about that direction.
    """
    errors = np.where(errors > 0, errors, np.inf)
    change = fine.minus(before)
    moves = np.nan_to_num(change.values)
    level = _LEVEL / max(int(np.count_nonzero(~np.isnan(change.values))), 1)
    is_real = np.abs(moves) > critical_value(level) * change.errors

    in_errors = np.abs(moves) / errors
    is_doubtful = in_errors.max() > _MATTERS / 2 and not (is_real & (in_errors > _MATTERS)).any()
    if is_doubtful and (coarse := next(coarser, None)) is not None:
        change = coarse.minus(before)
        onward = np.nan_to_num(change.values) * np.sign(moves)
        is_real = onward > critical_value(2 * level) * change.errors
        moves = np.sign(moves) * np.maximum(np.abs(moves), onward)

    in_errors = np.where(is_real, np.abs(moves) / errors, 0.0)
    worst = int(in_errors.argmax())
    return (worst, before.values[worst] + moves[worst]) if in_errors[worst] > _MATTERS else None


def _unchecked(what: str, reason: str) -> Finding:
    return Finding("unchecked", f"{what} could not be checked, because {reason}.", category=None)


def _strata(
    score: Floats, groups: Indices, followed: Mask, lost: Mask, copies: Weights, most: int
) -> Indices:
    """Cut a score within each by-group, into at most so many strata unless it has few values.

    A stratum that is small, or in which hardly anybody reaches the last time, proves nothing. It
    is merged with its neighbour.
    """
    halves_the_lost = most == 2 and lost.any()  # a cut that shows most of the dependence
    bins = _cut(score, lost if halves_the_lost else None, copies, most)
    n_bins = int(bins.max()) + 1
    cells = groups * n_bins + bins
    size = (int(groups.max()) + 1) * n_bins
    counts = np.column_stack(
        [
            np.bincount(cells, kind, size)
            for kind in (copies.array, copies.times(followed), copies.times(lost))
        ]
    )
    merged = [_merged(of_group) for of_group in counts.reshape(-1, n_bins, 3)]
    stratum_of_cell = np.arange(size) // n_bins * n_bins + np.concatenate(merged)
    return np.asarray(np.unique(stratum_of_cell, return_inverse=True)[1][cells])


def _cut(score: Floats, among: Mask | None, copies: Weights, most: int) -> Indices:
    """Return the score's bins, which hold equal numbers of all the rows, or of those `among`."""
    some = slice(None, None, 1 + len(score) // _MOST_RANKED)
    glance = score[some]
    values = np.sort(pd.unique(glance))
    if len(values) <= _FEW_VALUES:
        edges = (values[1:] + values[:-1]) / 2
    else:
        n_bins = min(most, n_groups_for(copies.total))
        rows = some if among is None else among
        edges = copies.take(rows).quantiles(score[rows], np.arange(1, n_bins) / n_bins)
    return np.searchsorted(edges, score)


def _merged(counts: Indices) -> Indices:
    """Return each bin's stratum, from its numbers in all, followed and lost: [bin, 3]."""
    strata = np.zeros(len(counts), dtype=np.intp)
    stratum, so_far = 0, np.zeros(3)
    for place, of_bin in enumerate(counts):
        strata[place] = stratum
        so_far += of_bin
        size, n_followed, n_lost = so_far
        if size >= LEAST_GROUP and (n_followed >= _LEAST_FOLLOWED or not n_lost):
            stratum += 1
            so_far[:] = 0.0
    # What is left over at the end joins the last whole stratum.
    return np.minimum(strata, max(stratum - 1, 0))
