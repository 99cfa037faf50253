"""Sums, multiples and ratios of outcomes."""

import numpy as np
import pytest
from cohorts import close, illness_death, multistate, values
from marks import small_sample

import pseudo
from pseudo import (
    cumulative_hazard,
    length_of_stay,
    mean_count,
    occupation,
    restricted_mean,
    survival,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::pseudo.FollowUpWarning", "ignore::pseudo.WeightWarning"
)
WELL, ILL, FALLS = length_of_stay("well"), length_of_stay("ill"), mean_count("well", "ill")
FORMULAS = {
    "quality": (lambda a, b: a + 0.5 * b, [WELL, ILL]),
    "mixed": (lambda a, b: 1 - a / 2 - np.float64(3) * b, [occupation("ill"), FALLS]),
    "prevalence": (lambda a, b: a / b, [occupation("ill"), survival()]),
    "rate": (lambda a, b: 100 * (a / b), [FALLS, restricted_mean()]),
    "nested": (lambda a, b, c: (a / b - c) / (1 + b), [ILL, WELL, pseudo.conditional_mean()]),
    "hazards": (
        lambda a, b, c: (a + b) / c,
        [cumulative_hazard("well"), cumulative_hazard("ill"), WELL],
    ),
}
STAYS = illness_death(30, 1)


def estimate(history, outcome, **options):
    return pseudo.estimate(history, outcome, 2, **options).to_frame()


@pytest.mark.parametrize(("formula", "parts"), FORMULAS.values(), ids=FORMULAS)
@pytest.mark.parametrize("options", [{}, {"censoring": "z"}])
def test_values_are_the_jackknife_of_the_arithmetic(formula, parts, options):
    def of(stays, **weights):
        return formula(*estimate(multistate(stays, **weights), parts, **options)["estimate"])

    history, outcome, whole = multistate(STAYS), formula(*parts), of(STAYS)
    ids = STAYS["id"].unique()[:4]
    without = np.array([of(STAYS[STAYS["id"] != i]) for i in ids])
    close(values(history, outcome, 2, **options)[:4], 30 * whole - 29 * without)

    def moved(i, step):
        return of(
            STAYS.assign(w=1 + step * (STAYS["id"] == i)), weights="w", weight_type="sampling"
        )

    slopes = np.array([(moved(i, 1e-5) - moved(i, -1e-5)) / 2e-5 for i in ids])
    first_order = values(history, outcome, 2, method="infinitesimal", **options)
    close(first_order[:4], whole + 30 * slopes, 1e-7)
    found = estimate(history, outcome, **options)
    close(found[["estimate", "se"]], [[whole, np.linalg.norm(first_order - whole) / 30]])


def test_intervals_keep_to_the_range():
    history = multistate(STAYS)
    curve = pseudo.estimate(history, occupation("ill") / survival()).to_frame()
    assert curve["lower"].min() >= 0
    assert curve["upper"].max() <= 1
    found = estimate(history, occupation("ill") - occupation("well")).iloc[0]
    close(
        found[["lower", "upper"]].tolist(),
        found["estimate"] + 1.959963985 * found["se"] * np.array([-1, 1]),
    )


def test_names_are_the_arithmetic():
    assert sum([WELL, 0.5 * ILL]) == WELL + ILL / 2
    assert (
        1 - (WELL + ILL) / survival()
    ).label == "1 - (length_of_stay('well') + length_of_stay('ill')) / survival()"


@small_sample
def test_arithmetic_that_has_no_meaning():
    for combine in (lambda: WELL * ILL, lambda: WELL + "1", lambda: WELL * np.nan):
        with pytest.raises(TypeError, match="utcome"):
            combine()
    history = multistate(STAYS)
    for ask in (pseudo.observations, pseudo.estimate):
        with pytest.raises(pseudo.DataError, match="divides by 0 at time 0"):
            ask(history, FALLS / restricted_mean(), [0, 2])
    with pytest.warns(pseudo.DataWarning, match="use pseudo.compare"):
        pseudo.glm("pseudo ~ z", pseudo.observations(history, FALLS / restricted_mean(), 2))
