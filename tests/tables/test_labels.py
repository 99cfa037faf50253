"""Labels and event codes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import PA, A, close, values
from layouts import INDICATORS, ONE_CAUSE, each, table
from marks import small_sample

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


DIAGNOSES = {"dx": ["042", "042", "0042", "0042", "410", "410"], "t": [1, 2, 3, 4, 5, 6]}
DIAGNOSES |= {"y": [0.0, 0.2, 0.8, 1.0, 0.4, 0.6], "e": [1] * 6}


def estimates(history, outcome, at, **options):
    return pseudo.estimate(history, outcome, at, **options).to_frame()["estimate"].to_numpy()


@pytest.mark.parametrize("term", ["dx", "C(dx)"])
def test_codes_stay_as_they_are_spelt_in_a_model(term):
    fit = pseudo.glm(f"y ~ {term}", DIAGNOSES)
    assert list(fit.params.index) == ["Intercept", f"{term}[T.042]", f"{term}[T.410]"]
    close(fit.predict({"dx": ["042", "0042", "410"]}), [0.1, 0.9, 0.5])
    close(fit.standardize("dx", values=["042", "410"])["estimate"][:2], [0.1, 0.5])
    with pytest.raises(pseudo.DataError, match="has not seen"):
        fit.predict({"dx": ["42"]})


@pytest.mark.filterwarnings("ignore::pseudo.FollowUpWarning")
def test_codes_stay_as_they_are_spelt_in_groups_and_causes():
    history = pseudo.History.from_survival(DIAGNOSES, time="t", event="e")
    curves = pseudo.estimate(history, survival(), 2, by="dx").to_frame()
    assert dict(zip(curves["dx"], curves["estimate"], strict=True)) == {
        "0042": 1,
        "042": 0,
        "410": 1,
    }
    causes = pseudo.History.from_competing_risks(DIAGNOSES, time="t", event="dx", censored="410")
    close(estimates(causes, pseudo.cumulative_incidence("042"), 5), [1 / 3])
    padded = pseudo.History.from_competing_risks(time=[1, 2, 3], event=["01", "00", "02"])
    close(estimates(padded, pseudo.cumulative_incidence(1), 2), [1 / 3])


def test_a_base_level_is_named_as_the_data_spell_it():
    data = {"stage": ["0", "0", "I", "I", "II", "II"], "y": [0.9, 0.7, 0.5, 0.7, 0.1, 0.3]}
    close(pseudo.glm("y ~ C(stage, contr.treatment(base='0'))", data).params, [0.8, -0.2, -0.6])


@small_sample
def test_text_that_may_be_codes_or_numbers():
    y = np.random.default_rng(0).normal(size=63)
    sites = {"site": [str(701 + i % 21) for i in range(63)], "y": y}
    with pytest.warns(pseudo.DataWarning, match=r"Wrap it in C\(\)"):
        pseudo.glm("y ~ site", sites)
    assert len(pseudo.glm("y ~ C(site)", sites).params) == 21
    nodes = {"nodes": ["1", "2", "3+"] * 21, "y": y}
    with pytest.raises(pseudo.DataError, match=r"wrap the column in C\(\)"):
        pseudo.glm("y ~ nodes", nodes)
    assert len(pseudo.glm("y ~ C(nodes)", nodes).params) == 3
    with pytest.warns(pseudo.DataWarning, match=r"'250.1' and '250.10' .* different labels"):
        assert (
            len(pseudo.glm("y ~ C(dx)", {"dx": ["250.1", "250.10", "3"] * 21, "y": y}).params) == 3
        )


def declared(values, levels):
    codes = pa.array([levels.index(x) for x in values], pa.int8())
    arrow = pa.DictionaryArray.from_arrays(codes, levels)
    return [
        lambda **x: pd.DataFrame({"c": pd.Categorical(values, levels), **x}),
        lambda **x: pl.DataFrame({"c": pl.Series(values, dtype=pl.Enum(levels)), **x}),
        lambda **x: pa.table({"c": arrow, **x}),
        lambda **x: pa.table({"c": arrow, **x}).to_pandas(types_mapper=pd.ArrowDtype),
    ]


@pytest.mark.parametrize("make", declared(["alive", "relapse"] * 2, ["relapse", "death", "alive"]))
def test_a_categorical_keeps_its_order_and_its_unused_levels(make):
    data = make(t=[1, 2, 3, 4])
    history = pseudo.History.from_competing_risks(data, time="t", event="c", censored="alive")
    assert history.states == ("event-free", "relapse", "death")
    close(values(history, pseudo.cumulative_incidence("death"), 2), [0] * 4)
    assert list(pseudo.glm("t ~ c", data).params.index) == ["Intercept", "c[T.alive]"]


def test_every_code_in_a_list_is_checked():
    data = {
        "time": [1, 2, 3, 4],
        "event": ["Dead: cancer", "Dead: other", "Lost to follow-up", "Alive"],
    }
    with pytest.raises(pseudo.DataError, match="Did you mean 'Dead: other'"):
        pseudo.History.from_survival(**data, event_value=["Dead: cancer", "Dead: Other"])
    with pytest.raises(pseudo.DataError, match="Did you mean 'Lost to follow-up'"):
        pseudo.History.from_competing_risks(**data, censored=["Alive", "Lost to followup"])
    with pytest.warns(pseudo.DataWarning, match="holds 9, which is never in"):
        pseudo.History.from_competing_risks(**A, censored=[0, 9])
    event = pd.Categorical(A["event"], [0, 1, 9])
    history = pseudo.History.from_competing_risks(time=A["time"], event=event, censored=[0, 9])
    close(values(history, survival(), 3), PA)


@pytest.mark.parametrize("blank", ["", None, np.nan])
def test_a_blank_cause_can_mean_censored(blank):
    data = {"time": [1, 2, 3, 4, 5], "event": ["a", blank, "b", "a", blank]}
    history = pseudo.History.from_competing_risks(**data, censored=blank)
    close(estimates(history, pseudo.cumulative_incidence("a"), 4), [7 / 15])
    with pytest.raises(pseudo.DataError, match="censored=''") as error:
        pseudo.History.from_competing_risks(**data, censored="none")
    assert "drop" not in str(error.value)


def test_the_censored_are_not_sent_to_be_dropped():
    data = {"time": [1, None, 3, None], "event": [1, 0, 1, 0]}
    with pytest.raises(pseudo.DataError, match="last seen") as error:
        pseudo.History.from_survival(**data)
    assert "drop" not in str(error.value)
    with pytest.warns(pseudo.DataWarning, match="Censored subjects must not be left out"):
        pseudo.History.from_survival(**data, missing="drop")


@pytest.mark.parametrize("spelling", ["dead.", "\uff44\uff45\uff41\uff44", "de ad", "<b>dead</b>"])
def test_labels_that_may_be_one_warn(spelling):
    with pytest.warns(pseudo.DataWarning, match="Use one spelling"):
        pseudo.History.from_competing_risks(time=[1, 2, 3], event=["dead", spelling, "censored"])
