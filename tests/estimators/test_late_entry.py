"""The weights that make a regression right when subjects enter late."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
from cohorts import PA, A, as_frame, close, multistate, random_cohort, random_weights

import pseudo

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.FollowUpWarning")
OUTCOMES = [pseudo.occupation(1), pseudo.length_of_stay(0), pseudo.conditional_mean()]


def tied(seed, kind="none", n=40):
    random = np.random.default_rng(seed)
    cohort = random_cohort(random, n, 3, late=0.5)
    weights, _, options = random_weights(random, n, kind)
    z = random.normal(size=n)
    frame = as_frame(cohort, weights).assign(z=lambda d: z[d["id"]], g=lambda d: d["id"] % 2)
    return cohort, weights, z, frame, options


@pytest.mark.parametrize("method", ["jackknife", "infinitesimal"])
@pytest.mark.parametrize("kind", ["none", "frequency", "sampling"])
@pytest.mark.parametrize("censoring", [None, "z"])
def test_weights_and_values_follow_the_definition(method, kind, censoring):
    cohort, weights, z, frame, options = tied(5, kind)
    arguments = multistate(frame, **options), OUTCOMES, [2, 2.5]
    varying = {}
    if censoring:  # the coefficient is from before the last time, and the baseline goes on
        early, whole = (reference.Censoring(cohort, 3, lambda i, *_: [z[i]], t) for t in (2.5, 9))
        varying["varying"] = whole.weights(weights, early.coefficients(weights))
    factors, counted = reference.entry_weights(cohort, weights, 3, **varying), weights > 0
    po = pseudo.observations(*arguments, method=method, censoring=censoring, late_entry="weight")
    assert factors.max() > 1.1
    close(po.weights, weights * factors)
    plain = pseudo.observations(*arguments, method=method, censoring=censoring).to_numpy()
    theta = (
        pseudo.estimate(*arguments, censoring=censoring)
        .to_frame()["estimate"]
        .to_numpy()
        .reshape(3, 2)
    )
    expected = (
        theta + (plain - theta) * (np.average(factors, weights=weights) / factors)[:, None, None]
    )
    close(po.to_numpy()[counted], expected[counted])


def test_by_hand():
    """Half survive to 1.5, so the entrant stands for two: one of them died at 1."""
    history = pseudo.History.from_survival(entry=[0, 0, 1.5], time=[1, 3, 3], event=[1, 0, 0])
    options = {"late_entry": "weight", "method": "infinitesimal"}
    po = pseudo.observations(history, pseudo.survival(), 2, **options)
    close(po.weights, [2, 1, 1])
    close(po.to_numpy().ravel(), [0, 3 / 2, 1 / 2])
    close(pseudo.glm("pseudo ~ 1", po).params, 1 / 2)


def test_without_late_entry_nothing_changes():
    history = pseudo.History.from_survival(**A)
    po = pseudo.observations(history, pseudo.survival(), 3, late_entry="weight")
    close(po.weights, np.ones(5))
    close(po.to_numpy().ravel(), PA)
    assert pseudo.observations(history, pseudo.survival(), 3).weights is None


def truncated(n, seed=0):
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, n)
    entry, time = random.uniform(-0.5, 3, n).clip(0), random.exponential(1 / (0.15 + 0.3 * x))
    end = entry + random.exponential(8, n)
    data = pd.DataFrame(
        {"entry": entry, "time": np.minimum(time, end), "event": time < end, "x": x}
    )
    return data[time > entry].reset_index(drop=True)


def declared(data, **options):
    return pseudo.History.from_survival(data, entry="entry", time="time", event="event", **options)


def test_the_weights_remove_the_bias():
    history, alive = declared(truncated(60_000)), np.exp(-4 * np.array([0.15, 0.45]))
    truth = [alive[0], alive[1] - alive[0]]
    with pytest.warns(pseudo.LateEntryWarning, match="late_entry='weight'"):
        plain = pseudo.glm("pseudo ~ x", pseudo.observations(history, pseudo.survival(), 4))
    assert abs(plain.params - truth)["Intercept"] > 6 * plain.bse["Intercept"]
    po = pseudo.observations(history, pseudo.survival(), 4, late_entry="weight")
    fit = pseudo.glm("pseudo ~ x", po)
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert po.weights.sum() == pytest.approx(60_000, rel=0.02)


@pytest.mark.parametrize("library", [lambda d: d, lambda d: pl.DataFrame(d.to_dict("list"))])
def test_tables_carry_the_weights(library):
    po = pseudo.observations(
        declared(library(truncated(400))), pseudo.survival(), 4, late_entry="weight"
    )
    expected = pseudo.glm("pseudo ~ x", po).to_frame()
    close(po.to_frame()["pseudo_weight"], po.weights)
    for table in (po.assign(), po.to_long(), po.to_long().to_dict("list")):
        with pytest.warns(
            pseudo.LateEntryWarning, match="weights='pseudo_weight', weight_type='sampling'"
        ):
            pseudo.glm("pseudo ~ x", table)
        fit = pseudo.glm("pseudo ~ x", table, weights="pseudo_weight", weight_type="sampling")
        pd.testing.assert_frame_equal(fit.to_frame(), expected)


@pytest.mark.parametrize("cov_type", ["robust", "hc3", "corrected"])
def test_frequency_weights_are_repeated_subjects(cov_type):
    data = truncated(150).assign(w=lambda d: 1 + d.index % 3)
    weighted, repeated = (
        pseudo.glm(
            "pseudo ~ C(at) + x",
            pseudo.observations(history, pseudo.survival(), [2, 4], late_entry="weight"),
            cov_type=cov_type,
            link="log",
        )
        for history in (
            declared(data, weights="w"),
            declared(data.loc[data.index.repeat(data["w"])]),
        )
    )
    close(weighted.params, repeated.params, 1e-8)
    close(weighted.bse, repeated.bse, 1e-7)


@pytest.mark.parametrize(("censoring", "by"), [(None, None), (None, "g"), ("z", None)])
def test_the_corrected_variance_is_the_sum_of_squared_derivatives(censoring, by):
    frame = tied(7, n=60)[3]

    def fit(weights, cov_type="hc0"):
        history = multistate(
            frame.assign(w=weights[frame["id"]]), weights="w", weight_type="sampling"
        )
        options = {"censoring": censoring, "by": by, "method": "infinitesimal"}
        po = pseudo.observations(history, OUTCOMES[:2], [2, 2.5], late_entry="weight", **options)
        return pseudo.glm("pseudo ~ C(outcome) + at + z", po, cov_type=cov_type)

    slopes = np.array([(fit(1 + h).params - fit(1 - h).params) / 2e-4 for h in 1e-4 * np.eye(60)])
    close(fit(np.ones(60), "corrected").cov_params(), slopes.T @ slopes, 1e-6)


@pytest.mark.filterwarnings("ignore:The largest weight for late entry")
def test_the_bootstrap_and_joint_use_the_weights():
    data, draws = truncated(300), []

    def weighted(data, outcome=None):
        outcome = outcome or pseudo.survival()
        return pseudo.observations(declared(data), outcome, 4, late_entry="weight")

    for seed in np.random.SeedSequence(5).spawn(6):
        drawn = data.iloc[np.random.default_rng(seed).choice(len(data), len(data))]
        draws.append(pseudo.glm("pseudo ~ x", weighted(drawn)).params)
    fit = pseudo.glm("pseudo ~ x", weighted(data), cov_type="bootstrap", replicates=6, seed=5)
    close(fit.cov_params(), pd.DataFrame(draws).cov())
    fits = [
        pseudo.glm("pseudo ~ x", weighted(data, x)) for x in (pseudo.survival(), pseudo.failure())
    ]
    close(pseudo.joint(*fits).cov_params(), np.kron([[1, -1], [-1, 1]], fits[0].cov_params()))


def test_a_cohort_that_dies_out_before_others_enter():
    data = pd.concat(
        [
            truncated(300).eval("entry = entry + 1\ntime = time + 1"),
            pd.DataFrame({"entry": [0], "time": [0.5], "event": [True]}),
        ]
    )
    with pytest.raises(
        pseudo.DataError, match=r"absorbed at time 0.5, before .*starting_at\(1.02\)"
    ):
        pseudo.observations(declared(data), pseudo.survival(), 4, late_entry="weight")
    assert pseudo.observations(
        declared(data).starting_at(1.02), pseudo.survival(), 4, late_entry="weight"
    )
    # After the requested time it does no harm: the later entrant stands for nobody.
    history = declared({"entry": [0, 0, 1.5, 5], "time": [1, 3, 3, 6], "event": [1, 1, 1, 0]})
    po = pseudo.observations(history, pseudo.survival(), 2, late_entry="weight")
    close(po.weights, [2, 1, 1, 0])
    close(pseudo.glm("pseudo ~ 1", po).params, 1 / 2)
