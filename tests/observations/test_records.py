"""Analyses read records, and take the subjects as what is independent."""

from dataclasses import replace

import numpy as np
import pytest
from cohorts import close, illness_death, multistate

import pseudo
from pseudo._estimation.observations.result import records_of

N = 150


def stacked(*each):
    """Return values of one cohort as the parts of one stack."""
    first, *_ = records = [records_of(po) for po in each]
    parts = [replace(x.parts[0], labels={"landmark": float(k)}) for k, x in enumerate(records)]
    return pseudo.PseudoObservations(replace(first, parts=parts), named=False)


@pytest.fixture(params=[None, "frequency", "sampling"])
def history(request):
    stays = illness_death(N, censoring=0.1)
    stays = stays.assign(site=stays["id"] % 50, w=1 + stays["id"] % 3)
    stays["risk"] = 0.3 + 0.1 * np.tanh(stays["z"]) * np.where(stays["id"] % 5, 1, 0.9)
    if request.param is None:
        return multistate(stays)
    return multistate(stays, weights="w", weight_type=request.param)


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("cov_type", ["robust", "hc3", "corrected", "bootstrap"])
def test_two_records_of_a_subject_are_fitted_as_its_two_times_are(history, cov_type, cluster):
    po = pseudo.observations(history, pseudo.failure(), [2, 3])
    options = {"link": "logit", "cov_type": cov_type, "cluster": cluster, "replicates": 10}
    wide = pseudo.glm("pseudo ~ C(at) + z", po, **options)
    apart = [pseudo.observations(history, pseudo.failure(), at) for at in (2, 3)]
    long = pseudo.glm("pseudo ~ landmark + z", stacked(*apart), **options)
    close(long.params, wide.params, 1e-7)
    close(long.bse, wide.bse, 1e-7)
    assert long.table()["N"].iloc[-1] == wide.table()["N"].iloc[-1]


@pytest.mark.parametrize("cov_type", ["hc0", "corrected"])
def test_a_record_that_is_given_twice_adds_no_precision(history, cov_type):
    once = pseudo.observations(history, pseudo.failure(), 3)
    expected, found = (
        pseudo.glm("pseudo ~ x + z", po, cov_type=cov_type) for po in (once, stacked(once, once))
    )
    close(found.params, expected.params, 1e-7)
    close(found.bse, expected.bse, 1e-7)
