"""The examples against the figures that their papers print."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import pseudo

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="module")
def examples():
    ebmt4 = runpy.run_path(EXAMPLES / "ebmt4.py")
    with pytest.warns(pseudo.DataWarning, match="4 events by time 50"):
        bmt = runpy.run_path(EXAMPLES / "bmt.py")
    return {"ebmt4": ebmt4, "bmt": bmt}


def pairs(text):
    return np.array(text.split(), dtype=float).reshape(-1, 2)


# Overgaard, Andersen and Parner (2023), section 4: estimate and error, in the order of our terms.
OVERGAARD = {
    "occupation": ".1451825 .0160501  1.104623 .1204473  1.013094 .1178623  1.266397 .1476224",
    "length of stay": """616.5214 39.25449  -192.6659 36.836  13.8786 41.9529  -28.78528 41.5118
        9.842872 39.10605""",
    "with year": """524.7723 48.66241  -163.394 38.70929  17.47392 41.812  -45.61846 42.51294
        9.053128 39.15273  153.408 42.54835  84.95325 44.82027""",
    "by year": """525.942 48.51066  -164.5535 38.64405  16.56764 41.77769  -45.70776 42.61102
        9.399726 39.16746  152.6126 42.30561  84.72187 44.88182""",
}

# Parner and Andersen (2010), section 4. An exponentiated table leaves out the intercept.
PARNER = {
    "risk difference": ".5406774 .0522411  -.2080377 .0881073",
    "risk ratio": ".6152278 .1440588",
    "adjusted risk ratio": """.6322634 .1665066  1.951343 .412121  1.005533 .3586364
        .9856265 .0080274""",
    "proportional hazards": """-2.981582 .6066311  1.114256 .3269323  1.626173 .3567925
        2.004267 .3707305  2.495327 .3824645  .7619547 .354821  -1.195542 .4601852
        .0036343 .3791488  .0130686 .0146629""",
    "hazard ratio over time": """3.99608 2.023867  8.225489 4.601898  11.89654 6.835021
        19.20116 11.25862  .3024683 .1368087  .9993425 .3815547  1.012745 .0148835
        4.047315 3.227324  2.866106 1.433666  2.008426 .795497  2.022028 .7258472
        2.048864 .7838364""",
    "restricted mean": """895.118 159.1586  -352.0442 123.311  461.1214 134.0932  78.00616 158.8357
        -8.169236 5.060915""",
    "subdistribution hazard ratio": """.0286012 .0292766  .0791623 .0547411  .1261608 .0823572
        .1781601 .1117597  .2383869 .1488814  3.104153 1.52811  .1708985 .1154623
        .7829133 .466016  1.014382 .0258272""",
}


@pytest.mark.parametrize("name", OVERGAARD)
def test_overgaard_2023(examples, name):
    table = examples["ebmt4"]["fits"][name].to_frame(eform=name == "occupation")
    np.testing.assert_allclose(table[["estimate", "se"]], pairs(OVERGAARD[name]), rtol=1e-5)


def test_overgaard_2023_intervals(examples):
    table = examples["ebmt4"]["fits"]["occupation"].to_frame(eform=True)
    np.testing.assert_allclose(
        table.loc[3, ["lower", "upper"]].tolist(), [1.007735, 1.591451], 1e-5
    )
    assert (round(table.loc[3, "statistic"], 2), round(table.loc[3, "p_value"], 3)) == (2.03, 0.043)


@pytest.mark.parametrize("name", PARNER)
def test_parner_2010(examples, name):
    expected, table = (
        pairs(PARNER[name]),
        examples["bmt"]["fits"][name].to_frame(eform="ratio" in name),
    )
    np.testing.assert_allclose(table[["estimate", "se"]][-len(expected) :], expected, rtol=1e-4)


def test_parner_2010_wald_test_and_curves(examples):
    test = examples["bmt"]["constant_effect"]
    assert (test.df_denom, round(test.statistic, 2), round(test.pvalue, 4)) == (4, 1.73, 0.7855)
    curves = examples["bmt"]["curves"].to_frame()[["estimate", "se"]].round(4)
    assert curves.to_numpy().tolist() == [[0.5408, 0.0522], [0.3333, 0.0703]]


def test_the_landmark_example_compares_estimators():
    comparison = runpy.run_path(EXAMPLES / "landmark.py")["comparison"]
    for method in ("landmark", "markov"):
        np.testing.assert_allclose(comparison[method]["estimate"].groupby("at").sum(), 1)
    gap = comparison["titman"]["estimate"] - comparison["landmark"]["estimate"]
    assert gap.abs().max() < comparison["landmark"]["se"].min()


# The course slides on pseudo-values, Tables 1 to 4: the PBC-3 trial.
FULL, DEATH = "tment + alb + np.log2(bili)", pseudo.cumulative_incidence(2)
SLIDES = [
    (pseudo.failure(), 2, FULL, "cloglog", "-.718 .360  -.099 .032  .789 .133"),
    (
        pseudo.failure(),
        [1, 2, 3],
        f"C(at) + {FULL}",
        "cloglog",
        "-.565 .286  -.090 .026  .661 .091",
    ),
    (pseudo.survival(), 2, "tment + alb + bili", "identity", ".053 .036  .014 .0032  -.0025 .0004"),
    (DEATH, 2, "tment", "logit", ".112 .370"),
    (DEATH, 2, FULL, "logit", "-.574 .506  -.144 .049  .712 .188"),
    (DEATH, 2, "tment", "cloglog", ".106 .351"),
    (DEATH, 2, FULL, "cloglog", "-.519 .424  -.114 .037  .569 .145"),
    (pseudo.restricted_mean(), 3, FULL, "identity", ".148 .073  .023 .0068  -.243 .032"),
    (pseudo.time_lost(1), 3, FULL, "identity", "-.063 .046  -.001 .004  .100 .026"),
    (pseudo.time_lost(2), 3, FULL, "identity", "-.085 .069  -.022 .007  .143 .032"),
]


@pytest.fixture(scope="module")
def pbc3(shared):
    return pseudo.History.from_competing_risks(
        shared("data/pbc3.csv"), id="id", time="days", event="status", time_unit=365.25
    )


@pytest.mark.parametrize(("outcome", "at", "terms", "link", "figures"), SLIDES)
def test_slides(pbc3, outcome, at, terms, link, figures):
    fit = pseudo.glm(
        f"pseudo ~ {terms}", pseudo.observations(pbc3, outcome, at), link=link, cov_type="hc0"
    )
    expected = pairs(figures)
    np.testing.assert_allclose(
        fit.to_frame()[["estimate", "se"]][-len(expected) :], expected, atol=1e-3
    )
    assert ("343 used, 6 dropped" in str(fit.summary())) == ("alb" in terms)


def test_slides_subject_315(pbc3):
    found = pseudo.observations(pbc3, pseudo.failure(), [1, 2, 3]).to_frame().loc[315]
    np.testing.assert_allclose(found, [-0.00292686, 1.21437641, 1.19439554], atol=1e-8)
