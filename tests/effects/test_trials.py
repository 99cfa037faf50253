"""Randomisation within strata, margins, and the overlap population, against their definitions."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import close
from scipy import stats

import pseudo
from pseudo import DataError, compare


def trial(n=240, n_centres=20, seed=0):
    """Blocks of four within centres, which are prognostic. The last centres are tiny."""
    random = np.random.default_rng(seed)
    centre = np.sort(random.integers(0, n_centres, n))
    centre[-3:] = n_centres + np.array([0, 1, 1])
    blocks = random.permuted(np.tile([0, 0, 1, 1], (n_centres + 2, n, 1)), axis=2)
    arm = blocks.reshape(n_centres + 2, -1)[centre, np.arange(n) - np.searchsorted(centre, centre)]
    x = random.normal(size=n)
    time = random.exponential(np.exp(2 * centre / n_centres - 1 + x / 2 + arm / 3))
    data = pd.DataFrame({"time": time, "centre": centre, "arm": arm, "x": x})
    return data.assign(y=np.minimum(time, 2))


def values_of(data, outcome=None, **options):
    history = pseudo.History.from_survival(data, time="time", event=np.ones(len(data)), **options)
    return pseudo.observations(history, outcome or pseudo.restricted_mean(), 2)


def rows(result, contrast):
    return result.to_frame().query("contrast == @contrast")


def test_a_randomised_comparison_adjusts_with_the_shares_of_the_arms():
    data = trial()
    x, influences, means = sm.add_constant(data["x"]), [], []
    for is_in in (data["arm"] == 0, data["arm"] == 1):
        model = sm.OLS(data["y"][is_in], x[is_in]).fit()
        predicted = model.predict(x)
        means.append(predicted.mean())
        of_fitting = x @ model.normalized_cov_params @ x.mean() * is_in * (data["y"] - predicted)
        influences.append((predicted - predicted.mean()) / len(data) + of_fitting)

    result = compare(values_of(data), "arm", adjust="x", randomized=True)
    close(rows(result, "mean")["estimate"], means)
    close(rows(result, "difference")["se"], np.linalg.norm(influences[1] - influences[0]))


def test_the_allowance_for_strata_is_its_sum_over_pairs():
    data = trial()
    arm, n = data["arm"].to_numpy(), len(data)
    r = (data["y"] - data.groupby("arm")["y"].transform("mean")).to_numpy()
    d = np.array([(arm == a) / (arm == a).mean() - 1 for a in (0, 1)])

    covariance = np.diag([(r[arm == a] ** 2).sum() / (arm == a).sum() ** 2 for a in (0, 1)])
    for members, a, b in product(data.groupby("centre").indices.values(), (0, 1), (0, 1)):
        if pairs := list(permutations(members, 2)):
            own = [(i, j) for i, j in pairs if (arm[i], arm[j]) == (a, b)] or pairs
            mean_product = np.mean([r[i] * r[j] for i, j in own])
            covariance[a, b] += sum(d[a, i] * d[b, j] for i, j in pairs) * mean_product / n**2

    plain, result = (compare(values_of(data), "arm", randomized=x) for x in (False, "centre"))
    close(result.to_frame()["estimate"], plain.to_frame()["estimate"])
    close(rows(result, "mean")["se"] ** 2, np.diag(covariance))
    close(rows(result, "difference")["se"] ** 2, [-1, 1] @ covariance @ [-1, 1])
    assert rows(result, "difference")["se"].item() < rows(plain, "difference")["se"].item()


def test_several_columns_are_their_combinations():
    data = trial().eval("low = centre % 4").eval("high = centre // 4")
    one, two = (compare(values_of(data), "arm", randomized=x) for x in ("centre", ["low", "high"]))
    close(one.to_frame()["se"], two.to_frame()["se"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"randomized": True, "propensity": "x"}, "propensity"),
        ({"randomized": "cluster"}, "not randomised like the others"),
        ({"randomized": "patchy"}, "stratum of the randomisation"),
        ({"randomized": "centr"}, "centr"),
    ],
)
def test_a_randomisation_that_cannot_be_is_refused(options, message):
    data = trial().assign(
        cluster=lambda x: x["arm"], patchy=lambda x: x["centre"].where(x["x"] > -2)
    )
    with pytest.raises(DataError, match=message):
        compare(values_of(data), "arm", **options)


def of_margin(result, *margin, **options):
    return result.test(*margin, **options).query("hypothesis == 'beyond margin'").iloc[0]


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_margin_at_a_limit_of_the_interval_has_the_p_value_of_its_tail(scale, use_t):
    result = compare(values_of(trial(seed=3).eval("arm = index % 2")), "arm", use_t=use_t)
    lower, upper = rows(result, scale)[["lower", "upper"]].iloc[0]
    assert lower < (scale == "ratio") < upper
    for margin in (lower, upper, (lower, upper), (lower, upper + 0.1)):
        close(of_margin(result, margin, scale=scale)["p_value"], 0.025)


def test_the_side_of_the_margin_is_the_one_that_is_ruled_out():
    result = compare(values_of(trial()), "arm")
    estimate, se = rows(result, "difference")[["estimate", "se"]].iloc[0]
    below, above = of_margin(result, -0.1), of_margin(result, 0.1)
    close([below["statistic"], above["statistic"]], [(estimate + 0.1) / se, (estimate - 0.1) / se])
    assert of_margin(result, (-0.1, 0.1))["margin"] == 0.1 * np.sign(estimate)
    close(below["p_value"], stats.norm.sf(below["statistic"]))
    close(above["p_value"], stats.norm.cdf(above["statistic"]))


@pytest.mark.parametrize(
    ("margin", "scale", "message"),
    [
        (0, "difference", "no effect at all"),
        (1, "ratio", "no effect at all"),
        (5, "difference", "0.05 for 5 percentage points"),
        (1.3, "difference", "scale='ratio'"),
        (0.05, "ratio", "does not look like a ratio"),
        (-0.5, "ratio", "does not look like a ratio"),
        ((0.8, 1.25), "difference", "scale='ratio'"),
        ((0.1, -0.1), "difference", "below and above 0"),
        ("0.1", "difference", "one number, or a pair"),
        (np.nan, "difference", "one number, or a pair"),
        (0.1, "odds", "scale"),
    ],
)
def test_a_margin_that_means_nothing_is_refused(margin, scale, message):
    with pytest.raises(ValueError, match=message):
        compare(values_of(trial(), pseudo.failure()), "arm").test(margin, scale=scale)


def cohort(n=200, slope=1.0):
    random = np.random.default_rng(1)
    data = trial(n).assign(z=random.normal(size=n))
    return data.assign(arm=1 * (random.logistic(size=n) < slope * data["x"] - data["z"] / 2))


def test_overlap_weights_are_the_chance_of_the_other_arm_and_balance_exactly():
    data = cohort()
    chance = sm.Logit(data["arm"], sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    weights = np.where(data["arm"] == 1, 1 - chance, chance)
    result = compare(values_of(data), "arm", adjust="x + z", target="overlap", method="weighting")
    close(result.weights()["weight"], weights, 1e-7)
    means = [np.average(data["y"], weights=weights * (data["arm"] == a)) for a in (0, 1)]
    close(rows(result, "mean")["estimate"], means, 1e-7)
    close(result.balance()["after"], 0)


@pytest.mark.parametrize("method", ["weighting", "regression", "doubly_robust"])
def test_errors_in_the_overlap_are_derivatives_in_the_weights(method):
    data = cohort(50).assign(arm=lambda x: np.where(x.index % 3, x["arm"], 2))

    def frame(weights):
        po = values_of(data.assign(w=weights), weights="w", weight_type="sampling")
        options = {"adjust": "z", "propensity": "x", "target": "overlap", "method": method}
        return compare(po, "arm", check=False, **options).to_frame()

    steps = 1e-6 * np.eye(len(data))
    with pytest.warns(pseudo.DataWarning):
        at_one, *moved = map(frame, [np.ones(len(data)), *(1 + steps)])
    slopes = [(x["estimate"] - at_one["estimate"]) / 1e-6 for x in moved]
    close(at_one["se"], np.linalg.norm(slopes, axis=0), 1e-5)


def test_the_warning_of_poor_overlap_offers_a_target_that_ends_it():
    po = values_of(cohort(600, slope=4))
    with pytest.warns(pseudo.WeightWarning, match="target='overlap'"):
        everybody = compare(po, "arm", adjust="x + z", method="weighting")
    in_overlap = compare(po, "arm", adjust="x + z", method="weighting", target="overlap")
    assert everybody.balance()["after"].abs().max() > 0.1
    close(in_overlap.balance()["after"], 0)
