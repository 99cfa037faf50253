"""What an outcome means for a history, and when it means nothing."""

import numpy as np
import pandas as pd
import pytest
from cohorts import TWO_PATHS, A, close, multistate, values

import pseudo


@pytest.mark.parametrize(
    ("outcome", "at", "message"),
    [
        (pseudo.occupation("d"), 1, "no state 'd'.*'a', 'b', 'c'"),
        (pseudo.cumulative_incidence("d"), 1, "no cause 'd'.*causes are 'c'"),
        (pseudo.time_lost("b"), 1, "'b' is no cause.*length_of_stay"),
        (pseudo.mean_count(), 1, "counts recurrent events.*'a->b', 'b->c'"),
        (pseudo.cumulative_hazard("a", "c"), 1, "no transition.*'a->b', 'b->c'"),
        (pseudo.conditional_mean(), 3, "no event by time 3.*restricted_mean"),
        (pseudo.survival(), [1, 1.0], "repeats 1"),
        (pseudo.survival(), np.nan, "must be finite"),
        (pseudo.survival(), [], "no times"),
    ],
)
def test_outcomes_that_do_not_fit(outcome, at, message):
    for compute in (pseudo.observations, pseudo.estimate):
        with pytest.raises(pseudo.DataError, match=message):
            compute(multistate(TWO_PATHS), outcome, at)


def test_survival_needs_a_terminal_event():
    history = pseudo.History.from_recurrent(A, id=[1, 1, 1, 2, 2], stop="time", event="event")
    with pytest.raises(pseudo.DataError, match=r"Declare the terminal event.*mean_count"):
        pseudo.observations(history, pseudo.survival(), 1)


def test_a_state_that_may_be_death_is_warned_of():
    data = pd.concat(
        [
            TWO_PATHS,
            pd.DataFrame([(9, 0, 1, "a", "d"), (9, 1, 2, "d", "d")], columns=TWO_PATHS.columns),
        ]
    )
    with pytest.warns(pseudo.DataWarning, match="Nobody leaves 'd', but time is spent there"):
        pseudo.observations(multistate(data), pseudo.survival(), 1)


def test_a_subject_of_no_weight_does_not_shape_the_model():
    stays = {"id": [1, 2, 3, 4, 5, 5], "stop": [1, 2, 3, 4, 1, 2], "w": [1, 1, 1, 1, 0, 0]}
    stays |= {"a": [0, 0, 0, 0, 0, 1], "b": [1, 2, 1, 0, 1, 2]}
    history = pseudo.History.from_transitions(
        stays, id="id", stop="stop", from_state="a", to_state="b", weights="w"
    )
    po = pseudo.observations(history, pseudo.survival(), 3)
    close(po.to_numpy().ravel(), [0, 0, 0, 1, np.nan])


def test_mean_count_without_death_is_nelson_aalen():
    data = {"id": [1, 1, 1, 2, 2, 3], "stop": [1, 3, 4, 2, 2.5, 5], "event": [1, 1, 0, 1, 0, 0]}
    history = pseudo.History.from_recurrent(data, id="id", stop="stop", event="event")
    # 1/3 + 1/3 + 1/2; without each subject in turn, 1/2, 1 and 2.
    for outcome in (pseudo.mean_count(), pseudo.cumulative_hazard()):
        close(values(history, outcome, 3), [5 / 2, 3 / 2, -1 / 2])
