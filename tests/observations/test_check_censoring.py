"""The test of independent censoring, and its advice."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
from cohorts import censored, close, illness_death, multistate
from statsmodels.duration.hazard_regression import PHReg

import pseudo


def test_the_cox_model_is_statsmodels():
    stays = illness_death(300, censoring=lambda d: 0.1 * np.exp(0.4 * d["z"]))
    history, last = multistate(stays), stays.groupby("id").tail(1)
    model = pseudo.observations(
        history, pseudo.survival(), [1, 2], censoring="x + z", method="infinitesimal"
    ).censoring_model
    peers = [PHReg(last["stop"], last[z], last["to"] != "dead").fit() for z in (["x", "z"], ["x"])]
    assert model.largest_weights["weight"].is_monotonic_increasing
    assert "Largest weights" in repr(model)
    check = pseudo.check_censoring(history, "x + z")
    close(check.to_frame()["chi2"][1], 2 * (peers[0].llf - peers[1].llf), 1e-7)
    assert "censoring='z'" in check.advice
    assert "no evidence" in pseudo.check_censoring(history, "x").advice


def test_the_check_advises_by_for_a_factor(ebmt4):
    assert "by=['year']" in pseudo.check_censoring(ebmt4, "year + match").advice
    assert pseudo.check_censoring(ebmt4, "year", by="year").pvalue == 1


def follow(history, advice, outcome, at):
    """Run the arguments that the advice prints."""
    arguments = re.search(r"Pass (.*?) to observations", advice)[1]
    return eval(
        f"observations(*given, {arguments})", {**vars(pseudo), "given": (history, outcome, at)}
    )


def test_only_censorings_before_the_time_count():
    random, x = np.random.default_rng(0), np.arange(1000) % 2
    ends = np.minimum(random.exponential(10, 1000), 4 + 4 * x)
    history = censored(random.exponential(8, 1000), ends, x=x)
    assert pseudo.check_censoring(history, "x").pvalue < 1e-6
    assert "no evidence" in pseudo.check_censoring(history, "x", at=[2, 4]).advice


def test_gaps_are_censorings():
    random, rows = np.random.default_rng(0), []
    for i in range(1000):
        x, end = i % 2, 5 + (i // 2) / 200
        for a, b in [(0, 1), (4, end)] if x and random.random() < 0.8 else [(0, end)]:
            times = [a, *np.sort(random.uniform(a, b, random.poisson((b - a) * (0.5 + x)))), b]
            rows += [(i, s, t, t < b, x) for s, t in pairwise(times)]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x"])
    history = pseudo.History.from_recurrent(
        data, id="id", start="start", stop="stop", event="event"
    )
    check = pseudo.check_censoring(history, "x")
    assert check.pvalue < 1e-6
    fit = pseudo.glm("pseudo ~ x", follow(history, check.advice, pseudo.mean_count(), 5))
    assert (np.abs(fit.params - [2.5, 5.0]) < 3 * fit.bse).all()


def test_one_of_two_correlated_causes_is_kept():
    random, n = np.random.default_rng(1), 1500
    u = random.normal(size=n)
    v, k = u + 0.02 * random.normal(size=n), random.normal(size=n)
    ends = random.exponential(5 / np.exp(u + 0.2 * k))
    advice = pseudo.check_censoring(
        censored(random.exponential(5, n), ends, u=u, v=v, k=k), "u + v + k"
    ).advice
    assert re.search(r"censoring='[uv] \+ k'", advice)
    assert re.search(r"would count as \d+% of their number", advice)


def test_the_advice_runs_with_backticks_late_entry_and_many_subjects():
    random, n = np.random.default_rng(0), 6000
    z, entry = random.uniform(-1, 1, n), random.uniform(-2, 2, n).clip(0)
    time, ends = random.exponential(8, n), random.exponential(10 / np.exp(0.7 * z))
    data = {"in": entry, "t": entry + np.minimum(time, ends), "e": time < ends, "body mass": z}
    history = pseudo.History.from_survival(data, entry="in", time="t", event="e")
    advice = pseudo.check_censoring(history, "`body mass`", at=4).advice
    po = follow(history, advice, pseudo.survival(), 4)
    assert "censoring on `body mass`, weighted for late entry" in repr(po)
    fit = pseudo.glm("pseudo ~ `body mass`", po)
    assert (np.abs(fit.params - [np.exp(-0.5), 0]) < 3 * fit.bse).all()


def test_the_entry_is_tested_in_reverse_time():
    random, n = np.random.default_rng(0), 1200
    group, z = np.arange(n) % 2, random.normal(size=n)
    entry = random.uniform(-1, 1 + 3 * group).clip(0)
    data = {"in": entry, "t": entry + random.exponential(6, n), "g": group, "z": z}
    history = pseudo.History.from_survival(data, entry="in", time="t", event=np.ones(n))
    check = pseudo.check_censoring(history, "g + z")
    peers = [
        PHReg(100 - entry, np.column_stack(columns), entry > 0, entry=100 - data["t"]).fit()
        for columns in ([group, z], [z])
    ]
    found = check.to_frame().set_index("term")["chi2"]["entry: g"]
    close(found, 2 * (peers[0].llf - peers[1].llf), 1e-7)
    assert "Pass by=['g'], late_entry='weight'" in check.advice


def test_no_weights_are_advised_where_they_cannot_help():
    random = np.random.default_rng(0)
    year = random.uniform(0, 10, 2000)
    ends = np.minimum(10 - year, random.exponential(20, 2000))
    advice = pseudo.check_censoring(
        censored(random.exponential(7, 2000), ends, year=year), "year", 5
    ).advice
    assert "Nothing can stand for them" in advice
    assert "censoring=" not in advice
