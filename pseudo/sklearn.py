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
from ._errors import DataError, listing
from ._estimators.curves import event_times, linear_curves
from ._history.history import History
from ._observations.interface import PseudoData
from ._observations.observations import observations
from ._observations.result import data_of
from ._outcomes.outcomes import Outcome
from ._outcomes.quantities import Linear
from ._tables.frames import Table, is_array
from ._tables.times import until

__all__ = ["PseudoRegressor"]


class PseudoRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Fit a regressor to the pseudo-observations of an outcome.

    The values are computed inside `fit`, from its own rows, so nothing leaks between folds. They
    are never clipped, and nor are the predictions. Censoring must not depend on the features.

    Parameters
    ----------
    estimator
        A regressor that estimates a mean, such as any with squared error as its loss.
    outcome
        One outcome, such as ``pseudo.restricted_mean()``.
    at
        One time. Or several, for a regressor that takes several targets.

    Attributes
    ----------
    estimator_
        The fitted clone of `estimator`.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from pseudo.sklearn import PseudoRegressor
    >>> bmt = pseudo.datasets.bmt().rename(columns={"cause": "event"})
    >>> model = PseudoRegressor(LinearRegression(), outcome=pseudo.survival(), at=530)
    >>> model.fit(bmt[["fab"]], bmt[["time", "event"]]).estimator_.coef_.round(3)
    array([-0.208])
    """

    def __init__(self, estimator: Any, *, outcome: Outcome, at: Any) -> None:
        self.estimator, self.outcome, self.at = estimator, outcome, at

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Self:
        """Fit to `y`: a frame with the columns time and event, or scikit-survival's record array.

        An event is 0 or False for a censoring, and else True or a cause 1, 2, ... `sample_weight`
        weights both the pseudo-observations and the fit.
        """
        data = self._observations(X, y, sample_weight)
        if sample_weight is not None:
            options["sample_weight"] = sample_weight
        values = np.nan_to_num(data.values[0].T)  # a subject of weight 0 has none
        self.estimator_ = clone(self.estimator).fit(
            X, values if is_array(self.at) else values[:, 0], **options
        )
        self.n_features_in_ = np.shape(X)[1] if np.ndim(X) > 1 else 1
        names = getattr(X, "columns", None)
        self.__dict__.pop("feature_names_in_", None)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(list(names), dtype=object)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted mean outcome of each row."""
        check_is_fitted(self)
        return np.asarray(self.estimator_.predict(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Estimate the R² that the predictions would have without censoring.

        For a probability it is the scaled Brier score. Several times give their mean.
        """
        data = self._observations(X, y, sample_weight)
        shares = data.filled_weights() / data.filled_weights().sum()
        values = np.nan_to_num(data.values[0])
        predictions = self.predict(X).reshape(len(shares), -1).T
        squares = _mean_squares(data)
        errors = squares + (predictions * (predictions - 2 * values)) @ shares
        variances = squares - (values @ shares) ** 2
        if (variances <= 1e-12 * squares).any():
            raise DataError("The outcome does not vary in these rows, so there is no R².")
        return float(np.mean(1 - errors / variances))

    def _observations(self, X: Any, y: Any, weights: Any) -> PseudoData:
        if not isinstance(self.outcome, Outcome):
            raise TypeError("`outcome` must be one outcome, such as pseudo.restricted_mean().")
        time, event = _time_and_event(y, self.outcome)
        check_consistent_length(X, time)
        history = History.from_competing_risks(
            time=time,
            event=event,
            weights=None if weights is None else np.asarray(weights),
            weight_type="sampling",
        )
        data = data_of(observations(history, self.outcome, self.at, progress=False))
        if data.no_means:
            raise DataError(f"{self.outcome} is not the mean of something that each subject has.")
        return data


def _time_and_event(y: Any, outcome: Outcome) -> tuple[Any, Any]:
    """Return the two columns. A cause that is asked for counts even if these rows lack it."""
    names = getattr(getattr(y, "dtype", None), "names", None) or list(
        getattr(y, "columns", y if isinstance(y, dict) else ())
    )
    if len(names) == 2 and isinstance(y, np.ndarray) and set(names) != {"time", "event"}:
        event, time = names if y[names[1]].dtype != bool else names[::-1]
        y, names = {"time": y[time], "event": y[event]}, ["time", "event"]
    if not {"time", "event"} <= set(names):
        raise DataError(
            "y must be a frame with the columns time and event, or a record array (event, time)."
            + f" It has {listing(names)}." * bool(names)
        )
    if late := sorted({"entry", "start"} & set(names)):
        raise DataError(f"y has the column {listing(late)}, and late entry is not served here.")
    frame = Table(y).frame
    event = frame["event"].to_numpy()
    if event.dtype.kind not in "biuf":
        raise DataError("Code the events in y as numbers: 0 for a censoring, and causes 1, 2, ...")
    asked = {x for x in _states(outcome) if isinstance(x, int) and x > 0}
    codes = event.astype(np.float64)
    declared = np.union1d(codes[~np.isnan(codes)], [*asked, *[0] * (event.dtype == bool), 1])
    return frame["time"].to_numpy(), pd.Categorical(codes, declared)


def _states(outcome: Outcome) -> list[Any]:
    return [*outcome.states, *(state for _, term in outcome.terms for state in _states(term))]


def _mean_squares(data: PseudoData) -> Floats:
    """Return the mean square of the outcome itself at each time, from the causes' incidences."""
    (sample,), (part,) = data.computation.samples(), data.computation.quantities[0].parts
    grid, causes = event_times(sample), np.eye(len(part.level), dtype=bool)[1:]
    incidences = linear_curves(sample, [Linear.occupation(x) for x in causes], grid)[0]
    jumps, squares = np.diff(incidences, prepend=0.0), []
    for time in data.times:
        ends, mass = grid[grid <= until(time)], jumps[:, grid <= until(time)]
        failed = (part.level + part.count[0])[1:, None] + part.duration[0] * ends
        failed = failed + np.outer(part.duration[1:], time - ends)
        alive = part.level[0] + part.duration[0] * time
        squares.append((mass * failed**2).sum() + (1 - mass.sum()) * alive**2)
    return np.array(squares)
