"""Estimates, landmarks and transition probabilities."""

import numpy as np
import pandas as pd
import pytest
import reference
from cohorts import (
    RECOVERY,
    A,
    as_frame,
    close,
    illness_death,
    multistate,
    random_cohort,
    values,
)
from statsmodels.duration.survfunc import SurvfuncRight

import pseudo


@pytest.fixture(scope="module")
def five():
    """Table 1 of Putter and Spitoni (2018)."""
    data = {"t_ill": [2, 3, 7, 6, 1], "ill": [1, 1, 0, 1, 1], "t": [5, 4, 7, 8, 9]}
    events = {2: ("t_ill", "ill"), 3: ("t", "dead")}
    return pseudo.History.from_wide({**data, "dead": [1, 0, 1, 1, 1]}, events=events, initial=1)


@pytest.fixture(scope="module")
def history():
    return multistate(illness_death(300))


def state_at(stays, time):
    """Each uncensored subject's state, read off its path."""
    last = stays[stays["start"] <= time].groupby("id").tail(1).set_index("id")
    return last["from"].where(last["stop"] > time, last["to"])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("landmark", [1 / 4, 1 / 4, 1 / 2]),
        ("pepe", [1 / 4, 5 / 12, 1 / 3]),
        ("titman", [1 / 4, 1 / 3, 1 / 3]),
    ],
)
def test_the_papers_five_subjects(five, method, expected):
    result = pseudo.transition_probabilities(five, 1.5, 6, from_states=1, method=method).to_frame()
    close(result["estimate"], expected)
    assert result["to_state"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("method", ["landmark", "titman"])
@pytest.mark.parametrize("sources", [["well"], ["ill"], ["well", "ill"]])
def test_without_censoring_they_are_observed_proportions(method, sources):
    stays = illness_death(400, censoring=0.0, frailty=1.0, end=50)
    targets = [["well"], ["ill"], ["dead"], ["ill", "dead"], ["well", "ill"]]
    result = pseudo.transition_probabilities(
        multistate(stays), 1, [4, 2], from_states=sources, to_states=targets, method=method
    ).to_frame()
    chosen = state_at(stays, 1).isin(sources)
    p = np.array([state_at(stays, t)[chosen].isin(to).mean() for to in targets for t in (4, 2)])
    close(result["estimate"], p)
    # 200 replicates give a standard error to within 5%, and this allows four times that.
    tolerance = 1e-9 if method == "landmark" else 0.2
    np.testing.assert_allclose(result["se"], np.sqrt(p * (1 - p) / chosen.sum()), rtol=tolerance)


@pytest.mark.parametrize("method", ["landmark", "markov"])
def test_probabilities_sum_to_one(history, method):
    curves = pseudo.transition_probabilities(history, 1.5, by="x", method=method).to_frame()
    close(curves.groupby(["x", "from_state", "at"], observed=True)["estimate"].sum(), 1)
    assert set(curves["from_state"]) == {"well", "ill"}


def test_the_bootstrap_is_seeded(history):
    def errors(seed):
        options = {"method": "titman", "replicates": 10, "seed": seed}
        return pseudo.transition_probabilities(history, 1, 3, **options).to_frame()["se"]

    assert errors(1).equals(errors(1))
    assert not errors(1).equals(errors(2))


def test_pepe_is_for_irreversible_illness(history):
    with pytest.raises(pseudo.DataError, match=r"irreversible illness-death.*'ill->well'"):
        pseudo.transition_probabilities(history, 1, 2, method="pepe")


def test_a_landmark_is_the_data_cut_there():
    stays = illness_death(200)
    holds = stays.query("start <= 2 < stop and `from` == 'ill'")
    cut = stays[stays["id"].isin(holds["id"]) & (stays["stop"] > 2)]
    cut = cut.assign(start=(cut["start"] - 2).clip(lower=0), stop=cut["stop"] - 2)
    landmark, outcome = multistate(stays).landmark(2, "ill"), pseudo.length_of_stay("well")
    expected = values(multistate(cut), outcome, 3)
    result = pseudo.observations(landmark, outcome, 5).assign()["pseudo"]
    close(result.dropna(), expected)
    assert result.dropna().index.equals(holds.index)
    fit = pseudo.glm("pseudo ~ 1", pseudo.observations(landmark, outcome, 5))  # and no warning
    close(fit.params, expected.mean())


def test_an_empty_landmark_says_when_the_state_is_occupied(five):
    with pytest.raises(pseudo.DataError, match="from 1 until just before 9"):
        five.landmark(0.5, 2)
    with pytest.raises(pseudo.DataError, match="before the landmark at 2"):
        pseudo.observations(five.landmark(2, 1), pseudo.survival(), 1)


@pytest.mark.parametrize("variance", ["greenwood", "infinitesimal"])
def test_survival_curve_is_statsmodels(variance):
    """For right-censored survival, the two variances are the same."""
    data = pseudo.datasets.bmt().assign(event=lambda d: d["cause"] > 0)
    history = pseudo.History.from_survival(data, time="time", event="event")
    curve = pseudo.estimate(history, pseudo.survival(), variance=variance).to_frame()
    peer = SurvfuncRight(data["time"], data["event"])
    close(
        curve[["at", "estimate", "se"]][1:-1].T,
        [peer.surv_times, peer.surv_prob, peer.surv_prob_se],
    )
    assert curve.iloc[0, 1:].tolist() == [0, 1, 0, 1, 1]


def test_whole_curves_follow_the_definition():
    cohort = random_cohort(np.random.default_rng(3), 25, 3, grid=2)
    outcomes = [
        pseudo.occupation(1),
        pseudo.length_of_stay(0),
        pseudo.mean_count(0, 1),
        pseudo.cumulative_hazard(1, 2),
    ]
    curves = pseudo.estimate(multistate(as_frame(cohort)), outcomes).to_frame()

    def read(c, _):
        return [c["p"][1], c["los"][0], c["count"][0, 1], c["hazard"][1, 2]]

    arguments = cohort, np.ones(25), 3, curves["at"].unique(), read
    close(curves["estimate"], reference.estimate(*arguments).ravel())
    close(curves["se"] ** 2, (reference.derivatives(*arguments) ** 2).sum(axis=0).ravel())


def test_intervals_stay_in_the_range(history):
    outcomes = {
        "p": pseudo.occupation("ill"),
        "stay": pseudo.length_of_stay("ill"),
        "mean": pseudo.conditional_mean(),
        "count": pseudo.mean_count("ill", "well"),
    }
    curves = pseudo.estimate(history, outcomes, by="x", alpha=0.001).to_frame()
    bound = np.select([curves["outcome"] == "p", curves["outcome"] == "count"], [1, np.inf], -1)
    limits = curves[["lower", "estimate", "upper"]].assign(
        b=np.where(bound < 0, curves["at"], bound)
    )
    assert (np.diff(limits, axis=1, prepend=0) >= -1e-12).all()


def test_the_interval_is_symmetric_in_the_logit():
    row = pseudo.estimate(pseudo.History.from_survival(**A), pseudo.survival(), 3).to_frame()
    error = np.sqrt(1 / 20 + 1 / 6) / (7 / 15)  # Greenwood's, of the logit
    odds = 8 / 7 * np.exp(np.array([-1, 1]) * 1.959963984540054 * error)
    close(row[["lower", "upper"]], [odds / (1 + odds)])


def test_transitions_and_the_printed_history(five):
    expected = [[0, 4, 1, 0], [0, 0, 3, 1], [0, 0, 0, 0]]
    assert five.transitions().to_numpy().tolist() == expected
    text = " ".join(repr(five).split())
    for fact in ("Subjects: 5, with 9 stays", "Transitions: 8", "Censorings: 1", "from 0 to 9"):
        assert fact in text


def test_frequency_weights_are_repeated_subjects():
    stays = pseudo.simulate(60, RECOVERY, censoring=0.2, seed=4).assign(w=lambda d: 1 + d["id"] % 2)
    again = stays[stays["w"] == 2].assign(id=lambda d: -d["id"])
    for options in ({}, {"variance": "greenwood"}, {"method": "titman", "replicates": 0}):
        weighted, repeated = (
            pseudo.transition_probabilities(history, 1, 3, **options).to_frame()
            for history in (multistate(stays, weights="w"), multistate(pd.concat([stays, again])))
        )
        pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-9)
