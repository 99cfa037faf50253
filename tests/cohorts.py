"""Inputs that several test files use."""

import re

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import pseudo

STAYS = {"id": "id", "start": "start", "stop": "stop", "from_state": "from", "to_state": "to"}
RECOVERY = {
    ("well", "ill"): 0.4,
    ("ill", "well"): 0.5,
    ("well", "dead"): 0.14,
    ("ill", "dead"): 0.14,
}
A = {"time": [1, 2, 3, 4, 5], "event": [1, 0, 1, 1, 0]}
PA = [0, 2 / 3, -1 / 3, 7 / 6, 7 / 6]  # survival at 3
TWO_PATHS = pd.DataFrame(
    [(7, 0, 2, "a", "b"), (7, 2, 5, "b", "c"), (8, 0, 1, "a", "b"), (8, 1, 4, "b", "b")],
    columns=["id", "start", "stop", "from", "to"],
)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def values(history, outcome, at, **options):
    """One outcome at one time, as a flat array."""
    return pseudo.observations(history, outcome, at, **options).to_numpy()[:, 0, 0]


def multistate(data, **options):
    return pseudo.History.from_transitions(data, **STAYS, **options)


def illness_death(n, seed=0, **options):
    """Stays of the illness-death model with recovery, with covariates x and z."""
    random = np.random.default_rng(seed)
    covariates = {"x": random.integers(0, 2, n), "z": random.normal(size=n)}
    options = {"censoring": 0.2, "covariates": covariates, **options}
    return pseudo.simulate(n, RECOVERY, seed=seed + 1, **options)


def random_cohort(random, n, n_states, *, grid=1, late=0.3, gaps=0.2, mixed=True, recurs=False):
    """Tied paths with late entry and gaps. The last state is absorbing."""
    cohort = []
    for _ in range(n):
        now = random.integers(1, 4 * grid) if random.random() < late else 0
        state, stays = random.integers(n_states - 1) if mixed else 0, []
        while state < n_states - 1 and (not stays or random.random() < 0.75):
            stop = now + random.integers(0 if not stays and not now else 1, 3 * grid + 1)
            target = random.integers(n_states)
            stays.append((now / grid, stop / grid, state, target, recurs and random.random() < 0.6))
            now, state = stop, target
            if state < n_states - 1 and random.random() < gaps:
                now, state = now + random.integers(1, 2 * grid + 1), random.integers(n_states - 1)
        cohort.append(stays)
    return cohort


def as_frame(cohort, weights=None):
    rows = [(i, *stay) for i, stays in enumerate(cohort) for stay in stays]
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "recurs"])
    return frame if weights is None else frame.assign(w=np.asarray(weights)[frame["id"]])


def random_weights(random, n, kind):
    """Return the weights, the unit that is left out, and the History's options."""
    if kind == "none":
        return np.ones(n), 1, {}
    weights = random.integers(0, 4, n) * (1.0 if kind == "frequency" else random.uniform(0.2, 1, n))
    weights[random.integers(n)] = 1
    unit = 1 if kind == "frequency" else weights[weights > 0].min()
    return weights, unit, {"weights": "w", "weight_type": kind}


def every_outcome(history):
    """Return all that a multistate history can be asked, and how the reference reads it."""
    stays = history.to_frame()
    pairs = sorted({(h, k) for h, k in zip(stays["from"], stays["to"], strict=True) if h != k})[:2]
    states = list(history.states)
    outcomes = [f(h) for f in (pseudo.occupation, pseudo.length_of_stay) for h in states]
    outcomes += [f(*pair) for f in (pseudo.mean_count, pseudo.cumulative_hazard) for pair in pairs]

    def read(found, _):
        counted = [found[name][pair] for name in ("count", "hazard") for pair in pairs]
        return [*found["p"][states], *found["los"][states], *counted]

    return outcomes, read


randoms = st.integers(0, 2**32).map(np.random.default_rng)
weight_kinds = st.sampled_from(["none", "frequency", "sampling"])
methods = st.sampled_from(["jackknife", "infinitesimal"])


def censored(time, censor, weights=None, weight_type="frequency", **columns):
    """A survival history from latent times."""
    data = pd.DataFrame({"t": np.minimum(time, censor), "e": time <= censor, **columns})
    return pseudo.History.from_survival(
        data, time="t", event="e", weights=weights, weight_type=weight_type
    )


def advised(caught, pattern):
    """The number that the first warning's remedy gives."""
    return float(re.search(pattern + r"([\d.]*\d)", str(caught[0].message))[1])
