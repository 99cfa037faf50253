"""The state that each of a subject's dated events leaves it in, by each rule."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.arrays import Array, Indices, Mask
from pseudo._base.errors import DataError, check_option
from pseudo._inputs.tables.labels import Label, canonical

RULES = ("latest", "highest", "count", "recurrent")
_MOST_KINDS = 64  # of a set that is kept as the bits of one number


class Reached(NamedTuple):
    states: list[Label]  # the first is that of a subject to whom nothing has happened
    after: Indices  # each event


def states_after(
    rule: Any,
    subjects: Indices,
    kinds: Indices,
    labels: Sequence[Label],
    initial: Label,
    n_final: int,
) -> Reached:
    """Apply a rule to events that are sorted by subject, time and kind."""
    if callable(rule):
        return _by_function(rule, subjects, kinds, labels)
    check_option("state", rule, RULES)
    if rule == "recurrent":
        return Reached([initial], np.zeros(len(kinds), dtype=np.intp))
    if rule == "count":
        counts = _running_sums(_is_first(subjects, kinds, len(labels)).astype(np.intp), subjects)
        most = len(labels) if len(labels) + n_final < limits.STATES else counts.max(initial=0)
        return Reached(list(range(most + 1)), counts)
    if rule == "highest":  # the subjects increase, so the maximum starts anew with each
        offsets = subjects * len(labels)
        kinds = np.maximum.accumulate(offsets + kinds) - offsets
    states = list(dict.fromkeys([initial, *labels]))  # an event may lead back to the first
    return Reached(states, np.array([states.index(x) for x in labels], dtype=np.intp)[kinds])


def _is_first(subjects: Indices, kinds: Indices, n_kinds: int) -> Mask:
    """Tell which events are their subject's first of the kind."""
    return ~np.asarray(pd.Index(subjects * n_kinds + kinds).duplicated())


def _running_sums(values: Array, subjects: Indices) -> Array:
    """Sum up within each subject. Unsigned sums may wrap round, and their differences are right."""
    sums = np.cumsum(values, dtype=values.dtype)
    begins = np.diff(subjects, prepend=-1) != 0
    before = (sums - values)[begins]
    return np.asarray(sums - before[np.cumsum(begins) - 1])


def _by_function(
    rule: Callable[[frozenset[Label]], Any],
    subjects: Indices,
    kinds: Indices,
    labels: Sequence[Label],
) -> Reached:
    """Ask the function once for each set of kinds that occurs, the smaller sets first."""
    if len(labels) > _MOST_KINDS:
        raise DataError(
            f"A function as `state` can take {_MOST_KINDS} kinds, not {len(labels)}. Choose or "
            "merge them."
        )
    bits = np.uint64(1) << kinds.astype(np.uint64)
    bits[~_is_first(subjects, kinds, len(labels))] = 0
    codes, sets = pd.factorize(_running_sums(bits, subjects))
    state_of = {}
    for members in sorted([0, *sets.tolist()], key=lambda members: (members.bit_count(), members)):
        so_far = frozenset(label for k, label in enumerate(labels) if members >> k & 1)
        state = rule(so_far)
        if state is None or pd.isna(state) is True:
            raise DataError(f"`state` gives no label for {set(so_far) or 'the empty set'}.")
        state_of[members] = canonical(state)
    states = list(dict.fromkeys(state_of.values()))
    places = np.array([states.index(state_of[members]) for members in sets.tolist()], dtype=np.intp)
    return Reached(states, places[codes])
