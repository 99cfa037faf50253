"""Training any scikit-learn regressor on censored outcomes. It needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
    from sklearn.utils.validation import check_consistent_length, check_is_fitted
except ImportError as error:
    raise ImportError(
        "pseudo.sklearn needs the extra 'sklearn' of pseudo-observations: pip install scikit-learn"
    ) from error

from ._arrays import Array, Floats
from ._errors import DataError, listing, warn
from ._estimators.curves import event_times, linear_curves
from ._history.groups import Groups, samples_of
from ._history.history import History, cohort_of
from ._observations.observations import observations
from ._observations.records import Records
from ._observations.result import records_of
from ._outcomes.outcomes import Outcome, terms_of
from ._outcomes.quantities import Linear
from ._tables.codes import SOME_ARE_CENSORED
from ._tables.columns import read_column
from ._tables.frames import Table, is_array
from ._tables.times import until
from ._types import ArrayLike, TableLike, Times

__all__ = ["PseudoRegressor"]

_NO_VARIANCE = 1e-12  # relative to the mean square; a smaller variance is rounding error


class PseudoRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Fit a regressor to the pseudo-observations of an outcome.

    The values are computed inside `fit`, from its own rows, so nothing leaks between folds. They
    are never clipped, and nor are the predictions. Censoring must not depend on the features.

    Parameters
    ----------
    estimator : regressor
        A regressor that estimates a mean, such as any with squared error as its loss.
    outcome : Outcome
        One outcome, such as ``pseudo.restricted_mean()``.
    at : float or list of float
        One time. Or several, for a regressor that takes several targets.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone of `estimator`.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if `X` had columns that are all named by text.

    See Also
    --------
    pseudo.observations : Compute the pseudo-observations themselves.
    pseudo.score : Score predictions, with standard errors.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from pseudo.sklearn import PseudoRegressor
    >>> bmt = pseudo.datasets.bmt().rename(columns={"cause": "event"})
    >>> model = PseudoRegressor(LinearRegression(), outcome=pseudo.survival(), at=530)
    >>> model.fit(bmt[["fab"]], bmt[["time", "event"]]).estimator_.coef_.round(3)
    array([-0.208])
    """

    def __init__(self, estimator: BaseEstimator, *, outcome: Outcome, at: Times) -> None:
        self.estimator = estimator
        self.outcome = outcome
        self.at = at

    def fit(
        self,
        X: ArrayLike | TableLike,
        y: TableLike,
        sample_weight: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Compute the pseudo-observations of `y`, and fit a clone of the regressor to them.

        Parameters
        ----------
        X : array or table of shape (n_subjects, n_features)
            The features, in any form that `estimator` takes.
        y : table or record array
            A frame with the columns time and event, or scikit-survival's record array. An event is
            0 or False for a censoring, and else True or a cause 1, 2 and so on.
        sample_weight : array of shape (n_subjects,), optional
            Sampling weights, for both the pseudo-observations and the fit.
        **options : dict
            Further arguments for the `fit` of `estimator`.

        Returns
        -------
        PseudoRegressor
            This object, fitted.

        Raises
        ------
        DataError
            If `y` cannot be read, or the outcome is no mean of something that each subject has.

        Warns
        -----
        DataWarning
            If `y` has several codes and none is 0, so that nobody is censored.
        FollowUpWarning
            If a time lies outside the follow-up, or an answer rests on almost nobody.
        """
        if not isinstance(self.outcome, Outcome):
            raise TypeError("`outcome` must be one outcome, such as pseudo.restricted_mean().")
        weight_option = _weight_option(self.estimator)
        if sample_weight is None:
            sample_weight = options.get(weight_option)
        else:
            options[weight_option] = sample_weight
        records = self._records(_history(X, y, sample_weight, causes=set()))
        values = np.nan_to_num(records.values[0].T)  # [subject, time]; NaN where the weight is 0
        targets = values if is_array(self.at) else values[:, 0]
        self.estimator_ = clone(self.estimator).fit(X, targets, **options)
        self._note_features(X)
        return self

    def predict(self, X: ArrayLike | TableLike) -> Array:
        """Predict the mean outcome of each row.

        Parameters
        ----------
        X : array or table of shape (n_subjects, n_features)
            The features, in any form that `estimator` takes.

        Returns
        -------
        ndarray of shape (n_subjects,) or (n_subjects, n_times)
            The predictions, which are not clipped to the range of the outcome.
        """
        check_is_fitted(self)
        return np.asarray(self.estimator_.predict(X))

    def score(
        self, X: ArrayLike | TableLike, y: TableLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Estimate the R² that the predictions would have without censoring.

        Parameters
        ----------
        X : array or table of shape (n_subjects, n_features)
            The features, in any form that `estimator` takes.
        y : table or record array
            The times and events, as for `fit`.
        sample_weight : array of shape (n_subjects,), optional
            Sampling weights.

        Returns
        -------
        float
            The R². For a probability it is the scaled Brier score. Several times give their mean.

        Raises
        ------
        DataError
            If `y` cannot be read, or the outcome does not vary in these rows.
        """
        # A cause that was fitted counts even if these rows lack it.
        history = _history(X, y, sample_weight, _causes(self.outcome))
        records = self._records(history)
        shares = records.weights.values / records.weights.total  # [subject]
        values = np.nan_to_num(records.values[0])  # [time, subject]
        predictions = self.predict(X).reshape(len(shares), -1).T
        # E(Y - p)² = E(Y²) + E(p (p - 2 Y)). The second term is linear in Y, so that the
        # pseudo-observations may stand for Y there.
        mean_squares = _mean_squares(history, records)
        errors = mean_squares + (predictions * (predictions - 2 * values)) @ shares
        variances = mean_squares - (values @ shares) ** 2
        if (variances <= _NO_VARIANCE * mean_squares).any():
            raise DataError("The outcome does not vary in these rows, so there is no R².")
        return float(np.mean(1 - errors / variances))

    def _note_features(self, X: Any) -> None:
        """Set the attributes by which scikit-learn describes the features."""
        self.n_features_in_ = np.shape(X)[1] if np.ndim(X) > 1 else 1
        self.__dict__.pop("feature_names_in_", None)
        names = getattr(X, "columns", None)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(list(names), dtype=object)

    def _records(self, history: History) -> Records:
        records = records_of(observations(history, self.outcome, self.at, progress=False))
        if records.no_means:
            raise DataError(f"{self.outcome} is not the mean of something that each subject has.")
        return records


def _weight_option(estimator: BaseEstimator) -> str:
    """Return the name under which `fit` takes weights. A pipeline's go to its last step."""
    path = []
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        path.append(name)
    return "__".join([*path, "sample_weight"])


def _history(X: Any, y: Any, weights: Any, causes: set[int]) -> History:
    time, event = _time_and_event(y, causes)
    check_consistent_length(X, time)
    return History.from_competing_risks(
        time=time,
        event=event,
        weights=None if weights is None else np.asarray(weights),
        weight_type="sampling",
    )


def _time_and_event(y: Any, causes: set[int]) -> tuple[Any, Any]:
    """Return the two columns, with `causes` among the events' levels."""
    table = Table(_with_plain_names(y))
    time = read_column(table, "time", "y")
    event = read_column(table, "event", "y")
    for column in (time, event):
        if column.missing.any():
            remedy = "Fill it in. A censoring is 0, at the time last seen."
            column.fail(column.missing, "is missing", remedy)
    codes = event.floats()
    if codes.max() > 1 and codes.min() > 0 and len(codes) >= SOME_ARE_CENSORED:
        warn("Nobody in y is censored, and every code is taken as a cause. A censoring must be 0.")
    return table.frame["time"], pd.Categorical(codes, np.union1d(codes, [0, 1, *causes]))


def _with_plain_names(y: Any) -> Any:
    """Return `y` with columns called time and event, or refuse it."""
    names = _column_names(y)
    if isinstance(y, np.ndarray) and len(names) == 2 and set(names) != {"time", "event"}:
        first, second = names
        named_time = y[first].dtype != bool and "time" in first.lower()
        if y[second].dtype == bool or named_time:
            return {"time": y[first], "event": y[second]}
        return {"time": y[second], "event": y[first]}  # scikit-survival's order

    if not {"time", "event"} <= set(names):
        message = (
            "y must be a frame with the columns time and event, or a record array (event, time)."
        )
        if names:
            message += f" It has {listing(names)}."
        raise DataError(message)
    entries = sorted({"entry", "start"} & set(names))
    if entries:
        raise DataError(f"y has the column {listing(entries)}, and late entry is not served here.")
    return y


def _column_names(y: Any) -> list[Any]:
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields:
        return list(fields)
    if hasattr(y, "columns"):
        return list(y.columns)
    return list(y) if isinstance(y, dict) else []


def _causes(outcome: Outcome) -> set[int]:
    """Return the causes that an outcome names, in any of its terms."""
    causes = {state for state in outcome.states if isinstance(state, int)}
    for _, term in terms_of(outcome):
        causes |= _causes(term)
    return causes


def _mean_squares(history: History, records: Records) -> Floats:
    """Return the mean square of the outcome itself at each time, from the causes' incidences."""
    (sample,) = samples_of(cohort_of(history), Groups(codes=None, labels={}))
    (part,) = records.quantities[0].parts
    grid = event_times(sample)
    causes = np.eye(len(part.level), dtype=bool)[1:]  # [cause, state]; state 0 is event-free
    incidences = linear_curves(sample, [Linear.occupation(cause) for cause in causes], grid)[0]
    jumps = np.diff(incidences, prepend=0.0)  # [cause, event time]

    mean_squares = []
    for time in records.times:
        by_then = grid <= until(time)
        failure_times = grid[by_then]
        probability = jumps[:, by_then]
        # Cause k at time s gives Y = level_k + count_0k + duration_0 s + duration_k (t - s).
        if_failed = (part.level + part.count[0])[1:, None] + part.duration[0] * failure_times
        if_failed = if_failed + np.outer(part.duration[1:], time - failure_times)
        if_alive = part.level[0] + part.duration[0] * time
        mean_squares.append(
            (probability * if_failed**2).sum() + (1 - probability.sum()) * if_alive**2
        )
    return np.array(mean_squares)
