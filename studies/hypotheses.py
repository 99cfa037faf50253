"""The size and the power of the tests of a comparison, and of those of `check_fit`."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pseudo

from .runs import Floats, Plan, table

SIZES = (300, 2_000)
SHARES = np.array([0.3, 0.3, 0.4])  # of the subgroups
BASE_RISKS = np.array([0.3, 0.4, 0.5])  # by time 3, among their controls
TRIALS = {  # the risks of the treated
    "No effect": BASE_RISKS,
    "The same difference": BASE_RISKS + 0.15,
    "The same ratio": BASE_RISKS * 1.5,
    "An effect in one subgroup": BASE_RISKS + np.array([0.0, 0.0, 0.25]),
}
MODELS = {
    "right": "The model is right",
    "constant": "The arms' hazards cross",
    "linear": "The effect of x is curved",
    "link": "Risks add up, and are fitted on the cloglog link",
}


def _censored(data: pd.DataFrame, death: Floats, random: np.random.Generator) -> pseudo.History:
    loss = random.uniform(1, 8, len(death))
    return pseudo.History.from_survival(data, time=np.minimum(death, loss), event=death < loss)


def _trial(treated_risks: Floats, n: int, random: np.random.Generator) -> Any:
    """Deaths are spread evenly up to time 3, so that differences and ratios hold at all times."""
    data = pd.DataFrame({"arm": random.integers(0, 2, n), "group": random.choice(3, n, p=SHARES)})
    risk = np.where(data["arm"], treated_risks[data["group"]], BASE_RISKS[data["group"]])
    history = _censored(data, 3 * random.random(n) / risk, random)
    ten, fifty, one = (
        pseudo.observations(history, pseudo.failure(), np.linspace(3 / k, 3, k))
        for k in (10, 50, 1)
    )
    overall = [pseudo.compare(po, "arm", check=False).test()["p_value"][0] for po in (ten, fifty)]
    by_group = [pseudo.compare(po, "arm", by="group", check=False).test() for po in (one, ten)]
    of_groups = [tests.set_index("hypothesis")["p_value"] for tests in by_group]
    same = [tests.get(f"same {x}", np.nan) for tests in of_groups for x in ("difference", "ratio")]
    return [*overall, *same]


def _model(fault: str, n: int, random: np.random.Generator) -> Any:
    data = pd.DataFrame({"arm": random.integers(0, 2, n), "x": random.uniform(-1.7, 1.7, n)})
    arm, x = data["arm"].to_numpy(), data["x"].to_numpy()
    rate = 0.25 * np.exp(0.4 * arm + 0.5 * x + (0.3 * (x**2 - 1) if fault == "linear" else 0))
    death = random.exponential(1 / rate)
    if fault == "constant":
        death = np.where(arm, 2 * (death / 2) ** 0.65, death)
    elif fault == "link":
        death = 3 * random.random(n) / (0.33 + 0.35 * arm + 0.18 * x)
    po = pseudo.observations(_censored(data, death, random), pseudo.failure(), [1, 2, 3])
    check = pseudo.check_fit(
        pseudo.glm("pseudo ~ C(at) + arm + x", po, link="cloglog", check=False)
    )
    return [*check.to_frame()["p_value"], not check.advice.startswith("No test")]


def _rejects(p_values: Floats) -> list[str]:
    return [f"{100 * np.mean(p[~np.isnan(p)] < 0.05):.1f}" for p in p_values.T]


def study(plan: Plan) -> str:
    trials, models = [], []
    for (name, risks), n in product(TRIALS.items(), SIZES):
        n_runs = 300 if name.startswith("An effect") else 1_500
        runs = plan.repeat(partial(_trial, risks, n), n_runs, f"{name}{n}")
        trials.append([name, f"{n:,}", *_rejects(runs)])
    for (fault, name), n in product(MODELS.items(), SIZES):
        runs = plan.repeat(
            partial(_model, fault, n), 3_000 if fault == "right" else 400, f"{fault}{n}"
        )
        models.append([name, f"{n:,}", *_rejects(runs[:, :-1]), f"{100 * runs[:, -1].mean():.1f}"])
    of_trials = ["No difference, 10 times", "50 times", "Same difference, one time", "Same ratio"]
    of_trials += ["Same difference, 10 times", "Same ratio"]
    of_models = ["Constant: arm", "Constant: x", "Linear: x", "Link", "Advises a change"]
    return "\n".join(
        [
            table(["Truth", "Subjects", *of_trials], trials),
            table(["Truth", "Subjects", *of_models], models),
        ]
    )
