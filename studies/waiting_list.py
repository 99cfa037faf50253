"""Scenarios II and IV of the study of the Eurotransplant heart waiting list.

Every transient state leads to every other state at the rate exp(-1). In group 1 the rate to
transplantation (TT) is doubled, and in scenario IV also the rate back to the previous state.
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pseudo

from .runs import Floats, Plan, history, mean, rmse, shown, table

RUNS = 500
TRANSIENT, FINAL = ["T", "NT", "U", "HU"], ["TT", "D", "R"]
OUTCOMES = {state: pseudo.occupation(state) for state in FINAL}
GEE: dict[str, Any] = {"link": "logit", "correlation": "unstructured"}


def _rate(scenario: str, target: str, entering: pd.DataFrame) -> Any:
    doubled = (target == "TT") | ((scenario == "IV") & (entering["previous"] == target).to_numpy())
    return np.exp(-1) * (1 + entering["group"].to_numpy() * doubled)


def cohort(scenario: str, n: int, random: np.random.Generator) -> pd.DataFrame:
    """Return paths that are censored after their tenth transition."""
    pairs = [(h, k) for h, k in product(TRANSIENT, TRANSIENT + FINAL) if h != k]
    rates: dict[Any, Any] = {(h, k): partial(_rate, scenario, k) for h, k in pairs}
    stays = pseudo.simulate(n, rates, covariates={"group": random.integers(0, 2, n)}, seed=random)
    return stays[stays.groupby("id").cumcount() < 10]


def effects(scenario: str, n: int, times: Floats, random: np.random.Generator) -> list[list[float]]:
    """Return the group's log odds ratios for the final states: univariate, then multivariate."""
    data = history(cohort(scenario, n, random))
    single = (pseudo.observations(data, outcome, times) for outcome in OUTCOMES.values())
    univariate = [pseudo.glm("pseudo ~ C(at) + group", po, **GEE).params["group"] for po in single]
    together = pseudo.observations(data, OUTCOMES, times)
    fit = pseudo.glm("pseudo ~ 0 + outcome:C(at) + outcome:group", together, **GEE)
    return [univariate, [fit.params[f"outcome[{state}]:group"] for state in FINAL]]


def destinations(scenario: str, random: np.random.Generator) -> list[Floats]:
    """Return the estimates and limits of the three effects that `_next_state_table` names."""
    data = history(cohort(scenario, 1_500, random))
    fit = partial(pseudo.next_state, data, "group + time + current", reference="D")
    anywhere = fit(current=TRANSIENT, exclude=TRANSIENT, cov_type="robust").to_frame()
    after = fit(current=TRANSIENT[1:], previous="T", exclude=TRANSIENT[1:], cov_type="robust")
    return [
        frame.set_index("term").loc[term, ["estimate", "lower", "upper"]].to_numpy(np.float64)
        for frame, term in (
            (anywhere, "TT:group"),
            (after.to_frame(), "TT:group"),
            (after.to_frame(), "T:group"),
        )
    ]


def _occupation_table(plan: Plan) -> str:
    rows = []
    for scenario, k in product(("II", "IV"), (5, 10)):
        stops = cohort(scenario, 100_000, np.random.default_rng(0))["stop"]
        times = np.quantile(stops, np.arange(1, k + 1) / (k + 1)).round(2)
        # No one odds ratio holds at all times, so each fit's target is its own large-sample value.
        large = partial(effects, scenario, 1_000 if plan.quick else 50_000, times)
        targets = plan.repeat(large, 16, f"target {scenario} {k}")
        for n in (500, 1_000):
            results = plan.repeat(partial(effects, scenario, n, times), RUNS, f"{scenario} {k} {n}")
            for place, state in enumerate(FINAL):
                rows.append([f"{scenario}, {k}, {n}, {len(results)}", state])
                for model in (0, 1):
                    target, error = mean(targets[:, model, place])
                    errors = results[:, model, place] - target
                    bias = mean(errors)[0], float(np.hypot(mean(errors)[1], error))
                    rows[-1] += [f"{target:.3f}", shown(bias, 3), shown(rmse(errors), 3)]
    header = ["Scenario, times, n, runs", "State", "Univariate: target", "bias", "RMSE"]
    return table([*header, "Multivariate: target", "bias", "RMSE"], rows)


def _next_state_table(plan: Plan) -> str:
    rows = []
    for scenario in ("II", "IV"):
        results = plan.repeat(partial(destinations, scenario), RUNS, f"next {scenario}")
        truths = {
            "TT against D": np.log(2),
            "TT against D, after T": np.log(2),
            "T against D, after T": np.log(2) * (scenario == "IV"),
        }
        for (name, true), (estimate, lower, upper) in zip(
            truths.items(), results.transpose(1, 2, 0), strict=True
        ):
            figures = shown(mean(estimate - true), 3), shown(rmse(estimate - true), 3)
            coverage = shown(mean((lower <= true) & (true <= upper)), 1, 100)
            rows.append([f"{scenario}, {len(results)}", name, f"{true:.3f}", *figures, coverage])
    return table(["Scenario, runs", "Group's effect on", "Truth", "Bias", "RMSE", "Coverage"], rows)


def study(plan: Plan) -> str:
    return _occupation_table(plan) + "\n" + _next_state_table(plan)
