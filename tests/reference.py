"""The definitions, written literally. This shares no code with the package.

A cohort is a list of subjects, and a subject a list of stays (start, stop, from, to, recurs).
Weights may be complex, for derivatives by the complex step.
"""

import numpy as np


def curves(cohort, weights, n_states, time, origin, fallback=None):
    """Return occupation, length of stay, expected counts and cumulative hazards at `time`."""
    kind = np.asarray(weights).dtype
    occupation = np.zeros(n_states, kind)
    for stays, weight in zip(cohort, weights, strict=True):
        if stays[0][0] == origin:
            occupation[stays[0][2]] += weight
    occupation = occupation / occupation.sum() if abs(occupation.sum()) > 1e-9 else fallback
    initial = occupation
    stay, counts, hazards = np.zeros(n_states, kind), *np.zeros((2, n_states, n_states), kind)
    now = origin
    for t in sorted({s[1] for stays in cohort for s in stays if origin <= s[1] <= time}):
        at_risk, events = np.zeros(n_states, kind), np.zeros((n_states, n_states), kind)
        for stays, weight in zip(cohort, weights, strict=True):
            for start, stop, source, target, recurs in stays:
                if start < t <= stop or (start == t == 0 and (start, stop) == stays[0][:2]):
                    at_risk[source] += weight
                    if stop == t:
                        events[source, target] += weight * (source != target)
                        events[source, source] += weight * recurs
        hazard = np.zeros_like(events)
        for h in np.flatnonzero(np.abs(at_risk) > 1e-9):
            hazard[h] = events[h] / at_risk[h]
        stay = stay + occupation * (t - now)
        counts, hazards, now = counts + occupation[:, None] * hazard, hazards + hazard, t
        moves = hazard - np.diag(np.diag(hazard))
        occupation = occupation @ (np.eye(n_states) + moves - np.diag(moves.sum(axis=1)))
    stay = stay + occupation * max(time - now, 0)
    return {"p": occupation, "los": stay, "count": counts, "hazard": hazards, "initial": initial}


def _setting(cohort, weights, n_states):
    origin = min(stays[0][0] for stays, w in zip(cohort, weights, strict=True) if w > 0)
    return origin, curves(cohort, weights, n_states, -1, origin)["initial"]


def estimate(cohort, weights, n_states, times, read):
    """`read` takes the curves and the time since the origin to a list of outcomes."""
    origin, _ = _setting(cohort, np.asarray(weights, float), n_states)
    return _read(cohort, np.asarray(weights, float), n_states, times, read, origin, None)


def _read(cohort, weights, n_states, times, read, origin, initial):
    return np.array(
        [read(curves(cohort, weights, n_states, t, origin, initial), t - origin) for t in times]
    ).T


def jackknife(cohort, weights, n_states, times, read, unit=1):
    """n θ - (n - 1) θ(-i) by a refit for each subject, as [subject, outcome, time]."""
    weights = np.asarray(weights, float) / unit
    origin, initial = _setting(cohort, weights, n_states)
    full, n = _read(cohort, weights, n_states, times, read, origin, initial), weights.sum()
    values = np.full((len(cohort), *full.shape), np.nan)
    for i in np.flatnonzero(weights):
        without = weights - (np.arange(len(cohort)) == i)
        values[i] = n * full - (n - 1) * _read(
            cohort, without, n_states, times, read, origin, initial
        )
    return values


def derivatives(cohort, weights, n_states, times, read):
    """∂θ/∂w(i) by the complex step, as [subject, outcome, time]."""
    weights = np.asarray(weights, float)
    origin, initial = _setting(cohort, weights, n_states)
    values = np.full((len(cohort), *estimate(cohort, weights, n_states, times, read).shape), np.nan)
    for i in np.flatnonzero(weights):
        moved = weights + 1e-20j * (np.arange(len(cohort)) == i)
        values[i] = _read(cohort, moved, n_states, times, read, origin, initial).imag / 1e-20
    return values


def infinitesimal(cohort, weights, n_states, times, read):
    arguments = cohort, weights, n_states, times, read
    return estimate(*arguments) + np.sum(weights) * derivatives(*arguments)
