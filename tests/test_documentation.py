"""Whatever the documentation shows must run."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

import skot

ROOT = Path(__file__).parents[1]
EXPORTS = [
    getattr(module, name)
    for module in (skot, skot.geometry, skot.metrics, skot.plot)
    for name in module.__all__
]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("doc/*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("exported", list(filter(callable, EXPORTS)), ids=lambda exported: exported.__name__)
def test_docstring_example(exported):
    example = doctest.DocTestParser().get_doctest(exported.__doc__, {}, exported.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page):
    namespace = {}
    for snippet in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(snippet, namespace)
    assert "skot" in namespace


def test_quickstart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(ROOT / "examples" / "quickstart.py")
    assert results["after"] > results["before"] + 0.25
    assert (tmp_path / "quickstart.png").stat().st_size > 0


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"quickstart", "generator"})
)
def test_examples_draw_their_pictures(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / f"{name}.py")
    assert (tmp_path / f"{name}.png").stat().st_size > 0
