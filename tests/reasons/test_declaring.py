"""Reasons of censoring in a history, and what is refused."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate
from matplotlib.figure import Figure

import pseudo
from pseudo import DataError, History

STAYS = pd.DataFrame(
    [
        (1, 0, 2, "well", "ill", "early", 2.0),  # it switches as it falls ill
        (1, 2, 5, "ill", "dead", "ignored", np.nan),
        (2, 0, 3, "well", "well", "moved", 3.0),  # at its exit
        (3, 0, 1, "well", "well", None, 2.0),  # in a gap
        (3, 3, 6, "well", "well", "closed", 2.0),
        (4, 0, 4, "well", "dead", None, 1.5),
        (5, 0, 4, "well", "well", "closed", np.nan),
        (6, 0, 4, "well", "ill", None, 0.0),
    ],
    columns=["id", "start", "stop", "from", "to", "why", "switch"],
)


def declared():
    columns = {"start": "start", "stop": "stop", "from_state": "from", "to_state": "to"}
    return History.from_transitions(STAYS, id="id", reason="why", **columns)


def test_a_reason_is_read_on_the_last_row_of_the_censored():
    assert "5: 2 for 'closed', 1 for 'moved', 2 without a reason" in str(declared())


def test_censor_ends_follow_up_after_a_transition_at_that_time():
    history = declared().censor("switch", reason="switch")
    assert history.to_frame().to_numpy().tolist() == [
        [1, 0, 2, "well", "ill"],
        [2, 0, 3, "well", "well"],
        [3, 0, 1, "well", "well"],
        [4, 0, 1.5, "well", "well"],
        [5, 0, 4, "well", "well"],
        [6, 0, 0, "well", "well"],
    ]
    counts = "6: 1 for 'closed', 1 for 'moved', 3 for 'switch', 1 without a reason"
    assert counts in " ".join(str(history).split())
    assert len(declared().to_frame()) == len(STAYS)


def test_every_spelling_of_the_time_censors_alike():
    right = declared().censor("switch", reason="switch").to_frame()
    by_id = STAYS.groupby("id")["switch"].min()
    for time in (STAYS["switch"], by_id.dropna()[::-1], by_id.to_numpy()):
        pd.testing.assert_frame_equal(declared().censor(time, reason="switch").to_frame(), right)


def test_calls_chain_and_a_number_is_for_everybody():
    history = declared().censor("switch", reason="switch").censor(1.75, reason="closed")
    assert history.to_frame()["stop"].tolist() == [1.75, 1.75, 1, 1.5, 1.75, 0]
    assert "3 for 'closed', 0 for 'moved', 2 for 'switch'" in " ".join(str(history).split())


def dated():
    data = pd.DataFrame(
        {"first": pd.to_datetime(["2020-01-01", "2020-01-11"]), "dead": 1, "days": 9}
    )
    data = data.assign(last=pd.Timestamp("2020-03-01"), switch=["2020-01-15", None])
    return History.from_survival(data, time="last", event="dead", origin="first", time_unit="weeks")


def test_dates_count_from_each_origin():
    close(dated().censor("switch", reason="switch").to_frame()["stop"], [2, 50 / 7])
    close(dated().censor(dt.date(2020, 1, 18), reason="closed").to_frame()["stop"], [17 / 7, 1])
    close(dated().censor(3, reason="closed").to_frame()["stop"], [3, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dated().censor("days", reason="a"), "holds numbers, but the history's .* dates"),
        (
            lambda: dated().censor(dt.date(2020, 1, 5), reason="a"),
            "before follow-up begins for row 1",
        ),
        (lambda: declared().censor("stop", reason="a"), "differs from another time of its subject"),
        (lambda: declared().censor("switch", reason=["a", "b"]), "`reason` is one name"),
        (lambda: declared().censor("swich", reason="a"), "swich"),
    ],
)
def test_bad_times_are_refused(call, message):
    with pytest.raises(DataError, match=message):
        call()


@pytest.fixture
def stays():
    stays = illness_death(400)
    why = np.where((stays["x"] == 1) & (stays["id"] % 2 == 0), "switch", "closed")
    first_lost = stays.query("`from` == `to` and stop < 2")["id"].iloc[0]
    return stays.assign(why=np.where(stays["id"] == first_lost, "rare", why), own=1.0)


def values(stays, **options):
    history = multistate(stays, reason="why")
    return pseudo.observations(history, pseudo.failure(), 3, method="infinitesimal", **options)


def test_a_reason_may_be_absent_from_a_group(stays):
    po = values(stays, by="x", censoring={"switch": "z"})
    frame = po.censoring_model.to_frame()
    assert list(frame.columns) == ["reason", "x", "term", "estimate", "se"]
    assert list(po.censoring_model.weights(1).columns) == ["id", "x", "at", "weight"]
    close(po.censoring_model.weights(2).query("x == 0")["weight"], 1)
    untreated = (stays.groupby("id")["x"].first() == 0).to_numpy()
    close(po.to_numpy()[untreated], values(stays, by="x").to_numpy()[untreated])


def test_one_reason_for_all_is_the_single_formula(stays):
    stays = stays.assign(why="lost")
    close(
        values(stays, censoring={"lost": "z"}).to_numpy(), values(stays, censoring="z").to_numpy()
    )
    unnamed = values(stays.assign(why=None), censoring={None: "z"})
    close(unnamed.to_numpy(), values(stays, censoring="z").to_numpy())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"censoring": {"swich": "z"}}, "no reason 'swich'.*'switch'"),
        ({"why": None}, {"censoring": {"switch": "z"}}, "Nobody is censored for the reason"),
        ({}, {"censoring": {"rare": "z + x"}}, "too few censorings for 'rare': 1 before"),
        ({}, {"censoring": dict.fromkeys("abcde", "z")}, "5 reasons, and the limit is 4"),
        ({"own": -1.0}, {"censoring_weights": "own"}, "'own' is negative or infinite"),
        (
            {"own": lambda x: x["own"].where(x["start"] == 0)},
            {"censoring_weights": "own"},
            "'own' is missing",
        ),
        ({"own": 0}, {"censoring_weights": "own"}, "are 0, so nobody counts"),
        ({"own": "a"}, {"censoring_weights": "own"}, "must be numbers"),
        ({}, {"censoring_weights": "owm"}, "`censoring_weights` names"),
    ],
)
def test_bad_models_and_weights_are_refused(stays, changes, options, message):
    with pytest.raises(DataError, match=message):
        values(stays.assign(**changes), **options)


def test_weights_are_not_given_beyond_the_model(stays):
    with pytest.raises(DataError, match="modelled up to time 3"):
        values(stays, censoring="z").censoring_model.weights(4)


def test_the_users_weights_at_a_landmark_become_the_subjects_own(stays):
    stays["own"] = 1 + stays["x"]
    history = multistate(stays).landmark(1, ["well", "ill"])
    weighted = pseudo.observations(
        history, pseudo.failure(), 3, censoring_weights="own", method="infinitesimal"
    )
    sampled = multistate(stays, weights="own", weight_type="sampling").landmark(1, ["well", "ill"])
    right = pseudo.observations(sampled, pseudo.failure(), 3, method="infinitesimal")
    close(weighted.to_numpy(), right.to_numpy())
    close(weighted.weights, right.weights)
    assert "the weights are your own" in str(pseudo.glm("pseudo ~ z", weighted))


def test_the_figure_draws_each_groups_median(stays):
    po = values(stays, by="x", censoring={"closed": "z"})
    ax = pseudo.plots.weights(po, ax=Figure().subplots())
    medians = po.censoring_model.weights(3).groupby("x")["weight"].median()
    close([line.get_ydata()[-1] for line in ax.lines[::2]], medians)
    with pytest.raises(DataError, match="no weights"):
        pseudo.plots.weights(values(stays))
