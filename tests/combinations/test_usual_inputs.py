"""The kinds of input that users of other packages bring."""

import re
import warnings

import matplotlib
import matplotlib.pyplot
import numpy as np
import pandas as pd
import pytest

import pseudo
from pseudo import History

matplotlib.use("Agg")


def told(call):
    """Return the result, or None if it is refused, and what the package said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = call(), []
        except pseudo.DataError as error:
            result, said = None, [str(error)]
    said += [str(x.message) for x in caught if issubclass(x.category, pseudo.PseudoWarning)]
    return result, said


def cohort(n=800, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"age": random.normal(60, 10, n), "sex": random.choice(["F", "M"], n)})
    data["arm"] = np.arange(n) % 2
    death, leaves = random.exponential(8, n), random.uniform(3, 12, n)
    return data.assign(time=np.minimum(death, leaves), event=death <= leaves)


def values(data, outcome=None):
    history = History.from_survival(data, time="time", event="event")
    return pseudo.observations(history, pseudo.failure() if outcome is None else outcome, 4)


def texts(ax):
    found = [x.get_text() for a in ax.figure.axes for x in [*a.texts, *a.get_yticklabels()]]
    matplotlib.pyplot.close(ax.figure)
    return found


def test_an_indicator_that_is_constant_in_a_subgroup_serves_as_its_text_form_does():
    """Nobody among the men is pregnant, and the coding 0/1 or no/yes must not matter."""
    data = cohort()
    data["pregnant"] = ((data["sex"] == "F") & (np.arange(len(data)) % 3 == 0)).astype(int)
    data["in_words"] = data["pregnant"].map({0: "no", 1: "yes"})
    po = values(data)
    right = pseudo.compare(po, "arm", adjust="age + in_words", by="sex").to_frame()
    result, said = told(lambda: pseudo.compare(po, "arm", adjust="age + pregnant", by="sex"))
    assert result is not None, said
    np.testing.assert_allclose(result.to_frame()["estimate"], right["estimate"], rtol=1e-6)


def admissions(days_in_hospital, n=400, seed=2):
    """Everybody is followed for a year. The rows are the spells at home."""
    random, rows = np.random.default_rng(seed), []
    for person in range(n):
        arm, start = person % 2, 0.0
        while start < 365:
            stop = start + random.exponential(60)
            rows.append((person, arm, start, min(stop, 365), stop < 365))
            start = stop + days_in_hospital[arm]
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "admitted"])


def read_admissions(data):
    return History.from_recurrent(data, id="id", start="start", stop="stop", event="admitted")


def test_a_mean_count_is_the_plain_average_or_warns_when_each_gap_follows_an_event():
    """Time in hospital is known to be free of admissions, so it is no random loss of follow-up."""
    data = admissions([30, 30])
    right = (data["admitted"] & (data["stop"] <= 360)).sum() / data["id"].nunique()
    result, said = told(lambda: pseudo.estimate(read_admissions(data), pseudo.mean_count(), 360))
    assert said or result.to_frame()["estimate"].iloc[0] == pytest.approx(right, rel=0.02)


def without_numbers(said):
    return {re.sub(r"[\d.,]+", "", message) for message in said}


def switching(chance, n=1200, seed=0):
    """After progression, a patient switches at each half-yearly visit with this chance."""
    random, rows = np.random.default_rng(seed), []
    progression = random.exponential(2, n)
    death = np.minimum(progression + random.exponential(1, n), random.exponential(10, n))
    switch = np.ceil(2 * progression) / 2 + (random.geometric(chance, n) - 1) / 2
    for i in range(n):
        end = min(death[i], switch[i], 5)
        if progression[i] < end:
            rows += [(i, 0, progression[i], False, 0), (i, progression[i], end, end == death[i], 1)]
        else:
            rows.append((i, 0, end, end == death[i], 0))
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "died", "progressed"])
    history = History.from_survival(data, id="id", entry="start", time="stop", event="died")
    result, said = told(
        lambda: pseudo.estimate(history, pseudo.failure(), 3, censoring="progressed")
    )
    return result, said, (death <= 3).mean()


def test_weights_that_can_stand_for_nobody_draw_another_warning_than_sound_ones():
    """If all who progress switch, no weight can help, and the user must be able to tell."""
    sound, said_of_sound, risk = switching(chance=0.3)
    assert sound.to_frame()["estimate"].iloc[0] == pytest.approx(risk, abs=0.04)
    result, said, risk = switching(chance=1.0)
    is_told = without_numbers(said) - without_numbers(said_of_sound)
    assert is_told or result.to_frame()["estimate"].iloc[0] == pytest.approx(risk, abs=0.06)


def test_a_subgroup_of_18_in_a_large_trial_draws_a_warning_as_one_of_24_does():
    """Its intervals and the test of interaction are less sound than with 24, and not more."""
    data = cohort(400, seed=3)

    def said_of(size):
        data["region"] = np.where(np.arange(len(data)) < size, "Island", "Mainland")
        po = values(data, pseudo.restricted_mean())
        return [x for x in told(lambda: pseudo.compare(po, "arm", by="region"))[1] if "Island" in x]

    assert said_of(24)
    assert said_of(18)


def test_a_recurrent_status_of_0_1_2_is_not_steered_into_censoring_the_deaths():
    """The refusal points to `terminal`, or its remedy warns of a code that only ends follow-up."""
    random, rows = np.random.default_rng(6), []
    for person in range(300):
        death = random.exponential(3)
        end = min(death, 3)
        rows += [(person, t, 1) for t in np.sort(random.uniform(0, end, random.poisson(end)))]
        rows.append((person, end, 2 if death < 3 else 0))
    data = pd.DataFrame(rows, columns=["id", "time", "status"])
    right = (data["status"] == 1).sum() / 300

    def mean(**options):
        history = History.from_recurrent(data, id="id", stop="time", event="status", **options)
        return pseudo.estimate(history, pseudo.mean_count(), 3).to_frame()["estimate"].iloc[0]

    _, refusal = told(mean)
    result, said = told(lambda: mean(event_value=1))
    assert "terminal" in " ".join(refusal) or said or result == pytest.approx(right, rel=0.01)


def test_a_column_of_counts_is_not_steered_into_counting_two_events_as_one():
    """Counts are summed, or the refusal or its remedy says how to give several events at once."""
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(30), 3), "day": [10, 20, 30] * 30, "number": [1, 2, 0] * 30}
    )

    def mean(**options):
        history = History.from_recurrent(data, id="id", stop="day", event="number", **options)
        return pseudo.estimate(history, pseudo.mean_count(), 30).to_frame()["estimate"].iloc[0]

    plain, refusal = told(mean)
    result, said = told(lambda: mean(event_value=[1, 2]))
    advises = re.search(r"count|repeat|several|row (per|for each)", " ".join(refusal))
    assert plain == pytest.approx(3) or advises or said or result == pytest.approx(3)


def test_subjects_who_lack_the_subgroup_are_counted_as_left_out():
    """They are reported, as are those who lack a term of `adjust`."""
    data = cohort()
    data.loc[:172, "sex"] = None
    result, said = told(lambda: pseudo.compare(values(data), "arm", by="sex"))
    assert re.search(r"(?<![\d.])173(?!\d)", " ".join([str(result), *said]))


def test_two_columns_with_one_label_keep_both_tests_of_interaction():
    """Two groupings of age may both be headed "Age", and each has its own p-value."""
    data = cohort()
    data["over_60"], data["band"] = data["age"] > 60, pd.cut(data["age"], [0, 55, 65, 200])
    result = pseudo.compare(values(data), "arm", by=["over_60", "band"])
    right = result.test().query("hypothesis == 'same difference'")["p_value"]
    ax, said = told(lambda: pseudo.plots.forest(result, labels={"over_60": "Age", "band": "Age"}))
    drawn = [] if said else [x for x in texts(ax) if "nteraction" in x]
    assert said or all(any(f"{p:.3f}" in x for x in drawn) for p in right)


def test_a_level_can_be_renamed_by_the_text_that_the_table_shows():
    """The label of a band from pd.cut is used, or else the user hears that it matched nothing."""
    data = cohort()
    data["band"] = pd.cut(data["age"], [0, 55, 65, 200])
    result = pseudo.compare(values(data), "arm", by="band")
    assert "(0, 55]" in result.table().to_string()
    table, said = told(lambda: result.table(labels={("band", "(0, 55]"): "Up to 55"}))
    assert said or "Up to 55" in table.to_string()
