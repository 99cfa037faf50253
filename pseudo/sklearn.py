"""Training any scikit-learn regressor on censored outcomes. It needs the extra ``sklearn``."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
    from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, has_fit_parameter
except ImportError as error:
    raise ImportError(
        "pseudo.sklearn needs the extra 'sklearn' of pseudo-observations: pip install scikit-learn"
    ) from error

from ._base.errors import DataError
from ._base.types import Array, ArrayLike, Floats, TableLike, Times
from ._estimation.estimators.curves import event_times, linear_curves
from ._estimation.observations.observations import observations
from ._estimation.observations.records import Records
from ._estimation.observations.result import records_of
from ._inputs.history.from_targets import has_events, history_in
from ._inputs.history.groups import Groups, samples_of
from ._inputs.history.history import History, cohort_of
from ._inputs.outcomes.outcomes import Outcome, terms_of
from ._inputs.outcomes.quantities import Linear
from ._inputs.tables.frames import is_array
from ._inputs.tables.times import until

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
            sample_weight = options.pop(weight_option, None)
        if _is_routing():
            options = dict(process_routing(self, "fit", **options).estimator.fit)
        if sample_weight is not None:  # the values were computed for them, so the fit needs them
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
        if is_array(self.at):
            _refuse_stock_scorer()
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

    def get_metadata_routing(self) -> MetadataRouter:
        """Say that metadata for `fit`, such as groups, go on to `estimator`.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRouter
            The routing. `sample_weight` is this object's own request.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        fit_to_fit = MethodMapping().add(caller="fit", callee="fit")
        return router.add(estimator=self.estimator, method_mapping=fit_to_fit)

    def __sklearn_tags__(self) -> Any:
        """It takes any X that its estimator takes, a precomputed kernel among them."""
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = self.estimator.__sklearn_tags__()
            tags.input_tags = copy.deepcopy(inner.input_tags)
            tags.non_deterministic = inner.non_deterministic
        return tags

    def _more_tags(self) -> dict[str, Any]:
        """The same, before scikit-learn 1.6."""
        inner: dict[str, Any] = getattr(self.estimator, "_get_tags", dict)()
        return {name: inner[name] for name in ("X_types", "allow_nan", "pairwise") if name in inner}

    def _note_features(self, X: Any) -> None:
        """Set the attributes by which scikit-learn describes the features."""
        self.__dict__.pop("n_features_in_", None)
        self.__dict__.pop("feature_names_in_", None)
        with suppress(ValueError):  # rows of unequal length have no such number
            shape = X.shape if hasattr(X, "shape") else np.shape(X)
            self.n_features_in_ = shape[1] if len(shape) > 1 else 1
        names = getattr(X, "column_names", getattr(X, "columns", None))
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(list(names), dtype=object)

    def _records(self, history: History) -> Records:
        records = records_of(observations(history, self.outcome, self.at, progress=False))
        if records.no_means:
            raise DataError(f"{self.outcome} is not the mean of something that each subject has.")
        return records


def _history(X: Any, y: Any, weights: Any, causes: set[int]) -> History:
    history = history_in(y, weights, causes)
    if not isinstance(X, Mapping):
        check_consistent_length(X, cohort_of(history).table.index)
    return history


def _is_routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def _weight_option(estimator: Any) -> str:
    """Return the name under which `fit` takes weights. A pipeline's go to its last step."""
    path = []
    while hasattr(estimator, "fit") and not _is_routing():
        if hasattr(estimator, "steps"):
            name, estimator = estimator.steps[-1]
            path.append(name)
        elif has_fit_parameter(estimator, "sample_weight"):
            break
        else:  # a search, or another wrapper, passes its options on as they are
            estimator = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return "__".join([*path, "sample_weight"])


def _refuse_stock_scorer() -> None:
    """Refuse to predict for a scorer that would take the columns time and event for two targets.

    scikit-learn tells an estimator nothing of who asks, so only the calls above this one show it.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "sklearn.metrics._scorer":
            metric = getattr(frame.f_locals.get("self"), "_score_func", None)
            is_stock = getattr(metric, "__module__", "").startswith("sklearn.")
            if is_stock and has_events(frame.f_locals.get("y_true")):
                raise DataError(
                    f"{getattr(metric, '__name__', 'The scorer')} would hold the predictions "
                    "against the columns time and event. Leave `scoring` out, for the R² that "
                    "allows for censoring."
                )
        frame = frame.f_back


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
