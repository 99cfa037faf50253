"""Table 1 of Overgaard, Andersen and Parner (2023): illness-death with recovery, n = 400.

Scenario 1 is Markov with independent censoring, in 2 the censoring depends on the covariates,
and in 3 the time to recovery is log-normal.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudo
from pseudo._base.types import LinkName

from .runs import Plan, history, mean, shown, table, variance

RUNS, SUBJECTS = 10_000, 400
MODELS: dict[str, tuple[pseudo.Outcome, LinkName]] = {
    "Occupation": (pseudo.occupation(2), "logit"),
    "Length of stay": (pseudo.length_of_stay(2), "identity"),
}
COLUMNS = ("Estimate, uncensored", "Estimate, censored", "Observed variance", "Variance estimate")
PUBLISHED = {
    ("Occupation", 1): (-0.2533, -0.2597, 0.0989, 0.0965),
    ("Occupation", 2): (-0.2508, -0.2141, 0.0949, 0.1014),
    ("Occupation", 3): (-0.2421, -0.2403, 0.0952, 0.0958),
    ("Length of stay", 1): (-0.4879, -0.4865, 0.0275, 0.0276),
    ("Length of stay", 2): (-0.4856, -0.4600, 0.0278, 0.0276),
    ("Length of stay", 3): (-0.4499, -0.4498, 0.0262, 0.0266),
}


def cohort(scenario: int, seed: int, uncensored: bool) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    covariates = {"z1": random.integers(0, 2, SUBJECTS), "z2": random.lognormal(0, 0.3, SUBJECTS)}
    rates: dict[Any, Any] = {
        (1, 2): lambda d: 1 / (0.2 * d["z1"].to_numpy() + 0.2 * d["z2"].to_numpy()),
        (2, 1): (lambda d: 1 / random.lognormal(0, 0.3, len(d))) if scenario == 3 else 1.0,
        (1, 3): np.log(2) / 5,
        (2, 3): np.log(2) / 5,
    }
    return pseudo.simulate(
        SUBJECTS,
        rates,
        covariates=covariates,
        shape={(2, 1): np.inf if scenario == 3 else 1.0},
        censoring=(lambda d: 1 / (2.5 * d["z1"] + 3.75 * d["z2"])) if scenario == 2 else 0.2,
        end=5.01,
        uncensored=uncensored,
        seed=random,
    )


def run(scenario: int, random: np.random.Generator) -> list[list[float]]:
    """Return each model's uncensored and censored estimate of z1, and the latter's variance."""
    seed = int(random.integers(2**63))
    histories = [history(cohort(scenario, seed, uncensored)) for uncensored in (True, False)]
    results = []
    for outcome, link in MODELS.values():
        full, censored = (
            pseudo.glm("pseudo ~ z1 + z2", pseudo.observations(data, outcome, 5), link=link)
            for data in histories
        )
        results.append([full.params["z1"], censored.params["z1"], censored.bse["z1"] ** 2])
    return results


def study(plan: Plan) -> str:
    rows, distances = [], []
    for scenario in (1, 2, 3):
        results = plan.repeat(partial(run, scenario), RUNS, f"multistate {scenario}")
        for name, (full, censored, estimated) in zip(
            MODELS, results.transpose(1, 2, 0), strict=True
        ):
            ours = mean(full), mean(censored), variance(censored), mean(estimated)
            published = PUBLISHED[name, scenario]
            rows.append([name, scenario, f"{len(full):,} runs", *(shown(x, 5) for x in ours)])
            rows.append(["", "", "published", *(f"{x:.4f}" for x in published)])
            for (figure, error), theirs in zip(ours, published, strict=True):
                # The paper's figure has a Monte Carlo error too, and is rounded to 4 decimals.
                spread = np.sqrt(error**2 * (1 + len(full) / RUNS) + 1e-8 / 12)
                distances.append(abs(figure - theirs) / spread)
    return table(["Outcome", "Scenario", "", *COLUMNS], rows) + (
        f"\nThe largest of the {len(distances)} differences from the paper is "
        f"{max(distances):.1f} times its Monte Carlo error.\n"
    )
