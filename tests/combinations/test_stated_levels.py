"""Intervals and tests that could not keep their level say so, and their remedies do keep it."""

import re

import numpy as np
import pandas as pd
import pytest
from cohorts import close
from hearing import heard
from scipy import stats

import pseudo

SMALL_SAMPLE = {"cov_type": "hc3", "use_t": True}


def survival(data, death, leaves, **options):
    data = data.assign(time=np.minimum(death, leaves), died=death <= leaves)
    return pseudo.History.from_survival(data, time="time", event="died", **options)


def sites(n_sites=30, n_groups=8, size=3):
    """Each site has as many of each group and arm. The outcome is noise, with light tails."""
    index = pd.MultiIndex.from_product([range(n_sites), range(n_groups), [0, 1], range(size)])
    data = index.to_frame(index=False, name=["site", "group", "arm", "copy"])
    return data.assign(y=np.random.default_rng(0).random(len(data)))


def test_balanced_clusters_give_hotellings_test_of_their_own_contrasts():
    data = sites()
    means = data.pivot_table("y", "site", "group").to_numpy()
    gaps = means[:, 1:] - means[:, :1]
    t2 = 30 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    test = pseudo.glm("y ~ C(group)", data, cluster="site", use_t=True).wald_test("C(group)")
    close(test.pvalue, stats.f.sf(t2 * (30 - 7) / (7 * 29), 7, 30 - 7))


def test_the_plain_test_tells_its_size_which_hotellings_law_gives():
    size = stats.f.sf(stats.chi2.isf(0.05, 7) * 23 / (7 * 29), 7, 23)
    fit = pseudo.glm("y ~ C(group)", sites(), cluster="site")
    for test in (lambda: fit.wald_test("C(group)"), fit.wald_test_terms):
        assert f"about {size:.0%} of the time" in heard(test)[1]
    many = pseudo.glm("y ~ C(group)", sites(n_sites=200), cluster="site")
    assert not heard(many.wald_test_terms)[1]


def test_groups_of_whole_clusters_hold_their_size_with_the_remedy():
    random, rejected = np.random.default_rng(0), []
    data = sites(n_sites=40, n_groups=1, size=5).eval("group = site % 8")
    for _ in range(150):
        data["y"] = random.normal(size=len(data)) + 0.3 * random.normal(size=40)[data["site"]]
        fit, _ = heard(lambda: pseudo.glm("y ~ C(group)", data, cluster="site", **SMALL_SAMPLE))
        rejected.append(fit.wald_test("C(group)").pvalue < 0.05)
    assert np.mean(rejected) <= 0.08


def test_the_test_of_subgroups_warns_or_takes_the_small_sample_law():
    data, random = sites(size=5), np.random.default_rng(1)
    history = survival(data, random.exponential(5, len(data)), random.uniform(1, 10, len(data)))
    po = pseudo.observations(history, pseudo.failure(), 4)
    plain, said = heard(pseudo.compare(po, "arm", by="group", cluster="site").test)
    assert "use_t=True" in said
    remedied, said = heard(
        pseudo.compare(po, "arm", by="group", cluster="site", **SMALL_SAMPLE).test
    )
    assert not said
    assert (remedied["p_value"] > plain["p_value"]).all()


def recurrences(random, effect, n=500):
    data = pd.DataFrame({"x": random.normal(size=n)})
    end = np.minimum(random.exponential(7, n), 5)
    who = np.repeat(
        np.arange(n), random.poisson(0.6 * random.gamma(1, 1, n) * np.exp(effect * data["x"]) * end)
    )
    events = pd.DataFrame({"id": who, "stop": random.random(len(who)) * end[who], "event": 1})
    exits = pd.DataFrame({"id": np.arange(n), "stop": end, "event": 0})
    rows = pd.concat([events, exits]).sort_values(["id", "stop"]).join(data, on="id")
    history = pseudo.History.from_recurrent(rows, id="id", stop="stop", event="event")
    return pseudo.observations(history, pseudo.mean_count(), 4)


