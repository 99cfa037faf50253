import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import pseudo

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("PSEUDO_EXAMPLES", "100")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Read a file of inputs or peers' answers, which are kept beside the checkout."""

    def read(name):
        if not (SHARED / name).exists():
            stop = pytest.fail if os.environ.get("PSEUDO_REQUIRE_SHARED") else pytest.skip
            stop(f"needs ../shared/{name}, which is not part of the repository")
        return pd.read_csv(SHARED / name)

    return read


@pytest.fixture(scope="session")
def bmt():
    return pseudo.History.from_competing_risks(pseudo.datasets.bmt(), time="time", event="cause")


@pytest.fixture(scope="session")
def ebmt4():
    return pseudo.History.from_transitions(
        pseudo.datasets.ebmt4(),
        id="id",
        start="start",
        stop="stop",
        from_state="from",
        to_state="to",
    )


def pytest_sessionstart():
    """`make checked` and `make sanitize` must not end up testing the usual build."""
    expected = os.environ.get("PSEUDO_EXPECTED_IN")
    if expected and not Path(pseudo.__file__).is_relative_to(Path(expected).resolve()):
        pytest.exit(f"pseudo was imported from {pseudo.__file__}, not {expected}", 1)
