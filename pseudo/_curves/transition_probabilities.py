"""`transition_probabilities`: where those in a state at one time are at later ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._arrays import Floats, Mask
from .._diagnostics.follow_up import RiskSetCheck, warn_of_thin_states, warn_outside
from .._drawing.curves import Titles
from .._errors import DataError, check_alpha, check_count, check_option, listing, show, warn
from .._estimators.curves import curve_columns, event_times, linear_curves
from .._history.cohort import Cohort
from .._history.groups import Sample, read_groups, samples_of
from .._history.history import History, cohort_of
from .._outcomes.quantities import Linear
from .._tables.frames import is_array
from .._tables.labels import Label
from .._tables.times import requested_time
from .._types import ColumnLike
from .estimate import check_variance
from .non_markov import Probabilities, pepe, titman
from .result import Estimate

_METHODS = {
    "landmark": "landmark Aalen-Johansen",
    "markov": "Aalen-Johansen, assuming a Markov process",
    "pepe": "conditional Pepe",
    "titman": "Titman",
}


def transition_probabilities(
    history: History,
    start: float,
    at: Any = None,
    *,
    from_states: Any = None,
    to_states: Any = None,
    by: ColumnLike | None = None,
    method: str = "landmark",
    variance: str = "infinitesimal",
    alpha: float = 0.05,
    replicates: int = 200,
    seed: int = 0,
) -> Estimate:
    """Estimate P(in a target state at `at` | in a starting state at `start`).

    Parameters
    ----------
    history
        The data.
    start
        The time of the condition.
    at
        Times from `start` on. None gives the whole curve.
    from_states, to_states
        A state, or a list that is taken as one set. A list of lists, or a dict that names
        them, gives several sets. By default each state is taken by itself; for
        `from_states`, each that is occupied at `start`.
    by
        Columns whose groups are estimated separately.
    method
        ``"landmark"``, ``"pepe"`` and ``"titman"`` use only those in the starting states, and
        need no Markov assumption. ``"markov"`` uses everybody, and does. ``"pepe"`` is for
        the irreversible illness-death model.
    variance, alpha
        As in `estimate`. `variance` is for the landmark and Markov estimators.
    replicates, seed
        The bootstrap of the landmark subjects, for Pepe's and Titman's estimators. With 0
        replicates there are no standard errors.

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
    greenwood, analytic = check_variance(variance, cohort), method in ("landmark", "markov")
    if greenwood and not analytic:
        raise ValueError(f"method={method!r} has bootstrap errors only. Leave `variance` out.")
    check_alpha(alpha)
    check_count("replicates", replicates, 0 if replicates == 0 else 2)
    start = requested_time(start, cohort.days_per_unit, "start")
    times = None if at is None else cohort.requested(at, start)
    sources, targets = _sources(cohort, start, from_states), _sets(cohort, to_states)
    masks = list(targets.values())
    parts = [Linear.occupation(mask) for mask in masks]
    groups = read_groups(cohort, by)
    found = samples_of(cohort, groups)
    rows = len(cohort.stays) if times is None else len(times) * len(found)
    _limits.check_output(5 * rows * len(sources) * len(masks), "These curves", "Ask for fewer.")
    estimator = None if analytic else (pepe if method == "pepe" else titman)(cohort, masks)
    random = np.random.default_rng(seed)

    blocks, used, empty = [], [], []
    for whole in found:
        for source, (label, states) in enumerate(sources.items()):
            sample = _from_start(whole, start, states, everybody=method == "markov")
            if sample is None:
                empty.append(f"{show(label)}{groups.place(whole.group)}")
                continue
            used.append(RiskSetCheck(cohort, sample, parts, times, states))
            grid = _grid(sample, method) if times is None else times
            if estimator is None:
                values, variances = linear_curves(
                    sample,
                    parts,
                    grid,
                    pairs=[(row, row) for row in range(len(masks))],
                    greenwood=greenwood,
                    mass=sample.weights.in_variance.values,
                    starting=states,
                )
            else:
                values = estimator(sample, grid)
                variances = _bootstrap(estimator, sample, grid, values, replicates, random)
            for target in range(len(masks)):
                codes = {
                    "from_state": np.full(len(grid), source),
                    "to_state": np.full(len(grid), target),
                }
                bounds = np.zeros(len(grid)), np.ones(len(grid))
                columns = curve_columns(grid, values[target], variances[target], bounds, alpha)
                blocks.append((whole.group, codes | columns))
    if empty:
        warn(f"At time {show(start)} nobody is in {'; '.join(empty[:5])}. That gives no rows.")
    if times is not None:
        # A landmark sample in which all have been absorbed has nothing left to follow.
        warn_outside([x.sample for x in used if not _is_spent(x.sample, cohort)], groups, times)
        warn_of_thin_states(used, groups)
    frame = groups.stack(blocks)
    for name, labels in (("from_state", sources), ("to_state", targets)):
        frame[name] = pd.Categorical.from_codes(frame[name], list(labels))
    errors = variance if analytic else f"bootstrap, {replicates} replicates"
    facts = {"From time": show(start), "Method": _METHODS[method], "Standard errors": errors}
    titles = Titles(axis="Probability", time_unit=cohort.time_unit)
    return Estimate(frame, "Transition probabilities", facts, titles, times is None)


def _sets(cohort: Cohort, given: Any) -> dict[Label, Mask]:
    if given is None:
        given = [[state] for state in cohort.states]
    if isinstance(given, Mapping):
        return {name: cohort.state_mask(states) for name, states in given.items()}
    several = is_array(given) and any(is_array(item) for item in given)
    masks = [cohort.state_mask(states) for states in (given if several else [given])]
    labels = [cohort.labels(mask) for mask in masks]
    names = [found[0] if len(found) == 1 else "+".join(map(str, found)) for found in labels]
    return dict(zip(names, masks, strict=True))


def _sources(cohort: Cohort, start: float, given: Any) -> dict[Label, Mask]:
    sources = _sets(cohort, given)
    if given is None:
        counts = cohort.weights.positive
        cohort.holding(start, ~cohort.absorbing)
        return {x: m for x, m in sources.items() if (cohort.stays.holding(start, m) & counts).any()}
    if not sources:
        raise DataError(f"Name at least one of the states {listing(cohort.states, 20)}.")
    for mask in sources.values():
        cohort.holding(start, mask)
    return sources


def _from_start(sample: Sample, start: float, states: Mask, everybody: bool) -> Sample | None:
    holds = sample.stays.holding(start, states)
    if not holds.any():
        return None
    stays, left, _ = sample.stays.after(start, holds | everybody)
    weights = sample.weights.take(left)
    return replace(sample, subjects=None, stays=stays, weights=weights, origin=start)


def _is_spent(sample: Sample, cohort: Cohort) -> bool:
    stays = sample.stays
    return bool(cohort.absorbing[stays.target[stays.last]].all())


def _grid(sample: Sample, method: str) -> Floats:
    if method != "titman":
        return event_times(sample)
    # The share of the undecided changes at censorings too.
    return np.unique(np.append(sample.stays.stop, sample.origin))


def _bootstrap(
    estimator: Probabilities,
    sample: Sample,
    times: Floats,
    values: Floats,
    replicates: int,
    random: np.random.Generator,
) -> Floats:
    if not replicates:
        return np.full_like(values, np.nan)
    total, squares = np.zeros_like(values), np.zeros_like(values)
    for _ in range(replicates):
        drawn = replace(sample, weights=sample.weights.resample(random))
        deviation = estimator(drawn, times) - values
        total += deviation
        squares += deviation**2
    return (squares - total**2 / replicates) / (replicates - 1)
