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
        if not isinstance(self.outcome, Outcome):
            raise TypeError("`outcome` must be one outcome, such as pseudo.restricted_mean().")
        name, step = "sample_weight", self.estimator
        while hasattr(step, "steps"):  # a pipeline's weights go to its last step
            name, step = (
                name.replace("sample_weight", f"{step.steps[-1][0]}__sample_weight"),
                step.steps[-1][1],
            )
        sample_weight = options.get(name) if sample_weight is None else sample_weight
        if sample_weight is not None:
            options[name] = sample_weight
        records = self._records(_history(X, y, sample_weight, set()))
        values = np.nan_to_num(records.values[0].T)  # a subject of weight 0 has none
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
        # A cause that was fitted counts even if these rows lack it.
        history = _history(X, y, sample_weight, _causes(self.outcome))
        records = self._records(history)
        shares = records.weights.values / records.weights.total
        values = np.nan_to_num(records.values[0])
        predictions = self.predict(X).reshape(len(shares), -1).T
        squares = _mean_squares(history, records)
        errors = squares + (predictions * (predictions - 2 * values)) @ shares
        variances = squares - (values @ shares) ** 2
        if (variances <= 1e-12 * squares).any():
            raise DataError("The outcome does not vary in these rows, so there is no R².")
        return float(np.mean(1 - errors / variances))

    def _records(self, history: History) -> Records:
        records = records_of(observations(history, self.outcome, self.at, progress=False))
        if records.no_means:
            raise DataError(f"{self.outcome} is not the mean of something that each subject has.")
        return records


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
    names = getattr(getattr(y, "dtype", None), "names", None) or list(
        getattr(y, "columns", y if isinstance(y, dict) else ())
    )
    if len(names) == 2 and isinstance(y, np.ndarray) and set(names) != {"time", "event"}:
        swapped = y[names[1]].dtype == bool or (
            y[names[0]].dtype != bool and "time" in names[0].lower()
        )
        event, time = names[::-1] if swapped else names
        y, names = {"time": y[time], "event": y[event]}, ["time", "event"]
    if not {"time", "event"} <= set(names):
        raise DataError(
            "y must be a frame with the columns time and event, or a record array (event, time)."
            + f" It has {listing(names)}." * bool(names)
        )
    if late := sorted({"entry", "start"} & set(names)):
        raise DataError(f"y has the column {listing(late)}, and late entry is not served here.")
    table = Table(y)
    time, event = (read_column(table, name, "y") for name in ("time", "event"))
    for column in (column for column in (time, event) if column.missing.any()):
        column.fail(
            column.missing, "is missing", "Fill it in. A censoring is 0, at the time last seen."
        )
    codes = event.floats()
    if codes.max() > 1 and codes.min() > 0 and len(codes) >= SOME_ARE_CENSORED:
        warn("Nobody in y is censored, and every code is taken as a cause. A censoring must be 0.")
    return table.frame["time"], pd.Categorical(codes, np.union1d(codes, [0, 1, *causes]))


def _causes(outcome: Outcome) -> set[int]:
    own = {state for state in outcome.states if isinstance(state, int)}
    return own.union(*(_causes(term) for _, term in terms_of(outcome)))


def _mean_squares(history: History, records: Records) -> Floats:
    """Return the mean square of the outcome itself at each time, from the causes' incidences."""
    (sample,) = samples_of(cohort_of(history), Groups(None, {}))
    (part,) = records.quantities[0].parts
    grid, causes = event_times(sample), np.eye(len(part.level), dtype=bool)[1:]
    incidences = linear_curves(sample, [Linear.occupation(x) for x in causes], grid)[0]
    jumps, squares = np.diff(incidences, prepend=0.0), []
    for time in records.times:
        ends, mass = grid[grid <= until(time)], jumps[:, grid <= until(time)]
        failed = (part.level + part.count[0])[1:, None] + part.duration[0] * ends
        failed = failed + np.outer(part.duration[1:], time - ends)
        alive = part.level[0] + part.duration[0] * time
        squares.append((mass * failed**2).sum() + (1 - mass.sum()) * alive**2)
    return np.array(squares)
