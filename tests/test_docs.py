"""Every example in the README, the manual and the docstrings runs, and prints what is shown."""

import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import textwrap
import warnings
from pathlib import Path

import matplotlib
import pytest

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
    assert {path.name for path in tmp_path.iterdir()} == set(re.findall(r"figures/(\S+)\)", text))


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(pseudo.__path__, "pseudo.")]
    results = [
        doctest.testmod(importlib.import_module(name), globs={"pseudo": pseudo}) for name in names
    ]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert set(re.findall(r":: pseudo\.([A-Za-z]\w+)", text)) == set(pseudo.__all__)
