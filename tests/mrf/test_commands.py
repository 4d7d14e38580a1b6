"""`crabpgm infer` and `crabpgm verify`."""

import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from typer.testing import CliRunner

from crabpgm import InputError, TooLargeError, read_uai, write_uai
from crabpgm.cli.app import app
from crabpgm.mrf import verification
from crabpgm.mrf.minibucket.importance_sampling import ImportanceSamples
from tests.mrf.models import random_spec, spin_glass

EXAMPLE_NETWORK = Path(__file__).parents[2] / "examples" / "network.json"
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


def test_verify_exits_1_on_a_tree_past_the_tolerance(run, tmp_path):
    write_uai(random_spec(3, larger=True).build(), tmp_path / "unnamed")
    done = run("verify", "unnamed", "--tolerance", "1e-300")
    assert done.exit_code == 1
    assert "FAILED" in done.stdout


@pytest.mark.slow
def test_verify_checks_a_network(cli):
    done = cli("verify", EXAMPLE_NETWORK, "--json")
    outcome = json.loads(done.stdout)
    assert (done.returncode, outcome["converged"]) == (0, True)
    assert outcome["max_abs_error"] < 1e-3


def test_with_loops_the_error_is_reported_and_not_judged():
    outcome = verification.verify(spin_glass(1, strength=0.3), None, 1e-9)
    assert (outcome.checked, outcome.passed) == ("loopy", None)
    assert 1e-4 < outcome.max_abs_error < 0.2


def test_a_model_too_wide_is_checked_on_a_spanning_tree_and_says_so(caplog):
    mrf, rng = spin_glass(size=50), np.random.default_rng(0)
    for scope in ([0, 1, 2], [2, 1, 3], [3, 0, 2, 1]):
        mrf.add_factor(scope, rng.random([2] * len(scope)))
    with caplog.at_level("INFO", "crabpgm"):
        outcome = verification.verify(mrf, {5: 1}, 1e-9)
    assert (outcome.checked, outcome.passed) == ("spanning-tree", True)
    assert (
        outcome.edges - outcome.edges_left_out == 50
    )  # With the node of the one factor that holds the others.
    assert "would not fit" in caplog.text


def test_past_pgmpys_reach_the_reference_is_our_junction_tree(monkeypatch):
    mrf = spin_glass(1, strength=0.3)
    by_pgmpy = verification.verify(mrf, None, 1e-9)
    monkeypatch.setattr(verification, "exact_marginals", Mock(side_effect=TooLargeError))
    ours = verification.verify(mrf, None, 1e-9)
    assert (by_pgmpy.reference, ours.reference, ours.checked) == ("pgmpy", "junction-tree", "loopy")
    assert ours.max_abs_error == pytest.approx(by_pgmpy.max_abs_error)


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
