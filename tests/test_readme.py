"""The code in the README, and the planning examples, runs."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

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


def test_the_researchers_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own, ours, *_ = runpy.run_path(str(ROOT / "examples" / "own_planner.py"))["plans"]
    assert (own.method, ours.method) == ("busiest_sectors", "crab-plus")
    assert 0 < own.metrics.utility < ours.metrics.utility
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "vehicles.csv").read_text().splitlines()) == 121


@pytest.mark.slow
def test_the_readmes_commands(cli, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    shell = "".join(re.findall(r"```sh\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL))
    for line in re.findall(r"^crabpgm (.*)", shell.replace("\\\n", ""), re.MULTILINE):
        assert cli(*shlex.split(line, comments=True)).returncode == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
