"""Tables for a manuscript, and results in a notebook."""

import numpy as np
import openpyxl
import pytest

import pseudo


@pytest.fixture(scope="module")
def fit(ebmt4):
    po = pseudo.observations(ebmt4, pseudo.occupation("recovered"), 5 * 365.25)
    return pseudo.glm("pseudo ~ agecl + match", po, link="log")


def test_the_published_model_as_a_table(fit):
    """Overgaard, Andersen and Parner (2023)."""
    table = fit.table(True, {"agecl": "Age", ("match", "no gender mismatch"): "Matched"})
    assert list(table.columns) == ["N", "Probability ratio (95% CI)", "p-value"]
    counts = pseudo.datasets.ebmt4().groupby("id").first()["match"].value_counts()
    assert table.loc[("match", "Matched")].tolist() == [
        f"{counts.max():,}",
        "1.27 (1.01, 1.59)",
        "0.043",
    ]
    assert table.loc["Age"].iloc[:, 1].to_dict() == {
        "20-40": "Reference",
        "<=20": "1.10 (0.89, 1.37)",
        ">40": "1.01 (0.81, 1.27)",
    }


@pytest.mark.parametrize(
    ("outcome", "link", "eform", "heading"),
    [
        (pseudo.failure(), "identity", False, "Risk difference"),
        (pseudo.failure(), "log", True, "Risk ratio"),
        (pseudo.failure(), "cloglog", True, "Hazard ratio"),
        (pseudo.survival(), "cloglog", True, "exp(coefficient), cloglog link"),
        (pseudo.cumulative_incidence(1), "cloglog", False, "Log subdistribution hazard ratio"),
        (pseudo.restricted_mean(), "identity", False, "Difference in restricted mean time"),
    ],
)
def test_the_heading_says_what_the_estimate_is(bmt, outcome, link, eform, heading):
    po = pseudo.observations(bmt, outcome, 500)
    for data in (po, po.assign()):
        assert (
            pseudo.glm("pseudo ~ fab", data, link=link).table(eform).columns[1]
            == f"{heading} (95% CI)"
        )


def test_subjects_are_counted_once_and_terms_are_readable():
    data = pseudo.datasets.bmt().assign(id=range(137))
    history = pseudo.History.from_competing_risks(data, time="time", event="cause", id="id")
    po = pseudo.observations(history, pseudo.failure(), [100, 500])
    formula = "pseudo ~ C(at) + C(disease, contr.treatment(base=2)) * np.log(age)"
    for fit in (pseudo.glm(formula, po), pseudo.glm(formula, po.to_long(), cluster="id")):
        table = fit.table(labels={"age": "Age"})
        assert table["N"].tolist() == ["38", "54", "45", "137", "38", "45"]
        assert table.iloc[1, 1] == "Reference"
        assert table.index[[3, 5]].tolist() == [
            ("log(Age)", ""),
            ("disease \N{MULTIPLICATION SIGN} log(Age)", "3"),
        ]


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_labels_stay_text(tmp_path, engine):
    labels = ["<=20", "=A1+1", "50%_&", "<b>"]
    table = pseudo.glm("y ~ g", {"y": np.arange(12.0), "g": labels * 3}).table(labels={"g": "=G"})
    table.to_excel(tmp_path / "table.xlsx", engine=engine)
    cells = [
        x for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for x in row if x.value
    ]
    assert {x.data_type for x in cells} == {"s"}
    assert {*labels, "=G"} <= {x.value for x in cells}
    assert all(x in table.to_latex() for x in (r"\textless{}=20", r"50\%\_\&", r"95\% CI"))
    assert all("&lt;b&gt;" in x for x in (table.to_html(), table._repr_html_()))


@pytest.mark.filterwarnings("ignore:The 2 fits are identical")
def test_every_result_shows_in_a_notebook(ebmt4, fit):
    po = pseudo.observations(ebmt4, pseudo.failure(), 500)
    others = [
        pseudo.joint(fit, fit),
        pseudo.pool([fit, fit]),
        pseudo.next_state(ebmt4, "agecl", current="both"),
    ]
    tests = [x.wald_test(x.params.index[1]) for x in (fit, *others)]
    tests += [x.t_test(x.params.index[1]) for x in (fit, *others)]
    for result in (*others, *tests, *(x.table() for x in others)):
        assert "&lt;=20" in result._repr_html_()
        assert "<=20" in repr(result)
    for result in (pseudo.compare(po, "agecl"), pseudo.score(po, np.full(2279, 0.3))):
        assert "<table" in result._repr_html_()


def test_what_stands_in_for_the_intercept_is_no_ratio(bmt):
    po = pseudo.observations(bmt, pseudo.failure(), [100, 500])
    table = pseudo.glm("pseudo ~ 0 + C(at) + fab", po, link="cloglog").table(eform=True)
    assert table.index.tolist() == [("fab", "")]
    assert "ratio" not in pseudo.glm("pseudo ~ 0 + C(at)", po, link="log").table(True).columns[1]
