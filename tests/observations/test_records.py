"""Analyses read records, and take the subjects as what is independent."""

from dataclasses import dataclass, fields

import numpy as np
import pytest
from cohorts import close, illness_death, multistate
from marks import small_sample
from matplotlib.figure import Figure

import pseudo
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.observations.covariates import Covariates, Located
from pseudo._estimation.observations.follow_up import FollowUp
from pseudo._estimation.observations.records import Recomputation, Records
from pseudo._estimation.observations.result import records_of
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.frames import Table

N = 150
SUBJECT = np.tile(np.arange(N), 2)


@dataclass(frozen=True)
class StackedRecomputation(Recomputation):
    wide: Recomputation

    def under(self, subject_weights):
        values, weights = self.wide.under(subject_weights)
        return values.reshape(1, 1, -1), weights.take(SUBJECT)

    def second_order(self, directions, means, used):
        wide = np.zeros((len(directions), 2 * N))
        wide[:, used] = directions[:, 0, 0]
        return self.wide.second_order(wide.reshape(-1, 1, 2, N), None, np.arange(N))


@dataclass(frozen=True)
class StackedCovariates(Covariates):
    wide: Covariates
    names = ("x", "z", "site", "second")
    absent = np.zeros(2 * N, dtype=bool)

    def were_given(self, key):
        return False

    def in_history(self, name):
        return self.wide.in_history(name)

    def condition_of_having(self, names):
        return self.wide.condition_of_having(names)

    def one(self, key, argument):
        if key == "second":
            column = read_column(Table({key: [0, 1]}), key, argument)
            return Located(column, np.repeat([0, 1], N))
        located = self.wide.one(key, argument)
        return Located(located.column, located.rows[SUBJECT])


@dataclass(frozen=True)
class StackedFollowUp(FollowUp):
    wide: FollowUp
    censoring_formula = None
    by_as_typed = ()

    def groups(self, used):
        return self.wide.groups(SUBJECT[used])

    def censoring_residuals(self):
        residuals = self.wide.censoring_residuals()
        return Residuals(residuals.values[:, SUBJECT], residuals.variances[:, SUBJECT])

    def reach(self, used):
        return self.wide.reach(SUBJECT[used])

    def first_events(self, used):
        return [x[:, SUBJECT[used]] for x in self.wide.first_events(np.arange(N))]

    def zero_without_events(self):
        return self.wide.zero_without_events()[:, 1:]

    def largest_weights(self):
        return None

    entry_residuals = within = seen_outcome = None  # which these designs do not need


@dataclass(frozen=True, kw_only=True)
class Stacked(Records):
    """Each subject's values at two times, as two records of one time."""

    wide: Records

    def subjects_of(self, records):
        return SUBJECT[records]

    def of_records(self, subject_weights):
        return subject_weights.take(SUBJECT)

    def index(self):
        return self.wide.index()[SUBJECT]

    def name(self, records):
        return self.wide.name(SUBJECT[records])

    def covariates(self, table=None):
        return StackedCovariates(self.wide.covariates(table))

    def clusters(self, cluster, covariates):
        return self.wide.clusters(cluster, covariates.wide)

    def unkeyed_table(self):
        return None

    def of_parts(self):
        return self

    def warn_if_unfollowed(self, covariates, used, time=np.inf):
        return False


def stacked(po):
    wide = records_of(po)
    parts = {field.name: getattr(wide, field.name) for field in fields(Records)}
    parts |= {
        "values": wide.values.reshape(1, 1, -1),
        "times": wide.times[1:],
        "elapsed": wide.elapsed[1:],
        "origins": wide.origins[SUBJECT],
        "entry_weights": wide.entry_weights.take(SUBJECT),
        "follow_up": StackedFollowUp(wide.follow_up),
        "recomputation": StackedRecomputation(wide.recomputation),
    }
    records = Stacked(**parts, wide=wide)
    return pseudo.PseudoObservations(records, None, named=False, censoring_model=None)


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
    long = pseudo.glm("pseudo ~ second + z", stacked(po), **options)
    close(long.params, wide.params, 1e-7)
    close(long.bse, wide.bse, 1e-7)
    assert long.table()["N"].iloc[-1] == wide.table()["N"].iloc[-1]


@small_sample
@pytest.mark.filterwarnings("ignore:The predictions")
def test_a_record_that_is_given_twice_adds_no_precision(history):
    once = pseudo.observations(history, pseudo.failure(), 3)
    twice = stacked(pseudo.observations(history, pseudo.failure(), [3 + 1e-9, 3]))
    expected, found = (
        pseudo.compare(po, "x", adjust="z", check=False).to_frame() for po in (once, twice)
    )
    close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-7)

    # The AUC is of pairs of records, and so alone is not the same.
    expected, found = (
        pseudo.score(po, "risk").to_frame().query("measure != 'auc'") for po in (once, twice)
    )
    close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-7)

    for plot, column in ((pseudo.plots.scatter, "x"), (pseudo.plots.calibration, "risk")):
        expected, found = (
            plot(po, column, ax=Figure().subplots()).collections[-1].get_segments()
            for po in (once, twice)
        )
        close(found, expected, 1e-7)
