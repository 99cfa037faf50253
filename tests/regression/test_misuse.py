"""Fits that are invalid for a reason that can be seen."""

import numpy as np
import pandas as pd
import pytest
from cohorts import censored, close

import pseudo


def exits(n, **options):
    random = np.random.default_rng(0)
    return censored(random.exponential(5, n), random.exponential(10, n), **options)


@pytest.mark.parametrize("view", ["assign", "to_long"])
def test_the_table_of_a_weighted_history_needs_its_weights(view):
    history = exits(500, weights="w", weight_type="sampling", w=np.resize([1.0, 10, 3], 500))
    po = pseudo.observations(history, pseudo.failure(), 5)
    table = getattr(po, view)()
    for options in ({}, {"weights": "w"}):
        with pytest.warns(pseudo.WeightWarning, match="Pass weights='w', weight_type='sampling'"):
            pseudo.glm("pseudo ~ 1", table, **options)
    fit = pseudo.glm("pseudo ~ 1", table, weights="w", weight_type="sampling")
    close(fit.to_frame().iloc[:, 1:], pseudo.glm("pseudo ~ 1", po).to_frame().iloc[:, 1:])


def test_a_weight_type_that_is_ignored():
    po = pseudo.observations(exits(300, weights="w", w=np.resize([5, 9], 300)), pseudo.failure(), 5)
    with pytest.warns(pseudo.WeightWarning, match="uses the history's frequency weights"):
        pseudo.glm("pseudo ~ 1", po, weight_type="sampling")
    pseudo.glm("pseudo ~ 1", po, weight_type="frequency")
    plain = pseudo.observations(exits(300), pseudo.failure(), 5)
    for data in (plain, plain.assign()):
        with pytest.warns(pseudo.WeightWarning, match="there are no `weights`"):
            pseudo.glm("pseudo ~ 1", data, weight_type="sampling")


@pytest.mark.parametrize("term", ["treated", "C(treated)", "I(1 - treated)", "treated:z"])
def test_an_effect_that_rests_on_one_cluster(term):
    site = np.arange(1000) % 20
    history = exits(1000, site=site, treated=(site == 0) * 1, z=np.linspace(0, 1, 1000))
    po = pseudo.observations(history, pseudo.survival(), 3)
    with pytest.warns(pseudo.DataWarning, match="one cluster"):
        pseudo.glm(f"pseudo ~ {term}", po, cluster="site")
    pseudo.glm(f"pseudo ~ {term}", po)


STEPS = {
    "subset": lambda long: long[long["g"] == 0],
    "concat": lambda long: pd.concat([long[long["g"] == 0], pd.DataFrame(dict(long))[:0]]),
    "merge": lambda long: long.merge(pd.DataFrame({"g": [0, 1], "h": [3, 4]})),
}


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_repeated_subjects_without_clusters(step, ids):
    random = np.random.default_rng(0)
    data = {"t": random.exponential(5, 900), "e": random.random(900) < 0.7, "g": np.arange(900) % 3}
    options = {"id": "who"} if ids else {}
    history = pseudo.History.from_survival(
        data | {"who": np.arange(900)}, time="t", event="e", **options
    )
    long = step(pseudo.observations(history, pseudo.failure(), [3, 4, 5]).to_long())
    with pytest.warns(pseudo.DataWarning, match="each is taken as independent"):
        pseudo.glm("pseudo ~ C(at)", long)
    pseudo.glm("pseudo ~ C(at)", long, cluster="who")
    pseudo.glm("pseudo ~ 1", long[long["at"] == 3])


def test_a_cumulative_hazard_has_the_right_mean_only_within_groups():
    random, x = np.random.default_rng(0), np.arange(50_000) % 2
    history = censored(random.exponential(10 / 3.0**x), random.exponential(20, len(x)), x=x)
    po = pseudo.observations(history, pseudo.cumulative_hazard(), 10)
    for data in (po, po.assign(), po.to_long()):
        with pytest.warns(pseudo.DataWarning, match="right mean given 'x'.*`by`"):
            pseudo.glm("pseudo ~ x", data)
    grouped = pseudo.observations(history, pseudo.cumulative_hazard(), 10, by="x")
    assert pseudo.glm("pseudo ~ x", grouped).params["x"] == pytest.approx(2.0, abs=0.1)
