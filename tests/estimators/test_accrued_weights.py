"""Censoring before a landmark or a new origin is weighted too."""

import numpy as np
import pytest
import reference
from cohorts import as_frame, censored, close, multistate, random_cohort
from marks import ends_at_events

import pseudo

pytestmark = ends_at_events  # as a random cohort may

WEIGHTED = {"censoring": "x", "method": "infinitesimal"}


def selected(n, **options):
    random = np.random.default_rng(2)
    x = random.integers(0, 2, n)
    death = random.exponential(1 / np.where(x, 0.25, 0.05))
    leaves = random.exponential(1 / np.where(x, 0.35, 0.05))
    return censored(death, leaves, x=x, w=1 + np.arange(n) % 3, **options)


@pytest.mark.parametrize("cut", ["landmark", "starting_at", "twice"])
def test_estimates_are_for_everybody_who_is_alive_then(cut):
    history = selected(60_000)
    later = {
        "landmark": history.landmark(2, 0),
        "starting_at": history.starting_at(2),
        "twice": history.starting_at(1).landmark(2, 0),
    }[cut]
    alive = [np.exp(-0.25 * t) + np.exp(-0.05 * t) for t in (2, 5)]
    (found,) = pseudo.estimate(later, pseudo.failure(), 5, censoring="x").to_frame().itertuples()
    assert abs(found.estimate - (1 - alive[1] / alive[0])) < min(3 * found.se, 0.015)
    po = pseudo.observations(later, pseudo.failure(), 5, **WEIGHTED)
    mean, fit = pseudo.glm("pseudo ~ 1", po, cov_type="hc0"), pseudo.glm("pseudo ~ 0 + C(x)", po)
    close([mean.params.item(), mean.bse.item()], [found.estimate, found.se])
    assert (np.abs(fit.params - (1 - np.exp(-3 * np.array([0.05, 0.25])))) < 3 * fit.bse).all()


@pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")
@pytest.mark.parametrize("method", ["jackknife", "infinitesimal"])
def test_the_values_are_those_of_the_literal_weights_as_sampling_weights(method):
    random = np.random.default_rng(1)
    cohort = random_cohort(random, 60, 3)  # tied, with late entry and gaps
    z, frame = random.normal(size=60), as_frame(cohort)
    frame["z"] = z[frame["id"]]
    model = reference.Censoring(cohort, 3, lambda i, k, h: [z[i]], 3.5)
    weights = np.array([model.weights(np.ones(60))(i, 3.5) for i in range(60)])

    options = {"at": 7, "censoring": "z", "method": method}
    po = pseudo.observations(multistate(frame).starting_at(3), pseudo.occupation(2), **options)
    close(po.weights, weights[po.to_frame().index])
    later = frame[frame["stop"] > 3].assign(start=lambda d: d["start"].clip(3))
    given = multistate(later, weights=weights[later["id"]], weight_type="sampling")
    close(po.to_numpy(), pseudo.observations(given, pseudo.occupation(2), **options).to_numpy())


def test_no_covariates_give_the_plain_values_and_no_weights():
    later = selected(500).landmark(2, 0)
    plain, weighted = (
        pseudo.observations(later, pseudo.failure(), 5, censoring=c) for c in (None, "1")
    )
    close(weighted.to_frame(), plain.to_frame())
    assert weighted.weights is None


def test_every_variance_and_a_stored_table_use_the_weights():
    po = pseudo.observations(
        selected(3000, weights="w").landmark(2, 0), pseudo.failure(), 5, **WEIGHTED
    )
    curve = pseudo.estimate(
        selected(3000, weights="w").landmark(2, 0), pseudo.failure(), 5, censoring="x"
    )
    close(pseudo.glm("pseudo ~ 1", po, cov_type="corrected").bse, curve.to_frame()["se"], 1e-6)
    drawn = pseudo.glm("pseudo ~ 1", po, cov_type="bootstrap", replicates=200)
    assert drawn.bse.item() == pytest.approx(curve.to_frame()["se"].item(), rel=0.15)
    assert "for censoring before the origin" in repr(drawn)
    with pytest.warns(pseudo.WeightWarning, match="censoring before the origin. Pass weights="):
        pseudo.glm("pseudo ~ 1", po.to_long())


def test_a_covariate_that_is_unknown_before_the_landmark_gives_a_warning():
    random = np.random.default_rng(0)
    death, leaves = random.exponential(8, (2, 400))
    x = np.where(np.minimum(death, leaves) > 2, random.normal(size=400), np.nan)
    with pytest.warns(pseudo.WeightWarning, match="before time 2 cannot be weighted"):
        po = pseudo.observations(
            censored(death, leaves, x=x).landmark(2, 0), pseudo.failure(), 5, **WEIGHTED
        )
    assert po.weights is None
