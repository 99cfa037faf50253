"""Small inputs of the kinds that break survival software, with exact answers by hand."""

import numpy as np
import pandas as pd
import pytest
from cohorts import PA, A, close, multistate, values
from layouts import CAUSES, INDICATORS, ONE_CAUSE, table

import pseudo
from pseudo import cumulative_incidence, restricted_mean, survival


def each(layouts):
    return pytest.mark.parametrize("build", layouts.values(), ids=layouts)


@each(CAUSES)
def test_tied_causes(build):
    history = build(table([1, 2, 2, 2, 3], cause=[0, 1, 2, 0, 1]))
    close(values(history, cumulative_incidence(1), 2), [1 / 4, 5 / 4, -1 / 12, -1 / 12, -1 / 12])


@each(ONE_CAUSE)
def test_ties_but_for_rounding(build):
    history = build(table([0.3, 0.1 + 0.2, 1], [0, 1, 0]))
    close(values(history, survival(), 0.5), [1, 0, 1])
    close(values(history, survival(), 0.7 - 0.4), [1, 0, 1])  # which is just below 0.3


@each(CAUSES)
def test_event_at_time_zero(build):
    history = build(table([0, 1, 2, 3], cause=[1, 2, 0, 1]))
    close(values(history, cumulative_incidence(1), 0), [1, 0, 0, 0])
    close(values(history, restricted_mean(), 2), [0, 1, 2, 2])


@each(ONE_CAUSE)
def test_only_event_at_time_zero(build):
    close(values(build(table([0, 1, 2], [1, 0, 0])), survival(), 0), [0, 1, 1])


@each(ONE_CAUSE)
def test_entry_at_an_event_time(build):
    history = build(table([2, 3, 4], [1, 0, 0], entry=[0, 0, 2]))
    close(values(history, survival(), 2), [-1 / 2, 3 / 2, 1 / 2])


@each(ONE_CAUSE)
def test_last_subject_fails(build):
    close(values(build(table([1, 2, 3], [1, 0, 1])), survival(), 3), [0, 0, -1])


@each(ONE_CAUSE)
def test_past_the_follow_up(build):
    with pytest.warns(pseudo.FollowUpWarning, match="Time 6 is past the end of follow-up at 5"):
        close(values(build(table(**A)), survival(), 6), [0, 1 / 3, -1 / 6, -1 / 6, 4 / 3])


@each(ONE_CAUSE)
def test_row_order(build):
    data = table(**A).iloc[[3, 0, 4, 2, 1]].set_axis(["d", "a", "a", 7, None])
    result = pseudo.observations(build(data), survival(), 3).assign()
    close(result["pseudo"], [7 / 6, 0, 7 / 6, -1 / 3, 2 / 3])
    assert result.index.equals(data.index)


@each(CAUSES)
def test_nobody_censored(build):
    close(values(build(table([1, 2, 3], cause=[1, 2, 2])), cumulative_incidence(1), 2), [1, 0, 0])


@each(ONE_CAUSE)
def test_nobody_fails(build):
    history = build(table([1, 2, 3], [0, 0, 0]))
    close(values(history, survival(), 2), [1, 1, 1])
    close(values(history, restricted_mean(), 2), [2, 2, 2])


@each(ONE_CAUSE)
def test_zero_weight(build):
    history = build(table(**A, w=[1, 1, 1, 1, 0]), weights="w")
    close(pseudo.estimate(history, survival(), 3).to_frame()["estimate"], 3 / 8)
    found = values(history, survival(), 3)
    close(found[:4], values(build(table(**A)[:4]), survival(), 3))
    assert np.isnan(found[4])


@each(INDICATORS)
def test_status_coded_one_and_two(build):
    with pytest.raises(pseudo.DataError, match=r"'event' must be 0/1.* codes are 1, 2.* rows 0, 2"):
        build(table(A["time"], [2, 1, 2, 2, 1]))


def test_the_remedy_for_other_status_codes():
    data = table(A["time"], [2, 1, 2, 2, 1])
    with pytest.raises(pseudo.DataError, match="event_value=2"):
        ONE_CAUSE["survival"](data)
    for name in ("survival", "wide"):
        close(values(ONE_CAUSE[name](data, event_value=2), survival(), 3), PA)


