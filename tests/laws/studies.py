"""The generator of whole studies. It covers every pair of choices first, then samples at random.

To add an option, add its line to the table that CHOICES names for its kind. If it goes with some
other choices only, say which in NEEDS.
"""

import os
import random
from itertools import combinations
from types import SimpleNamespace

from laws import analyses, people, tables

N_STUDIES = int(os.environ.get("PSEUDO_EXAMPLES", "100")) // 5  # for each law

# The first of each is the plain one.
CHOICES = {
    # What happened.
    "process": people.PROCESSES,
    "size": people.SIZES,
    "ticks": people.TICKS,
    "entry": ["together", "late", "gaps"],
    "first_state": ["well", "mixed"],
    "loss": people.LOSSES,
    "reasons": ["none", "named"],
    "weights": people.WEIGHTS,
    "measurements": analyses.MEASUREMENTS,
    # How it is written down.
    "layout": tables.LAYOUTS,
    "clock": tables.CLOCKS,
    "ids": tables.IDS,
    "states": tables.STATES,
    "levels": tables.LEVELS,
    "rows": tables.ROWS,
    "index": tables.INDEXES,
    "frame": tables.FRAMES,
    "arguments": ["names", "arrays"],
    "cuts": ["none", "stays", "visits"],
    "switching": ["in the table", "by censor"],
    # What is asked.
    "subset": analyses.SUBSETS,
    "subset_comes": ["first", "last"],
    "origin": analyses.ORIGINS,
    "outcomes": analyses.OUTCOMES,
    "times": analyses.WINDOWS,
    "order": ["as listed", "reversed"],
    "by": analyses.BY,
    "method": analyses.METHODS,
    "censoring": analyses.CENSORING,
    "late_entry": ["ignored", "weight"],
    "analysis": analyses.ANALYSES,
    "terms": analyses.TERMS,
    "link": analyses.LINKS,
    "family": analyses.FAMILIES,
    "variance": analyses.VARIANCES,
    "effect": analyses.EFFECTS,
    "thresholds": ["usual", "lowered"],
}

# What only a law sets, to ask in its second way.
UNSET = dict.fromkeys(
    ["copies", "without", "scale", "group", "outcome", "windows", "landmarks", "lengths", "future"]
)

ONE_EXIT = ["survival", "competing risks"]
MULTISTATE = ["illness-death", "recovery"]
WITH_ILLNESS = ["competing risks", *MULTISTATE]
FITS = ["glm", "glm table", "check_fit"]
COMPARISONS = ["compare", "subgroups"]
OF_VALUES = ["values", *FITS, *COMPARISONS, "score"]
OF_OUTCOMES = [*OF_VALUES, "estimate", "curve"]
MEASURED = ["visits", "visits that expire"]
NO_GAPS = ["together", "late"]
EVERY_OTHER = object()  # choice than the plain one

NEEDS = {
    ("first_state", "mixed"): {"process": MULTISTATE},
    ("layout", "survival"): {"process": ["survival"]},
    ("layout", "competing risks"): {"process": ONE_EXIT},
    ("layout", "chained"): {"process": ["survival", *WITH_ILLNESS]},
    ("layout", "msdata"): {"process": ["survival", *WITH_ILLNESS]},
    ("layout", "states"): {"process": ["survival", *WITH_ILLNESS], "entry": NO_GAPS},
    ("layout", "wide"): {"process": [*ONE_EXIT, "illness-death"], "entry": NO_GAPS},
    ("layout", "dated"): {"entry": NO_GAPS},
    ("ids", "none"): {
        "process": [*ONE_EXIT, "illness-death"],
        "layout": ["wide"],
        "measurements": ["none"],
        "subset": ["none", "column", "by row"],
    },
    ("cuts", "visits"): {"measurements": MEASURED},
    ("subset", "measurement"): {"measurements": MEASURED},
    ("origin", "stack"): {"analysis": OF_VALUES, "late_entry": ["ignored"]},
    ("outcomes", "time ill"): {"process": WITH_ILLNESS},
    ("outcomes", "share"): {"process": MULTISTATE},
    ("outcomes", "count"): {"process": [*WITH_ILLNESS, "recurrent events"]},
    ("outcomes", EVERY_OTHER): {"analysis": OF_OUTCOMES},
    ("by", "current"): {"origin": ["landmark", "stack"]},
    ("by", EVERY_OTHER): {"analysis": [*OF_OUTCOMES, "at risk"]},
    ("method", EVERY_OTHER): {"analysis": OF_VALUES},
    ("censoring", "marker"): {"measurements": MEASURED},
    ("censoring", "by reason"): {"reasons": ["named"]},
    ("censoring", "marker and own weights"): {"reasons": ["named"], "measurements": MEASURED},
    ("switching", "by censor"): {"reasons": ["named"]},
    ("censoring", EVERY_OTHER): {"analysis": OF_OUTCOMES},
    ("late_entry", "weight"): {"analysis": OF_VALUES, "entry": ["late"]},
    ("analysis", "check_markov"): {"process": MULTISTATE},
    ("terms", "marker"): {"measurements": MEASURED},
    ("terms", EVERY_OTHER): {"analysis": ["glm", "check_fit", *COMPARISONS, "check_censoring"]},
    ("family", "binomial"): {"outcomes": ["risk", "well", "two"]},
    ("family", EVERY_OTHER): {"analysis": FITS},
    ("link", EVERY_OTHER): {"analysis": FITS},
    ("variance", "hc3"): {"analysis": [*FITS, *COMPARISONS]},
    ("variance", "clustered"): {"analysis": OF_OUTCOMES[1:]},
    ("variance", "corrected"): {"analysis": FITS},
    ("variance", "exchangeable"): {"analysis": FITS, "times": ["one", "several", "late"]},
    ("effect", EVERY_OTHER): {"analysis": COMPARISONS},
}

