"""The code in the README, the planning example and the planners' docstrings runs."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

import crabpgm
from crabpgm.planning import solver

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_python(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert names["plan"].metrics.coverage > 0.8
    assert names["result"].marginals["a"] == pytest.approx([6 / 51, 45 / 51])


def test_the_planning_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "solve_network.py"))
    assert "Switching g0 off costs" in capsys.readouterr().out


def test_the_docstring_of_solve():
    assert doctest.testmod(solver)[:] == (0, 2)


def test_every_public_name_loads():
    assert all(getattr(crabpgm, name).__name__ == name for name in crabpgm.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
