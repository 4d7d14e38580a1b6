"""`crabpgm verify`: belief propagation against exact marginals, on a model or on parts of it."""

import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from typer.testing import CliRunner

from crabpgm import PairwiseMRF, TooLargeError, belief_propagation, infer, write_uai
from crabpgm.cli.app import app
from crabpgm.mrf import verification
from tests.mrf.models import ising, random_spec, spin_glass

EXAMPLE_NETWORK = Path(__file__).parents[2] / "examples" / "network.json"


def run_verify(mrf, tmp_path, *options):
    write_uai(mrf, tmp_path / "unnamed")
    return CliRunner().invoke(app, ["verify", str(tmp_path / "unnamed"), *options])


@pytest.fixture
def small_parts(monkeypatch):
    """Keep the part with loops small, so that its exact marginals are quick."""
    monkeypatch.setattr(verification, "_MOST_ENTRIES", 2000)


def test_verify_exits_1_on_a_tree_past_the_tolerance(tmp_path):
    done = run_verify(random_spec(3, larger=True).build(), tmp_path, "--tolerance", "1e-300")
    assert done.exit_code == 1
    assert "FAILED" in done.stdout


@pytest.mark.slow
def test_verify_checks_a_network_under_changed_settings(cli):
    outcomes = []
    for options in ([], ["--set", "max_beams=1"]):
        done = cli("verify", EXAMPLE_NETWORK, "--json", *options)
        outcomes.append(json.loads(done.stdout))
        assert (done.returncode, outcomes[-1]["converged"]) == (0, True)
    assert outcomes[0]["max_abs_error"] < 1e-3
    assert outcomes[0]["max_abs_error"] != outcomes[1]["max_abs_error"]


def test_settings_are_refused_for_a_graphical_model(tmp_path):
    done = run_verify(spin_glass(), tmp_path, "--set", "max_beams=2")
    assert "--set goes with a network" in done.stderr + str(done.exception)


def test_with_loops_the_error_is_reported_and_not_judged():
    outcome = verification.verify(spin_glass(1, strength=0.3), None, 1e-9)
    assert (outcome.checked, outcome.passed, outcome.loopy_part) == ("loopy", None, None)
    assert 1e-4 < outcome.max_abs_error < 0.2


@pytest.mark.filterwarnings("ignore::crabpgm.ConvergenceWarning")
def test_a_model_too_wide_is_checked_on_a_spanning_tree_and_says_so(caplog, small_parts):
    mrf, rng = spin_glass(size=50), np.random.default_rng(0)
    for scope in ([0, 1, 2], [2, 1, 3], [3, 0, 2, 1]):
        mrf.add_factor(scope, rng.random([2] * len(scope)))
    with caplog.at_level("INFO", "crabpgm"):
        outcome = verification.verify(mrf, {5: 1}, 1e-9)
    assert (outcome.checked, outcome.passed) == ("spanning-tree", True)
    # The tree also has the node of the one factor that holds the others.
    assert outcome.edges - outcome.edges_left_out == 50
    assert outcome.edges - outcome.loopy_part.edges_left_out > 100
    assert "would not fit" in caplog.text


def test_the_part_with_loops_keeps_the_strong_edges_and_reports_their_error(small_parts):
    """All but one triangle of a complete graph is negligible, so the error is that triangle's."""
    fields, triangle = np.linspace(0.2, 0.5, 50), [(0, 1), (0, 2), (1, 2)]
    edges = spin_glass(size=50).edges
    mrf = ising(fields, edges, np.array([1.0 if edge in triangle else 1e-9 for edge in edges]))
    alone = ising(fields[:3], triangle, np.ones(3))
    error = max(
        np.abs(belief_propagation(alone).marginals[node] - infer(alone).marginals[node]).max()
        for node in range(3)
    )
    outcome = verification.verify(mrf, None, 1e-9)
    assert outcome.max_abs_error < 1e-9 < 0.01 < error
    assert outcome.loopy_part.max_abs_error == pytest.approx(error, abs=1e-6)


def test_the_command_reports_both_parts(tmp_path, small_parts):
    mrf = spin_glass(size=50, strength=0.1)
    tree, loopy = run_verify(mrf, tmp_path).stdout.split("\n\n")
    assert "passed on the spanning tree" in tree
    assert "the largest part with loops" in loopy
    document = json.loads(run_verify(mrf, tmp_path, "--json").stdout)
    assert document["loopy_part"]["max_abs_error"] > 1e-6 > document["max_abs_error"]


def test_it_says_when_no_loop_fits(tmp_path, monkeypatch):
    logs = np.random.default_rng(0).normal(size=(17, 8, 8))
    edges = spin_glass(size=17).edges
    mrf = PairwiseMRF.from_arrays(logs[:, 0], edges, logs[0])
    monkeypatch.setattr(verification, "_MOST_ENTRIES", 17 * 64)
    assert "No part with loops fits" in run_verify(mrf, tmp_path).stdout


def test_past_pgmpys_reach_the_reference_is_our_junction_tree(monkeypatch):
    mrf = spin_glass(1, strength=0.3)
    by_pgmpy = verification.verify(mrf, None, 1e-9)
    monkeypatch.setattr(verification, "exact_marginals", Mock(side_effect=TooLargeError))
    ours = verification.verify(mrf, None, 1e-9)
    assert (by_pgmpy.reference, ours.reference, ours.checked) == ("pgmpy", "junction-tree", "loopy")
    assert ours.max_abs_error == pytest.approx(by_pgmpy.max_abs_error)