SAME_DAY = pd.DataFrame(
    [(1, 0, 4, "a", "b"), (1, 4, 4, "b", "dead"), (2, 0, 1, "a", "b"), (2, 1, 5, "b", "b")],
    columns=["id", "start", "stop", "from", "to"],
)
SAME_DAY_LAYOUTS = {
    "transitions": lambda: multistate(SAME_DAY),
    "reversed": lambda: multistate(SAME_DAY[::-1]),
    "no start": lambda: pseudo.History.from_transitions(
        SAME_DAY[::-1], id="id", stop="stop", from_state="from", to_state="to"
    ),
    "msdata": lambda: pseudo.History.from_msdata(
        SAME_DAY.assign(to=["b", "dead", "b", "dead"], status=[1, 1, 1, 0]),
        start="start",
        stop="stop",
    ),
    "wide": lambda: pseudo.History.from_wide(
        {"id": [1, 2], "tb": [4, 1], "b": [1, 1], "t": [4, 5], "dead": [1, 0]},
        id="id",
        events={"b": ("tb", "b"), "dead": ("t", "dead")},
        initial="a",
    ),
}


@each(SAME_DAY_LAYOUTS)
def test_same_day_transitions(build):
    with pytest.warns(pseudo.DataWarning, match=r"At 1 instant .*\(id 1\)"):
        history = build()
    stays = history.to_frame().set_index("id")
    assert stays.loc[1].tolist() == [0, 4, "a", "dead"]
    close(pseudo.observations(history, pseudo.occupation("dead"), 4).to_frame().loc[1], 1)


def test_same_day_recurrence_and_death_both_count():
    data = {"id": [1, 1, 1, 2], "t": [4, 4, 4, 5], "event": [1, 1, 0, 0], "dead": [0, 0, 1, 0]}
    with pytest.warns(pseudo.DataWarning, match="All of them are counted"):
        history = pseudo.History.from_recurrent(
            data, id="id", stop="t", event="event", terminal="dead"
        )
    close(values(history, pseudo.mean_count(), 4), [2, 0])
    close(values(history, survival(), 4), [0, 1])


def test_landmark_drops_a_transition():
    data = {"t_ill": [1, 1, 2, 3], "ill": [1] * 4, "t": [3, 5, 4, 6], "dead": [1, 0, 1, 0]}
    wide = pseudo.History.from_wide(data, events={"ill": ("t_ill", "ill"), "dead": ("t", "dead")})
    for history in (wide, multistate(wide.to_frame())):
        close(values(history.landmark(2, "ill"), pseudo.occupation("dead"), 4), [1, 0, 1])
        for method, expected in (("landmark", 2 / 3), ("markov", 5 / 9)):
            result = pseudo.transition_probabilities(
                history, 2, 4, from_states="ill", to_states="dead", method=method
            )
            close(result.to_frame()["estimate"], expected)


def test_clusters_not_adjacent():
    data = {"y": [1, 0, 1, 0], "cluster": list("abab")}
    close(pseudo.glm("y ~ 1", data, cluster="cluster", cov_type="hc0").cov_params(), 1 / 8)


@pytest.mark.parametrize(
    ("link", "expected"),
    [("logit", 0.133531), ("log", -0.628609), ("cloglog", -0.271625), ("loglog", 0.464246)],
)
def test_values_outside_the_unit_interval(link, expected):
    close(pseudo.glm("y ~ 1", {"y": PA}, link=link).params, expected, 5e-7)


@pytest.mark.parametrize("link", ["log", "logit", "probit", "cloglog", "loglog"])
def test_no_finite_solution(link):
    data = {"y": 1 - np.array(PA), "x": [0, 0, 0, 1, 1]}
    close(pseudo.glm("y ~ x", data).params, [8 / 9, -1 / 6 - 8 / 9])
    with pytest.raises(pseudo.ConvergenceError, match=f"'x'.* range of the {link} link"):
        pseudo.glm("y ~ x", data, link=link)
