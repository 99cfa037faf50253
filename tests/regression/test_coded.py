"""Categories as codes give the numbers of a dense matrix, which test_solver.py checks."""

import warnings

import long_form
import numpy as np
import pandas as pd
import pytest
from cohorts import close, illness_death, multistate, randoms, weight_kinds
from hypothesis import assume, given
from hypothesis import strategies as st

import pseudo
from pseudo._analyses.regression.fit import model_of
from pseudo._inference.solver import Equations

pytestmark = pytest.mark.filterwarnings("ignore::pseudo.DataWarning")

TERMS = [
    "C(at) + x + g + h",
    "C(at) * x + C(g, Sum) + z + year + I(year**2)",
    "C(at) * g + z",
    "np.log(at) * z + g * z + x",
    "0 + g + C(at) + C(h, Helmert):v",
    "C(at) + g * C(x) + offset(z / 10)",
    "at + 2:C(g, Poly) + h + cr(z, df=3)",
    "C(at) + g + I(z * at)",
]


def cohort(random, n=900, kind="none"):
    stays = illness_death(n, int(random.integers(1000)))
    columns = {
        "g": random.choice(list("abcde"), n),
        "h": random.choice(list("pqrstu"), n),
        "v": np.where(random.random(n) < 0.05, np.nan, random.uniform(0, 1, n)),
        "year": random.uniform(1990, 2010, n),
        "w": random.integers(1, 4, n) * (1 if kind != "sampling" else random.uniform(0.5, 1, n)),
        "site": np.arange(n) % 60,
    }
    stays = stays.assign(**{name: values[stays["id"] - 1] for name, values in columns.items()})
    return multistate(stays, **({} if kind == "none" else {"weights": "w", "weight_type": kind}))


