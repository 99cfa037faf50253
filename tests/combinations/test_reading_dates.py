"""Dated tables and measurements give the right value, or a message names the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from hearing import assert_right_or_told, heard

import pseudo
from pseudo import History

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


DAY_0 = pd.Timestamp("2020-01-01")


R_INTEGER_NA = -2147483648


NAMES_THE_NA = r"2,?147,?483,?648|\bNA\b|missing"


KEYS = {"id": "id", "exit": "end", "time": "when", "event": "kind"}


def value(history, outcome, at, **options):
    return pseudo.estimate(history, outcome, at=at, **options).to_frame()["estimate"].iloc[0]


def cohort(n=200):
    """Return people of whom none is censored before time 4, so that plain shares are right."""
    random = np.random.default_rng(0)
    death, last_seen = random.exponential(5, n), random.uniform(4, 12, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "end": np.minimum(death, last_seen),
            "dead": (death <= last_seen).astype(int),
            "age": random.integers(40, 80, n),
        }
    )


def survival_of(people, **options):
    return History.from_survival(people, id="id", time="end", event="dead", **options)


def strokes_of(people):
    """Give every third person a stroke, halfway to the exit."""
    return pd.DataFrame({"id": people["id"], "when": people["end"] / 2, "kind": "stroke"})[::3]


def taken_off_at_a_visit(n=4000):
    """At time 1 a marker is measured, and many who have it are taken off the study there."""
    random = np.random.default_rng(0)
    marked = random.random(n) < 0.4
    death = 1 + random.exponential(np.where(marked, 2, 30))
    taken_off = random.random(n) < np.where(marked, 0.6, 0.05)
    people = pd.DataFrame(
        {
            "id": np.arange(n),
            "end": np.where(taken_off, 1, np.minimum(death, 5)),
            "dead": ~taken_off & (death <= 5),
        }
    )
    first = pd.DataFrame({"id": people["id"], "when": 0, "marker": random.integers(0, 2, n)})
    second = pd.DataFrame({"id": people["id"], "when": 1, "marker": marked.astype(int)})
    return survival_of(people).with_measurements(pd.concat([first, second]), time="when"), death


def test_a_measurement_on_the_day_of_a_censoring_counts_for_that_censoring():
    """The weighted risk is the share who would have died, had nobody been taken off."""
    history, death = taken_off_at_a_visit()
    risk = value(history, pseudo.failure(), 3, censoring="marker")
    assert risk == pytest.approx(np.mean(death <= 3), abs=0.03)


def dated_people(n=40):
    days = pd.to_timedelta(10 + np.arange(n), "D")
    return pd.DataFrame({"id": np.arange(n), "start": DAY_0, "end": DAY_0 + days, "dead": 1})


def test_an_event_with_a_time_of_day_on_the_date_of_exit_counts():
    """An admission at nine on the day of death is not after an exit that is a plain date."""
    people = dated_people()
    early = pd.DataFrame({"id": people["id"][:10], "when": DAY_0 + pd.Timedelta(days=3, hours=9)})
    last = pd.DataFrame({"id": people["id"], "when": people["end"] + pd.Timedelta(hours=9)})
    events = pd.concat([early, last]).assign(kind="admission")

    def admissions_each():
        history = History.from_events(
            people, events, **KEYS, origin="start", final={"dead": "dead"}, state="recurrent"
        )
        return history.to_frame()["events"].sum() / len(people)

    assert_right_or_told(admissions_each, len(events) / len(people), r"times? of day|same day")


def test_rows_of_deaths_among_the_events_are_no_recurrences():
    """Only the strokes are counted, or a message names the kind 'death'."""
    people = cohort()
    strokes = strokes_of(people)
    deaths = people.query("dead == 1").rename(columns={"end": "when"}).assign(kind="death")
    events = pd.concat([strokes, deaths[strokes.columns]])

    def mean_count():
        history = History.from_events(
            people, events, **KEYS, final={"dead": "dead"}, state="recurrent"
        )
        return value(history, pseudo.mean_count(), 3)

    assert_right_or_told(mean_count, (strokes["when"] <= 3).sum() / len(people), r"'death'")


def test_rows_called_censored_among_the_events_are_no_state():
    """The label 'censored' always means a censoring, so these rows change no estimate."""
    people = cohort()
    strokes = strokes_of(people)
    lost = people.query("dead == 0").rename(columns={"end": "when"}).assign(kind="censored")

    def after_a_stroke(events):
        history = History.from_events(people, events, **KEYS, final={"dead": "dead"})
        return value(history, pseudo.occupation("stroke"), 8)

    with_rows = pd.concat([strokes, lost[strokes.columns]])
    assert_right_or_told(lambda: after_a_stroke(with_rows), after_a_stroke(strokes), r"'censored'")


def test_a_column_of_deaths_without_final_is_not_passed_over_in_silence():
    """Deaths that count as censorings inflate a mean count, so a message names `final`."""
    people = cohort()
    strokes = strokes_of(people)

    def mean_count():
        history = History.from_events(people, strokes, **KEYS, state="recurrent")
        return value(history, pseudo.mean_count(), 3)

    assert_right_or_told(mean_count, (strokes["when"] <= 3).sum() / len(people), r"final|'dead'")


def yearly_visits(people):
    pairs = zip(people["id"], people["end"], strict=True)
    rows = [(who, year, year) for who, end in pairs for year in range(int(end) + 1)]
    return pd.DataFrame(rows, columns=["id", "when", "visit"])


def mean_visit_at_2(history, visits):
    measured = history.with_measurements(visits, time="when")
    po = pseudo.landmark_observations(measured, pseudo.failure(), [2], window=2)
    return po.to_long()["visit"].mean()


def test_measurements_in_years_for_a_table_in_days_are_noticed():
    """All visits fall in the first days, so later values would be used before their time."""
    people = cohort()
    history = survival_of(people.assign(end=people["end"] * 365.25), time_unit=365.25)
    assert_right_or_told(lambda: mean_visit_at_2(history, yearly_visits(people)), 2, r"\bunits?\b")


def test_subjects_without_a_measurement_do_not_lose_their_baseline_value_in_silence():
    """Everybody has a baseline value, so all are in the fit, or a message names the column."""
    people = cohort().rename(columns={"age": "pulse"})
    visits = pd.DataFrame({"id": people["id"], "when": 1, "pulse": people["pulse"] + 5})
    visits = visits[people["end"] > 1][::2]

    def n_fitted():
        history = survival_of(people).with_measurements(visits, time="when")
        po = pseudo.landmark_observations(history, pseudo.failure(), [2], window=2)
        return pseudo.glm("pseudo ~ pulse", po).nobs

    assert_right_or_told(n_fitted, (people["end"] > 2).sum(), r"'pulse'")


def split_at_2(people):
    """Return the rows that Stata's stsplit makes."""
    end, dead = people["end"], people["dead"]
    before = people[["id"]].assign(_t0=0.0, _t=np.minimum(end, 2), _d=dead * (end <= 2), _st=1)
    after = people[["id"]].assign(_t0=2.0, _t=end, _d=dead, _st=1)[end > 2]
    return pd.concat([before, after], ignore_index=True)


