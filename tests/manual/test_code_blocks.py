"""The Python blocks of each page run in order, in one namespace. So does each example."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from otframe.solvers import registry

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text()
]
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(registry, "_solvers", registry.registered())
    yield
    registry.solvers_for.cache_clear()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    names = {"__name__": "__main__"}
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    for number, block in enumerate(blocks, 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.stem)
def test_example_saves_its_picture(example):
    picture = Path("output", f"{example.stem}.png")
    picture.unlink(missing_ok=True)
    runpy.run_path(str(example), run_name="__main__")
    assert picture.stat().st_size > 5000