def coded(analysis):
    """Run it as if the cohort were large: coded, in pieces, and with no influence kept."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pseudo._inputs.formulas.assembly._MANY_SUBJECTS", 0)
        patch.setattr("pseudo._inputs.formulas.expressions._MANY", 0)
        patch.setattr("pseudo._inference.multinomial._MANY", 500)
        patch.setattr("pseudo._inference.multinomial._PER_TERM", 1)
        for name in ("factored", "basis", "sandwich", "influence"):
            patch.setattr(f"pseudo._inference.{name}.PIECE", 2**12)
        patch.setattr("pseudo._estimation.censoring.hazards._LEAST_PIECE", 100)
        patch.setattr("pseudo._estimation.censoring.hazards._SPELLS_PER_ROW", 0)
        return analysis()


def same_in_errors(fit, dense):
    scale = dense.bse.to_numpy()
    close(fit.params / scale, dense.params / scale)
    close(fit.cov_params() / np.outer(scale, scale), dense.cov_params() / np.outer(scale, scale))


@given(
    randoms,
    st.sampled_from(TERMS),
    st.sampled_from(list(long_form.MEANS)),
    st.sampled_from(["independence", "independence", "exchangeable", "ar1", "unstructured"]),
    st.sampled_from(["robust", "robust", "hc0", "hc3", "corrected", "bootstrap"]),
    weight_kinds,
    st.sampled_from([None, "site"]),
)
def test_a_fit_is_the_same(random, terms, link, correlation, cov_type, kind, cluster):
    po = pseudo.observations(cohort(random, kind=kind), pseudo.occupation("well"), [1.5, 2.5])
    if correlation == "exchangeable" and kind == "sampling":
        cluster = None
    # These two work in the terms themselves, where the square of a year costs digits.
    assume(cov_type not in ("corrected", "bootstrap") or "year" not in terms)
    options = {"link": link, "correlation": correlation, "cov_type": cov_type, "cluster": cluster}

    def analysis():
        fit = pseudo.glm(f"pseudo ~ {terms}", po, **options, replicates=4)
        return fit, fit.standardize("g")[["estimate", "se"]]

    (fit, means), (dense, dense_means) = coded(analysis), analysis()
    assert not model_of(dense).design.matrix.shared.coded
    assert bool(model_of(fit).design.matrix.shared.coded) == ("I(z * at)" not in terms)
    same_in_errors(fit, dense)
    close(means, dense_means)
    close(fit.fittedvalues, dense.fittedvalues)


@pytest.mark.parametrize("link", ["identity", "logit"])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "hc3"}, {"cluster": "site", "target": "treated"}]
)
def test_a_comparison_is_the_same(link, options):
    history = cohort(np.random.default_rng(0), kind="sampling")
    po = pseudo.observations(history, pseudo.occupation("well"), [1, 2])

    def analysis():
        result = pseudo.compare(po, "x", adjust="g * z + h + year", link=link, **options)
        return result.to_frame()[["estimate", "se"]], result.balance()[["before", "after"]]

    for found, expected in zip(coded(analysis), analysis(), strict=True):
        close(found, expected)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("kind", ["none", "frequency", "sampling"])
@pytest.mark.parametrize("cluster", [None, "h"])
def test_hc3_is_the_same_with_many_levels(correlation, kind, cluster):
    po = pseudo.observations(cohort(np.random.default_rng(0), kind=kind), pseudo.survival(), [1, 2])
    options = {"link": "log", "cov_type": "hc3", "correlation": correlation, "cluster": cluster}
    if correlation == "exchangeable" and kind == "sampling":
        options["cluster"] = None

    def analysis():
        return pseudo.glm("pseudo ~ C(at) + z + C(site)", po, **options, check=False)

    same_in_errors(coded(analysis), analysis())


@pytest.mark.parametrize("kind", ["none", "frequency", "sampling"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_checks_of_a_fit_and_of_the_censoring_are_the_same(kind, cluster):
    history = cohort(np.random.default_rng(0), kind=kind)
    po = pseudo.observations(history, pseudo.occupation("well"), [1, 2, 3])

    def analysis():
        fit = pseudo.glm("pseudo ~ C(at) + g + h + z", po, link="logit", cluster=cluster)
        of_censoring = pseudo.check_censoring(history, "g + h * z", 3).to_frame()
        return [*pseudo.check_fit(fit).to_frame()["statistic"], *of_censoring["chi2"]]

    close(coded(analysis), analysis())


@pytest.mark.parametrize("terms", ["g + h + z", "g:z + C(current) + year"])
def test_weighted_values_are_the_same_on_any_threads(terms, monkeypatch):
    history = cohort(np.random.default_rng(0), kind="frequency")
    outcomes = [pseudo.occupation("ill"), pseudo.length_of_stay("ill")]

    def values():
        options = {"censoring": terms, "method": "infinitesimal"}
        return pseudo.observations(history, outcomes, [1, 2, 3], **options).to_numpy()

    dense, on_threads = values(), []
    monkeypatch.setattr("pseudo._estimation.estimators.computation.LARGE", 10)
    for threads in (1, 3):
        for name in ("_base.tasks", "_estimation.observations.observations"):
            monkeypatch.setattr(f"pseudo.{name}.thread_count", lambda _, n=threads: n)
        on_threads.append(coded(values))
    np.testing.assert_array_equal(*on_threads)
    close(on_threads[0], dense)


@pytest.mark.parametrize(
    "options", [{"link": "logit"}, {"link": "log", "family": "poisson"}, {"link": "cloglog"}]
)
def test_a_start_from_some_subjects_leads_to_the_same_fit(options, monkeypatch):
    po = pseudo.observations(cohort(np.random.default_rng(0), 6000), pseudo.failure(), [2, 3])
    plain = pseudo.glm("pseudo ~ C(at) + g + z", po, **options)
    monkeypatch.setattr("pseudo._inference.solver._MANY", 0)
    monkeypatch.setattr("pseudo._inference.solver.Equations._flat_start", only_of_a_part)
    np.testing.assert_allclose(
        pseudo.glm("pseudo ~ C(at) + g + z", po, **options).params, plain.params, atol=1e-9
    )


def only_of_a_part(equations, flat_start=Equations._flat_start):
    assert equations.basis.matrix.n < 6000
    return flat_start(equations)


def test_joint_fits_and_the_next_state_are_the_same():
    history = cohort(np.random.default_rng(0))
    well, ill = (pseudo.observations(history, pseudo.occupation(s), 2) for s in ("well", "ill"))
    for analysis in (
        lambda: pseudo.joint(pseudo.glm("pseudo ~ g + v", well), pseudo.glm("pseudo ~ h", ill)),
        lambda: pseudo.next_state(history, "g + z", current="well"),
    ):
        same_in_errors(coded(analysis), analysis())


def table():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) % 12, "x": random.normal(size=600)})
    return data.assign(y=random.normal(size=600), size=data["g"] ** 2, h=data["g"] // 2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(g) + size", r"'size' is collinear with 'C\(g\)\[T.1\]'"),
        ("C(h) + x + C(g)", r"'C\(g\)\[T.3\]' is collinear with 'C\(h\)\[T.1\]', 'C\(g\)\[T.2\]';"),
        ("C(g, levels=range(13))", r"\[T.12\]' is 0 in every row"),
        ("C(g):np.log(x)", "is infinite or undefined"),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(terms, message):
    with pytest.raises(pseudo.DataError, match=message):
        coded(lambda: pseudo.glm(f"y ~ {terms}", table()))


def test_nearly_collinear_terms_keep_their_digits():
    def analysis():
        return pseudo.glm("y ~ C(g) + I(size + x / 1000)", table())

    slope = pseudo.glm("y ~ C(g) + x", table()).to_frame().iloc[-1]
    close(coded(analysis).params.iloc[-1], 1000 * slope["estimate"])
    close(coded(analysis).bse.iloc[-1], 1000 * slope["se"])


def test_a_constant_outcome_has_no_error():
    data = table().assign(y=lambda d: np.where(d["g"] < 2, 1.0, d["y"]))
    data = pd.concat([data] * 2, ignore_index=True)
    with pytest.warns(pseudo.DataWarning, match=r"does not vary.*'Intercept', 'C\(g\)\[T.1\]', so"):
        fit = coded(lambda: pseudo.glm("y ~ C(g)", data))
    assert (fit.bse == 0).tolist() == [True, True] + [False] * 10


def test_the_warnings_are_the_same():
    random = np.random.default_rng(1)
    n = 3000
    g, x = random.integers(0, 6, n), random.integers(0, 2, n)
    failure = np.where(g == 5, np.inf, random.exponential(1 / (0.1 + 0.6 * x + 0.1 * g)))
    lost = random.exponential(1 / (0.05 + 1.0 * (g % 2)))
    data = {"time": np.minimum(failure, lost), "event": failure < lost, "g": g, "x": x}
    history = pseudo.History.from_survival(data, time="time", event="event")
    po = pseudo.observations(history, pseudo.failure(), 2)

    def messages():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pseudo.glm("pseudo ~ C(g) * x", po)
        return [str(warning.message) for warning in caught]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pseudo._inputs.formulas.assembly._MANY_SUBJECTS", 10 * n)
        dense = messages()
    assert coded(messages) == dense
    assert "0 events by time 2 for g = 5" in dense[0]
    assert dense[1].startswith("Censoring depends on 'g'")


@pytest.mark.parametrize(
    "spline",
    [
        "cr(a, df=4)",
        "cc(a, df=3)",
        "cr(a, knots=[4, 6])",
        "cr(a, 3, lower_bound=2, extrapolation='clip')",
        "cr(a, df=3):x",
    ],
)
def test_a_spline_of_rounded_values_is_that_of_all_the_rows(spline):
    data = table().assign(a=np.random.default_rng(1).gamma(5, size=600).round())

    def analysis():
        fit = pseudo.glm(f"y ~ x + {spline}", data)
        return fit, fit.predict(data.assign(a=data["a"] + 0.5))

    (fit, predicted), (plain, expected) = coded(analysis), analysis()
    same_in_errors(fit, plain)
    close(predicted, expected)
