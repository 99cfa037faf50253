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
LEVEL = 0.05
# The risks of the treated, and the number of runs.
OVER_TIMES = {
    "No effect": (BASE_RISKS, 2_000),
    "The risk is 0.06 higher": (BASE_RISKS + 0.06, 200),
}
OVER_SUBGROUPS = {
    "The same difference": (BASE_RISKS + 0.15, 1_500),
    "The same ratio": (BASE_RISKS * 1.5, 1_500),
    "An effect in one subgroup": (BASE_RISKS + np.array([0.0, 0.0, 0.25]), 200),
}
MODELS = {
    "right": "The model is right",
    "constant": "The arms' hazards cross",
    "linear": "The effect of x is curved",
    "link": "Risks add up, and are fitted on the cloglog link",
    "identity": "Hazards are proportional, and fitted on the identity link",
}


def _censored(data: pd.DataFrame, death: Floats, random: np.random.Generator) -> pseudo.History:
    loss = random.uniform(1, 8, len(death))
    return pseudo.History.from_survival(data, time=np.minimum(death, loss), event=death < loss)


def _trial(risks: Floats, n: int, random: np.random.Generator) -> pseudo.History:
    """Deaths are spread evenly up to time 3, so that differences and ratios hold at all times."""
    data = pd.DataFrame({"arm": random.integers(0, 2, n), "group": random.choice(3, n, p=SHARES)})
    risk = np.where(data["arm"], risks[data["group"]], BASE_RISKS[data["group"]])
    return _censored(data, 3 * random.random(n) / risk, random)


def _failure(history: pseudo.History, n_times: int) -> pseudo.PseudoObservations:
    return pseudo.observations(history, pseudo.failure(), np.linspace(3 / n_times, 3, n_times))


def _over_times(risks: Floats, n: int, random: np.random.Generator) -> Any:
    history = _trial(risks, n, random)
    p_values = []
    for n_times in (10, 50):
        result = pseudo.compare(_failure(history, n_times), "arm", check=False)
        pointwise = result.to_frame().query("contrast == 'difference'")["p_value"].min()
        # The test's p-value is never below this one, and is slow to draw.
        p_values.append(pointwise if pointwise > LEVEL else result.test()["p_value"][0])
    return p_values


def _over_subgroups(risks: Floats, n: int, random: np.random.Generator) -> Any:
    history = _trial(risks, n, random)
    p_values = []
    for n_times in (1, 3):
        tests = pseudo.compare(_failure(history, n_times), "arm", by="group", check=False).test()
        by_name = tests.set_index("hypothesis")["p_value"]
        p_values += [by_name.get("same difference", np.nan), by_name.get("same ratio", np.nan)]
    return p_values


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
    link: Any = "identity" if fault == "identity" else "cloglog"
    check = pseudo.check_fit(pseudo.glm("pseudo ~ C(at) + arm + x", po, link=link, check=False))
    return [*check.to_frame()["p_value"], not check.advice.startswith("No test")]


def _rejects(p_values: Floats) -> list[str]:
    return [f"{100 * np.mean(p[~np.isnan(p)] < LEVEL):.1f}" for p in p_values.T]


def _trial_rows(plan: Plan, run: Any, designs: dict[str, tuple[Floats, int]]) -> list[list[str]]:
    rows = []
    for (name, (risks, n_runs)), n in product(designs.items(), SIZES):
        runs = plan.repeat(partial(run, risks, n), n_runs, f"{name}{n}")
        rows.append([name, f"{n:,}", *_rejects(runs)])
    return rows


def study(plan: Plan) -> str:
    models = []
    for (fault, name), n in product(MODELS.items(), SIZES):
        n_runs = 3_000 if fault == "right" else 400
        runs = plan.repeat(partial(_model, fault, n), n_runs, f"{fault}{n}")
        models.append([name, f"{n:,}", *_rejects(runs[:, :-1]), f"{100 * runs[:, -1].mean():.1f}"])
    design = ["Truth", "Subjects"]
    of_subgroups = ["One time: same difference", "same ratio"]
    of_subgroups += ["Three times: same difference", "same ratio"]
    of_models = ["Constant: arm", "Constant: x", "Linear: x", "Link", "Advises a change"]
    return "\n".join(
        [
            table([*design, "10 times", "50 times"], _trial_rows(plan, _over_times, OVER_TIMES)),
            table([*design, *of_subgroups], _trial_rows(plan, _over_subgroups, OVER_SUBGROUPS)),
            table([*design, *of_models], models),
        ]
    )
