"""The command `crabpgm infer`."""

import json
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from typer.testing import CliRunner

from crabpgm import CrabWarning, InputError, read_uai, write_uai
from crabpgm.cli.app import app
from crabpgm.mrf.minibucket.importance_sampling import ImportanceSamples
from tests.mrf.models import spin_glass

CASES = Path(__file__).parent / "cases"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "tree.uai").write_text("MARKOV 2 2 3 2 1 0 2 0 1 2 1 3 6 1 2 3 4 5 6")
    (tmp_path / "first.evid").write_text("1 0 0")
    write_uai(spin_glass(), tmp_path / "glass.uai")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in this process, which spares the start of another."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(
    ("task", "more", "expected"),
    [
        ("MAR", [], [2, 2, 6 / 51, 45 / 51, 3, 13 / 51, 17 / 51, 21 / 51]),
        ("MAP", ["--evidence", "first.evid"], [2, 0, 2]),
        ("pr", ["--evidence", "first.evid"], [np.log10(6)]),
    ],
)
def test_infer_prints_the_competitions_format(run, task, more, expected):
    done = run("infer", "tree.uai", "--task", task, *more)
    heading, numbers = done.stdout.splitlines()
    assert (done.exit_code, heading) == (0, task.upper())
    assert [float(word) for word in numbers.split()] == pytest.approx(expected, abs=1e-11)


@pytest.mark.slow
def test_infer_says_when_it_does_not_converge_and_when_it_pruned(cli):
    done = cli("infer", "glass.uai", "--method", "bp")
    assert (done.returncode, done.stdout[:6]) == (0, "MAR\n8 ")
    assert "did not converge" in done.stderr
    pruned = cli("infer", "glass.uai", "--prune").stderr
    assert "after pruning" in pruned
    assert "not converge" not in pruned


def test_bad_evidence_names_its_file_and_exits_2(cli, tmp_path):
    (tmp_path / "bad.evid").write_text("1 0 5")
    done = cli("infer", "tree.uai", "--evidence", "bad.evid")
    assert (done.returncode, done.stdout) == (2, "")
    assert "bad.evid: variable 0 has no state 5" in done.stderr


def test_infer_says_that_it_is_exact_and_prints_json(run):
    done = run("infer", CASES / "square.uai", "--task", "MAP", "--json")
    document, best = json.loads(done.stdout), pytest.approx(np.log10(400_000))
    assert "method exact: the answer is exact" in done.stderr
    states = dict(enumerate(document.pop("assignment")))
    assert read_uai(CASES / "square.uai").log_score(states) == pytest.approx(np.log(400_000))
    assert document == {
        "task": "MAP",
        "method": "exact",
        "exact": True,
        "lower_bound": best,
        "upper_bound": best,
        "log10_score": best,
    }


def test_an_option_of_bps_selects_it_even_at_its_default(run):
    done = run("infer", CASES / "square.uai", "--damping", "0.5", "--json")
    document = json.loads(done.stdout)
    assert (document["method"], document["exact"], document["upper_bound"]) == ("bp", False, None)
    assert "not proved exact" in done.stderr
    clash = run("infer", "tree.uai", "--method", "exact", "--prune").exception
    assert "--prune is for --method bp" in str(clash)


