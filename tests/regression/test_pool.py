"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import re

import numpy as np
import pytest
from cohorts import close
from marks import small_sample
from scipy import stats

import pseudo


def fits(formula="y ~ x + z", count=5, **options):
    random = np.random.default_rng(0)
    x, z, noise = random.normal(size=(3, 60))
    drawn = (np.where(np.arange(60) < 15, random.normal(size=60), x) for _ in range(count))
    return [pseudo.glm(formula, {"y": 3 + x + noise, "x": own, "z": z}, **options) for own in drawn]


@small_sample
def test_the_rules():
    each = fits()
    pooled, estimates = pseudo.pool(each), np.array([fit.params for fit in each])
    within, between = np.mean([fit.bse**2 for fit in each], axis=0), estimates.var(axis=0, ddof=1)
    total, increase = within + 1.2 * between, 1.2 * between / within
    old, observed = 4 * (1 + 1 / increase) ** 2, 58 / 60 * 57 * within / total
    df = old * observed / (old + observed)
    close(pooled.params, estimates.mean(axis=0))
    close(pooled.bse, np.sqrt(total))
    close(pooled.to_frame()[["df", "fmi"]].T, [df, (increase + 2 / (df + 3)) / (increase + 1)])
    close(pooled.conf_int()[1], pooled.params + stats.t.ppf(0.975, df) * np.sqrt(total))
    close(pooled.pvalues, 2 * stats.t.sf(abs(pooled.tvalues), df))
    close(pooled.t_test(["x", "z"]).pvalue, pooled.pvalues[1:])
    close(pooled.wald_test("z").pvalue, pooled.pvalues["z"])
    close(
        pooled.standardize("x", values=[0, 1]).iloc[2, 3:5].tolist(),
        [pooled.params["x"], pooled.bse["x"]],
    )
    close(pooled.predict_interval({"x": [0], "z": [0]}).iloc[0, 2:], pooled.conf_int().iloc[0])
    assert "fmi" in str(pooled)


@small_sample
def test_a_joint_test_is_that_of_li_raghunathan_and_rubin():
    each = fits()
    estimates = np.array([fit.params[1:] for fit in each])
    precision = np.linalg.inv(np.mean([fit.cov_params().iloc[1:, 1:] for fit in each], axis=0))
    increase, mean = 1.2 * np.trace(np.cov(estimates.T) @ precision) / 2, estimates.mean(axis=0)
    test = pseudo.pool(each).wald_test("x = 0, z = 0")
    close(test.statistic, mean @ precision @ mean / (2 * (1 + increase)))
    assert test.df_denom < min(57, 4 + 4 * (1 + 0.75 / increase) ** 2)


@pytest.mark.filterwarnings("ignore:The 2 fits are identical")
def test_equal_fits_lose_nothing():
    (fit,) = fits(count=1)
    close(pseudo.pool([fit, fit]).bse, fit.bse)


@small_sample
def test_fits_that_cannot_be_pooled():
    for given, message in (
        (fits() + fits("y ~ x"), "different terms: 'z'"),
        (fits() + fits(link="log"), "differ in their link"),
        (fits() + fits("y ~ x + z + offset(z)"), r"different terms: 'offset\(z\)'"),
        (fits(count=1), "two or more"),
    ):
        with pytest.raises(pseudo.DataError, match=message):
            pseudo.pool(given)
    with pytest.warns(pseudo.DataWarning, match="Write these numbers into the formula"):
        pseudo.pool(fits("y ~ scale(x)"))
    pseudo.pool(fits("y ~ bs(z, df=4) + bs(x, knots=[0], lower_bound=-5, upper_bound=5)"))


@small_sample
@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=3)", "cc(x, df=3)", "poly(x, 2)"])
def test_the_advice_about_a_curve_can_be_followed(term):
    with pytest.warns(pseudo.DataWarning, match="takes its centre, scale or knots") as seen:
        moving = pseudo.pool(fits(f"y ~ {term}"))
    arguments = re.search(r"Give it (.*?)(, and no df)?\.$", str(seen[0].message))[1]
    fixed = re.sub(r"(, df=\d)?\)", f", {arguments})", term)
    assert len(pseudo.pool(fits(f"y ~ {fixed}")).params) == len(moving.params)


@small_sample
def test_identical_fits_are_noticed():
    one = fits(count=1)
    with pytest.warns(pseudo.DataWarning, match="The 3 fits are identical"):
        close(pseudo.pool(one * 3).bse, one[0].bse)


def test_outcomes_that_differ_in_anything_are_not_pooled(bmt):
    def fit(history, outcome, left="pseudo"):
        return pseudo.glm(f"{left} ~ age", pseudo.observations(history, {"y": outcome}, 500))

    first = fit(bmt, pseudo.restricted_mean())
    for other in (
        fit(bmt, pseudo.time_lost(1)),
        fit(bmt.starting_at(100), pseudo.restricted_mean()),
        fit(bmt, pseudo.restricted_mean(), "I(pseudo / 30)"),
    ):
        with pytest.raises(pseudo.DataError, match="differ in their outcome"):
            pseudo.pool([first, other])
