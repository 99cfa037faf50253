"""A user's program with annotations. It must pass strict mypy against the installed wheel."""

from typing import assert_type

import pseudo


def values(history: pseudo.History, outcome: pseudo.Outcome) -> pseudo.PseudoObservations:
    return pseudo.observations(history, outcome, at=3)


def curve(history: pseudo.History, outcome: pseudo.Outcome) -> pseudo.Estimate:
    return pseudo.estimate(history, outcome)


def mean(po: pseudo.PseudoObservations) -> pseudo.Fit:
    return pseudo.glm("pseudo ~ 1", po)


history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5], event=[1, 0, 1, 1, 0])
po = values(history, pseudo.survival())
assert_type(po.outcomes, tuple[str, ...])
assert_type(mean(po).nobs, int)
assert isinstance(mean(po), pseudo.Fit)
assert_type(1 - 2 * pseudo.survival() / pseudo.restricted_mean(), pseudo.Outcome)
assert_type(pseudo.pool([mean(po), mean(po)]), pseudo.Pooled)
assert_type(pseudo.score(po, [0.5] * 5), pseudo.Scores)
assert isinstance(curve(history, pseudo.failure()), pseudo.Estimate)


def misspelt() -> None:
    """Strict mypy reports an `ignore` that is not needed, so these must stay errors."""
    pseudo.glm("pseudo ~ 1", po, link="logti")  # type: ignore[arg-type]
    pseudo.observations(history, pseudo.survival(), 3, method="jacknife")  # type: ignore[arg-type]
