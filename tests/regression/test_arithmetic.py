"""A formula computes as a statistician reads it, and means the same in a prediction."""

import numpy as np
import pandas as pd
import pytest
from cohorts import censored, close, illness_death, multistate, randoms
from hypothesis import given
from hypothesis import strategies as st
from marks import small_sample

import pseudo


def frame(n=120, seed=0):
    random = np.random.default_rng(seed)
    columns = {name: random.normal(size=n) for name in "xzy"}
    columns |= {"age": random.integers(20, 80, n), "t": random.exponential(1, n)}
    columns |= {"a": random.random(n) < 0.5, "b": random.random(n) < 0.5}
    columns |= {"g": random.choice(list("abc"), n), "k": random.integers(1, 4, n)}
    stage = pd.Categorical(random.choice(["low", "mid", "high"], n), ["low", "mid", "high"], True)
    return pd.DataFrame({**columns, "stage": stage})


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y, rcond=None)[0]


@small_sample
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("x^2", lambda d: d.x**2),
        ("x**2", lambda d: d.x**2),
        ("(x)^3", lambda d: d.x**3),
        ("log(t)^2", lambda d: np.log(d.t) ** 2),
        ("t^(1/2)", lambda d: np.sqrt(d.t)),
        ("((x))**(2)", lambda d: d.x**2),
        ("I(k & 1)", lambda d: d.k % 2),
        ("center(data=x)", lambda d: d.x - d.x.mean()),
        ("t^0.5", lambda d: np.sqrt(d.t)),
        ("exp10(x)", lambda d: 10**d.x),
        ("I(a + b)", lambda d: 1.0 * d.a + d.b),
        ("I(a - b)", lambda d: 1.0 * d.a - d.b),
        ("np.exp(a)", lambda d: np.exp(1.0 * d.a)),
        ("I(~(k // 3))", lambda d: d.k < 3),
        ("I((age * 5000)**4 / 1e22)", lambda d: (d.age * 5000.0) ** 4 / 1e22),
        ("I(np.power(age, 12) / 1e22)", lambda d: (1.0 * d.age) ** 12 / 1e22),
        ("I(age**-1)", lambda d: 1 / d.age),
        ("I(30 < age <= 60)", lambda d: d.age.between(31, 60)),
        ("I(stage >= 'mid')", lambda d: d.stage != "low"),
        ("I(k == '2')", lambda d: d.k == 2),
        ("I(k * 0.1 == 0.3)", lambda d: d.k == 3),
        ("I(g in ['a', 'c'])", lambda d: d.g != "b"),
        ("I(g.isin(['a']))", lambda d: d.g == "a"),
        ("I(x - x[a].median())", lambda d: d.x - d.x[d.a].median()),
    ],
)
def test_a_term_is_the_column_that_it_shows(term, column):
    data = frame()
    close(pseudo.glm(f"y ~ z + {term}", data).params, least_squares(data.y, data.z, column(data)))


def test_a_listed_code_that_nobody_has():
    data = frame()
    with pytest.warns(pseudo.DataWarning, match="Nobody has 'd' in 'g'"):
        fit = pseudo.glm("y ~ I(g.isin(['a', 'd']))", data)
    close(fit.params, least_squares(data.y, data.g == "a"))


@small_sample
def test_the_power_of_a_sum_is_still_its_interactions():
    assert list(pseudo.glm("y ~ (x + z)^2", frame()).params.index) == ["Intercept", "x", "z", "x:z"]


def test_arithmetic_in_the_other_models():
    stays = illness_death(300)
    history = multistate(stays.assign(square=stays["z"] ** 2))
    for analyse in (
        lambda terms: pseudo.check_censoring(history, terms).to_frame()["chi2"],
        lambda terms: pseudo.next_state(history, terms, current="well").params,
        lambda terms: pseudo.observations(
            history, pseudo.survival(), 1, censoring=terms, method="infinitesimal"
        ).to_numpy(),
    ):
        close(analyse("z + z^2"), analyse("z + square"))


