"""Running a study, and holding its answer against another, whatever their spelling."""

import re
import sys
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import pseudo
from laws.analyses import ANALYSES, Ask
from laws.people import TICKS, simulated
from laws.tables import LEVELS, Tables

# The sizes at which the package takes another path to the same result, and what they become.
THRESHOLDS = {
    "_CHUNK": 16,
    "LONG": 20,
    "_LONG": 20,
    "_SMALL": 10,
    "_SHORT": 10,
    "_GLANCE": 12,
    "_MANY": 20,
    "_MANY_SUBJECTS": 10,
    "_MANY_ROWS": 10,
    "LARGE": 20,
    "BLOCK_LENGTH": 8,
    "PIECE": 1024,
    "_SHORTEST_PIECE": 16,
    "_QR_PIECE": 16,
    "_MOST_CELLS": 100,
    "_LEAST_PIECE": 8,
}
# Above their thresholds, these approximate the default check. Each has a test of its own.
APPROXIMATE = ("residuals", "dependence", "positivity")
_KEYS = (
    *("copy_of", "row", "landmark", "outcome", "at", "sex", "arm", "current", "state"),
    *("from_state", "to_state", "term", "check", "contrast", "level", "model", "measure"),
    "reason",
)
_STATES = ("current", "state", "from_state", "to_state")
_COVARIATES = re.compile(r"'(x|z|m|arm|g|sex|pregnant)'")
_UNTOLD_SUBSET = "The censoring before"  # which was not told of those who left before a landmark
_FAR_OUT = 15
_SEPARATED = "WeightWarning In the censoring"  # model, whose fit then has no one end
_NO_SUCH_LABEL = re.compile(
    r"There is no (state|cause|reason)|names no transition|needs an absorbing"
    r"|Nobody is in the subset|Nobody is censored for"
)


@dataclass(frozen=True)
class Answer:
    numbers: dict  # by (frame, column, keys), where the keys are pairs of a name and a label
    warnings: frozenset  # their kinds
    refusal: str | None = None

    def where(self, keep):
        return replace(self, numbers={key: x for key, x in self.numbers.items() if keep(*key)})

    def without(self, *names):
        """Drop some names from the keys."""
        numbers = {
            (frame, column, tuple(pair for pair in keys if pair[0] not in names)): value
            for (frame, column, keys), value in self.numbers.items()
        }
        return replace(self, numbers=numbers)


def rows_of(study, as_recorded=False):
    """Those `as_recorded` go on after a switch, if it is left to history.censor to end them."""
    rows = simulated(
        *(study.seed, study.process, study.size, study.ticks),
        *(study.entry, study.first_state, study.loss, study.weights),
    )
    if study.future is not None:
        what, step = study.future
        rows = rows.with_other_visits_after(step * TICKS[study.ticks])
        if what == "paths":
            rows = rows.with_other_paths_after(int(step * TICKS[study.ticks]) + 1)
    if study.reasons == "named" and not (as_recorded and study.switching == "by censor"):
        rows = rows.stopped_at_the_switch()
    if study.without is not None:
        rows = rows.of(~rows.people.eval(study.without))
    if study.copies == "written out":
        rows = rows.written_out()
    if study.scale is not None:
        rows = replace(rows, people=rows.people.assign(w=rows.people["w"] * study.scale))
    cut = {"stays": rows.with_stays_cut, "visits": rows.with_visits_repeated}
    return cut[study.cuts]() if study.cuts in cut else rows


@contextmanager
def thresholds_of(study):
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()) if study.thresholds == "lowered" else ():
            if name.startswith("pseudo.") and not name.endswith(APPROXIMATE):
                for constant in THRESHOLDS.keys() & vars(module).keys():
                    if getattr(module, constant) >= 100:
                        stack.enter_context(patch.object(module, constant, THRESHOLDS[constant]))
        yield


def answer(study, analysis=None):
    """Run a study. Any exception but a refusal, and any warning but ours, fails the test."""
    numbers, refusal = {}, None
    with warnings.catch_warnings(record=True, action="always") as caught, thresholds_of(study):
        try:
            ask = Ask(study, Tables(study, rows_of(study, as_recorded=True)))
            ask.narrow()
            for name, frame in (analysis or ANALYSES[study.analysis])(ask).items():
                numbers |= _numbers(name, frame, ask)
        except (pseudo.DataError, pseudo.ConvergenceError) as error:
            refusal = str(error)

    for warning in caught:
        assert issubclass(warning.category, pseudo.PseudoWarning), f"foreign warning: {warning}"
        assert Path(warning.filename).parent == Path(__file__).parent, f"misplaced: {warning}"
    return Answer(numbers, frozenset(map(_kind, caught)), refusal)


