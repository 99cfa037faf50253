"""The whole way from the frame to the fit, the effect or the score."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import pseudo

from . import workloads
from .plan import Plan, Row, memory, sort_of

TERMS = " + ".join(workloads.COVARIATES)
TIME = 3.0


def _values(data: pd.DataFrame) -> pseudo.PseudoObservations:
    history = workloads.history(data)
    return pseudo.observations(history, pseudo.occupation(2), workloads.TIMES, progress=False)


def _fit(po: pseudo.PseudoObservations, **options: Any) -> pseudo.Fit:
    return pseudo.glm(f"pseudo ~ C(at) + {TERMS}", po, link="logit", check=False, **options)


def clean(plan: Plan) -> Iterator[Row]:
    data = workloads.dependent(n := plan.size(1_000_000))
    po, sort = _values(data), sort_of(data)
    work = f"Clean table: frame to fit, {n:,}, `check=False`"
    yield plan.ratio(work, lambda: _fit(_values(data)), sort, "the sort", 15)
    row = plan.ratio(f"`glm` alone, {n:,}", partial(_fit, po), sort, "the sort", 8)
    yield from (row, memory(row, 600))
    for work, call, most in (
        ("The same with `exchangeable`", partial(_fit, po, correlation="exchangeable"), 16),
        ("The same with `hc3`", partial(_fit, po, cov_type="hc3"), 16),
        ("`standardize` on that fit", partial(_fit(po).standardize, "x1", values=[0, 1]), 4),
        (
            "`check_censoring`, nine terms",
            partial(pseudo.check_censoring, workloads.history(data), TERMS),
            20,
        ),
    ):
        yield plan.ratio(work, call, sort, "the sort", most)


def checked(plan: Plan) -> Iterator[Row]:
    """Censoring depends on the first three covariates, and does no harm."""
    data = workloads.dependent(n := plan.size(1_000_000))
    longer = replace(plan, repeats=2 * plan.repeats - 1)  # a small difference needs more turns

    def frame_to_fit(terms: list[str], check: bool) -> pseudo.Fit:
        formula = f"pseudo ~ C(at) + {' + '.join(terms)}"
        return pseudo.glm(formula, _values(data), link="logit", check=check)

    for work, terms, most in (
        ("finds nothing", list(workloads.COVARIATES[3:]), 1.15),
        ("measures the harm", list(workloads.COVARIATES), 1.7),
    ):
        with_it, without = (partial(frame_to_fit, terms, check) for check in (True, False))
        yield longer.ratio(
            f"Frame to fit, {n:,}, where the check {work}", with_it, without, "that without", most
        )


def resampled(plan: Plan) -> Iterator[Row]:
    replicates = max(plan.size(200), 5)
    for work, n, options, most in (
        ("`corrected`", 100_000, {"cov_type": "corrected"}, 8),
        (
            f"`bootstrap`, {replicates} replicates",
            10_000,
            {"cov_type": "bootstrap", "replicates": replicates},
            60,
        ),
    ):
        data = workloads.dependent(n := max(plan.size(n), 1000))
        plain = partial(lambda data: _fit(_values(data)), data)
        yield plan.ratio(
            f"{work}, {n:,}", partial(_fit, _values(data), **options), plain, "frame to fit", most
        )
    sizes = plan.size(50_000), plan.size(25_000)
    larger, smaller = (
        partial(pseudo.next_state, workloads.history(workloads.dependent(n)), TERMS, current=1)
        for n in sizes
    )
    yield plan.ratio(
        f"`next_state`, jackknife, {sizes[0]:,}", larger, smaller, "that of half as many", 2.6
    )


def _risks(data: pd.DataFrame) -> pseudo.PseudoObservations:
    history = pseudo.History.from_competing_risks(data, time="time", event="cause")
    return pseudo.observations(history, pseudo.cumulative_incidence(1), TIME, progress=False)


def _regression(data: pd.DataFrame) -> pd.DataFrame:
    return pseudo.glm(f"pseudo ~ {TERMS}", _risks(data), link="logit").to_frame()


def _effect(data: pd.DataFrame) -> pd.DataFrame:
    frame = pseudo.compare(_risks(data), "a", adjust=TERMS, link="logit").to_frame()
    return frame[frame["contrast"] == "difference"]


def _scores(data: pd.DataFrame) -> pd.DataFrame:
    return pseudo.score(_risks(data), "risk").to_frame().set_index("measure").loc[["brier", "auc"]]


def others(plan: Plan) -> Iterator[Row]:
    """These peers are other estimators, or stop iterating sooner: they must be within an error."""
    for task, work, ours, n, target in (
        ("R mets binreg", "Competing-risks regression", _regression, 100_000, None),
        ("PyPI surpyval regression", "Competing-risks regression", _regression, 10_000, None),
        ("R mets binregATE", "Doubly robust effect", _effect, 100_000, 20),
        ("R riskRegression Score", "Brier score and AUC, with errors", _scores, 100_000, 5),
    ):
        data = workloads.treated(n := max(plan.size(n), 1000))
        found = ours(data)
        errors, estimates = found["se"].to_numpy(), found["estimate"].to_numpy()
        yield plan.against(
            task, f"{work}, {n:,}", data, partial(ours, data), errors, target, estimates
        )
    larger, smaller = (partial(_scores, workloads.treated(plan.size(n))) for n in (10**6, 10**5))
    yield plan.ratio(
        f"Scores, {plan.size(10**6):,}", larger, smaller, "that of a tenth as many", 15
    )
