"""`PseudoRegressor` among scikit-learn's tools."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from cohorts import close
from sklearn.base import clone, is_regressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import pseudo
from pseudo.sklearn import PseudoRegressor

BMT = pseudo.datasets.bmt().rename(columns={"cause": "event"})
X, Y = BMT[["age", "fab"]], BMT[["time", "event"]]


def values(y, outcome):
    history = pseudo.History.from_competing_risks(y, time="time", event="event")
    return np.asarray(pseudo.observations(history, outcome, 900))[:, 0, 0]


def test_each_fold_has_its_own_values_unclipped():
    outcome, folds = pseudo.cumulative_incidence(1), KFold(3, shuffle=True, random_state=0)
    found = cross_val_predict(PseudoRegressor(Ridge(), outcome=outcome, at=900), X, Y, cv=folds)
    for train, test in folds.split(X):
        own = Ridge().fit(X.iloc[train], values(Y.iloc[train], outcome))
        close(found[test], own.predict(X.iloc[test]))
    rows = np.arange(137)[:, None]
    tree = PseudoRegressor(DecisionTreeRegressor(), outcome=outcome, at=900).fit(rows, Y)
    close(tree.predict(rows), values(Y, outcome))
    assert tree.predict(rows).min() < 0


def test_pipelines_searches_and_record_arrays():
    records = np.rec.fromarrays([Y["event"] > 0, Y["time"]], names=["Status", "Days"])
    model = PseudoRegressor(Ridge(), outcome=pseudo.restricted_mean(), at=900)
    folds, pipeline = KFold(3, shuffle=True, random_state=0), make_pipeline(StandardScaler(), model)
    scores = cross_val_score(pipeline, X, Y, cv=folds)
    search = GridSearchCV(pipeline, {"pseudoregressor__estimator__alpha": [1, 100]}, cv=folds)
    close(search.fit(X, records).cv_results_["mean_test_score"][0], scores.mean())
    fitted = pickle.loads(pickle.dumps(clone(model).fit(X, Y)))
    assert (
        list(fitted.feature_names_in_)
        == list(fitted.estimator_.feature_names_in_)
        == ["age", "fab"]
    )
    assert is_regressor(model)
    assert not hasattr(model, "estimator_")


@pytest.mark.parametrize(
    ("outcome", "own"),
    [
        (pseudo.cumulative_incidence(1), lambda t, e, at: (t <= at) * (e == 1.0)),
        (pseudo.restricted_mean(), lambda t, _, at: np.minimum(t, at)),
        (pseudo.time_lost(2), lambda t, e, at: np.maximum(at - t, 0) * (e == 2)),
    ],
)
def test_without_censoring_the_score_is_r_squared(outcome, own):
    y, weights = Y.assign(event=Y["event"].clip(lower=1)), 1 + X["age"] % 3
    y.loc[y["time"].idxmax(), "event"] = 0
    model = PseudoRegressor(LinearRegression(), outcome=outcome, at=[300, 900]).fit(X, y, weights)
    truth = np.column_stack([own(y["time"], y["event"], at) for at in (300, 900)])
    close(model.score(X, y, weights), r2_score(truth, model.predict(X), sample_weight=weights))


def test_under_censoring_the_score_is_that_without_it():
    random = np.random.default_rng(0)
    x = random.normal(size=(40_000, 1))
    time, censoring = random.exponential(np.exp(x[:, 0])), random.exponential(1.5, len(x))
    y = {"time": np.minimum(time, censoring), "event": time < censoring}
    model = PseudoRegressor(LinearRegression(), outcome=pseudo.restricted_mean(), at=2).fit(x, y)
    assert model.score(x, y) == pytest.approx(
        r2_score(np.minimum(time, 2), model.predict(x)), abs=0.01
    )


def test_weights_reach_the_last_step_of_a_pipeline():
    plain, piped = (
        PseudoRegressor(x, outcome=pseudo.survival(), at=900)
        for x in (LinearRegression(), make_pipeline(StandardScaler(), LinearRegression()))
    )
    expected = plain.fit(X, Y, X["age"]).predict(X)
    close(piped.fit(X, Y, X["age"]).predict(X), expected)
    close(piped.fit(X, Y, linearregression__sample_weight=X["age"]).predict(X), expected)


def test_targets_that_cannot_be_read():
    model = PseudoRegressor(Ridge(), outcome=pseudo.cumulative_incidence(2), at=900)
    for y, message in (
        (Y["time"], "columns time and event"),
        (Y.assign(entry=0), "late entry"),
        (Y.drop(3).reindex(Y.index), "missing in row 3"),
        (Y.assign(event=Y["event"] > 0), "no cause 2"),
    ):
        with pytest.raises(pseudo.DataError, match=message):
            model.fit(X, y)


def test_scikit_learn_is_not_loaded_with_the_package():
    code = "import sys; from pseudo import *; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