@pytest.mark.parametrize("dtype", ["float32", "float16", "Float32", "float32[pyarrow]"])
def test_narrow_floats_are_the_numbers_that_they_show(dtype):
    dose = pd.Series([0.1, 0.1, 0.2, 0.2, 0.3, 0.3]).astype(dtype)
    data = {"dose": dose, "y": [0.1, 0.3, 0.1, 0.3, 0.7, 0.9]}
    close(pseudo.glm("y ~ I(dose > 0.2)", data).params, [0.2, 0.6])
    close(pseudo.glm("y ~ C(dose)", data).predict({"dose": [0.3]}), [0.8])


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("age/10", r"I\("),
        ("age > 60", r"I\("),
        ("age - 50", r"I\("),
        ("I(a == 1 | b == 1)", "its brackets"),
        ("I(a & age > 60)", "its brackets"),
        ("x - offset(z)", r"offset\(-x\)"),
        ("age*age", r"I\(x\*\*2\)"),
        ("I(g > 'a')", "ordered categorical"),
        ("I(g == 'A')", "Did you mean 'a'"),
        ("ns(age, 3)", r"cr\("),
        ("C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("x + C(center)", "not a column"),
        ("x + C(scale)", "not a column"),
        ("x + C(Treatment)", "not a column"),
    ],
)
def test_a_formula_that_cannot_be_meant(terms, advice):
    with pytest.raises(pseudo.DataError, match=advice):
        pseudo.glm(f"y ~ {terms}", frame())


def test_natural_splines_span_the_same_curves_with_an_intercept():
    data = frame()
    free = pseudo.glm("y ~ 0 + cr(age, df=5)", data)
    fit = pseudo.glm("y ~ cr(age, df=4)", data)
    assert len(fit.params) == 5
    close(fit.fittedvalues, free.fittedvalues)
    assert len(pseudo.glm("y ~ 0 + g + cr(age, df=2) + cr(x, df=3)", data).params) == 8


def test_a_statistic_of_a_column_is_that_of_the_fit():
    fit = pseudo.glm("y ~ I(x - x.mean())", {"x": [0, 0, 1, 1], "y": [0.1, 0.3, 0.7, 0.9]})
    close(fit.predict({"x": [1]}), [0.8])
    close(fit.standardize("x")["estimate"], [0.2, 0.8, 0.6, 4])
    data = frame()
    po = pseudo.observations(censored(data.t, 2.0, age=data.age), pseudo.failure(), [0.5, 1])
    plain, centred = (
        pseudo.glm(f"pseudo ~ C(at) + {term}", po).standardize("age", values=[40, 60])
        for term in ("age", "I(age - age.mean())")
    )
    close(centred[["estimate", "se"]], plain[["estimate", "se"]])


@pytest.mark.parametrize("term", ["x.rank()", "np.cumsum(x)", "x.groupby(k).transform('mean')"])
def test_a_term_that_needs_the_other_rows_is_not_predicted(term):
    data = frame()
    fit = pseudo.glm(f"y ~ I({term})", data)
    close(fit.predict(data), fit.fittedvalues)
    for call in (lambda: fit.predict(data.head()), lambda: fit.standardize("x", values=[0, 1])):
        with pytest.raises(pseudo.DataError, match="depends on the other rows"):
            call()


@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'a')", "C(k + 1)", "C(k)"])
def test_a_level_that_the_fit_has_not_seen(term):
    with pytest.raises(pseudo.DataError, match="has not seen"):
        pseudo.glm(f"y ~ {term}", frame()).predict({"g": ["d"], "k": [7]})


def test_new_data_that_lack_a_column():
    with pytest.raises(pseudo.DataError, match=r"no column 'z'. A prediction needs 'x', 'z'"):
        pseudo.glm("y ~ x + z", frame()).predict({"x": [1]})


def test_a_fitted_time_is_named_as_it_is_printed():
    history = pseudo.History.from_survival(time=[1, 2, 3, 4, 5, 6], event=[1, 1, 1, 1, 0, 0])
    po = pseudo.observations(history, pseudo.survival(), at=np.arange(1, 5) * 0.7 + 1)
    fit = pseudo.glm("pseudo ~ C(at)", po)
    close(fit.predict({"at": [3.1]}), [0.5])
    close(fit.predict({"at": po.at}), [5 / 6, 4 / 6, 0.5, 0.5])
    close(fit.t_test("Intercept + C(at)[T.3.1]").effect, [0.5])
    thirds = pseudo.glm(
        "pseudo ~ C(at)", pseudo.observations(history, pseudo.survival(), [4 / 3, 2])
    )
    close(thirds.predict({"at": [1.333333]}), [5 / 6])


