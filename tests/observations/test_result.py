"""The views of pseudo-observations, and how results travel and print."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cohorts import PA, A, close, illness_death, multistate

import pseudo


@pytest.fixture(scope="module")
def stays():
    return illness_death(600)


def test_the_four_views_agree():
    data = pd.DataFrame(
        {
            "id": list("baba"),
            "start": [2, 0, 0, 1],
            "stop": [4, 1, 2, 3],
            "from": [2, 1, 1, 1],
            "to": [3, 1, 2, 1],
        },
        index=[7, 5, 3, 1],
    ).assign(age=[50, 60, 50, 60])
    po = pseudo.observations(
        multistate(data), {"p": pseudo.occupation(2), "t": pseudo.length_of_stay(2)}, [3, 2.5]
    )
    expected = np.array([[[1, 1], [1, 0.5]], [[0, 0], [0, 0]]])
    close(po.to_numpy(), expected)
    wide = po.to_frame()
    assert (list(wide.index), list(wide.columns)) == (["b", "a"], ["p1", "p2", "t1", "t2"])
    close(wide, expected.reshape(2, 4))
    long = po.to_long()
    assert list(long.columns) == [*data.columns, "outcome", "at", "pseudo"]
    assert long[["id", "stop", "outcome", "at"]].iloc[2].tolist() == ["b", 2, "t", 3]
    close(long["pseudo"], expected.ravel())
    for placement, column in {
        "first": [np.nan, 0, 1, np.nan],
        "last": [1, np.nan, np.nan, 0],
        "all": [1, 0, 1, 0],
    }.items():
        result = po.assign(placement=placement, atnumbers=True)
        close(result["p2_5"], column)
        pd.testing.assert_frame_equal(result[data.columns], data)
    assert json.loads(json.dumps(result.attrs))["pseudo"]["t3"]["kind"] == "length_of_stay"


def test_results_do_not_share_memory_with_the_caller():
    data = pd.DataFrame(A, dtype=float)
    history = pseudo.History.from_survival(data, time="time", event="event")
    data.iloc[:, :] = 1.0
    po = pseudo.observations(history, pseudo.survival(), 3)
    po.to_numpy()[:] = 0
    frame = po.to_frame()
    frame.iloc[:, :] = 0.0
    close(po.assign()["pseudo"], PA)
    assert po.assign()["time"].tolist() == A["time"]


def test_pickles_and_threads(stays):
    history = multistate(stays)

    def analyse(_):
        po = pseudo.observations(history, pseudo.occupation("ill"), [2, 5])
        return po, pseudo.glm("pseudo ~ C(at) + bs(z, df=4)", po, link="logit", correlation="ar1")

    po, fit = analyse(0)
    with ThreadPoolExecutor(4) as pool:
        assert all(other.params.equals(fit.params) for _, other in pool.map(analyse, range(8)))
    history2, po2, fit2 = pickle.loads(pickle.dumps((history, po, fit)))
    assert history2.to_frame().equals(history.to_frame())
    assert po2.to_long().equals(po.to_long())
    assert fit2.predict(po.to_long()).equals(fit.predict(po.to_long()))


def test_user_text_is_escaped_in_html(stays):
    evil = "<img src=x>"
    data = stays.assign(g=np.where(stays.x, evil, "<b"))
    for name in ("from", "to"):
        data[name] = data[name].cat.rename_categories({"ill": evil})
    history = multistate(data)
    po = pseudo.observations(
        history, {evil: pseudo.occupation(evil)}, 2, censoring="g", method="infinitesimal"
    )
    fit = pseudo.glm("pseudo ~ g", po)
    results = [history, po, po.censoring_model, fit, fit.summary(), pseudo.joint(fit, fit)]
    results += [
        pseudo.estimate(history, pseudo.survival(), 2, by="g"),
        pseudo.next_state(history, "g", current="well", cov_type="robust"),
    ]
    for result in results:
        assert evil not in result._repr_html_()
        assert "&lt;img" in result._repr_html_()


def test_the_users_own_columns_are_kept():
    data = pd.DataFrame(A).assign(pseudo=7, at=8, outcome=[1.0, 3, 2, 5, 4])
    history = pseudo.History.from_survival(data, time="time", event="event")
    po = pseudo.observations(history, pseudo.survival(), 3)
    with pytest.warns(pseudo.DataWarning, match="the data's own column is called"):
        long = po.to_long()
    assert long.loc[0, ["pseudo_data", "at_data", "outcome_data", "at"]].tolist() == [7, 8, 1, 3]
    with pytest.raises(pseudo.DataError, match="replace=True"):
        po.assign()
    with pytest.warns(pseudo.DataWarning, match="'pseudo_data'"):
        fit = pseudo.glm("pseudo ~ outcome_data", po)
    close(fit.params, np.polyfit(data["outcome"], PA, 1)[::-1])
