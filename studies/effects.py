"""Treatment effects under confounding, with either model wrong, and with imputed covariates.

A subject is frail with a chance that is linear in z, z² and b, and its rates depend on that and on
the treatment alone. So every outcome is linear in those terms, and its truth is a matrix
exponential. The wrong models leave out z².
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import expit

import pseudo

from .runs import Floats, Plan, history, summarised, table, with_warnings

RUNS, N, TIMES, IMPUTATIONS = 2_000, 1_000, [1.0, 2.0, 3.0, 4.0, 5.0], 10
OUTCOMES = {"risk": pseudo.failure(), "length of stay": pseudo.length_of_stay(1)}
RIGHT, WRONG = "z + z^2 + b", "z + b"
ANALYSES: dict[str, dict[str, Any]] = {
    "Unadjusted": {},
    "Doubly robust, both right": {"adjust": RIGHT},
    "Doubly robust, outcome wrong": {"adjust": WRONG, "propensity": RIGHT},
    "Doubly robust, propensity wrong": {"adjust": RIGHT, "propensity": WRONG},
    "Doubly robust, both wrong": {"adjust": WRONG},
    "Weighting": {"adjust": RIGHT, "method": "weighting"},
    "Regression": {"adjust": RIGHT, "method": "regression"},
    "The treated, outcome wrong": {"adjust": WRONG, "propensity": RIGHT, "target": "treated"},
    "The treated, propensity wrong": {"adjust": RIGHT, "propensity": WRONG, "target": "treated"},
}


def _rates(frail: Any, treated: Any) -> dict[tuple[int, int], Any]:
    return {
        (0, 1): (0.1 + 0.6 * frail) * (1 - 0.4 * treated),
        (1, 0): 0.3 + 0.0 * frail,
        (0, 2): 0.02 + 0.08 * frail,
        (1, 2): (0.05 + 0.15 * frail) * (1 - 0.3 * treated),
    }


def _subjects(n: int, random: np.random.Generator) -> pd.DataFrame:
    z, b = random.uniform(-1, 1, n), random.integers(0, 2, n)
    a = random.random(n) < expit(-1 + 2 * z**2 + 0.4 * z + 0.5 * b)
    frailty = 0.05 + 0.6 * z**2 + 0.1 * z + 0.2 * b
    return pd.DataFrame({"z": z, "b": b, "a": a.astype(int), "frailty": frailty})


def _expected(frailty: Any, treated: Any, time: float) -> Floats:
    """Return the risk and the length of stay of subjects with this chance of being frail."""
    means = np.empty((2, 2, 2))
    for frail, arm in np.ndindex(2, 2):
        generator = np.zeros((4, 4))
        for pair, rate in _rates(frail, arm).items():
            generator[pair] = rate
        generator -= np.diag(generator.sum(axis=1))
        generator[1, 3] = 1.0  # the last column gathers the time in state 1
        means[:, frail, arm] = expm(generator * time)[0, 2:]
    return np.array([(1 - frailty) * x[0, treated] + frailty * x[1, treated] for x in means])


def _imputed(data: pd.DataFrame, y: Floats, random: np.random.Generator) -> pd.DataFrame:
    """Draw the missing b from a logistic model with the outcome in it, and its uncertainty.

    The outcome's spread depends on b, so the model needs its square.
    """
    z, a = data["z"], data["a"]
    x = np.column_stack([np.ones(N), z, z**2, a, y, y**2, y * a])
    known, coefficients = data["b"].notna().to_numpy(), np.zeros(x.shape[1])
    for _ in range(6):
        p = expit(x[known] @ coefficients)
        covariance = np.linalg.inv(x[known].T * (p * (1 - p)) @ x[known])
        coefficients += covariance @ x[known].T @ (data["b"].to_numpy()[known] - p)
    drawn = random.random(N) < expit(x @ random.multivariate_normal(coefficients, covariance))
    return data.assign(b=np.where(known, data["b"], drawn))


def run(random: np.random.Generator) -> Floats:
    """Return estimate, lower, upper and warned, by outcome: for analyses, band and imputations."""
    subjects = _subjects(N, random)
    subjects["frail"] = random.random(N) < subjects["frailty"]
    rates: Any = {
        pair: partial(lambda pair, d: _rates(d["frail"], d["a"])[pair], pair)
        for pair in _rates(0, 0)
    }
    paths = history(
        pseudo.simulate(N, rates, covariates=subjects, censoring=0.08, end=8, seed=random)
    )
    po, limits, results = (
        pseudo.observations(paths, OUTCOMES, TIMES[-1]),
        ["estimate", "lower", "upper"],
        [],
    )
    for options in ANALYSES.values():
        found, warned = with_warnings(partial(pseudo.compare, po, "a", **options))
        frame = found.to_frame().query("contrast == 'difference'")
        results.append(frame[limits].assign(warned=warned).to_numpy(float))
    curves = pseudo.observations(paths, OUTCOMES, TIMES)
    band = pseudo.compare(curves, "a", adjust=RIGHT, simultaneous=True).to_frame()
    band = band.query("contrast == 'difference'").assign(warned=0)
    results += [band.loc[band["at"] == time, [*limits, "warned"]].to_numpy(float) for time in TIMES]

    pooled = []
    for outcome in OUTCOMES.values():
        one = pseudo.observations(paths, outcome, TIMES[-1])
        y = one.to_numpy().ravel()
        lost = random.random(N) < expit(-1.6 + 0.8 * subjects["a"] + 0.5 * y / y.std())
        data = subjects.assign(id=np.arange(1, N + 1), b=subjects["b"].mask(lost))
        tables = (_imputed(data, y, random) for _ in range(IMPUTATIONS))
        fit = pseudo.pool(pseudo.glm(f"pseudo ~ a + {RIGHT}", one, covariates=x) for x in tables)
        pooled.append(fit.to_frame().set_index("term").loc[["a", "b"], limits].assign(warned=0))
    return np.array([*results, *np.array(pooled, dtype=float).transpose(1, 0, 2)])


def study(plan: Plan) -> str:
    everybody = _subjects(20_000 if plan.quick else 8_000_000, np.random.default_rng(0))
    frailty, a, z = (everybody[name].to_numpy() for name in ("frailty", "a", "z"))
    results, rows = plan.repeat(run, RUNS, "effects"), []

    def effect(chance: float, time: float) -> Floats:
        return _expected(chance, 1, time) - _expected(chance, 0, time)

    x = np.column_stack([a, everybody["b"], z, z**2, np.ones(len(a))])
    coefficients = np.linalg.solve(x.T @ x, x.T @ _expected(frailty, a, TIMES[-1]).T)
    for outcome, name in enumerate(OUTCOMES):
        own = results[:, :, outcome]
        for place, (analysis, options) in enumerate(ANALYSES.items()):
            chance = frailty[a == 1].mean() if "target" in options else frailty.mean()
            true = effect(chance, TIMES[-1])[outcome]
            warns = f"{100 * own[:, place, 3].mean():.1f}"
            rows.append([name * (not place), analysis, *summarised(own[:, place], true), warns])
        band = own[:, len(ANALYSES) : -2]
        curve = np.array([effect(frailty.mean(), time)[outcome] for time in TIMES])
        covered = ((band[:, :, 1] <= curve) & (curve <= band[:, :, 2])).all(axis=1).mean()
        rows.append(["", "Band over five times", "", "", "", f"{100 * covered:.1f}", ""])
        for place, term in enumerate(("the treatment", "the imputed covariate")):
            figures = summarised(own[:, place - 2], coefficients[place, outcome])
            rows.append(["", f"Pooled coefficient of {term}", *figures, ""])
    return table(["Outcome", "Analysis", "Truth", "Bias", "SD", "Coverage", "Warns"], rows)
