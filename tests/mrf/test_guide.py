"""The code in the toolkit's pages and examples runs, and says true things."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import crabpgm

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::crabpgm.CrabWarning")
@pytest.mark.parametrize("page", ["toolkit.md", "inference.md"])
def test_the_guides_own_assertions_hold(page):
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code
    exec(compile(code, page, "exec"), {})


@pytest.mark.slow
def test_the_models_on_the_page_of_files_are_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.uai").write_text(blocks("uai.md", "uai")[0])
    Path("model.uai.evid").write_text("0")
    names = {"crabpgm": crabpgm}
    exec(blocks("uai.md", "python")[0], names)
    assert names["result"].log_z / np.log(10) == pytest.approx(1.707, abs=1e-3)
    assert crabpgm.read_uai("copy.uai.gz").edges == [(0, 1)]
    Path("model.fg").write_text(blocks("uai.md", "fg")[0])
    assert crabpgm.read_model("model.fg").potential(7, 3).tolist() == [[0, 0, 2], [0.5, 0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("build_mrf", r"probability 0\.114.*'weather': 'rain'"),
        ("verify_mrf", r"chain: .*e-1\d\nring: .*e-0[34]"),
        ("frustrated_pruning", r"With pruning it converges.*\(1, 5\)"),
    ],
)
def test_examples(example, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"))
    assert re.search(expected, capsys.readouterr().out, re.DOTALL)
