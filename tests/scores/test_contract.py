"""PseudoRegressor keeps scikit-learn's contract: routing, tags, any X, and y by name."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from cohorts import close
from sklearn.ensemble import AdaBoostRegressor
from sklearn.feature_extraction import FeatureHasher
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pseudo
from pseudo.sklearn import PseudoRegressor

N = 120
RANDOM = np.random.default_rng(3)
X = RANDOM.normal(size=(N, 2))
DEATH, END = RANDOM.exponential(np.exp(-0.5 * X[:, 0])), RANDOM.exponential(3, N)
Y = pd.DataFrame({"time": np.minimum(DEATH, END), "event": (DEATH <= END).astype(int)})
WEIGHTS = 1.0 + np.arange(N) % 3


def regressor(estimator=None, at=1.0):
    estimator = Ridge() if estimator is None else estimator
    return PseudoRegressor(estimator, outcome=pseudo.restricted_mean(), at=at)


def fitted(estimator=None, y=Y, **options):
    return regressor(estimator).fit(X, y, **options).predict(X)


def scores(model, features=X, cv=2, **options):
    return cross_val_score(model, features, Y, cv=cv, error_score="raise", **options)


def test_groups_reach_an_inner_search():
    options = {"cv": GroupKFold(2), "params": {"groups": np.arange(N) % 6}}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=GroupKFold(2))
        close(scores(regressor(search), **options), scores(regressor(), **options))


def test_weights_reach_the_learner_however_it_is_wrapped():
    expected = fitted(sample_weight=WEIGHTS)
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1.0]}, cv=3)
    close(fitted(search, sample_weight=WEIGHTS), expected)
    boosted = AdaBoostRegressor(make_pipeline(Ridge()), n_estimators=2, random_state=0)
    assert not np.allclose(fitted(boosted, sample_weight=WEIGHTS), fitted(boosted))
    with sklearn.config_context(enable_metadata_routing=True):
        centre = StandardScaler(with_std=False).set_fit_request(sample_weight=False)
        steps = make_pipeline(centre, Ridge().set_fit_request(sample_weight=True))
        close(fitted(steps, sample_weight=WEIGHTS), expected)
        outer = make_pipeline(regressor().set_fit_request(sample_weight=True))
        close(outer.fit(X, Y, sample_weight=WEIGHTS).predict(X), expected)


def test_a_precomputed_kernel_can_be_cross_validated():
    found = scores(regressor(KernelRidge(kernel="precomputed")), X @ X.T)
    close(found, scores(regressor(KernelRidge(kernel="linear"))))


def test_rows_of_unequal_length():
    codes = [["u", "v", "w"][: 1 + i % 3] for i in range(N)]
    hasher = FeatureHasher(8, input_type="string")
    found = regressor(make_pipeline(hasher, Ridge())).fit(codes, Y).predict(codes)
    close(found, regressor().fit(hasher.transform(codes), Y).predict(hasher.transform(codes)))


@pytest.mark.parametrize("scoring", ["r2", "neg_mean_squared_error"])
def test_a_stock_scorer_does_not_take_time_and_event_for_two_targets(scoring):
    model = make_pipeline(StandardScaler(), regressor(at=[0.5, 1.0]))
    with pytest.raises(pseudo.DataError, match="against the columns time and event"):
        scores(model, scoring=scoring)
    assert scores(model, scoring=make_scorer(lambda y, p: p.shape[1])).tolist() == [2, 2]


@pytest.mark.parametrize(
    "y",
    [
        pa.table(Y[["event", "time"]]),
        pl.from_pandas,  # called in the test, so that the others run where Polars does not load
        *(
            Y.set_axis(names, axis=1)[order].to_records(index=False)
            for names in (
                ["days", "status"],
                ["t", "event"],
                ["Time", "d"],
                ["time_to_event", "event_5_years"],
                ["T", "E"],
            )
            for order in (names, names[::-1])
        ),
    ],
)
def test_the_fields_of_y_are_found_by_name(y):
    y = y(Y) if callable(y) else y
    close(fitted(y=y), fitted())


def test_a_censoring_must_be_coded_0():
    with pytest.raises(pseudo.DataError, match="neither 0 nor a cause"):
        fitted(y=Y.assign(event=2 * Y["event"] - 1))
