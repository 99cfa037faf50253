"""The measures of `score` under censoring, against their values in uncensored cohorts.

The predictions are fixed functions of the covariates. The second model is the poorer one.
"""

from functools import partial
from typing import Any

import numpy as np

import pseudo

from .runs import Floats, Plan, history, summarised, table

RUNS, N, TIME = 2_000, 2_000, 5.0
MEASURES = ("Brier", "Scaled Brier", "AUC", "Observed / expected", "Intercept", "Slope")
CAUSES: Any = {
    (0, 1): lambda d: 0.07 * np.exp(0.7 * d["x"] + 0.4 * d["z"]),
    (0, 2): lambda d: 0.05 * np.exp(0.3 * d["z"]),
}
RECOVERY: Any = {
    (0, 1): lambda d: 0.25 * np.exp(0.7 * d["x"] + 0.4 * d["z"]),
    (1, 0): lambda d: 0.5 / (1 + 0.2 * d["start"]),
    (0, 2): 0.03,
    (1, 2): 0.08,
}
DESIGNS = {
    "A cause": (CAUSES, pseudo.cumulative_incidence(1), 0.3),
    "A transient state": (RECOVERY, pseudo.occupation(1), 0.3),
}


def run(design: str, n: int, censoring: float, random: np.random.Generator) -> Floats:
    """Return estimate, lower and upper of each measure of the first model, then of differences."""
    rates, outcome, hazard = DESIGNS[design]
    x, z = random.uniform(-1.7, 1.7, (2, n))
    stays = pseudo.simulate(
        n, rates, covariates={"x": x, "z": z}, censoring=censoring, end=8, seed=random
    )
    linear = {"first": 0.6 * x + 0.3 * z, "second": 0.2 + 0.8 * x}
    predictions = {name: -np.expm1(-hazard * np.exp(value)) for name, value in linear.items()}
    scores = pseudo.score(pseudo.observations(history(stays), outcome, TIME), predictions)
    frames = scores.to_frame().query("model == 'first'"), scores.differences()
    return np.vstack([frame[["estimate", "lower", "upper"]] for frame in frames])


def study(plan: Plan) -> str:
    rows = []
    for design in DESIGNS:
        complete = partial(run, design, 2_000 if plan.quick else 500_000, 0.0)
        truth = plan.repeat(complete, 16, f"truth {design}")[:, :, 0].mean(axis=0)
        results = plan.repeat(partial(run, design, N, 0.12), RUNS, design)
        for j, measure in enumerate(MEASURES):
            own, difference = (summarised(results[:, k], truth[k]) for k in (j, j + len(MEASURES)))
            rows.append([design * (not j), measure, *own, *difference])
    figures = ["Bias", "SD", "Coverage"]
    return table(["Outcome", "Measure", "Truth", *figures, "Difference: truth", *figures], rows)