PLAIN = {name: next(iter(options)) for name, options in CHOICES.items()}
_TRIES = 30  # to complete a study around a pair, after which the two are taken to clash


class Study(SimpleNamespace):
    """One choice of each kind, and a seed."""

    def but(self, **changes):
        return Study(**vars(self) | changes)

    def plain(self, *names):
        return self.but(**{name: PLAIN[name] for name in names})

    def __repr__(self):
        usual = PLAIN | UNSET
        unusual = {name: x for name, x in vars(self).items() if x != usual.get(name)}
        return f"study_with(**{unusual})"


def study_with(seed=0, **choices):
    return Study(seed=seed, **PLAIN | UNSET | choices)


def not_plain(name):
    return list(CHOICES[name])[1:]


def _clashes():
    """Return, for each choice, the others that it does not go with."""
    clashes = {(name, option): set() for name, options in CHOICES.items() for option in options}
    for (name, option), needs in NEEDS.items():
        for own in not_plain(name) if option is EVERY_OTHER else [option]:
            for other, allowed in needs.items():
                for refused in set(CHOICES[other]) - set(allowed):
                    clashes[name, own].add((other, refused))
                    clashes[other, refused].add((name, own))
    return clashes


CLASHES = _clashes()


def pairs_of(choices):
    """Return the pairs of these (name, option) that are not known to clash."""
    pairs = combinations(sorted(choices), 2)
    return {(a, b) for a, b in pairs if a[0] != b[0] and b not in CLASHES[a]}


def studies(seed, count, to_cover=False, **allowed):
    """Yield so many studies with the `allowed` options, and `to_cover` all pairs perhaps more."""
    draw = random.Random(seed)
    options = {name: list(allowed.get(name, of_kind)) for name, of_kind in CHOICES.items()}
    uncovered = pairs_of((name, option) for name in options for option in options[name])
    waiting = sorted(uncovered)
    draw.shuffle(waiting)

    n_made = 0
    while True:
        while waiting and waiting[-1] not in uncovered:
            waiting.pop()
        if n_made >= count and not (to_cover and waiting):
            return
        pair = waiting.pop() if waiting else ()
        chosen = _completed(draw, pair, options, uncovered)
        if chosen is not None:
            uncovered -= pairs_of(chosen)
            n_made += 1
            yield study_with(draw.randrange(10**6), **dict(chosen))


def can_be_completed(**allowed):
    options = {name: list(allowed.get(name, of_kind)) for name, of_kind in CHOICES.items()}
    pair = [(name, only) for name, (only,) in allowed.items()]
    return _completed(random.Random(0), pair, options, set()) is not None


def _completed(draw, pair, options, uncovered):
    """Choose the rest in turn, each to cover the most new pairs. Return None if none fits."""
    for _ in range(_TRIES):
        chosen = list(pair)
        left = {name: [(name, x) for x in options[name]] for name in options.keys() - dict(pair)}
        newest = chosen
        while True:
            refused = set().union(*(CLASHES[choice] for choice in newest))
            left = {name: [x for x in left[name] if x not in refused] for name in sorted(left)}
            if not left:
                return chosen
            if not all(left.values()):
                break
            # The analysis rules most out, so it comes first, or the richest would crowd it out.
            candidates = left.pop("analysis" if "analysis" in left else draw.choice(list(left)))
            draw.shuffle(candidates)
            newest = [max(candidates, key=lambda x: _n_new(x, chosen, uncovered))]
            chosen = chosen + newest
    return None


def _n_new(choice, chosen, uncovered):
    return sum((choice, other) in uncovered or (other, choice) in uncovered for other in chosen)
