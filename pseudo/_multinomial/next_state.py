"""`next_state`: a multinomial model for where subjects go when they leave a state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from .._arrays import Floats, Indices
from .._equations.basis import Basis
from .._equations.clusters import Clusters
from .._equations.inference import Inference, Layout, Row
from .._errors import ConvergenceError, DataError, check_option, counted, listing, show
from .._formulas.covariates import clean, own_names
from .._formulas.model_matrix import Design, Grid
from .._formulas.syntax import Side, parse
from .._history.cohort import Cohort
from .._history.history import History, cohort_of
from .._intervals import critical_value
from .._observations.covariates import CohortCovariates
from .._regression.layout import rows_of
from .._tables.columns import any_missing, read_column
from .._tables.frames import Table
from .._tables.labels import Label, find
from .jackknife import jackknife
from .solver import Multinomial, NoSolution, log_probabilities

_VARIABLES = ("time", "previous", "current")
_UNKNOWN = -1


class NextState(Inference):
    """The result of `next_state`. Coefficients are log odds against the reference destination."""

    def __init__(
        self,
        facts: Mapping[str, str],
        design: Design,
        destinations: Sequence[Label],
        estimates: Floats,
        covariance: Floats,
    ) -> None:
        size, others = len(design.names), destinations[1:]
        names = [f"{state}:{name}" for state in others for name in design.names]
        terms = {
            term: [k * size + j for k in range(len(others)) for j in places]
            for term, places in design.terms.items()
        }
        super().__init__(
            "Multinomial model of the next state", facts, names, terms, estimates, covariance
        )
        self._design, self._destinations = design, list(destinations)

    @property
    def nobs(self) -> int:
        """The number of transitions used, not counting their weights."""
        return self._design.matrix.n

    def odds_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``to_frame(eform=True)``, with the destination in a column of its own."""
        frame, names = self.to_frame(eform=True, alpha=alpha), self._design.names
        frame["term"] = names * (len(self._destinations) - 1)
        frame.insert(0, "to_state", [state for state in self._destinations[1:] for _ in names])
        return frame

    def predict(self, data: object = None) -> pd.DataFrame:
        """Return a column of probabilities per destination, for `data` or the fitted rows."""
        _, index, probabilities = self._probabilities(data)
        return pd.DataFrame(probabilities.T, index, self._destinations)

    def predict_interval(self, data: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return to_state, estimate, se, lower and upper: a row per row and destination."""
        matrix, index, probabilities = self._probabilities(data)
        errors = np.empty_like(probabilities)
        for k, p in enumerate(probabilities):
            slopes = [p * ((j == k) - probabilities[j]) for j in range(1, len(probabilities))]
            errors[k] = self._errors_of(np.hstack([matrix * slope[:, None] for slope in slopes]))
        estimate, se = probabilities.T.ravel(), errors.T.ravel()
        margin = critical_value(alpha) * se / np.maximum(estimate * (1 - estimate), 1e-300)
        columns = {
            "to_state": self._destinations * len(index),
            "estimate": estimate,
            "se": se,
            "lower": expit(logit(estimate) - margin),
            "upper": expit(logit(estimate) + margin),
        }
        return pd.DataFrame(columns, index.repeat(len(probabilities)))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        rows, size = rows_of(self._design, labels, None), len(self._design.names)
        states = [labels.get(state, state) for state in self._destinations]
        return Layout(
            [
                Row(
                    f"To {state}: {x.variable}",
                    x.level,
                    None,
                    None if x.place is None else k * size + x.place,
                )
                for k, state in enumerate(states[1:])
                for x in rows
            ],
            (f"Log odds ratio against {states[0]}", f"Odds ratio against {states[0]}"),
        )

    def _probabilities(self, data: object) -> tuple[Floats, pd.Index, Floats]:
        if data is None:
            matrix, index = self._design.matrix.rows()[:, 0].T, pd.RangeIndex(self.nobs)
        else:
            table = Table(data)
            (found, complete), index = self._design.of_table(table), table.frame.index
            matrix = np.full((len(table), found.size), np.nan)
            matrix[complete] = found.rows()[:, 0].T
        coefficients = self._estimates.reshape(-1, matrix.shape[1])
        return matrix, index, np.exp(log_probabilities(coefficients, matrix.T))


def next_state(
    history: History,
    formula: str,
    *,
    current: Any,
    previous: Any = None,
    reference: Any = None,
    exclude: Any = None,
    cov_type: str = "jackknife",
) -> NextState:
    """Model the destination of the transitions out of `current` by a multinomial logit.

    Parameters
    ----------
    history
        The data.
    formula
        A right-hand side. Beside the baseline covariates it can use `time`, the time of the
        transition, and the states `previous` and `current`. A subject that has not moved since
        the origin has the previous state ``"start"``. After late entry or a gap it is
        unknown, and a model that needs it drops the transition.
    current
        A state or a list of states.
    previous
        If given, only those who came to `current` from this state, or these, are used.
    reference
        The destination that the others are compared with; by default the first.
    exclude
        Destinations to leave out, such as those too rare to fit.
    cov_type
        ``"jackknife"`` leaves out each subject. ``"robust"`` is the sandwich clustered by subject.

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> fit = pseudo.next_state(history, "previous", current="both", cov_type="robust")
    >>> fit.odds_ratios()["term"].tolist()
    ['Intercept', 'previous[T.adverse event]']
    """
    cohort = cohort_of(history)
    check_option("cov_type", cov_type, ("jackknife", "robust"))
    _, side = parse(formula, response=False)
    stays, came_from = cohort.stays, _previous_states(cohort)
    subjects, weights = stays.subjects(), cohort.weights.values
    chosen = cohort.state_mask(current)[stays.source] & (stays.source != stays.target)
    chosen &= weights[subjects] > 0
    if previous is not None:
        chosen &= np.append(cohort.state_mask(previous), [False, False])[came_from]
    if exclude is not None:
        chosen &= ~cohort.state_mask(exclude)[stays.target]
    used, values = _variables(cohort, side, np.flatnonzero(chosen), came_from)
    order = _destinations(cohort, used, reference)
    destinations = [cohort.states[code] for code in order]
    category = np.argsort(order)[np.searchsorted(np.sort(order), stays.target[used])]
    codes, members = pd.factorize(subjects[used])
    copies = cohort.weights.copies.take(members)
    clusters = Clusters(codes=codes, keys=pd.Index(members), by="subject", own=True, copies=copies)
    if clusters.count < 2:
        raise DataError("These transitions are those of one subject; a variance needs more.")

    design = Design(side, Grid(values, len(used)))
    basis = Basis.of(design.matrix, cohort.weights.take(subjects[used]), design.names)
    model = Multinomial(
        vectors=basis.matrix.rows()[:, 0],
        category=category,
        weights=weights[members][codes],
        n_categories=len(order),
    )
    advice = "Pass exclude={}, or use fewer terms."
    try:
        coefficients = model.solve()
        advice = "Without one subject it has no solution. Pass exclude={}, or cov_type='robust'."
        covariance = (jackknife if cov_type == "jackknife" else Multinomial.sandwich)(
            model, coefficients, clusters
        )
    except NoSolution as error:
        rare, count = show(destinations[error.category]), (category == error.category).sum()
        raise ConvergenceError(
            f"The destination {rare}, with {counted(count, 'transition')}, is too rare for this "
            f"model, or the terms predict it perfectly. {advice.format(rare)}"
        ) from None
    to_terms = np.kron(np.eye(len(order) - 1), basis.to_terms)
    facts = {
        "Formula": formula,
        "From": listing(cohort.labels(cohort.state_mask(current)))
        + (
            ""
            if previous is None
            else f", after {listing(cohort.labels(cohort.state_mask(previous)))}"
        ),
        "Reference": show(destinations[0]),
        "Transitions": f"{len(used):,} used, of {len(members):,} subjects; "
        f"{chosen.sum() - len(used):,} dropped as incomplete",
        "Variance": cov_type,
    }
    return NextState(
        facts,
        design,
        destinations,
        to_terms @ coefficients.ravel(),
        to_terms @ covariance @ to_terms.T,
    )


def _previous_states(cohort: Cohort) -> Indices:
    """Return where each stay's subject came from; the number of states stands for "start"."""
    stays = cohort.stays
    adjoins, source = stays.adjoins(), np.roll(stays.source, 1).astype(np.intp)
    origin = stays.start[stays.first][cohort.weights.positive].min()
    outset = np.where(stays.start == origin, len(cohort.states), _UNKNOWN)
    arrives = ~adjoins | (source != stays.source)
    latest = np.maximum.accumulate(np.where(arrives, np.arange(len(stays)), 0))
    result: Indices = np.where(adjoins, source, outset)[latest]
    return result


def _variables(
    cohort: Cohort, side: Side, chosen: Indices, came_from: Indices
) -> tuple[Indices, dict[str, Any]]:
    """Return the chosen stays that are complete, and the formula's variables for them."""
    stays, names = cohort.stays, cohort.table.frame.columns
    ambiguous = [name for name in side.names if name != "time" or not _time_is_stop(cohort)]
    own = own_names(names, _VARIABLES, ambiguous)
    wanted = [name for name in side.variables([*own, *_VARIABLES]) if name in own]
    columns = [CohortCovariates(cohort).one(own[name], "formula").column for name in wanted]
    rows = cohort.baseline_rows[stays.subjects()[chosen]]
    complete = ~any_missing(columns, len(cohort.table))[rows]
    if "previous" in side.names:
        complete &= came_from[chosen] != _UNKNOWN
    used, rows = chosen[complete], rows[complete]
    values = {
        name: clean(column, rows, name in side.wrapped.values())
        for name, column in zip(wanted, columns, strict=True)
    }
    labels = [*cohort.states, "(start)" if "start" in cohort.states else "start"]
    for name, codes in (("previous", came_from[used]), ("current", stays.source[used])):
        values[name] = pd.Categorical.from_codes(codes, labels).remove_unused_categories()
    return used, values | {"time": stays.stop[used]}


def _time_is_stop(cohort: Cohort) -> bool:
    """Tell whether the data's column `time`, if there is one, is the stays' own stop time."""
    if "time" not in cohort.table.frame.columns:
        return False
    values = read_column(cohort.table, "time", "formula").values[cohort.stay_row]
    return values.dtype.kind in "iuf" and bool(np.allclose(values, cohort.stays.stop, 1e-6, 0))


def _destinations(cohort: Cohort, used: Indices, reference: Any) -> list[int]:
    """Return the codes of the destinations, the reference first."""
    codes: list[int] = np.unique(cohort.stays.target[used]).tolist()
    labels = [cohort.states[code] for code in codes]
    if len(codes) < 2:
        raise DataError(
            f"A model needs two destinations, and the {counted(len(used), 'chosen transition')} "
            f"lead to {listing(labels) or 'none'}. See history.transitions() for what there is."
        )
    first = 0 if reference is None else find(reference, labels, "destination")
    return [codes.pop(first), *codes]
