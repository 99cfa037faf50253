"""Stata's commands and numlists."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cohorts import PA, A, close, illness_death, multistate, values

import pseudo
from pseudo import stata
from pseudo.stata._numlist import parse_numlist

COLUMNS = {"time": "time", "event": "event"}
STAYS = {"id": "id", "stop": "stop", "from_": "from", "to": "to"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/3", [1, 2, 3]),
        ("3/1", [3, 2, 1]),
        ("100(100)450", [100, 200, 300, 400]),
        ("0(.1)0.3", [0, 0.1, 0.2, 0.3]),
        ("9[-4]1", [9, 5, 1]),
        ("1 2.5, 1e2", [1, 2.5, 100]),
        ("10 20 to 40 1 3:7", [10, 20, 30, 40, 1, 3, 5, 7]),
    ],
)
def test_numlists(text, expected):
    assert parse_numlist(text) == expected


@pytest.mark.parametrize("text", ["1(0)5", "5(1)1", "1/", "a", "1(2", "0(1e-9)1e9", "1/10001"])
def test_bad_numlists(text):
    with pytest.raises(pseudo.DataError, match="numlist"):
        parse_numlist(text)


@pytest.mark.parametrize(
    ("command", "options", "outcome"),
    [
        (stata.stpsurv, {}, pseudo.survival()),
        (stata.stpsurv, {"failure": True}, pseudo.failure()),
        (stata.stpmean, {}, pseudo.restricted_mean()),
        (stata.stpmean, {"conditional": True}, pseudo.conditional_mean()),
        (stata.stpci, {"event": "relapse", "competing": "death"}, pseudo.cumulative_incidence(1)),
        (stata.stplost, {"event": "death", "competing": "relapse"}, pseudo.time_lost(2)),
    ],
)
def test_each_command_is_its_outcome(command, options, outcome):
    data = pseudo.datasets.bmt().eval("event = cause > 0\nrelapse = cause == 1\ndeath = cause == 2")
    before, old = data.copy(), data["age"] > 20
    common = {"at": 530, "by": "fab", "weights": "disease", "where": old, "generate": "v"}
    result = command(data, **{**COLUMNS, **common, **options})
    history = pseudo.History.from_competing_risks(
        data[old], time="time", event="cause", weights="disease"
    )
    close(result["v"][old], values(history, outcome, 530, by="fab"))
    assert result["v"][~old].isna().all()
    assert (
        result.attrs["pseudo"]["v"].items()
        >= {"kind": outcome.kind, "time": 530, "by": ["fab"]}.items()
    )
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("placement", ["first", "last", "all"])
def test_placement(placement):
    stays = illness_death(40)
    shuffled = stays.sample(frac=1, random_state=0)
    result = stata.stpmstate(shuffled, {"v": "los(ill)"}, at=2, placement=placement, **STAYS)
    expected = pd.Series(
        values(multistate(stays), pseudo.length_of_stay("ill"), 2)[stays["id"] - 1]
    )
    if placement != "all":
        expected = expected.mask(stays.duplicated("id", keep=placement))
    close(result["v"].sort_index(), expected)


def test_numeric_and_text_states_are_the_same():
    data = {"t": A["time"], "from": ["1"] * 5, "to": 1.0 + np.array(A["event"])}
    result = stata.stpmstate(data, {"v": 'p("1")'}, at=3, stop="t", from_="from", to="to")
    close(result["v"], PA)


def test_names_and_replace():
    data = pd.DataFrame(A)
    assert list(stata.stpsurv(data, at="2/3", **COLUMNS))[2:] == ["pseudo1", "pseudo2"]
    named = stata.stpsurv(data, at=[2.25, 3], atnumbers=True, **COLUMNS)
    assert list(named)[2:] == ["pseudo2_25", "pseudo3"]
    with pytest.raises(pseudo.DataError, match=r"'time'.*replace=True"):
        stata.stpsurv(data, at=3, generate="time", **COLUMNS)
    close(stata.stpsurv(data, at=3, generate="time", replace=True, **COLUMNS)["time"], PA)


def test_incomplete_rows_are_counted_and_get_nan():
    data = pl.DataFrame({"time": [*A["time"], None, None], "event": [*A["event"], 1, 1]})
    with pytest.warns(pseudo.DataWarning, match="Left out 2 rows"):
        result = stata.stpsurv(data, at=3, **COLUMNS)
    assert isinstance(result, pl.DataFrame)
    close(result["pseudo"], [*PA, np.nan, np.nan])


def test_the_smallest_weight_is_the_unit_if_below_one():
    weights = np.array([1, 2, 1, 3, 2])
    whole, fractions = (
        stata.stpsurv(A, at=3, weights=w, **COLUMNS) for w in (weights, weights / 4)
    )
    close(fractions["pseudo"], whole["pseudo"])
