"""The code in the README, the tutorials, the recipes and the planning examples runs."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import crabpgm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = ["docs/tutorial-planning.md", "docs/recipes.md", "docs/schedules.md"]


def blocks(page, language):
    text = (ROOT / page).read_text("utf-8")
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A scratch folder to work in, with the examples where a clone has them."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def test_the_readmes_python(clone):
    names = {}
    exec(blocks("README.md", "python"), names)
    assert names["plan"].metrics.coverage > 0.8
    assert names["result"].marginals["a"] == pytest.approx([6 / 51, 45 / 51])


@pytest.mark.parametrize("page", [*GUIDES, "docs/tutorial-inference.md"])
def test_a_guides_own_assertions_hold(page, clone):
    code = blocks(page, "python")
    assert "assert" in code
    exec(compile(code, page, "exec"), {})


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
@pytest.mark.parametrize("page", ["README.md", *GUIDES])
def test_a_guides_commands_succeed(page, cli, clone):
    lines = re.findall(r"^crabpgm (.*)", blocks(page, "sh").replace("\\\n", ""), re.MULTILINE)
    assert lines
    for line in lines:
        done = cli(*shlex.split(line, comments=True))
        assert done.returncode == 0, (line, done.stderr)


@pytest.mark.parametrize("name", crabpgm.__all__)
def test_the_api_reference_has_every_public_name_with_its_summary(name):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    summary = " ".join(inspect.getdoc(getattr(crabpgm, name)).partition("\n\n")[0].split())
    assert f"\n::: crabpgm.{name}\n" in page
    assert f"| `{name}` | {summary} |" in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
