"""The Python in a formula is evaluated as Python would, and means the same in a prediction."""

import tracemalloc

import numpy as np
import pytest
from cohorts import close, randoms
from hypothesis import given, settings
from marks import small_sample
from random_expressions import computed_beforehand, expression, table

import pseudo

pytestmark = small_sample
MIXES_ROWS = ("rank", "cumsum", "shift", "groupby")


def fitted_line(y, column):
    matrix = np.column_stack([np.ones(len(y)), column])
    return matrix @ np.linalg.lstsq(matrix, y, rcond=None)[0]


@pytest.mark.filterwarnings("ignore:The estimate of .* rests on one")
@settings(max_examples=4 * settings().max_examples)
@given(randoms)
def test_an_expression_is_the_column_computed_beforehand(random):
    data, text = table(), expression(random, random.choice(["n", "n", "c"]), 3)
    rows, column = computed_beforehand(text, data)
    try:
        fit = pseudo.glm(f"y ~ I({text})", data)
    except pseudo.DataError as error:
        assert "I(" in str(error)
        has_slope = np.isfinite(column).all() and column.std() > 1e-6 * np.abs(column).max()
        assert not has_slope or ("is compared is undefined" in str(error) and "log" in text)
        return
    close(fit.params.iloc[0] + fit.params.iloc[1] * column, fitted_line(rows["y"], column), 1e-7)
    some = random.choice(len(rows), random.integers(1, 6))
    try:
        close(fit.predict(rows.iloc[some]), fit.fittedvalues.iloc[some], 1e-7)
    except pseudo.DataError as error:
        assert "depends on the other rows" in str(error)
        assert any(name in text for name in MIXES_ROWS)


@pytest.mark.parametrize(
    "text",
    [
        "np.select([age < 50, age < 70, age < np.inf], [1, 2, 3])",
        "np.isin(k, [1, 2], invert=True)",
        "(x > 0) & (np.log(x) > -1)",
        "x / np.linalg.norm(x)",
        "x - np.ma.median(x)",
        "np.maximum(*[x, z])",
        "np.clip(x, **{'a_min': 0, 'a_max': 1})",
        "np.column_stack([x, z]) @ [1, 2]",
        "[p * q for p, q in zip(x, z)]",
        "[x - z.mean() for x in x]",
        "divmod(age, 10)[1]",
        "getattr(np, 'abs')(x)",
        "np.maximum(x, np.zeros(len(x)))",
        "np.divide(x, t, out=np.zeros(x.shape), where=t.to_numpy() > 1)",
        "np.multiply(k, k, dtype=np.int64)",
        "x.where(a).add(z, fill_value=1)",
        "age.isin(age[x > 0])",
        "np.equal(g, 'a')",
    ],
)
def test_a_term_predicts_the_column_that_it_shows(text):
    rows, column = computed_beforehand(text, table())
    fit = pseudo.glm(f"y ~ I({text})", rows)
    close(fit.predict(rows[:3]), fitted_line(rows["y"], column)[:3])


def test_an_undefined_value_is_compared_only_behind_a_guard():
    with pytest.raises(pseudo.DataError, match=r"I\(np.log\(x\) > -1\) .* is undefined"):
        pseudo.glm("y ~ I(np.log(x) > -1)", table())


def test_a_fit_with_an_array_of_contrasts_predicts():
    data = table()
    fit = pseudo.glm("y ~ C(g, np.array([[1, 0], [0, 1], [-1, -1]]))", data)
    close(fit.predict(data[:3]), data.groupby("g")["y"].transform("mean")[:3])


@pytest.mark.parametrize("call", ["np.floor(k)", "np.fmin(k, 9)", "k * 1", "abs(k)", "k / 1"])
def test_levels_have_the_names_that_numpy_gives_them(call):
    data = table()
    second = np.unique(eval(call, {"np": np, **data}))[1]
    assert pseudo.glm(f"y ~ C({call})", data).params.index[1] == f"C({call})[T.{second}]"


def test_names_and_labels_are_never_run():
    code = "1 / 0"
    data = table().assign(**{code: lambda d: d["g"].replace("a", code)})
    fit = pseudo.glm(f"y ~ I(`{code}` == '{code}')", data)
    close(fit.fittedvalues, fitted_line(data["y"], data["g"] == "a"))


def test_an_expression_cannot_change_the_data():
    data = table()
    pseudo.glm("y ~ I(x.pipe(lambda column: (column.update(z), column)[1]))", data)
    assert data.equals(table())


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=2500)",
        "cr(x, 2500)",
        "poly(x, 2500)",
        "bs(x, knots=np.linspace(-1, 1, 2500))",
        "hashed(g, levels=10**9)",
        ":".join(f"C(x > {j / 30})" for j in range(30)),
        "*".join(f"I(x + {j})" for j in range(30)),
        "(" + " + ".join(f"I(x + {j})" for j in range(60)) + ")^5",
    ],
    ids=lambda terms: terms[:24],
)
def test_too_many_coefficients_are_refused_before_they_are_built(terms):
    data = table(3000)
    pseudo.glm("y ~ bs(x, df=4)", data)
    tracemalloc.start()
    try:
        with pytest.raises(pseudo.DataError, match="limit is 2,000"):
            pseudo.glm(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 3000 * 2500 * 8 / 2
    finally:
        tracemalloc.stop()


def test_arithmetic_is_safe_inside_a_lambda():
    data = table()
    fit = pseudo.glm(
        "y ~ I((lambda p, q: p + q)(a, x > 0) + age.pipe(lambda s: s**12) / 1e22)", data
    )
    column = 1.0 * data["a"] + (data["x"] > 0) + (1.0 * data["age"]) ** 12 / 1e22
    close(fit.fittedvalues, fitted_line(data["y"], column))


@pytest.mark.parametrize("text", ["k or 1", "a and 2", "next(v for v in x if v > 9) + x"])
def test_what_has_no_value_is_refused_by_name(text):
    with pytest.raises(pseudo.DataError, match=r"I\(.* cannot be evaluated"):
        pseudo.glm(f"y ~ I({text})", table())


def test_a_term_that_ties_only_a_few_rows_together_is_not_predicted():
    data = table(300).assign(family=np.arange(300))
    data.loc[[2, 4], "family"] = [1, 3]
    fit = pseudo.glm("y ~ I(x.groupby(family).transform('mean'))", data)
    with pytest.raises(pseudo.DataError, match="depends on the other rows"):
        fit.predict(data[1:2])