def test_a_users_method_is_named_as_module_and_function(run, tmp_path, monkeypatch):
    (tmp_path / "guesses.py").write_text("def zero(mrf, context):\n    return 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert run("infer", "tree.uai", "--task", "PR", "--method", "guesses:zero").stdout == "PR\n0\n"
    missing = run("infer", "tree.uai", "--method", "guesses:one").exception
    assert isinstance(missing, InputError)
    assert "method guesses:one: AttributeError" in str(missing)


def test_a_users_method_that_fails_is_told_the_line(run, tmp_path, monkeypatch):
    source = tmp_path / "faulty.py"
    source.write_text("def guess(mrf, context):\n    return 1 / 0\n")
    monkeypatch.syspath_prepend(tmp_path)
    error = run("infer", "tree.uai", "--method", "faulty:guess").exception
    assert isinstance(error, InputError)
    assert f"method faulty:guess: ZeroDivisionError at {source}, line 2" in str(error)


def test_ctrl_c_prints_the_best_so_far(run, tmp_path, monkeypatch):
    write_uai(spin_glass(size=50), tmp_path / "wide.uai")
    monkeypatch.setattr(ImportanceSamples, "add", Mock(side_effect=KeyboardInterrupt))
    done = run("infer", "wide.uai", "--json")
    document = json.loads(done.stdout)
    assert (done.exit_code, len(document["marginals"])) == (130, 50)
    assert document["log10_z"] <= document["upper_bound"]
    assert "interrupted; the best so far: method minibucket" in done.stderr


@pytest.mark.parametrize("targets", ["0", CASES / "query.uai.query"])
def test_marginal_map_prints_each_target_and_its_state(run, targets):
    arguments = "infer", CASES / "query.uai", "--task", "MMAP", "--targets", targets
    assert run(*arguments).stdout == "MMAP\n1 0 1\n"
    document = json.loads(run(*arguments, "--json").stdout)
    assert (document["targets"], document["assignment"], document["exact"]) == ([0], [1], True)
    assert document["log10_score"] == pytest.approx(np.log10(0.6))


def test_targets_and_soft_evidence_by_name(run):
    done = run("infer", CASES / "soft.bif", "--targets", "Rain", "--soft-evidence", "Wet=0.8,0.2")
    numbers = [float(word) for word in done.stdout.split()[1:]]
    assert numbers == pytest.approx([1, 2, 0.497758, 0.502242], abs=1e-6)


def test_rows_print_a_table(run):
    arguments = "infer", CASES / "soft.bif", "--rows", CASES / "rows.csv", "--targets", "Rain"
    header, *lines = run(*arguments).stdout.splitlines()
    expected = pytest.approx([0.658537, 0.050847, 0.3], abs=1e-6)
    assert header == "P(Rain=yes),P(Rain=no),log10_z"
    assert [float(line.split(",")[0]) for line in lines] == expected
    document = json.loads(run(*arguments, "--json").stdout)
    assert [row[0] for row in document["marginals"]["Rain"]] == expected
    assert document["log10_z"] == pytest.approx(np.log10([0.41, 0.59, 1]))


@pytest.mark.parametrize("text", ["Wet\nyes\n\nno\n\n", ";Wet;Rain\n0;yes;\n1;;\n\n2;no;\n"])
def test_an_impossible_row_is_blank_and_its_line_is_named(run, tmp_path, text):
    (tmp_path / "seen.csv").write_text(text)
    arguments = "--rows", "seen.csv", "--evidence", "Wet=no", "--targets", "Wet"
    with pytest.warns(CrabWarning, match="seen.csv, line 2: the evidence is impossible"):
        lines = run("infer", CASES / "soft.bif", *arguments).stdout.splitlines()
    assert [line[:6] for line in lines[1:]] == [",,-inf", "0,1,-0", "0,1,-0"]


@pytest.mark.parametrize(
    ("arguments", "table", "message"),
    [
        ("--task MMAP", "", "needs --targets"),
        ("--task MAP --targets Rain", "", "use MMAP"),
        ("--targets Rain,Wett", "", "--targets: there is no variable 'Wett'"),
        ("--soft-evidence Wet=yes", "", "such as Wet=0.8,0.2"),
        ("--soft-evidence Wet=1,2,3", "", "each of its 2 states"),
        ("--rows t.csv --task MAP", "Wet\nyes", "only --task MAR or PR"),
        ("--rows t.csv", "", "t.csv: .*empty"),
        ("--rows t.csv", "Wet\nyes\ndamp", "t.csv, line 3: variable 'Wet' has no state 'damp'"),
        ("--rows t.csv", "Wet,Sun\nyes,no", "t.csv, header: there is no variable 'Sun'"),
        ("--rows t.csv", "Wet,Wet\nyes,no", "two columns called 'Wet'"),
        ("--rows t.csv", "Wet,Rain\nyes", "t.csv, line 2: 1 cells under a header of 2"),
        ("--rows t.csv", 'Wet\n"yes', "t.csv, line 2: not valid CSV"),
    ],
)
def test_a_wrong_query_is_one_clear_error(run, tmp_path, arguments, table, message):
    (tmp_path / "t.csv").write_text(table)
    error = run("infer", CASES / "soft.bif", *arguments.split()).exception
    assert isinstance(error, InputError)
    assert re.search(message, str(error))
