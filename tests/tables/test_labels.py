"""Labels and event codes."""

import pytest
from cohorts import PA, A, close, values
from layouts import INDICATORS, ONE_CAUSE, each, table

import pseudo
from pseudo import survival


@pytest.mark.parametrize(
    "spelling",
    [
        "très\u00a0ill",
        "très  ill\0",
        "\ufefftrès\nill",
        "tre\u0300s ill",
        "très ill".encode("latin-1"),
    ],
)
def test_labels_that_look_alike_are_one(spelling):
    data = {"time": [1, 2, 2, 2, 3], "cause": ["no", "très ill", "dead", "no", spelling]}
    history = pseudo.History.from_competing_risks(data, time="time", event="cause", censored="no")
    assert history.states == ("event-free", "dead", "très ill")
    po = pseudo.observations(history, pseudo.cumulative_incidence(spelling), 2)
    close(po.to_numpy().ravel(), [1 / 4, 5 / 4, -1 / 12, -1 / 12, -1 / 12])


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


def test_yes_and_no():
    data = table(A["time"], ["yes", "no", "yes", "yes", "no"])
    with pytest.raises(pseudo.DataError, match="event_value='yes'"):
        ONE_CAUSE["survival"](data)
    with pytest.raises(pseudo.DataError, match="censored='no'"):
        ONE_CAUSE["competing_risks"](data)
    with pytest.raises(pseudo.DataError, match="Did you mean 'yes'"):
        ONE_CAUSE["survival"](data, event_value="Yes")


def test_a_censoring_code_taken_for_a_cause(lung):
    with pytest.warns(pseudo.DataWarning, match="Nobody is censored.*censored=1"):
        pseudo.History.from_competing_risks(lung, time="time", event="status")
    with pytest.raises(pseudo.DataError, match="must give the code"):
        pseudo.History.from_competing_risks(lung, time="time", event="status", censored=[])
