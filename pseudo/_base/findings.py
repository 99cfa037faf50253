"""What is doubtful about some data or a result, as data; and the one place that warns of it."""

import contextlib
import functools
import inspect
import math
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace

from .errors import ConvergenceError, DataError, DataWarning, PseudoWarning

_MOST_PLACES = 6  # that a warning lists after the first
# Our own files, and those of Python that stand between two of ours.
_NOT_THE_CALLER = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<formula>",
    contextlib.__file__,
    functools.__file__,
)


@dataclass(frozen=True)
class Finding:
    """Findings in several places are one warning if they have the same `kind` and `about`."""

    kind: str  # such as "few events"
    message: str
    category: type[PseudoWarning] | None = DataWarning  # None makes it a note in the summary
    about: tuple[Hashable, ...] = ()  # what the remedy depends on, such as some covariates
    place: str = ""  # such as "at landmark 2"
    limit: float = math.inf  # of alike ones the least speaks, as does the earliest advised time


_collected: ContextVar[list[Finding] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting(place: str = "") -> Iterator[list[Finding]]:
    """Yield a list for the findings of one place, which also gets any that reading the data makes.

    An error in the block names the place.
    """
    found: list[Finding] = []
    token = _collected.set(found)
    try:
        yield found
    except (DataError, ConvergenceError) as error:
        if not place:
            raise
        raise type(error)(f"{_capitalised(place)}: {error}") from None
    finally:
        _collected.reset(token)
    found[:] = [replace(x, place=f"{place} {x.place}".strip()) for x in found]


def warn(message: str, category: type[PseudoWarning] = DataWarning) -> None:
    """Report something about the input, at the moment when it is read."""
    report([Finding(kind=message, message=message, category=category)])


def report(findings: Iterable[Finding], n_places: int = 1) -> None:
    """Warn once of each kind of finding, and say where it was made unless that is everywhere."""
    if (collected := _collected.get()) is not None:
        collected += findings
        return

    alike: dict[Hashable, list[Finding]] = {}
    for finding in findings:
        alike.setdefault((finding.kind, finding.about), []).append(finding)
    for of_kind in alike.values():
        if (category := of_kind[0].category) is not None:
            for message in _messages(of_kind, n_places):
                warnings.warn(message, category, stacklevel=_depth_of_caller())


def notes_in(findings: Iterable[Finding], n_places: int = 1) -> list[str]:
    """Return what belongs in a summary, each once, and with its place unless that is everywhere."""
    alike: dict[str, list[Finding]] = {}
    for finding in findings:
        if finding.category is None:
            alike.setdefault(finding.message, []).append(finding)
    return [note for of_message in alike.values() for note in _messages(of_message, n_places)]


def worst_of(findings: Iterable[Finding]) -> list[Finding]:
    """Return the one with the least limit, if there is any."""
    return sorted(findings, key=lambda finding: finding.limit)[:1]


def _messages(alike: list[Finding], n_places: int) -> list[str]:
    """Return those of the first place, with the names of the others."""
    first = min(alike, key=lambda finding: finding.limit).place
    others = list(dict.fromkeys(finding.place for finding in alike if finding.place != first))
    messages = list(dict.fromkeys(x.message for x in alike if x.place == first))
    is_everywhere = 1 + len(others) == n_places > 1 and all(x.message in messages for x in alike)
    if not first or is_everywhere:
        return messages

    named = others[:_MOST_PLACES] + ["..."] * (len(others) > _MOST_PLACES)
    likewise = f" Likewise {'; '.join(named)}." if others else ""
    return [f"{_capitalised(first)}: {message}{likewise}" for message in messages]


def _depth_of_caller() -> int:
    """Return the `stacklevel` that points at the user's own line, however deep the call is."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        frame, depth = frame.f_back, depth + 1
    return depth


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
