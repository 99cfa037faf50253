"""The definitions, written literally. This shares no code with the package.

A cohort is a list of subjects, and a subject a list of stays (start, stop, from, to, recurs).
Weights may be complex, for derivatives by the complex step.
"""

import numpy as np


def curves(cohort, weights, n_states, time, origin, fallback=None, varying=None):
    """Return occupation, length of stay, expected counts and cumulative hazards at `time`.

    `varying(subject, t)` multiplies a subject's weight in the transitions and risk sets at t.
    """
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
        for i, stays in enumerate(cohort):
            for start, stop, source, target, recurs in stays:
                if start < t <= stop or (start == t == 0 and (start, stop) == stays[0][:2]):
                    weight = weights[i] * (
                        1 if varying is None or not weights[i] else varying(i, t)
                    )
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


class Censoring:
    """Each subject's weight from a Cox model of the censorings before `horizon`.

    `covariates(subject, stay, state)` gives a row. The last of `n_states` is absorbing. With
    `ranks`, it is the model of the subjects' last censorings of this `rank`. At one time those of
    a lower rank have left, and to leave for a gap has the rank 0.
    """

    def __init__(self, cohort, n_states, covariates, horizon, ranks=None, rank=None):
        def at_risk(stays, t):
            """The stay and state in which a subject could be censored at t, and whether it is."""
            for k, (start, stop, source, target, _) in enumerate(stays):
                goes_on = k + 1 < len(stays) and stays[k + 1][0] == stop
                if start < t < stop or (start == t == 0 and k == 0 and stop > 0):
                    return k, source, False
                if stop == t and target < n_states - 1:
                    return k + (goes_on and source != target), target, not goes_on
            return None

        self.rows = []
        for t in sorted({s[1] for stays in cohort for s in stays if s[1] < horizon}):
            found = {i: x for i, stays in enumerate(cohort) if (x := at_risk(stays, t))}
            for i, (k, state, leaves) in list(found.items()) if ranks is not None else ():
                own = ranks[i] if k == len(cohort[i]) - 1 else 0
                found[i] = (k, state, leaves and own == rank)
                if leaves and own < rank:
                    del found[i]
            if any(leaves for _, _, leaves in found.values()):
                z = np.array([covariates(i, k, state) for i, (k, state, _) in found.items()], float)
                self.rows.append(
                    (t, np.array(list(found)), z, np.array([x[2] for x in found.values()]))
                )

    def hazards(self, weights, beta):
        """Yield each time's h, which solves  Σ censored of r / (1 - exp(-r h)) = Σ at risk of r."""
        for t, who, z, leaves in self.rows:
            own, risk = weights[who], np.exp(z @ beta)
            if not (own * leaves).real.any() or not (own * ~leaves).real.any():
                continue  # nobody is censored, or everybody is: all have the same chance
            h = (own @ leaves) / (own @ risk)
            for _ in range(200):
                chance = -np.expm1(-risk[leaves] * h)
                mass = own[leaves] * risk[leaves] / chance
                step = (mass.sum() - own @ risk) / (mass @ (risk[leaves] * (1 - chance) / chance))
                h = h + step
                if abs(step) < 1e-13 * abs(h):
                    break
            yield t, who, z, leaves, risk * h

    def coefficients(self, weights):
        """Fisher's scoring of a cloglog regression with an intercept for each time."""
        beta = np.zeros(self.rows[0][2].shape[1], np.asarray(weights).dtype)
        for _ in range(60):
            score, information = 0, 0
            for _, who, z, leaves, u in self.hazards(weights, beta):
                chance = -np.expm1(-u)
                share = weights[who] * u**2 * (1 - chance) / chance
                centred = z - share @ z / share.sum()
                score = score + (weights[who] * (leaves - chance) * u / chance) @ centred
                information += (centred.T * share) @ centred
            beta = beta + (step := np.linalg.solve(information, score))
            if np.abs(step).max() < 1e-13:
                break
        return beta

    def weights(self, weights, beta=None):
        """The chance of what happened without covariates, over its chance with them."""
        beta, steps = self.coefficients(weights) if beta is None else beta, []
        for t, who, _, leaves, u in self.hazards(weights, beta):
            marginal = (weights[who] @ leaves) / weights[who].sum()
            factors = np.ones(len(weights), u.dtype)
            factors[who] = np.where(leaves, marginal / -np.expm1(-u), (1 - marginal) * np.exp(u))
            steps.append((t, factors))
        return lambda i, time: np.prod([factors[i] for t, factors in steps if t < time])


def entry_weights(cohort, weights, n_states, varying=lambda i, t: 1):
    """1 + each subject's share of those who were absorbed before they could enter."""
    deaths = {i: x[-1][1] for i, x in enumerate(cohort) if x[-1][3] == n_states - 1 and weights[i]}
    origin = min(stays[0][0] for stays, w in zip(cohort, weights, strict=True) if w)

    def at_risk(t):
        return sum(
            weights[i] * varying(i, t)
            for i, stays in enumerate(cohort)
            if any(a < t <= b or a == t == 0 for a, b, *_ in stays)
        )

    spared = {
        t: 1 - sum(weights[i] * varying(i, t) for i in deaths if deaths[i] == t) / at_risk(t)
        for t in set(deaths.values())
    }
    result = np.ones(len(cohort), np.asarray(weights).dtype)
    for i, time in deaths.items():
        stood_for = sum(
            weights[j] / np.prod([x for t, x in spared.items() if t <= stays[0][0]])
            for j, stays in enumerate(cohort)
            if stays[0][0] >= time and stays[0][0] > origin and weights[j]
        )
        before = np.prod([x for t, x in spared.items() if t < time])
        result[i] += before * varying(i, time) / at_risk(time) * stood_for
    return result
