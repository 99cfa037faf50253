"""The weights and curves of R's survival, which survival.R made from data without ties."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import pseudo

HERE, AT = Path(__file__).parent, [1, 2, 3]
MODELS = {"switch": "x + z", "moved": "z"}


def from_r(what):
    return pd.read_csv(HERE / "from_r.csv").query("what == @what")


@pytest.fixture
def people():
    return pd.read_csv(HERE / "people.csv").eval("dead = why == 'dead'")


def history_of(people):
    return pseudo.History.from_survival(people, id="id", time="time", event="dead", reason="why")


def test_the_users_weights_give_the_curve_and_the_errors_of_survfit(people):
    first = people.assign(day=0, own=1 + people["x"])
    later = first.assign(day=1, own=first["own"] + people["z"].abs())
    table = pd.concat([first, later])[["id", "day", "own"]]
    history = history_of(people).with_measurements(table, time="day")
    curve = pseudo.estimate(history, pseudo.survival(), AT, censoring_weights="own").to_frame()
    close(curve["estimate"], from_r("curve own")["value"])
    close(curve["se"], from_r("se own")["value"])


@pytest.mark.filterwarnings("ignore:The largest censoring weight")
def test_the_models_give_the_weights_and_the_curve_of_coxph(people):
    """Breslow's hazard differs from the grouped one by 1 over the number at risk, relatively."""
    history, difference = history_of(people), 1 / (people["time"] >= max(AT)).sum()
    po = pseudo.observations(
        history, pseudo.survival(), AT, censoring=MODELS, method="infinitesimal"
    )
    right = from_r("weight")
    ours = po.censoring_model.weights(3).set_index("id")["weight"][right["id"]]
    assert np.ptp(np.log(right["value"])) > 0.5
    np.testing.assert_allclose(ours, right["value"], rtol=difference)

    curve = pseudo.estimate(history, pseudo.survival(), AT, censoring=MODELS).to_frame()
    plain = pseudo.estimate(history, pseudo.survival(), AT).to_frame()
    right = from_r("curve weight")["value"].to_numpy()
    np.testing.assert_allclose(
        curve["estimate"], right, atol=difference * np.abs(plain["estimate"] - right).max()
    )
