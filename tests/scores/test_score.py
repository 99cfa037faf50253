"""`score` against a published validation, scikit-learn, and derivatives in the weights."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate, randoms
from hypothesis import given, settings
from marks import small_sample
from scipy.optimize import brentq
from sklearn import metrics

import pseudo
from pseudo import History, score


def measured(result, column="estimate"):
    return result.to_frame().set_index("measure")[column]


def test_the_breast_cancer_validation(shared):
    data = shared("data/breast_validation.csv")
    history = History.from_competing_risks(data, time="time", event="status_num")
    po = pseudo.observations(history, pseudo.cumulative_incidence(1), 5)
    result, y, hazard = score(po, "risk"), po.to_numpy().ravel(), -np.log1p(-data["risk"])

    def equation(intercept):
        spared = np.exp(-hazard * np.exp(intercept))
        return (hazard * spared * (y - 1 + spared)).sum()

    # The root itself, since the reference's -0.150932 is 7e-7 from it.
    expected = [0.0872877, 0.7151137, 0.805982, brentq(equation, -0.150933, -0.150932), 1.217526]
    np.testing.assert_allclose(measured(result).drop("scaled_brier"), expected, rtol=0, atol=5e-7)
    assert round(measured(result, "se")["calibration_slope"], 4) == 0.1936
    close(measured(result, "se")[["brier", "auc"]] / [0.00658, 0.0271], 1, 0.01)  # riskRegression


def uncensored(random, n=120):
    risk = random.uniform(0.1, 0.9, n).round(1)
    columns = {
        "t": random.exponential(-1 / np.log1p(-risk)),
        "risk": risk,
        "w": random.integers(1, 4, n),
    }
    return pd.DataFrame(
        {**columns, "other": (risk + random.random(n)) / 2, "site": np.arange(n) % 15}
    )


def values_of(data, outcome=None, at=1, **options):
    history = History.from_survival(data, time="t", event=np.ones(len(data)), **options)
    return pseudo.observations(history, outcome or pseudo.failure(), at)


@settings(max_examples=20)
@given(randoms)
def test_without_censoring_they_are_scikit_learns(random):
    data = uncensored(random)
    given = data["t"] <= 1, data["risk"]
    for kind in (None, "frequency", "sampling"):
        po = values_of(data, **({"weights": "w", "weight_type": kind} if kind else {}))
        peers = metrics.brier_score_loss, metrics.r2_score, metrics.roc_auc_score
        close(measured(score(po, "risk"))[:3], [x(*given, sample_weight=po.weights) for x in peers])


def test_the_auc_weights_each_pair_of_different_subjects():
    stays = illness_death(60)
    po = pseudo.observations(multistate(stays), pseudo.occupation("ill"), 2)
    y, r = po.to_numpy().ravel(), np.random.default_rng(0).uniform(0.1, 0.5, 60).round(1)
    pairs = np.outer(y, 1 - y) * (1 - np.eye(60))
    close(
        measured(score(po, r))["auc"],
        (pairs * (1 + np.sign(np.subtract.outer(r, r)))).sum() / 2 / pairs.sum(),
    )


@small_sample
@pytest.mark.parametrize("outcome", [pseudo.failure(), pseudo.time_lost(1)])
def test_errors_are_derivatives_in_the_clusters_weights(outcome):
    data = uncensored(np.random.default_rng(0))

    def result(site, step):
        weighted = data.assign(w=data["w"] * (1 + step * (data["site"] == site)))
        po = values_of(weighted, outcome, weights="w", weight_type="sampling")
        scores = score(po, {"a": "risk", "b": "other"}, cluster="site")
        frame = pd.concat([scores.to_frame(), scores.differences()])
        # The slope on the cloglog scale has the expected Hessian, as in geepack.
        return frame[(frame["measure"] != "calibration_slope") | (outcome != pseudo.failure())]

    slopes = [
        (result(x, 1e-4)["estimate"] - result(x, -1e-4)["estimate"]) / 2e-4 for x in range(15)
    ]
    close(result(0, 0)["se"], np.linalg.norm(slopes, axis=0), 1e-7)


def test_frequencies_are_repeated_subjects():
    stays = illness_death(80).assign(w=lambda d: 1 + d["id"] % 2, r=lambda d: 0.3 + d["z"] / 20)
    twice = pd.concat([stays, stays[stays["w"] == 2].assign(id=lambda d: -d["id"])])
    found = [
        score(pseudo.observations(x, pseudo.occupation("ill"), 2), "r").to_frame().iloc[:, 4:]
        for x in (multistate(stays, weights="w"), multistate(twice))
    ]
    close(*found)


def test_several_times_from_a_landmark_in_every_form():
    stays = illness_death(300).assign(
        early=lambda d: 0.2 + d["z"] / 30, late=lambda d: 0.3 + d["z"] / 30
    )
    history = multistate(stays).landmark(0.5, "well")
    po = pseudo.observations(history, pseudo.occupation("ill"), [1, 2])
    by_id = stays.groupby("id")[["early", "late"]].first()
    own = by_id.loc[po.to_frame().index].to_numpy()
    expected = score(pseudo.observations(history, pseudo.occupation("ill"), 2), "late").to_frame()
    for form in (["early", "late"], by_id[::-1], own, own[:, None], stays[["early", "late"]]):
        close(score(po, form).to_frame()[6:].iloc[:, 4:], expected.iloc[:, 4:])


def test_a_length_of_stay_gets_the_measures_that_make_sense():
    data = uncensored(np.random.default_rng(0))
    y, r = np.minimum(data["t"], 1), 1 - data["risk"] / 2
    found = measured(score(values_of(data, pseudo.restricted_mean()), r))
    assert found.index.tolist() == [
        "observed_expected",
        "calibration_intercept",
        "calibration_slope",
    ]
    close(found, [y.mean() / r.mean(), (y - r).mean(), np.polyfit(r, y, 1)[0]])


def test_predictions_of_0_and_1_and_constants():
    data = uncensored(np.random.default_rng(0))
    result = score(values_of(data), {"hard": data["risk"].round(), "flat": np.full(120, 0.5)})
    assert result.to_frame()["estimate"].isna().tolist() == [0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 1]
    assert "exactly 0 or 1" in str(result)
    close(result.to_frame()["estimate"][8], 0.5)


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        (lambda d: d["risk"].mask(d.index == 3), "missing for row 3"),
        (lambda d: d["risk"][5:], "missing for rows 0, 1"),
        (lambda d: 100 * d["risk"], "percentages"),
        (lambda d: d["risk"].to_numpy()[1:], "119 values for 120 subjects"),
        (lambda d: d[["risk", "other"]], "They have 2 columns"),
        (lambda d: d["risk"].set_axis(d.index + 500), "cannot be matched"),
        (lambda _: "riks", "Did you mean 'risk'"),
    ],
)
def test_predictions_that_are_refused(predictions, message):
    data = uncensored(np.random.default_rng(0))
    with pytest.raises(pseudo.DataError, match=message):
        score(values_of(data), predictions(data))


def test_the_complement_warns():
    data = uncensored(np.random.default_rng(0))
    for po, predictions in (
        (values_of(data, pseudo.survival()), "risk"),
        (values_of(data, at=0.2), np.full(120, 0.85)),
        (values_of(data, pseudo.restricted_mean()), data["risk"] / 2),
    ):
        with pytest.warns(pseudo.DataWarning, match="look like the complement"):
            score(po, predictions)


def test_columns_named_for_their_times_are_matched_by_name():
    data = uncensored(np.random.default_rng(0))
    po, early = values_of(data, at=[0.5, 1]), 1 - np.sqrt(1 - data["risk"])
    expected = measured(score(po, np.column_stack([early, data["risk"]])))
    for late, first in ((1.0, 0.5), ("pseudo2", "pseudo1")):
        close(measured(score(po, pd.DataFrame({late: data["risk"], first: early}))), expected)


def test_few_clusters_warn():
    data = uncensored(np.random.default_rng(0)).assign(a=lambda d: d["site"] < 2)
    with pytest.warns(pseudo.DataWarning, match="Few of the 2 clusters weigh on each measure"):
        score(values_of(data), "risk", cluster="a")
    with pytest.warns(pseudo.DataWarning, match="clusters weigh on the mean for a = True"):
        pseudo.compare(values_of(data), "a", cluster="site")
