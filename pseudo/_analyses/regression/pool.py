"""Pooling fits to imputed tables, and the checks that they are of one model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._inputs.formulas.expressions import Expression
from pseudo._inputs.formulas.names import is_call, is_plain
from pseudo._inputs.formulas.unpublished import knots_in

from .fit import Fit, model_of
from .model import Model
from .pooled import Pooled

_MARGIN = 0.5  # of one table's range, by which the values of another may pass it
_DIGITS = 3  # of the range, to which knots are advised


def pool_fits(fits: Sequence[Fit]) -> Pooled:
    """Check that the fits are of one model, and combine them."""
    models = [model_of(fit) for fit in fits]
    if len(models) < 2:
        raise DataError("Pooling needs the fits to two or more imputed tables.")
    for number, model in enumerate(models[1:], start=2):
        _check_same_model(models[0], model, f"Fits 1 and {number}")
    _warn_of_moving_terms(models)
    if len({model.data.y.size for model in models}) > 1:
        warn("The fits have different numbers of rows. Are values still missing after imputation?")
    _warn_of_identical(fits)
    return Pooled(fits)


def _warn_of_identical(fits: Sequence[Fit]) -> None:
    estimates = np.array([fit.params for fit in fits])
    if (estimates == estimates[0]).all(where=~np.isnan(estimates)):
        warn(
            f"The {len(fits)} fits are identical, so the errors make no allowance for imputation. "
            "Give each its own completed table, in which the imputed columns have the names that "
            "the formula uses."
        )


def _check_same_model(first: Model, other: Model, both: str) -> None:
    unshared = sorted(_terms(first) ^ _terms(other))
    if unshared:
        raise DataError(
            f"{both} have different terms: {listing(unshared)}. Use one formula, and give "
            "categories the same levels in every table."
        )
    if other.design.names != first.design.names:
        raise DataError(f"{both} have their terms in different orders.")
    if other.data.identity != first.data.identity:
        raise DataError(
            f"{both} differ in their outcome: {_outcome(first)}, and {_outcome(other)}."
        )
    if other.link.name != first.link.name:
        raise DataError(f"{both} differ in their link: {first.link.name}, and {other.link.name}.")


def _outcome(model: Model) -> str:
    facts = model.data.facts()
    return "; ".join(facts[x] for x in ("Outcome", "Landmark", "Origin") if x in facts)


def _terms(model: Model) -> set[str]:
    """Return the coefficients, the offsets, and each factor's levels, its base among them."""
    design = model.design
    terms = {*design.names, *(offset.label for offset in design.side.offsets)}
    for factor, fitted in design.factors.items():
        terms |= {f"{factor.label}[{level}]" for level in fitted.levels or ()}
    return terms


def _warn_of_moving_terms(models: Sequence[Model]) -> None:
    for factor in models[0].design.side.factors:
        expressions = [_expression(model, factor.label) for model in models]
        learnt = {repr([x.statistics, x.states]) for x in expressions}
        if len(learnt) > 1:
            warn(
                f"{factor.label} takes its centre, scale or knots from each imputed table, so its "
                f"coefficients differ in meaning. {_fixed_form(expressions[0])}"
            )


def _expression(model: Model, label: str) -> Expression:
    by_label = {factor.label: fitted for factor, fitted in model.design.factors.items()}
    return by_label[label].expression


def _fixed_form(expression: Expression) -> str:
    """Say how to write a term so that it takes nothing from the table."""
    call: Any = expression.tree
    if is_call(call, "poly"):
        return "Give it raw=True."
    if not is_call(call, "bs", "cr", "cs", "cc") or not is_plain(call.args[0]):
        return "Write these numbers into the formula."
    state = expression.states[0]
    knots, lower, upper = knots_in(state)
    # A B-spline refuses values beyond its bounds.
    margin = _MARGIN * (upper - lower) if is_call(call, "bs") else 0.0
    digits = max(0, _DIGITS - int(np.log10(upper - lower)))
    arguments = [
        f"knots=[{', '.join(f'{knot:.{digits}f}' for knot in knots)}]",
        f"lower_bound={lower - margin:.{digits}f}",
        f"upper_bound={upper + margin:.{digits}f}",
    ]
    if state.get("constraints") is not None:  # in place of the centring: 0 at the first knot
        arguments.append(f"constraints=np.eye(1, {np.shape(state['constraints'])[1]})")
    return f"Give it {', '.join(arguments)}, and no df."
