"""Where two features meet, they agree."""

import numpy as np
import pandas as pd
import pytest

import pseudo
from pseudo import History

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


def table_of(death, last_seen, **columns):
    time, event = np.minimum(death, last_seen), (death <= last_seen).astype(int)
    return pd.DataFrame({"id": np.arange(len(death)), "time": time, "event": event, **columns})


def trial(n=400, hazard_ratio=1.0):
    """Return people of whom none is censored before time 4, so that plain shares are right."""
    random = np.random.default_rng(1)
    arm = np.arange(n) % 2
    death = random.exponential(5 / hazard_ratio**arm)
    columns = {"arm": arm, "age": random.normal(size=n), "sex": random.choice(["f", "m"], n)}
    return table_of(death, random.uniform(4, 12, n), **columns)


def survival_of(people, **options):
    return History.from_survival(people, id="id", time="time", event="event", **options)


def test_a_warning_of_estimate_points_at_the_callers_line():
    """It names the caller's file, and not a module of Python."""
    with pytest.warns(pseudo.FollowUpWarning) as caught:
        pseudo.estimate(survival_of(trial()), pseudo.survival(), at=99)
    assert {x.filename for x in caught} == {__file__}