def test_a_steep_rate_ratio_is_advised_a_family_and_a_flat_one_nothing():
    steep, flat = (recurrences(np.random.default_rng(0), effect) for effect in (0.7, 0.0))
    _, said = heard(lambda: pseudo.glm("pseudo ~ x", steep, link="log"))
    assert "Pass family='poisson', cov_type='hc3', use_t=True." in said
    assert not heard(
        lambda: pseudo.glm("pseudo ~ x", steep, link="log", family="poisson", **SMALL_SAMPLE)
    )[1]
    assert not heard(lambda: pseudo.glm("pseudo ~ x", flat, link="log"))[1]


def test_a_fit_that_has_run_off_to_a_step_is_refused_with_a_family_that_works():
    random, n = np.random.default_rng(1246), 2000
    data = pd.DataFrame({"x": random.normal(size=n), "arm": random.integers(0, 2, n)})
    death = random.exponential(1 / (0.003 * np.exp(data["x"] - 0.4 * data["arm"])))
    po = pseudo.observations(survival(data, death, random.uniform(1, 10, n)), pseudo.failure(), 4)
    with pytest.raises(pseudo.ConvergenceError, match=r"run off to a step.*family='binomial'"):
        pseudo.glm("pseudo ~ arm + x", po, link="cloglog")
    fit = pseudo.glm("pseudo ~ arm + x", po, link="cloglog", family="binomial")
    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"]


@pytest.mark.parametrize(("heavy", "warns"), [(20.0, True), (2.0, False)])
def test_a_number_that_rests_on_a_few_heavy_subjects(heavy, warns):
    random, n = np.random.default_rng(0), 200
    data = pd.DataFrame({"w": np.where(np.arange(n) < 20, heavy, 1.0)})
    history = survival(
        data,
        random.exponential(5, n),
        random.uniform(1, 15, n),
        weights="w",
        weight_type="sampling",
    )
    curve = pseudo.estimate(history, pseudo.survival())
    assert ("200 subjects count as 21" in heard(lambda: curve.quantile(0.1))[1]) == warns
    assert bool(heard(lambda: pseudo.estimate(history, pseudo.survival(), 0.5))[1]) == warns
    assert not heard(curve.quantile)[1]


def closing_date(landmarks, window, last_year=8.0):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"year": random.uniform(0, 8, 2000), "death": random.exponential(7, 2000)})
    data = data[data["year"] <= last_year]
    history = survival(data, data["death"], 10 - data["year"])
    po = pseudo.landmark_observations(history, pseudo.failure(), landmarks, window=window)
    return heard(lambda: pseudo.glm("pseudo ~ landmark + year", po))[1]


def test_advice_at_stacked_landmarks_serves_them_all():
    window = re.search(r"windows up to ([\d.]+\d)", closing_date([0, 1, 2], 2))[1]
    assert not closing_date([0, 1, 2], float(window))
    last_year = re.search(r"above ([\d.]+\d)", closing_date([0, 1, 2, 3], 3))[1]
    assert not closing_date([0, 1, 2, 3], 3, float(last_year))


def test_a_bias_in_an_illness_death_model_at_four_times_is_mostly_found():
    """Censoring on x biases its coefficient by 1.3 standard errors."""
    rates = {
        ("well", "ill"): lambda d: 0.3 * np.exp(0.5 * d["x"] - 0.7 * d["arm"]),
        ("ill", "well"): 0.2,
        ("well", "dead"): lambda d: 0.04 * np.exp(0.4 * d["x"]),
        ("ill", "dead"): lambda d: 0.35 * np.exp(0.3 * d["x"]),
    }
    random, found = np.random.default_rng(0), []
    for _ in range(40):
        people = {"x": random.normal(size=1000), "arm": random.integers(0, 2, 1000)}
        stays = pseudo.simulate(
            1000,
            rates,
            covariates=people,
            censoring=lambda d: 0.12 * np.exp(0.7 * d["x"]),
            end=10,
            seed=random,
        )
        history = pseudo.History.from_transitions(
            stays, id="id", stop="stop", from_state="from", to_state="to"
        )
        po = pseudo.observations(history, pseudo.failure(), [1, 2, 3, 4])
        _, said = heard(lambda po=po: pseudo.glm("pseudo ~ C(at) + arm + x", po, link="cloglog"))
        found.append("Censoring depends on 'x'" in said)
    assert np.mean(found) >= 0.75
