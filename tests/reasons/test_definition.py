"""With a model for each reason, and with the user's weights, the values follow the definition."""

import numpy as np
import pytest
import reference
from cohorts import as_frame, close, every_outcome, multistate, random_cohort, random_weights
from marks import ends_at_events

import pseudo
from pseudo._kernels._weighted import Exponentials

pytestmark = [
    ends_at_events,
    pytest.mark.filterwarnings("ignore::pseudo.FollowUpWarning", "ignore::pseudo.WeightWarning"),
]
N, TIMES = 60, [5, 2]
FORMULAS = {"b": "x + z", "a": "z", "d": "x"}


def literal(seed, kind, modelled, own_weights):
    """Tied paths with late entry, gaps and changing covariates. The reason "c" has no model."""
    random = np.random.default_rng(seed)
    cohort = random_cohort(random, N, 3, grid=2)
    for stays in cohort[N // 3 :]:  # these are lost early, some as they arrive in a state
        del stays[2:]
        start, stop, source, target, recurs = stays[-1]
        stays[-1] = (start, stop, source, source if target == 2 else target, recurs)
    weights, unit, options = random_weights(random, N, kind)
    why = random.choice(np.array(["a", "b", "c", "d"], dtype=object), N, p=[0.3, 0.35, 0.1, 0.25])
    frame = as_frame(cohort, weights)
    frame = frame.assign(z=random.normal(size=len(frame)), x=frame["id"] % 2, why=why[frame["id"]])
    frame["own"] = random.uniform(0.3, 3, len(frame))
    z, own = (frame.groupby("id")[name].agg(list) for name in ("z", "own"))
    history = multistate(frame, reason="why", **options)
    outcomes, read = every_outcome(history)

    order = sorted(modelled)
    ranks = [1 + order.index(reason) if reason in order else 0 for reason in why]
    models = [
        reference.Censoring(
            cohort,
            3,
            lambda i, k, _, x=FORMULAS[reason]: [i % 2] * ("x" in x) + [z[i][k]] * ("z" in x),
            max(TIMES),
            ranks,
            1 + order.index(reason),
        )
        for reason in modelled
    ]

    def given(i, t):
        return own[i][np.searchsorted([stay[1] for stay in cohort[i]], t)] if own_weights else 1

    def varying(weights):
        each = [model.weights(weights) for model in models]
        return lambda i, t: given(i, t) * np.prod([of_reason(i, t) for of_reason in each])

    def theta(weights):
        # The user's weights count at the origin too, where the models' are 1.
        first, w = np.array([given(i, 0) for i in range(N)]), varying(weights)
        curves = [
            reference.curves(
                cohort, weights * first, 3, t, 0, None, lambda i, s: w(i, s) / first[i]
            )
            for t in TIMES
        ]
        return np.array([read(found, None) for found in curves]).T

    arguments = {
        "censoring": {reason: FORMULAS[reason] for reason in modelled},
        "censoring_weights": "own" if own_weights else None,
    }
    return history, outcomes, arguments, weights / unit, theta, varying


@pytest.mark.parametrize(
    ("seed", "kind", "modelled", "own_weights"),
    [
        (1, "none", ["b", "a"], False),
        (2, "frequency", ["b", "a", "d"], True),
        (3, "sampling", ["b"], False),
        (4, "none", [], True),
    ],
)
def test_values_errors_and_weights(seed, kind, modelled, own_weights):
    history, outcomes, arguments, weights, theta, varying = literal(
        seed, kind, modelled, own_weights
    )
    n, full, counted = weights.sum(), theta(weights), weights > 0
    ones = np.eye(N)[counted]
    exact, first_order = (
        pseudo.observations(history, outcomes, TIMES, method=method, **arguments)
        for method in ("jackknife", "infinitesimal")
    )
    slopes = np.array([theta(weights + 1e-20j * one).imag / 1e-20 for one in ones])
    close(first_order.to_numpy()[counted], full + n * slopes)
    left_out = [n * full - (n - 1) * theta(weights - one) for one in ones[:8]]
    close(exact.to_numpy()[counted][:8], left_out)

    table = pseudo.estimate(history, outcomes, TIMES, **arguments).to_frame()
    mass = weights[counted] ** (2 if kind == "sampling" else 1)
    close(table["estimate"], full.ravel())
    close(table["se"] ** 2, np.tensordot(mass, slopes**2, 1).ravel())

    seen, right = exact.censoring_model.weights([0, 1.5, 3.2]), varying(weights)
    assert len(seen) > N / 2
    close(seen["weight"], [right(i, t) for i, t in zip(seen["id"], seen["at"], strict=True)])


@pytest.mark.parametrize("n_reasons", [1, 2, 3, 4])
@pytest.mark.parametrize("spread", [0.1, 1.0])
def test_the_series_in_several_variables_give_the_sums(n_reasons, spread):
    random, n, n_rows = np.random.default_rng(n_reasons), 200, 300
    risk = np.exp(spread * random.normal(size=(n, n_reasons)))
    x = random.exponential(2 / n_rows, (n_rows, n_reasons)).cumsum(axis=0)
    y, level = x.sum(axis=1), random.normal(size=n)
    begin = random.integers(0, n_rows - 1, n).astype(np.intp)
    end = np.minimum(begin + random.integers(1, 60, n), n_rows).astype(np.intp)
    opening, closing = np.argsort(begin), np.argsort(end)
    sums = Exponentials(
        np.column_stack([level, risk, x[begin]]),
        x,
        y,
        np.array([0, n], dtype=np.intp),
        *np.array([opening, begin[opening], closing, end[closing]], dtype=np.int32),
    )

    is_at_risk = (begin[:, None] <= np.arange(n_rows)) & (np.arange(n_rows) < end[:, None])
    logs = (level - (risk * x[begin]).sum(axis=1))[:, None] + risk @ x.T - y
    w = np.exp(np.where(is_at_risk, logs, -np.inf))  # [stay, row]
    of_stays, of_rows = random.uniform(size=(n, 3)), random.uniform(size=(n_rows, 9))
    np.testing.assert_allclose(sums.over_stays(of_stays), w.T @ of_stays, rtol=1e-10)
    np.testing.assert_allclose(sums.over_rows(of_rows), w @ of_rows, rtol=1e-10)
