"""Input that would give a wrong number is read rightly, or a message names the cause."""

import numpy as np
import pandas as pd
import pytest
from hearing import heard

import pseudo
from pseudo import History
from pseudo._base.findings import warn
from pseudo._base.tasks import each

KEYS = {"id": "id", "exit": "end", "time": "when", "event": "kind", "final": {"dead": "dead"}}


@pytest.fixture
def people():
    random, n = np.random.default_rng(0), 200
    death, last_seen = random.exponential(5, n), random.uniform(4, 12, n)
    columns = {"end": np.minimum(death, last_seen), "dead": death <= last_seen}
    return pd.DataFrame({"id": np.arange(n), **columns, "pulse": random.normal(70, 5, n)})


def survival_of(people, **options):
    return History.from_survival(people, id="id", time="end", event="dead", **options)


def strokes(people, when):
    return pd.DataFrame({"id": people["id"], "when": when, "kind": "stroke"})


@pytest.mark.parametrize(
    ("when", "message"),
    [
        (lambda end: end / 2 + 2000, "All the events lie after"),
        (lambda end: end / 2 - 2000, "All the events lie long before"),
        (lambda end: end / 2 / 365.25, "followed longer have later events"),
        (lambda end: np.where(end.index < 10, end, end * 180), "190 of the 200 events lie after"),
    ],
)
def test_events_on_another_scale_are_told_of_the_unit(people, when, message):
    _, said = heard(
        lambda: History.from_events(people, strokes(people, when(people["end"])), **KEYS)
    )
    assert message in said
    assert "same unit and the same time 0" in said


def test_early_measurements_that_foretell_nothing_draw_no_warning(people):
    early = pd.DataFrame({"id": people["id"], "when": people["id"] % 5 / 100, "x": 1.0})
    assert heard(lambda: survival_of(people).with_measurements(early, time="when"))[1] == ""


def test_a_row_of_censoring_before_the_exit_is_refused(people):
    events = strokes(people, people["end"] / 2).assign(kind="censored")
    with pytest.raises(pseudo.DataError, match="censoring before the exit"):
        History.from_events(people, events, **KEYS)


def test_a_replaced_column_serves_once_its_baseline_is_among_the_measurements(people):
    later = pd.DataFrame({"id": people["id"], "when": 1, "pulse": 99.0})[::2]

    def fit(visits):
        history = survival_of(people).with_measurements(visits, time="when")
        return pseudo.glm("pseudo ~ pulse", pseudo.observations(history, pseudo.failure(), 3))

    with pytest.raises(pseudo.DataError, match="Add the baseline values to the measurements"):
        fit(later)
    assert fit(pd.concat([people[["id", "pulse"]].assign(when=0), later])).nobs == len(people)


@pytest.mark.parametrize("dtype", ["int32", "int64", "float64", "Int32", "category"])
def test_the_missing_integer_of_r_is_missing_in_any_type(people, dtype):
    people["score"] = pd.Series(np.where(people["id"] < 20, -(2**31), people["id"] % 2)).astype(
        dtype
    )
    po = pseudo.observations(survival_of(people), pseudo.failure(), 3)
    assert pseudo.glm("pseudo ~ score", po).nobs == 180


def test_the_later_measurement_of_a_day_holds_from_that_day():
    people = {"id": [1], "start": ["2020-01-01"], "end": ["2020-02-01"], "dead": [1]}
    visits = {"id": [1, 1], "when": ["2020-01-01 17:00", "2020-01-01 09:00"], "x": [2, 1]}
    history = survival_of(people, origin="start").with_measurements(visits, time="when")
    assert pseudo.observations(history, pseudo.failure(), 5).to_long()["x"].tolist() == [2]


def test_text_that_is_no_date_among_iso_dates_is_named():
    people = {"id": [1, 2], "end": ["2020-02-01", "2020-02-31"], "dead": [1, 0]}
    with pytest.raises(pseudo.DataError, match=r"no date \('2020-02-31'\) in row 1"):
        survival_of(people, origin="2020-01-01")


def test_those_who_miss_a_visit_are_weighted_by_the_values_from_before_it():
    """Many with the marker at time 0 are lost at time 1, when the others are measured again."""
    random, n = np.random.default_rng(0), 8000
    marked = random.random(n) < 0.4
    death = 1 + random.exponential(np.where(marked, 2, 30))
    lost = random.random(n) < np.where(marked, 0.6, 0.05)
    columns = {"end": np.where(lost, 1, np.minimum(death, 5)), "dead": ~lost & (death <= 5)}
    first = pd.DataFrame({"id": np.arange(n), "when": 0, "marker": 1 * marked})
    second = first.assign(when=1, marker=random.integers(0, 2, n))[~lost]

    history = survival_of(pd.DataFrame({"id": np.arange(n), **columns}))
    history = history.with_measurements(pd.concat([first, second]), time="when")
    risk = pseudo.estimate(history, pseudo.failure(), 3, censoring="marker").to_frame()["estimate"]
    assert risk[0] == pytest.approx(np.mean(death <= 3), abs=0.02)


@pytest.mark.parametrize("call", ["landmark_observations", "check_markov"])
def test_very_many_landmarks_are_refused_at_once(ebmt4, call):
    landmarks = np.linspace(1, 1000, 100_000)
    arguments = {"outcomes": pseudo.failure(), "window": 10} if "landmark" in call else {}
    with pytest.raises(pseudo.DataError, match="Use fewer landmarks"):
        getattr(pseudo, call)(ebmt4, landmarks=landmarks, **arguments)


def test_a_warning_from_a_worker_thread_points_at_the_caller():
    with pytest.warns(pseudo.DataWarning) as caught:
        each(warn, ["one", "two", "three"], few=1)
    assert [(str(x.message), x.filename) for x in caught] == [
        (word, __file__) for word in ("one", "two", "three")
    ]