def test_stpsurv_does_not_ignore_the_t0_of_a_split_table():
    """The values average to the share alive, or a message names _t0."""
    people = cohort()

    def mean():
        table = pseudo.stata.stpsurv(split_at_2(people), at=3, time="_t", event="_d")
        return table["pseudo"].mean()

    assert_right_or_told(mean, (people["end"] > 3).mean(), r"_t0")


def exits_of_the_dead_alone(missing):
    people = cohort()
    blank = people.assign(end=people["end"].where(people["dead"] == 1))
    return History.from_events(
        blank, strokes_of(people), **KEYS, final={"dead": "dead"}, missing=missing
    )


def test_from_events_does_not_advise_dropping_all_the_survivors():
    """Where just the survivors lack an exit, the remedy is the time at which each was last seen."""
    history, said = heard(lambda: exits_of_the_dead_alone("raise"))
    assert history is None
    assert re.search(r"last seen|[Cc]ensored|surviv", said), said


def test_a_filter_that_leaves_no_events_gives_plain_survival_data():
    """A table with typed columns and no rows is read, or is refused by a DataError."""
    people = cohort()
    none = strokes_of(people).query("kind == 'bleeding'")

    def survival():
        history = History.from_events(people, none, **KEYS, final={"dead": "dead"})
        return value(history, pseudo.survival(), 3)

    assert_right_or_told(survival, (people["end"] > 3).mean(), r"no rows|empty|no events")


