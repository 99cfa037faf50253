"""What should stand for the outcome in the model that imputes a covariate?

The risk by the time is linear in x and z, and x is missing more often for those who were seen to
have the event. The imputation is a normal linear model, whose parameters are drawn too.
"""

from functools import partial

import numpy as np
import pandas as pd

import pseudo

from .runs import Floats, Plan, summarised, table

RUNS, N, TIME, IMPUTATIONS = 1_000, 1_000, 3.0, 10
SLOPE = 0.1  # of the risk in x
# The chance that x is missing, for those without and with an observed event.
MISSING = {"At random": (0.35, 0.35), "More after an event": (0.15, 0.6)}
PREDICTORS = {
    "The pseudo-observation": ["pseudo"],
    "Event and cumulative hazard": ["event", "hazard"],
}


def _cohort(random: np.random.Generator) -> pd.DataFrame:
    z = random.uniform(-1, 1, N)
    x = np.clip(0.5 * z + random.normal(size=N), -3.5, 3.5)
    risk = 0.45 + SLOPE * x + 0.05 * z
    death, leaves = random.exponential(-TIME / np.log(1 - risk)), random.uniform(0, 10, N)
    event = (death <= leaves).astype(int)
    return pd.DataFrame({"time": np.minimum(death, leaves), "event": event, "x": x, "z": z})


def _imputed(
    data: pd.DataFrame, predictors: list[str], random: np.random.Generator
) -> pd.DataFrame:
    known = data["x"].notna().to_numpy()
    matrix = np.column_stack([np.ones(N), data[["z", *predictors]]])
    coefficients, (squares,), *_ = np.linalg.lstsq(matrix[known], data["x"][known], rcond=None)
    variance = squares / random.chisquare(known.sum() - matrix.shape[1])
    covariance = variance * np.linalg.inv(matrix[known].T @ matrix[known])
    means = matrix @ random.multivariate_normal(coefficients, covariance)
    return pd.DataFrame({"x": np.where(known, data["x"], random.normal(means, np.sqrt(variance)))})


def run(missing: tuple[float, float], random: np.random.Generator) -> Floats:
    """Return the pooled slope and its limits, for each choice of predictors."""
    data = _cohort(random)
    data["x"] = data["x"].mask(random.random(N) < np.take(missing, data["event"]))
    history = pseudo.History.from_survival(data, time="time", event="event")
    po = pseudo.observations(history, pseudo.failure(), TIME)
    hazard = pseudo.estimate(history, pseudo.cumulative_hazard()).to_frame()
    data = data.assign(
        pseudo=po.to_numpy().ravel(),
        hazard=np.interp(data["time"], hazard["at"], hazard["estimate"]),
    )
    results = []
    for predictors in PREDICTORS.values():
        tables = (_imputed(data, predictors, random) for _ in range(IMPUTATIONS))
        fits = (pseudo.glm("pseudo ~ x + z", po, covariates=x, check=False) for x in tables)
        slope = pseudo.pool(fits).to_frame().set_index("term").loc["x"]
        results.append(slope[["estimate", "lower", "upper"]])
    return np.array(results, dtype=float)


def study(plan: Plan) -> str:
    rows = []
    for design, missing in MISSING.items():
        runs = plan.repeat(partial(run, missing), RUNS, f"imputation, {design}")
        for place, predictors in enumerate(PREDICTORS):
            rows.append(["" if place else design, predictors, *summarised(runs[:, place], SLOPE)])
    return table(["Missing", "Imputed from", "Truth", "Bias", "SD", "Coverage"], rows)
