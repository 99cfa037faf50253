"""Formulas, and the columns that they read."""

import numpy as np
import pytest
from cohorts import PA, close
from marks import one_mean

import pseudo


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ agge", {}, "Did you mean 'age'"),
        ("y ~ dose", {}, "decimal=','"),
        ("y ~ sex", {}, "differs only in case"),
        ("y ~ np.log(age)", {}, "infinite or undefined in 1 of the rows"),
        ("age", {}, "needs a left-hand side"),
        ("y ~ age", {"cov_type": "corrected"}, "result of observations"),
        ("y ~ age", {"correlation": "ar1"}, "several rows per cluster"),
    ],
)
def test_regressions_that_cannot_be_fitted(formula, options, message):
    data = {
        "y": [1, 0, 1, 1],
        "age": [0, 1, 2, 4],
        "dose": ["1,5", "2", "2,5", "3"],
        "sex": list("fFmm"),
    }
    with pytest.raises(pseudo.DataError, match=message):
        pseudo.glm(formula, data, **options)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("age + I(age^2)", r"Write \*\*"),
        ("np.log(age^2)", r"Write \*\*"),
        ("factor(sex)", r"Write C\(\)"),
        ("i.sex", r"write C\(sex\)"),
        ("np.log(meal.cal)", "`meal.cal`"),
    ],
)
def test_other_programs_formulas(lung_history, lung_po, terms, advice):
    with pytest.raises(pseudo.DataError, match=advice):
        pseudo.glm(f"pseudo ~ {terms}", lung_po)
    with pytest.raises(pseudo.DataError, match=advice):
        pseudo.check_censoring(lung_history, terms)


def test_names_with_spaces_and_accents():
    data = {"y": PA, "âge": [1, 3, 2, 5, 4], "body mass": [1, 2, 4, 8, 8]}
    fit = pseudo.glm("y ~ âge + np.log2(`body mass`)", data)
    matrix = np.column_stack([np.ones(5), data["âge"], [0, 1, 2, 3, 3]])
    close(fit.params, np.linalg.lstsq(matrix, PA, rcond=None)[0])


def test_collinear_terms_are_named(data):
    with pytest.raises(pseudo.DataError, match="'y' is collinear with 'Intercept', 'x'"):
        pseudo.glm("pseudo ~ x + z + y", data.assign(y=1 - data["x"]), cluster="id")


@one_mean
def test_badly_scaled_terms_do_no_harm(data):
    plain = pseudo.glm("pseudo ~ z", data, cluster="id", link="cloglog")
    wild = pseudo.glm("pseudo ~ I(1e9 + 1e4 * z)", data, cluster="id", link="cloglog")
    close(wild.params.iloc[1] * 1e4, plain.params["z"], 1e-8)
    close(wild.bse.iloc[1] * 1e4, plain.bse["z"], 1e-8)
