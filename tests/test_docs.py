"""Every example in the README, the manual and the docstrings runs, and prints what is shown."""

import contextlib
import doctest
import importlib
import inspect
import io
import pkgutil
import re
import textwrap
import warnings
from pathlib import Path

import matplotlib
import pytest
from cohorts import close

import pseudo

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def output(code, namespace):
    """Run a block, and return what it prints, with our warnings among it."""

    def show(message, category, *_):
        print(textwrap.fill(f"{category.__name__}: {message}", 96))

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always", pseudo.PseudoWarning)
        warnings.filterwarnings("ignore", ".*not needed to import enable_iterative_imputer")
        warnings.showwarning = show
        exec(code, namespace)
    return printed.getvalue()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for code, shown in EXAMPLE.findall(text):
        assert output(code, namespace).split() == shown.split(), code
    importlib.import_module("matplotlib.pyplot").close("all")
    assert {x.name for x in tmp_path.glob("*.png")} == set(re.findall(r"figures/(\S+)\)", text))


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(pseudo.__path__, "pseudo.")]
    results = [
        doctest.testmod(
            importlib.import_module(name),
            globs={"pseudo": pseudo},
            optionflags=doctest.NORMALIZE_WHITESPACE,
        )
        for name in names
    ]
    importlib.import_module("matplotlib.pyplot").close("all")
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert set(re.findall(r":: pseudo\.([A-Za-z]\w+)", text)) == {*pseudo.__all__, "sklearn"}


def contributed():
    namespace = {}
    for code, _ in EXAMPLE.findall((ROOT / "docs/contributing.md").read_text("utf-8")):
        exec(code, namespace)
    return namespace


def test_a_check_is_added_as_the_manual_says(bmt, monkeypatch):
    monkeypatch.setattr(
        "pseudo._analyses.checks.precision._check_coverage", contributed()["check_left_out"]
    )
    po = pseudo.observations(bmt, pseudo.survival(), 1200)
    half = pseudo.datasets.bmt().eval("x = age")[["x"]].iloc[::2]
    with pytest.warns(pseudo.DataWarning, match="68 rows are left out, and 69 are used"):
        pseudo.glm("pseudo ~ x", po, covariates=half)
    with pytest.warns(pseudo.DataWarning, match="68 rows are left out, and 69 are used"):
        pseudo.compare(po, "fab", adjust="x", covariates=half)


def test_an_estimator_is_added_as_the_manual_says(bmt, monkeypatch):
    from pseudo._estimation.observations.observations import _METHODS

    namespace = contributed()
    monkeypatch.setitem(_METHODS, "midway", namespace["Midway"]())
    *both, midway = (
        pseudo.observations(bmt, pseudo.survival(), 1200, by="fab", method=method)
        for method in ("jackknife", "infinitesimal", "midway")
    )
    close(midway.to_numpy(), (both[0].to_numpy() + both[1].to_numpy()) / 2)
    for cov_type in ("corrected", "bootstrap"):
        fit = pseudo.glm("pseudo ~ age", midway, cov_type=cov_type, replicates=10)
        assert "mean of both jackknives, by fab" in str(fit)


def test_help_shows_the_names_of_types_and_not_their_definitions():
    public = [getattr(x, name) for x in (pseudo, pseudo.stata, pseudo.plots) for name in x.__all__]
    methods = [
        method
        for owner in filter(inspect.isclass, public)
        for name, method in inspect.getmembers(owner, inspect.isroutine)
        if not name.startswith("_") and not inspect.ismethoddescriptor(method)
    ]
    for function in [*filter(inspect.isfunction, public), *methods]:
        assert not re.search(r"pseudo\._|typing\.|numpy\.", str(inspect.signature(function)))