def test_a_diagnosis_before_an_entry_at_time_0_decides_the_first_state_in_a_wide_table():
    """Events before `entry` decide the state at entry, as they do in from_events."""
    table = pd.DataFrame(
        {
            "start": DAY_0,
            "diagnosed": DAY_0 + pd.to_timedelta([-100, 50, None], "D"),
            "died": DAY_0 + pd.to_timedelta([200, None, None], "D"),
            "seen": DAY_0 + pd.Timedelta(days=300),
        }
    )
    events = {"ill": "diagnosed", "dead": "died", "censored": "seen"}

    def share_ill_at_10():
        history = History.from_wide(table, events=events, origin="start", entry="start")
        return value(history, pseudo.occupation("ill"), 10)

    assert_right_or_told(share_ill_at_10, 1 / 3, r"from_events|prevalent|first state|at entry")


def test_a_daily_table_with_death_carried_forward_is_told_of_the_option_absorbing():
    """Survival is the share alive, or the refusal names the option that makes it so."""
    death = np.random.default_rng(0).integers(1, 50, 100)
    rows = [
        (who, day, "dead" if day >= died else "ward")
        for who, died in enumerate(death)
        for day in range(29)
    ]
    table = pd.DataFrame(rows, columns=["id", "day", "state"])

    def survival():
        history = History.from_states(table, id="id", time="day", state="state")
        return value(history, pseudo.survival(), 20)

    assert_right_or_told(survival, np.mean(death > 20), r"absorbing=|`absorbing`")


def test_the_integer_na_of_r_is_no_value_of_a_covariate():
    """The slope is that of the complete rows, or a message names the missing values."""
    people = cohort()
    known = people["id"] >= 20
    people["age"] = people["age"].where(known, R_INTEGER_NA).astype("int32")
    right, _ = np.polyfit(people["age"][known], 1.0 * (people["end"][known] <= 3), 1)

    def slope():
        po = pseudo.observations(survival_of(people), pseudo.failure(), at=3)
        return pseudo.glm("pseudo ~ age", po).params["age"]

    assert_right_or_told(slope, right, NAMES_THE_NA)


def test_the_integer_na_of_r_is_no_time_of_an_event():
    """An undated stroke does not become one from before entry."""
    people = cohort()
    when = np.array([R_INTEGER_NA] * 20 + [1] * 20, dtype="int32")
    events = pd.DataFrame({"id": np.arange(40), "when": when, "kind": "stroke"})

    def share_at_entry():
        history = History.from_events(people, events, **KEYS, final={"dead": "dead"})
        return value(history, pseudo.occupation("stroke"), 0.5)

    assert_right_or_told(share_at_entry, 0, NAMES_THE_NA)


def n_ending_high(events):
    people = pd.DataFrame({"id": [1, 2], "end": [9, 9]})
    history = History.from_events(people, events, **KEYS, state="highest")
    return (history.to_frame().groupby("id")["to"].last() == "high").sum()


def test_the_highest_kind_is_not_taken_from_the_alphabet():
    """A category without an order is refused as text is, since 'low' would rank above 'high'."""
    kinds = pd.Series(["low", "high", "medium", "high"]).astype("category")
    events = pd.DataFrame({"id": [1, 1, 2, 2], "when": [1, 2, 3, 4], "kind": kinds})
    assert_right_or_told(lambda: n_ending_high(events), 2, r"order|`kinds`")


def test_an_event_at_the_instant_of_exit_counts_across_a_change_to_summer_time():
    """Both tables are on one clock, though only one of them has a time of day."""

    def zoned(*texts):
        return pd.to_datetime(list(texts)).tz_localize("Europe/Copenhagen")

    people = pd.DataFrame(
        {
            "id": [1, 2],
            "start": zoned("2020-01-01", "2020-01-01"),
            "end": zoned("2020-07-01 00:00", "2020-08-01 14:30"),
            "dead": [1, 0],
        }
    )
    events = pd.DataFrame({"id": [1], "when": people["end"][:1], "kind": "admission"})
    history = History.from_events(
        people, events, **KEYS, origin="start", final={"dead": "dead"}, state="recurrent"
    )
    assert history.to_frame()["events"].sum() == 1


def test_dates_as_iso_text_are_read():
    """Year-month-day has one meaning, and is what read_csv gives for a column of dates."""
    people = dated_people()
    as_text = people.astype({"start": str, "end": str})
    assert value(survival_of(as_text, origin="start"), pseudo.survival(), 19.5) == pytest.approx(
        0.75
    )
