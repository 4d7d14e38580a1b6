"""`crabpgm infer` and `crabpgm verify`."""

import json
from pathlib import Path

import numpy as np
import pytest

from crabpgm import write_uai
from crabpgm.mrf import verification
from tests.mrf.models import random_spec, spin_glass

EXAMPLE_NETWORK = Path(__file__).parents[2] / "examples" / "network.json"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "tree.uai").write_text("MARKOV 2 2 3 2 1 0 2 0 1 2 1 3 6 1 2 3 4 5 6")
    (tmp_path / "first.evid").write_text("1 0 0")
    write_uai(spin_glass(), tmp_path / "glass.uai")


@pytest.mark.parametrize(
    ("task", "more", "expected"),
    [
        ("MAR", [], [2, 2, 6 / 51, 45 / 51, 3, 13 / 51, 17 / 51, 21 / 51]),
        ("MAP", ["--evidence", "first.evid"], [2, 0, 2]),
        ("pr", ["--evidence", "first.evid"], [np.log10(6)]),
    ],
)
def test_infer_prints_the_competitions_format(cli, task, more, expected):
    done = cli("infer", "tree.uai", "--task", task, *more)
    heading, numbers = done.stdout.splitlines()
    assert (done.returncode, heading) == (0, task.upper())
    assert [float(word) for word in numbers.split()] == pytest.approx(expected, abs=1e-11)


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


def test_verify_exits_1_on_a_tree_past_the_tolerance(cli, tmp_path):
    write_uai(random_spec(3, larger=True).build(), tmp_path / "unnamed")
    done = cli("verify", "unnamed", "--tolerance", "1e-300")
    assert done.returncode == 1
    assert "FAILED" in done.stdout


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
    assert outcome.edges - outcome.edges_left_out == 50 + 3 - 1
    assert "would not fit" in caplog.text
