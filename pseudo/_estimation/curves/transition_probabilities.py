"""`transition_probabilities`: where those in a state at one time are at later ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, check_alpha, check_count, check_option, listing, show
from pseudo._base.findings import Finding, report
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import (
    ColumnLike,
    CurveVariance,
    Floats,
    Labels,
    Mask,
    Time,
    Times,
    TransitionMethod,
)
from pseudo._estimation.diagnostics.follow_up import RiskSetCheck, check_thin_states, check_times
from pseudo._estimation.estimators.curves import curve_columns, event_times
from pseudo._inference.influence import Clusters
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample, read_groups, samples_of
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import Label

from .covariances import (
    clusters_of,
    describe_clusters,
    inflation_of,
    most_points,
    plain_moments,
    read_subject_clusters,
    spread_evenly,
    thinning_fact,
)
from .estimate import N_NUMBERS, check_variance
from .non_markov import Probabilities, pepe, titman
from .result import Estimate

_METHODS = {
    "landmark": "landmark Aalen-Johansen",
    "markov": "Aalen-Johansen, assuming a Markov process",
    "pepe": "conditional Pepe",
    "titman": "Titman",
}
_BOOTSTRAPPED = {"pepe": pepe, "titman": titman}


@one_blas_thread()
def transition_probabilities(
    history: History,
    start: Time,
    at: Times | None = None,
    *,
    from_states: Labels | None = None,
    to_states: Labels | None = None,
    by: ColumnLike | None = None,
    cluster: ColumnLike | None = None,
    method: TransitionMethod = "landmark",
    variance: CurveVariance = "infinitesimal",
    alpha: float = 0.05,
    replicates: int = 200,
    seed: int = 0,
) -> Estimate:
    """Estimate P(in a target state at `at` | in a starting state at `start`).

    Parameters
    ----------
    history : History
        The data.
    start : float
        The time of the condition.
    at : float or array-like, optional
        Times from `start` on. None gives the whole curve.
    from_states, to_states : label, list, list of lists or dict, optional
        A state, or a list that is taken as one set. A list of lists, or a dict that names
        them, gives several sets. By default each state is taken by itself; for
        `from_states`, each that is occupied at `start`.
    by : column or list of columns, optional
        Columns whose groups are estimated separately.
    cluster : str or array, optional
        The column of independent groups, such as hospitals. The intervals then use Student's t.
        A whole curve of a large sample is given at a selection of its times.
    method : {"landmark", "markov", "pepe", "titman"}, default "landmark"
        ``"landmark"``, ``"pepe"`` and ``"titman"`` use only those in the starting states, and
        need no Markov assumption. ``"markov"`` uses everybody, and does. ``"pepe"`` is for
        the irreversible illness-death model.
    variance : {"infinitesimal", "greenwood"}, default "infinitesimal"
        As in `estimate`. It is for the landmark and Markov estimators.
    alpha : float, default 0.05
        Intervals have the level 1 - alpha.
    replicates : int, default 200
        The size of the bootstrap of the landmark subjects, for Pepe's and Titman's estimators.
        With 0 replicates there are no standard errors.
    seed : int, default 0
        The seed of that bootstrap.

    Returns
    -------
    Estimate
        Its ``to_frame()`` has the by-columns, from_state, to_state, at, estimate, se, lower and
        upper, and its ``plot()`` draws them.

    Raises
    ------
    DataError
        If nobody is in a set of `from_states` at `start`, or if `method` or `variance` does not
        apply to the history.

    Warns
    -----
    DataWarning
        If in some group nobody is in a set of `from_states`. That gives no rows.
    FollowUpWarning
        If a time lies outside the follow-up, or an estimate rests on almost nobody.

    See Also
    --------
    estimate : Probabilities and mean times from the origin.
    History.landmark : The subjects in some states at a time, for a regression.

    References
    ----------
    Putter and Spitoni (2018), Statistical Methods in Medical Research 27(7).

    Examples
    --------
    >>> data = {"t_ill": [1, 1, 2, 3], "ill": [1, 1, 1, 1], "t": [3, 5, 4, 6], "dead": [1, 0, 1, 0]}
    >>> events = {"ill": ("t_ill", "ill"), "dead": ("t", "dead")}
    >>> history = pseudo.History.from_wide(data, events=events)
    >>> result = pseudo.transition_probabilities(history, 2, 4, from_states="ill", to_states="dead")
    >>> result.to_frame()["estimate"].round(3).tolist()
    [0.667]
    """
    cohort = cohort_of(history)
    check_option("method", method, _METHODS)
    greenwood = check_variance(variance, cohort, cluster)
    bootstrapped = method in _BOOTSTRAPPED
    if greenwood and bootstrapped:
        raise ValueError(f"method={method!r} has bootstrap errors only. Leave `variance` out.")
    check_alpha(alpha)
    check_count("replicates", replicates, least=0 if replicates == 0 else 2)
    origin = cohort.clock.one_requested(start, "start")
    times = None if at is None else cohort.requested(at, origin)
    sources = _sources(cohort, origin, from_states)
    targets = _sets(cohort, to_states)
    groups = read_groups(cohort, by)
    samples = samples_of(cohort, groups)
    clusters = read_subject_clusters(cohort, cluster)
    n_rows = len(cohort.stays) if times is None else len(times) * len(samples)
    n_curves = len(sources) * len(targets)
    limits.check_output(N_NUMBERS * n_rows * n_curves, "These curves", "Ask for fewer.")

    parts = [Linear.occupation(states) for states in targets.values()]
    estimator = _BOOTSTRAPPED[method](cohort, list(targets.values())) if bootstrapped else None
    random = np.random.default_rng(seed)
    variances_of = [(target, target) for target in range(len(parts))]
    most = most_points(len(cohort.stays), n_curves)
    facts = {"From time": show(origin), "Method": _METHODS[method]}
    blocks = []
    checks = []
    empty = []
    for everybody in samples:
        for source, (label, states) in enumerate(sources.items()):
            sample = _from_start(everybody, origin, states, markov=method == "markov")
            if sample is None:
                empty.append(f"{show(label)}{groups.place(everybody.group)}")
                continue
            checks.append(RiskSetCheck(cohort, sample, parts, times, starting=states))
            grid = _whole_curve_times(sample, method) if times is None else times
            if times is None and clusters is not None and len(grid) > most:
                grid = spread_evenly(grid, most)
                facts |= thinning_fact(most)
            units = clusters_of(sample, clusters)
            if estimator is None:
                values, variances = plain_moments(
                    sample, parts, grid, variances_of, units, greenwood, starting=states
                )
            else:
                values = estimator(sample, grid)
                variances = _bootstrap(estimator, sample, units, grid, values, replicates, random)
            df = units.effective_df(sample.weights)
            for columns in _curves(source, grid, values, variances, alpha, df):
                blocks.append((everybody.group, columns))

    findings = []
    if empty:
        message = f"At time {show(origin)} nobody is in {'; '.join(empty[:5])}. That gives no rows."
        findings.append(Finding("empty state", message))
    if times is not None:
        # A landmark sample in which all have been absorbed has nothing left to follow.
        followed = [check.sample for check in checks if not _all_absorbed(check.sample, cohort)]
        findings += check_times(followed, groups, times) + check_thin_states(checks, groups)
    report(findings)

    frame = groups.stack(blocks)
    frame["from_state"] = pd.Categorical.from_codes(frame["from_state"], list(sources))
    frame["to_state"] = pd.Categorical.from_codes(frame["to_state"], list(targets))
    errors = f"bootstrap, {replicates} replicates" if bootstrapped else variance
    return Estimate(
        frame,
        title="Transition probabilities",
        facts=facts | {"Standard errors": errors + describe_clusters(clusters)},
        time_unit=cohort.clock.unit,
        alpha=alpha,
        whole=times is None,
    )


def _sets(cohort: Cohort, argument: Any) -> dict[Label, Mask]:
    """Read `from_states` or `to_states`: each set of states, under its name."""
    if isinstance(argument, Mapping):
        return {name: cohort.state_mask(states) for name, states in argument.items()}
    if argument is None:
        sets = [[state] for state in cohort.states]
    elif is_array(argument) and any(map(is_array, argument)):
        sets = argument
    else:
        sets = [argument]
    masks = [cohort.state_mask(states) for states in sets]
    return {_name_of(cohort.labels(mask)): mask for mask in masks}


def _name_of(states: Sequence[Label]) -> Label:
    return states[0] if len(states) == 1 else "+".join(map(str, states))


def _sources(cohort: Cohort, start: float, from_states: Any) -> dict[Label, Mask]:
    """Return the sets of starting states. Somebody must be in each at `start`."""
    sources = _sets(cohort, from_states)
    if from_states is None:
        cohort.holding(start, ~cohort.absorbing)  # refuses if nobody is in any state
        has_weight = cohort.weights.positive
        return {
            label: states
            for label, states in sources.items()
            if (cohort.stays.holding(start, states) & has_weight).any()
        }
    if not sources:
        raise DataError(f"Name at least one of the states {listing(cohort.states, 20)}.")
    for states in sources.values():
        cohort.holding(start, states)  # refuses if nobody is in them
    return sources


def _from_start(sample: Sample, start: float, states: Mask, markov: bool) -> Sample | None:
    """Return what happens after `start`: to those then in `states`, or if `markov` to all."""
    in_states = sample.stays.holding(start, states)
    if not in_states.any():
        return None
    used = np.ones_like(in_states) if markov else in_states
    stays, remaining, _ = sample.stays.after(start, used)
    weights = sample.weights.take(remaining)
    subjects = remaining if sample.subjects is None else sample.subjects[remaining]
    return replace(sample, subjects=subjects, stays=stays, weights=weights, origin=start)


def _all_absorbed(sample: Sample, cohort: Cohort) -> bool:
    stays = sample.stays
    return bool(cohort.absorbing[stays.target[stays.last]].all())


def _whole_curve_times(sample: Sample, method: str) -> Floats:
    if method != "titman":
        return event_times(sample)
    # The share of the undecided changes at censorings too.
    return np.unique(np.append(sample.stays.stop, sample.origin))


def _bootstrap(
    estimator: Probabilities,
    sample: Sample,
    clusters: Clusters,
    times: Floats,
    values: Floats,
    replicates: int,
    random: np.random.Generator,
) -> Floats:
    """Return the variances of the estimated `values`, by [target, time]."""
    if not replicates:
        return np.full_like(values, np.nan)
    # Deviations from the estimate are small, so their sums of squares lose no digits.
    total = np.zeros_like(values)
    squares = np.zeros_like(values)
    for _ in range(replicates):
        drawn = replace(sample, weights=clusters.resample(sample.weights, random))
        deviation = estimator(drawn, times) - values
        total += deviation
        squares += deviation**2
    return inflation_of(sample, clusters) * (squares - total**2 / replicates) / (replicates - 1)


def _curves(
    source: int, times: Floats, values: Floats, variances: Floats, alpha: float, df: float | None
) -> list[dict[str, Any]]:
    """Return the columns of the curve from one source to each target, with states as codes."""
    bounds = (np.zeros(len(times)), np.ones(len(times)))
    return [
        {
            "from_state": np.full(len(times), source),
            "to_state": np.full(len(times), target),
            **curve_columns(times, values[target], variances[target], bounds, alpha, df=df),
        }
        for target in range(len(values))
    ]