def _kind(warning):
    """Return the category and the opening words, and what a dependence is on."""
    message = re.sub(r"^(At landmark|For \w+ =)[^:]*: ", "", str(warning.message))
    message = re.sub(r"^(Nobody is|Only [\d,]+ subjects? (is|are)) at risk", "Few at risk", message)
    message = message.replace("One subject, row", "One subject, id")
    words = re.findall(r"[A-Za-z]{2,}", re.sub(r"'[^']*'", "", message))[:3]
    about = _COVARIATES.findall(message.partition(", enough")[0]) if "depends" in words else []
    return " ".join([warning.category.__name__, *words, *sorted(about)])


def _numbers(name, frame, ask):
    keys = sorted(set(_KEYS) & set(frame.columns))
    labels = [[(key, _plain(key, label, ask)) for label in frame[key].tolist()] for key in keys]
    rows = list(zip(*labels, strict=True)) if keys else [()] * len(frame)
    numbers = {}
    for column in frame.columns.difference([*keys, "reference"]):
        values = frame[column].astype(float).tolist()
        numbers |= {(name, column, row): x for row, x in zip(rows, values, strict=True)}
    return numbers


def _plain(key, label, ask):
    """Return what the raw rows call a label."""
    if key in ("at", "landmark"):
        return round(float(label) / ask.step, 5)
    if key == "reason":
        return label if isinstance(label, str) else None
    if key in _STATES:
        return next(name for name, own in ask.tables.states.items() if str(own) == str(label))
    if key in ("sex", "g"):
        return [str(own) for own in LEVELS[ask.study.levels][0]].index(str(label))
    if key == "term":
        part = r"(?:C\()?(at|g|sex)\)?\[(?:T\.)?([^\]]*)\]"
        return re.sub(part, lambda found: f"{found[1]}={_plain(*found.groups(), ask)}", label)
    return label


def assert_same(one, other, *, warnings=True, in_part=False):
    """With `in_part`, the first answer need only be a part of the other."""
    refusals = [x.refusal for x in (one, other) if x.refusal is not None]
    if any(_NO_SUCH_LABEL.search(refusal) for refusal in refusals):
        return  # a table knows only the states and transitions that are in it
    if any(_UNTOLD_SUBSET in kind for kind in one.warnings ^ other.warnings):
        return
    if in_part and (other.refusal is not None or (one.refusal is not None and other.warnings)):
        return  # among others, a part that has no answer is left out or warned of
    if in_part and (one.refusal or "").startswith("Nobody is followed after"):
        return  # a group without subjects has no rows among others
    has_no_events = "DataWarning Too few events" in one.warnings | other.warnings
    if has_no_events and any(x.startswith("There is no finite solution") for x in refusals):
        return  # rounding decides whether an infinite coefficient is withheld or refused
    assert len(refusals) != 1, f"only one way is refused: {refusals[0]}"
    if refusals:
        return

    lacking = one.numbers.keys() - other.numbers.keys()
    if not in_part:
        lacking |= other.numbers.keys() - one.numbers.keys()
    assert not lacking, f"only one way has {sorted(lacking, key=str)[:3]}"
    has_no_end = _SEPARATED in one.warnings | other.warnings or _has_run_off(one)
    keys = [] if has_no_end else list(one.numbers)
    values = np.array([[x.numbers[key] for key in keys] for x in (one, other)]).reshape(2, -1)
    differs = ~np.isclose(*values, rtol=1e-5, atol=1e-7, equal_nan=True)
    examples = [(keys[k], *values[:, k].tolist()) for k in np.flatnonzero(differs)[:3]]
    assert not examples, f"{differs.sum()} of {len(keys)} numbers differ, as {examples}"
    if warnings:
        unshared = one.warnings - other.warnings if in_part else one.warnings ^ other.warnings
        assert not unshared, f"only one way warns: {sorted(unshared)}"


def _has_run_off(answer):
    """Tell whether a fit to very few events has gone far out on its link, where it is flat."""
    sizes = [abs(x) for key, x in answer.numbers.items() if key[:2] == ("fit", "estimate")]
    return "DataWarning Too few events" in answer.warnings and np.nanmax([0, *sizes]) > _FAR_OUT
