"""Tables as other systems export them: logs of events, and values on a subject's first row."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import pseudo
from pseudo import History

ENDLESS = "followed only until their last event, or not at all"


def test_a_log_of_recurrent_events():
    rows = [(i, 1 + i / 100 + 3 * k, 1) for i in range(60) for k in range(1 + i % 3)]
    log = pd.DataFrame(rows, columns=["id", "t", "event"])
    with pytest.warns(pseudo.DataWarning, match=f"Of the 60 .* 60 are {ENDLESS}"):
        History.from_recurrent(log, id="id", stop="t", event="event")
    eventless = pd.DataFrame({"id": range(60, 90), "t": 10, "event": 0})
    with pytest.warns(pseudo.DataWarning, match=f"Of the 90 .* 60 are {ENDLESS}"):
        History.from_recurrent(pd.concat([log, eventless]), id="id", stop="t", event="event")
    whole = pd.concat([log, pd.DataFrame({"id": range(60), "t": 10, "event": 0})])
    history = History.from_recurrent(whole, id="id", stop="t", event="event")
    count = pseudo.estimate(history, pseudo.mean_count(), 7.3).to_frame()["estimate"]
    close(count, (log["t"] <= 7.3).sum() / 60)


@pytest.mark.parametrize("layout", ["states", "transitions"])
def test_a_log_of_changes_of_state(layout):
    rows = [(i, 1 + i / 10, "ill") for i in range(10)] + [(0, 1.85, "dead")]
    ends = [(i, 10, "ill") for i in range(1, 10)]

    def history(rows):
        if layout == "states":
            rows = [(i, 0, "well") for i in range(10)] + rows
        data = pd.DataFrame(rows, columns=["id", "t", "state"])
        if layout == "states":
            return History.from_states(data, id="id", time="t", state="state")
        return History.from_transitions(data, id="id", stop="t", to_state="state", censored=[])

    with pytest.warns(pseudo.DataWarning, match=ENDLESS):
        history(rows)
    close(pseudo.estimate(history(rows + ends), pseudo.survival(), 5).to_frame()["estimate"], 0.9)


def first_rows_only():
    return pd.DataFrame(
        {
            "id": np.repeat([1, 2, 3, 4], 3),
            "t": [10, 11, 14, 20, 21, 29, 30, 31, 37, 40, 41, 48],
            "state": ["well", "well", "dead", "well", "well", "well"] * 2,
            "enrolled": [10, None, None, 20, None, None, 30, None, None, 40, None, None],
            "arm": ["a", None, None] * 2 + ["b", None, None] * 2,
        }
    )


@pytest.mark.parametrize("landmark", [False, True])
def test_a_value_on_the_first_row_serves_for_the_origin_and_for_by(landmark):
    options = {"id": "id", "time": "t", "state": "state", "origin": "enrolled"}
    history = History.from_states(first_rows_only(), **options)
    history = history.landmark(2, "well") if landmark else history
    frame = pseudo.estimate(history, pseudo.survival(), 5, by="arm").to_frame()
    assert frame.set_index("arm")["estimate"].to_dict() == {"a": 0.5, "b": 1.0}


def test_a_weight_on_the_first_row():
    options = {"id": "id", "time": "t", "state": "state", "origin": "enrolled"}
    history = History.from_states(first_rows_only(), weights="enrolled", **options)
    close(pseudo.estimate(history, pseudo.survival(), 5).to_frame()["estimate"], 0.9)


def test_a_subject_without_any_value_is_still_refused():
    data = first_rows_only()
    data.loc[0, "arm"] = None
    history = History.from_states(data, id="id", time="t", state="state", origin="enrolled")
    with pytest.raises(pseudo.DataError, match=r"'arm'.* is missing"):
        pseudo.estimate(history, pseudo.survival(), 5, by="arm")


def test_rows_without_time_and_status_may_be_dropped():
    data = {"age": range(40, 80), "t": [1, 2, 3, None] * 10, "status": [1, 0, 1, None] * 10}
    with pytest.raises(pseudo.DataError, match=r"must not be left out. If nothing .*='drop'"):
        History.from_survival(data, time="t", event="status")
