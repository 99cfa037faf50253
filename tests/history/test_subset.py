"""A subset is the history that its subjects' rows alone would give."""

import numpy as np
import pandas as pd
import pytest
from cohorts import TWO_PATHS, as_frame, close, illness_death, multistate, random_cohort, randoms
from hypothesis import given
from marks import ends_at_events

import pseudo

OUTCOMES = [pseudo.occupation("ill"), pseudo.restricted_mean()]


@ends_at_events
@given(randoms)
def test_it_has_the_stays_of_those_rows(random):
    rows = as_frame(random_cohort(random, 12, 3)).sample(frac=1, random_state=0)
    where = rows["id"].isin(random.choice(12, 5))
    found = multistate(rows).subset(where).to_frame()
    close(found.to_numpy(float), multistate(rows[where]).to_frame().to_numpy(float))


@pytest.mark.parametrize("weighted", [False, True])
def test_every_form_of_the_condition_gives_the_values_of_those_rows(weighted):
    stays = illness_death(300).sample(frac=1, random_state=1)
    stays = stays.assign(young=stays["z"] < 0, w=1 + stays["id"] % 3)
    stays["first_only"] = stays["young"].where(stays["start"] == 0)
    options = {"weights": "w", "weight_type": "sampling"} if weighted else {}
    history, alone = multistate(stays, **options), multistate(stays[stays["young"]], **options)
    expected = pseudo.observations(alone, OUTCOMES, 2).to_frame()
    by_id = stays.groupby("id")["young"].first()
    in_order = by_id[stays["id"].unique()].to_numpy()
    for where in ("young", "first_only", stays["young"], stays["young"] * 1, by_id, in_order):
        po = pseudo.observations(history.subset(where), OUTCOMES, 2)
        pd.testing.assert_frame_equal(po.to_frame(), expected)
    assert po.assign(placement="all").iloc[:, -1].notna().equals(stays["young"])


def test_it_commutes_with_a_landmark():
    stays = illness_death(600, censoring=lambda d: 0.2 * np.exp(0.5 * d["z"]))
    stays["z"] = stays["z"].where(stays["start"] == 0)
    history, where = multistate(stays), stays["x"] == 1
    one, other = (
        pseudo.observations(cut, OUTCOMES[0], 3, censoring="z", method="infinitesimal").to_long()
        for cut in (
            history.subset(where).landmark(1, "well"),
            history.landmark(1, "well").subset(where),
        )
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ([True, False, True, True], "changes within id 7"),
        ([None, True, True, True], "is missing in row 0"),
        ([False] * 4, "Nobody is in the subset"),
        ([True] * 3, "3 values, for 4 rows and 2 subjects"),
        ("id", "must be 0/1 or boolean"),
        ("absent", "not a column"),
        (pd.Series([True, False]), "does not tell who is who"),
    ],
)
def test_a_condition_that_is_none_is_refused(where, message):
    with pytest.raises(pseudo.DataError, match=message):
        multistate(TWO_PATHS).subset(where)


def test_a_series_by_id_is_matched_by_id_where_the_ids_are_also_numbers_of_rows():
    data = pd.DataFrame({"id": [2, 1, 0], "t": [1, 2, 3], "e": 1})
    history = pseudo.History.from_survival(data, id="id", time="t", event="e")
    chosen = pd.Series([True, False, False], pd.Index([0, 1, 2], name="id"))
    assert history.subset(chosen).to_frame()["id"].tolist() == [0]
