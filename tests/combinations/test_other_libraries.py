"""The frames and tools of other libraries give what pandas does."""

import numpy as np
import pandas as pd
import pytest
from hearing import heard

import pseudo

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")


def cohort(n=300):
    """Return people of whom none is censored before time 4, so that plain shares are right."""
    random = np.random.default_rng(0)
    death, last_seen = random.exponential(5, n), random.uniform(4, 12, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "time": np.minimum(death, last_seen),
            "event": (death <= last_seen).astype(int),
            "arm": np.arange(n) % 2,
            "age": random.integers(400, 800, n) / 10,
        }
    )


def test_stpsurv_does_not_leave_out_the_censored_whose_failure_variable_is_blank():
    """A blank is a censoring, as for stset, or else the table is refused."""
    people = cohort()
    blank = people.assign(event=people["event"].where(people["event"] == 1))
    result, _ = heard(lambda: pseudo.stata.stpsurv(blank, at=3, time="time", event="event"))
    if result is not None:
        assert result["pseudo"].mean() == pytest.approx((people["time"] > 3).mean())
