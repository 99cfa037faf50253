"""Who the treated are, and levels or categories that the comparison does not need."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import pseudo

METHODS = ["doubly_robust", "weighting", "regression"]


def cohort(n=600):
    random = np.random.default_rng(0)
    g, arm = random.choice(list("abc"), n), random.choice(["A", "B"], n).astype(object)
    t = random.exponential(np.where(g == "a", 3, 6))
    return pd.DataFrame({"t": t, "e": 1, "g": g, "arm": arm, "z": random.normal(size=n)})


def compare(data, **options):
    history = pseudo.History.from_survival(data, time="t", event="e")
    return pseudo.compare(pseudo.observations(history, pseudo.failure(), 3), "arm", **options)


def test_the_result_names_the_treated():
    data = cohort().replace({"arm": {"A": "Placebo", "B": "Drug"}})
    assert "the treated (arm = 'Placebo')" in str(compare(data, adjust="z", target="treated"))


@pytest.mark.parametrize("method", METHODS)
def test_a_level_that_is_not_compared_is_part_of_the_target_only(method):
    data = cohort()
    data.loc[data.index[data["g"] == "a"][:3], "arm"] = "not treated"
    frame = compare(data, adjust="g", values=["A", "B"], method=method).to_frame()
    # Nobody is censored and the models are saturated, so each mean is directly standardised.
    risks = (data["t"] <= 3).groupby([data["g"], data["arm"]]).agg(["mean", "size"]).unstack()
    shares, means = data["g"].value_counts(normalize=True).sort_index(), risks["mean"][["A", "B"]]
    expected = shares @ means
    within = shares**2 @ (means * (1 - means) / risks["size"][["A", "B"]])
    between = shares @ (means - expected) ** 2 / len(data)
    close(frame["estimate"][:2], expected, 1e-8)
    close(frame["se"][:2], np.sqrt(within + between), 1e-6)


@pytest.mark.parametrize("cov_type", ["hc0", "hc3"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("category", ["0 first", "last"])
def test_a_category_of_the_controls_alone_says_nothing_of_the_treated(method, category, cov_type):
    data = cohort()
    alone = data.index[data["arm"] == "A"][:30]
    data.loc[alone, "g"] = category
    options = {"adjust": "g * z", "target": "treated", "method": method, "cov_type": cov_type}
    found, expected = (compare(rows, **options).to_frame() for rows in (data, data.drop(alone)))
    close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)
    with pytest.raises(pseudo.DataError, match="predicts 'arm' perfectly"):
        compare(data, adjust="g")


def test_a_category_of_the_treated_alone_has_no_controls():
    data = cohort()
    data.loc[data.index[data["arm"] == "B"][:30], "g"] = "d"
    with pytest.raises(pseudo.DataError, match="predicts 'arm' perfectly"):
        compare(data, adjust="g", target="treated")


def test_many_levels_that_are_not_compared():
    data = cohort()
    data.loc[:59, "arm"] = [f"other {k // 2}" for k in range(60)]
    frame = compare(data, values=["B", "A"]).to_frame()
    close(frame["estimate"][:2], (data["t"] <= 3).groupby(data["arm"]).mean()[["B", "A"]])


def test_pointwise_intervals_need_no_covariance_between_times():
    data = cohort(400).assign(arm=np.arange(400) % 20)
    history = pseudo.History.from_survival(data, time="t", event="e")
    po = pseudo.observations(history, pseudo.restricted_mean(), np.linspace(5, 9, 200))
    tracemalloc.start()
    try:
        pseudo.compare(po, "arm")
        assert tracemalloc.get_traced_memory()[1] < (200 * 20) ** 2 * 8 / 2
    finally:
        tracemalloc.stop()
