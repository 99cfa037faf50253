"""Which of the outcomes and times of pseudo-observations a figure shows."""

from pseudo._base.errors import DataError, listing
from pseudo._estimation.observations.records import Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inputs.outcomes.titles import title_of
from pseudo._inputs.tables.labels import find


def choose_outcome(po: PseudoObservations, outcome: str | None) -> int:
    """Return the index of an outcome, which needs no name if it is the only one."""
    if outcome is None and len(po.outcomes) == 1:
        return 0
    if outcome not in po.outcomes:
        raise DataError(f"Choose one of {listing(po.outcomes, 10)} with `outcome`.")
    return po.outcomes.index(outcome)


def choose_cell(po: PseudoObservations, outcome: str | None, at: float | None) -> tuple[int, int]:
    """Return the indices of an outcome and a time."""
    times = records_of(po).times.tolist()
    if at is None and len(times) > 1:
        raise DataError(f"Choose one of the times {listing(times, 10)} with `at`.")
    outcome_index = choose_outcome(po, outcome)
    time_index = 0 if at is None else find(at, times, "time")
    return outcome_index, time_index


def choose_landmark(po: PseudoObservations, landmark: float | None) -> tuple[Records, slice]:
    """Return the records of one landmark, or without one all of them; and their places."""
    records = records_of(po)
    if landmark is None:
        return records, slice(None)
    if not records.labels:
        raise DataError("`landmark` is for the result of landmark_observations.")
    return records.apart()[find(landmark, records.labels["landmark"], "landmark")]


def cell_title(
    po: PseudoObservations, outcome_index: int, time_index: int, landmark: float | None = None
) -> str:
    """Return a title such as "Survival at 5 years"."""
    records = records_of(po)
    unit = records.axis.unit
    time = po.at[time_index]
    title = title_of(records.quantities[outcome_index], unit)
    title += f" at {time:g} {unit}" if unit else f" at time {time:g}"
    if not records.labels:
        return title
    return f"{title} after {'the landmark' if landmark is None else f'landmark {landmark:g}'}"
