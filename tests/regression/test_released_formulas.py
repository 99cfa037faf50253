"""Formulas that the first release fitted, with the names that it gave their coefficients."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from cohorts import close

import pseudo

RELEASED = json.loads(Path(__file__).with_name("released_formulas.json").read_text())


@pytest.fixture(scope="module")
def data():
    random, n = np.random.default_rng(0), 60
    columns = {
        "y": random.normal(size=n),
        "x": random.uniform(1, 3, n),
        "k": random.integers(0, 3, n),
    }
    data = pd.DataFrame(columns).assign(
        g=random.choice(list("abc"), n), h=random.choice(list("uv"), n)
    )
    return data.assign(**{"my x": data["x"] ** 2})


@pytest.mark.filterwarnings("ignore::pseudo.PseudoWarning")
@pytest.mark.parametrize("formula", RELEASED)
def test_a_released_formula_has_its_names_and_the_least_squares_of_formulaics_matrix(data, formula):
    fit = pseudo.glm(f"y ~ {formula}", data)
    assert fit.params.index.tolist() == RELEASED[formula]
    # formulaic 1.2.0 does not know the text of pandas 3.
    data = data.astype({name: object for name in data if data[name].dtype == "str"})
    matrix = np.asarray(formulaic.model_matrix(formula, data, na_action="ignore"), dtype=float)
    close(fit.params, np.linalg.lstsq(matrix, data["y"], rcond=None)[0], 1e-8)