@pytest.mark.parametrize(
    ("hypothesis", "effect", "value"),
    [
        ("x = -1", [0, 1, 0], -1),
        ("x = -z", [0, 1, 1], 0),
        ("x = 1e-3", [0, 1, 0], 1e-3),
        ("-(x - 2 * z) / 4 = 10**-2", [0, -0.25, 0.5], 0.01),
        (pd.Series({"z": 1.0, "x": 0.0, "Intercept": 0.0}), [0, 0, 1], 0),
        (({"z": 1, "x": -1}, 2), [0, -1, 1], 2),
        (pd.DataFrame({"z": [3.0]}), [0, 0, 3], 0),
    ],
)
def test_hypotheses_with_signs_exponents_and_labels(hypothesis, effect, value):
    fit = pseudo.glm("y ~ x + z", frame())
    distance = fit.params.to_numpy() @ effect - value
    close(fit.wald_test(hypothesis).statistic, distance**2 / (effect @ fit.cov_params() @ effect))


def test_hypotheses_that_cannot_be_meant():
    fit = pseudo.glm("y ~ x + z", frame())
    for hypothesis, message in (("x * z = 1", "must be linear"), ({"zz": 1}, "Did you mean 'z'")):
        with pytest.raises(pseudo.DataError, match=message):
            fit.t_test(hypothesis)


def test_a_text_id_is_refused_before_its_matrix_is_built():
    data = frame(50_000).assign(id=[f"P{i}" for i in range(50_000)])
    with pytest.raises(pseudo.DataError, match="49,999 of them for id, and the limit is 2,000"):
        pseudo.glm("y ~ id", data)


@small_sample
def test_exchangeable_clusters_of_unequal_size_without_correlation():
    cluster = np.repeat(np.arange(4), [400, 200, 20, 20])
    data = frame(640).assign(c=cluster, y=lambda d: d.y - d.y.groupby(cluster).transform("mean"))
    fit = pseudo.glm("y ~ x", data, cluster="c", correlation="exchangeable")
    assert "too negative for the largest cluster" in str(fit)
    close(fit.params, least_squares(data.y, data.x))


NUMERIC = [
    "{x}",
    "{x}^2",
    "I({x} - {x}.mean())",
    "I({x} > {x}.quantile(0.4))",
    "I(({x} - np.median({x})) / np.std({x}))",
    "I({x} / max({x}))",
    "np.clip({x}, {x}.quantile(0.1), {x}.quantile(0.9))",
    "scale({x})",
    "center(np.exp({x}))",
    "poly({x}, 2)",
    "bs({x}, df=4)",
    "cr({x}, df=3)",
    "C({x} > {x}.median())",
    "C(np.digitize({x}, np.quantile({x}, [0.3, 0.6])))",
]
CATEGORICAL = ["{g}", "C({g})", "C({g}, contr.sum)", "C({g}, Poly)", "I({g} == {g}.mode()[0])"]
FORMULAS = st.builds(
    "{} {} {} + {}".format,
    st.sampled_from(NUMERIC),
    st.sampled_from("+*"),
    st.sampled_from(CATEGORICAL),
    st.sampled_from(NUMERIC).map(lambda term: term.replace("{x}", "{z}")),
)
NAMES = ["CD4+", "CD4-", "class", "kg/m²", "µg", "Intercept", "center", "scale", "a b"]
NAMES += ["C", "I", "x:z", "1", "log(x)", "it's", "_name__", "np.x"]
LEVELS = [["042", "0042", "42"], ["b", "1", "<=20"], ["1e3", "1000", "x"], ["a b", "a_b", "T.a"]]


@small_sample
@given(randoms, FORMULAS)
def test_any_of_the_fitted_rows_predict_their_fitted_values(random, formula):
    data = frame(300, random)
    fit = pseudo.glm("y ~ " + formula.format(x="x", z="z", g="g"), data)
    rows = random.choice(len(data), random.integers(1, 6))
    close(fit.predict(data.iloc[rows]), fit.fittedvalues.iloc[rows])


@small_sample
@given(randoms, FORMULAS, st.permutations(NAMES), st.sampled_from(LEVELS))
def test_names_and_labels_change_no_number(random, formula, names, levels):
    data, names = frame(300, random)[list("xzgy")], dict(zip("xzg", names, strict=False))
    data["g"] = data["g"].where(data.index >= 150, "a")
    other = data.assign(g=data["g"].map(dict(zip("abc", levels, strict=True))).astype("category"))
    other = other.rename(columns=names)
    fit = pseudo.glm("y ~ " + formula.format(x="x", z="z", g="g"), data)
    renamed = pseudo.glm("y ~ " + formula.format(**{k: f"`{v}`" for k, v in names.items()}), other)
    assert renamed.params.index.is_unique
    close(renamed.predict_interval(other.tail()), fit.predict_interval(data.tail()))
