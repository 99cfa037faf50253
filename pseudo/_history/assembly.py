"""The last step of every layout: from its episodes to a checked cohort."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Floats, Indices, Mask
from .._errors import warn
from .._tables.labels import Label
from .._tables.times import unit_length
from .cohort import Cohort
from .paths import Arranger, Episodes
from .reader import Reader
from .stays import Stays


def assemble(
    kind: str,
    states: Sequence[Label],
    reader: Reader,
    episodes: Episodes,
    times: Sequence[str],
    row_stop: Floats | None = None,
) -> Cohort:
    """Check the episodes and build the cohort. `times` are the arguments that gave the times."""
    row_stop = episodes.stop if row_stop is None else row_stop
    arranger = Arranger(
        reader,
        _names(reader, times),
        _names(reader, ("from_state", "to_state", "event", "terminal")),
    )
    stays, stay_row = arranger.arrange(episodes, terminal=kind != "multistate")
    weights = reader.weights()
    if kind == "multistate":
        seen = stays if weights.values is None else stays.take(np.flatnonzero(weights.values))
        final = absent(seen.source[seen.source != seen.target], len(states))
        absorbing = final & absent(seen.source[seen.stop > 0], len(states))
        if reader.ids is None and "start" in reader:
            _warn_if_linked(stays)
    else:
        final = absorbing = np.arange(len(states)) > 0
    return Cohort(
        kind,
        tuple(states),
        stays,
        weights,
        absorbing,
        final,
        unit_length(reader.options.time_unit),
        reader.table,
        reader.ids,
        stay_row,
        reader.subject if reader.used.all() else np.where(reader.used, reader.subject, -1),
        row_stop,
    )


def _warn_if_linked(stays: Stays) -> None:
    """Warn if rows that were given no id look like the successive stays of subjects."""
    late, moved = stays.start > 0, stays.source != stays.target
    entries = stays.start[late] + 1j * stays.source[late]
    if late.any() and np.isin(entries, stays.stop[moved] + 1j * stays.target[moved]).all():
        warn(
            "No `id` was given, so each row is a subject. But every row that starts after 0 "
            "starts where another ends: pass `id` if they belong together."
        )


def absent(codes: Array | Indices, n_states: int) -> Mask:
    """Tell for each state whether it is never among `codes`."""
    never: Mask = np.bincount(codes, minlength=n_states) == 0
    return never


def _names(reader: Reader, arguments: Sequence[str]) -> str:
    return " and ".join(reader[name].name for name in arguments if name in reader) or "the events"
