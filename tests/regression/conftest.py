import pytest
from cohorts import illness_death, multistate

import pseudo


@pytest.fixture(scope="module")
def po():
    history = multistate(illness_death(240).assign(site=lambda d: d["id"] * 7 % 23))
    return pseudo.observations(history, pseudo.failure(), [1, 2, 4])


@pytest.fixture(scope="module")
def data(po):
    return po.to_long().assign(w=lambda d: 1 + d["id"] % 3)
