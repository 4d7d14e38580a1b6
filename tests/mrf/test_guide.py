"""The code in the toolkit's pages, docstrings and examples runs, and says true things."""

import doctest
import inspect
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
def test_the_guides_own_assertions_hold():
    code = "\n".join(blocks("toolkit.md", "python"))
    assert "assert" in code
    exec(compile(code, "toolkit.md", "exec"), {})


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


NAMES = ["PairwiseMRF", "belief_propagation", "BPResult", "read_model", "read_evidence"]
PUBLIC = {name: getattr(crabpgm, name) for name in [*NAMES, "read_uai", "write_uai"]} | {
    name: method
    for name, method in inspect.getmembers(crabpgm.PairwiseMRF, inspect.isroutine)
    if not name.startswith("_")
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if "pgmpy" in n else n for n in PUBLIC]
)
def test_a_docstring_names_each_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = PUBLIC[name]
    text, names = inspect.getdoc(thing), {"np": np, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed
    if inspect.isroutine(thing):
        signature = inspect.signature(thing)
        assert all(f"\n    {each}: " in text for each in set(signature.parameters) - {"self"})
        assert ("\nReturns:" in text) == (signature.return_annotation is not None)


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
