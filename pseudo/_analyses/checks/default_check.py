"""The check of censoring and entry that every analysis makes, unless it is told not to.

Most dependence is harmless, and a test alone would cry wolf. So where `dependence.py` finds some,
the values are computed again within strata, and there is a warning only if that moves a result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pseudo._analyses.model_data.parts import ModelData
from pseudo._analyses.model_data.used_records import UsedRecords
from pseudo._base.arrays import Floats
from pseudo._base.errors import (
    CensoringWarning,
    ConvergenceError,
    DataError,
    LateEntryWarning,
    listing,
    warn,
)
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.observations.records import LATE_ENTRY
from pseudo._inference.intervals import critical_value

from .default_advice import advice
from .dependence import Causes, Suspects, find_causes
from .remedies import MOST_CUT_GROUPS
from .strata import strata_of

_NOBODY_FOLLOWED = "nobody of some kind is followed to the last time"
_MATTERS = 0.5  # standard errors of an estimate, by which it must move
_LEVEL = 0.03  # the chance, at most, that any estimate moves so far by chance alone


@dataclass(frozen=True, kw_only=True)
class Moves:
    """An analysis's estimates, and how other values would change them."""

    labels: Sequence[str]  # such as "the coefficient of 'age'"
    estimates: Floats
    errors: Floats
    changes: Floats
    change_errors: Callable[[], Floats]  # from the difference of the two influences, if needed


# From another left side by [cell, row], and the weights that go with it.
Reanalysis: TypeAlias = Callable[[Floats, Weights], Moves]


def check_by_default(data: ModelData, suspects: Suspects, reanalyse: Reanalysis) -> list[str]:
    """Warn if censoring, or else entry, depends on the analysis enough to move a result.

    Return a note for the summary for each check that cannot be made.
    """
    rows = data.provenance.records
    assert rows is not None
    if rows.are_all and not suspects.terms:
        return []
    if rows.unfollowed:
        return [_not_checked("Censoring", _NOBODY_FOLLOWED)]
    records = rows.records
    kinds = [("Censoring", CensoringWarning, records.follow_up.censoring_residuals)]
    if records.late_entry and LATE_ENTRY in records.weighted_for:
        # Entry comes second, since censoring that depends on a term makes entry seem to.
        kinds.append(("Entry", LateEntryWarning, records.follow_up.entry_residuals))  # type: ignore[arg-type]

    notes = []
    for what, category, residuals in kinds:
        try:
            with np.errstate(all="ignore"):
                harm = _harm(what, residuals(), data, suspects, reanalyse)
        except (_NoCheck, MemoryError) as error:
            reason = str(error) if isinstance(error, _NoCheck) else "the memory ran out"
            notes.append(_not_checked(what, reason))
            continue
        if harm is not None:
            warn(harm[0], category, about=harm[1])
            break
    return notes


class _NoCheck(Exception):
    """There is a dependence, but whether it moves a result cannot be told."""


def _not_checked(what: str, reason: str) -> str:
    return f"{what} could not be checked, because {reason}."


def _harm(
    what: str, residuals: Residuals, data: ModelData, suspects: Suspects, reanalyse: Reanalysis
) -> tuple[str, tuple[str, ...]] | None:
    """Describe the result that the dependence moves most, if it moves any."""
    rows = data.provenance.records
    assert rows is not None
    causes = find_causes(residuals, rows, suspects)
    if causes is None:
        return None
    moves = _moves(rows, causes, reanalyse)

    distance = np.abs(moves.changes)
    if not (distance > _MATTERS * moves.errors).any():
        return None
    beyond_chance = distance > critical_value(_LEVEL / len(distance)) * moves.change_errors()
    in_errors = np.where(beyond_chance & (moves.errors > 0), distance / moves.errors, 0.0)
    worst = int(np.argmax(in_errors))
    if not in_errors[worst] > _MATTERS:
        return None

    named = list(dict.fromkeys(name for term in causes.terms for name in term.names))
    on = [listing(named, 10)] if named else []
    if causes.membership:
        on.append("who is in this analysis")
    before, se = moves.estimates[worst], moves.errors[worst]
    after = before + moves.changes[worst]
    digits = max(0, 1 - int(np.floor(np.log10(se))))  # those of the standard error's first two
    remedy = advice(rows, data.numbers, suspects, causes, of_entry=what == "Entry")
    return (
        f"{what} depends on {' and on '.join(on)}, enough to move a result. Allowing for it would "
        f"take {moves.labels[worst]} from {before:z.{digits}f} to about {after:z.{digits}f}, with "
        f"a standard error of {se:.{digits}f}. {remedy}"
    ), tuple(sorted(named))


def _moves(rows: UsedRecords, causes: Causes, reanalyse: Reanalysis) -> Moves:
    follow_up = rows.records.follow_up
    followed, lost = follow_up.reach(rows.used)
    if lost.any() and not followed.any():  # which has a warning of its own
        raise _NoCheck(_NOBODY_FOLLOWED)
    groups, copies = follow_up.groups(rows.used), rows.records.copies.take(rows.used)
    for most in (MOST_CUT_GROUPS, 2):  # a thin stratum may have no estimate
        strata = strata_of(causes.score, groups, followed, lost, copies, most)
        with suppress(ConvergenceError, DataError, np.linalg.LinAlgError):
            return reanalyse(*rows.within(strata))
    raise _NoCheck(
        "the analysis cannot be repeated within strata of the terms, on which it does depend"
    )
