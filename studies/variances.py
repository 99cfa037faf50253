"""The corrected variance against the sandwich, where they should differ most.

In an illness-death model with recovery, x multiplies the rate of illness by 20, and 65% of
the subjects have a censoring time before the time of interest, 3.
"""

from typing import Any

import numpy as np

import pseudo
from pseudo._base.types import CovType

from .runs import Plan, history, mean, shown, table, variance

RUNS, SUBJECTS = 10_000, 400
RATES: dict[Any, Any] = {
    ("well", "ill"): lambda d: 0.05 * 20.0 ** d["x"].to_numpy(),
    ("ill", "well"): 0.1,
    ("well", "dead"): 0.02,
    ("ill", "dead"): 0.3,
}
OUTCOMES = [pseudo.occupation("well"), pseudo.occupation("ill"), pseudo.length_of_stay("ill")]
KINDS: tuple[CovType, ...] = ("robust", "corrected")


def run(random: np.random.Generator) -> list[list[float]]:
    """Return the effect of x on each outcome, and its variance of each kind."""
    x = {"x": random.integers(0, 2, SUBJECTS)}
    stays = pseudo.simulate(SUBJECTS, RATES, covariates=x, censoring=0.35, end=3.01, seed=random)
    data, results = history(stays), []
    for outcome in OUTCOMES:
        po = pseudo.observations(data, outcome, 3)
        fits = [pseudo.glm("pseudo ~ x", po, cov_type=kind) for kind in KINDS]
        results.append([fits[0].params["x"], *(fit.bse["x"] ** 2 for fit in fits)])
    return results


def study(plan: Plan) -> str:
    results, rows = plan.repeat(run, RUNS, "variances"), []
    for outcome, (effect, *estimated) in zip(OUTCOMES, results.transpose(1, 2, 0), strict=True):
        figures = [variance(effect), *map(mean, estimated)]
        covered = [mean((effect - effect.mean()) ** 2 <= 1.959964**2 * v) for v in estimated]
        rows.append([f"`{outcome}`", *(shown(x, 2, 1000) for x in figures)])
        rows[-1] += [shown(x, 1, 100) for x in covered]
    header = ["Outcome", "Observed variance", *KINDS, *(f"Coverage, {kind}" for kind in KINDS)]
    return table(header, rows) + f"\n{len(results):,} runs. Variances are multiplied by 1,000.\n"
