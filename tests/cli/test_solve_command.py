"""`crabpgm solve` and `crabpgm evaluate`, run as a user runs them."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

import crabpgm

NETWORK = Path(__file__).parents[2] / "examples" / "network.json"


def test_a_written_plan_scores_as_it_says(cli, tmp_path):
    solved = cli("solve", NETWORK, "-o", "plan.json", "--json", "--fairness", 0.2)
    plan = json.loads(solved.stdout)
    assert plan == json.loads((tmp_path / "plan.json").read_text())
    assert (plan["method"], plan["inference"]["converged"]) == ("crab-plus", True)
    scored = cli("evaluate", NETWORK, "plan.json", "--json", "--fairness", 0.2)
    assert json.loads(scored.stdout) == plan["metrics"]


@pytest.mark.slow
def test_crab_with_options_a_map_and_its_model(cli, tmp_path):
    options = "--method crab --criteria distance,los --distance 300 --candidates 5"
    done = cli("solve", NETWORK, *options.split(), "--plot", "map.png", "--export-mrf", "crab.uai")
    assert "by crab," in done.stdout
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    network = crabpgm.load_network(NETWORK)
    mrf = crabpgm.compile_mrf(network, criteria=["distance", "los"], distance_m=300, candidates=5)
    exported = crabpgm.read_uai(tmp_path / "crab.uai")
    expected, found = (crabpgm.belief_propagation(one).marginal_array for one in (mrf, exported))
    assert found == pytest.approx(expected)


@pytest.mark.slow
def test_a_plan_for_grouped_vehicles_is_scored_on_the_real_ones(cli):
    plan = json.loads(cli("solve", NETWORK, "--zone-size", 20, "--json").stdout)
    metrics = crabpgm.evaluate(crabpgm.load_network(NETWORK), crabpgm.load_plan(plan))
    assert plan["metrics"] == metrics.to_dict()


@pytest.mark.slow
def test_grouping_never_loses_a_better_start(cli):
    start = json.loads(cli("solve", NETWORK, "-o", "start.json", "--json").stdout)
    again = cli("solve", NETWORK, "--start", "start.json", "--zone-size", 60, "--json")
    assert json.loads(again.stdout)["metrics"] == start["metrics"]


@pytest.mark.slow
def test_every_gnb_named_down_is_silent_even_against_a_better_start(cli):
    cli("solve", NETWORK, "-o", "start.json")
    given = "--method dsa --exchanges 1 --down g0 --down g1,g2 --start start.json --zone-size 60"
    plan = crabpgm.load_plan(json.loads(cli("solve", NETWORK, *given.split(), "--json").stdout))
    assert [name for name, beams in plan.beams.items() if not beams] == ["g0", "g1", "g2"]


def test_an_infeasible_plan_is_refused_by_file_gnb_and_rule(cli, tmp_path):
    beams = [{"direction_deg": direction, "width_deg": 10} for direction in (0, 5)]
    (tmp_path / "bad.json").write_text(json.dumps({"gnbs": [{"id": "g3", "beams": beams}]}))
    done = cli("evaluate", NETWORK, "bad.json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "bad.json: gNB 'g3': the beams at 0° and 5° overlap" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o network.json", "is an input"),
        ("-o missing/plan.json", "does not exist"),
        ("--plot map.gif", "must end in .png"),
        ("--method dbscan --option eps=3", "did you mean 'eps_m'"),
    ],
)
def test_faults_are_found_before_the_search(cli, tmp_path, arguments, message):
    (tmp_path / "network.json").write_bytes(NETWORK.read_bytes())
    done = cli("solve", "network.json", "--time-limit", 3600, *arguments.split())
    assert done.returncode == 2
    assert message in done.stderr
    assert (tmp_path / "network.json").read_bytes() == NETWORK.read_bytes()


@pytest.mark.slow
def test_position_error_is_planned_for_reported_and_otherwise_mentioned(cli):
    assert "at 1 m      about" in cli("solve", NETWORK).stdout
    planned = cli("solve", NETWORK, "--position-error", 2, "-o", "plan.json", "--json")
    scored = cli("evaluate", NETWORK, "plan.json", "--position-error", 2, "--json")
    metrics = json.loads(scored.stdout)
    assert metrics == json.loads(planned.stdout)["metrics"]
    assert 0 < metrics["spread"]["utility"] < metrics["expected"]["utility"] < metrics["utility"]


def test_evaluate_writes_each_zone_and_a_map(cli, tmp_path):
    (tmp_path / "plan.csv").write_text("gnb,direction_deg,width_deg\ng0,0,15\n")
    cli("evaluate", NETWORK, "plan.csv", "--zones", "zones.csv", "--plot", "map.html")
    network, plan = crabpgm.load_network(NETWORK), crabpgm.load_plan(tmp_path / "plan.csv")
    with (tmp_path / "zones.csv").open(encoding="utf-8-sig") as file:
        rates = [float(row["rate_mbps"]) for row in csv.DictReader(file)]
    assert rates == pytest.approx(crabpgm.evaluate_zones(network, plan)["rate_mbps"], abs=1e-2)
    assert "<canvas" in (tmp_path / "map.html").read_text("utf-8")


def test_help_and_import_load_nothing_heavy():
    code = "import sys, crabpgm, crabpgm.cli.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "pgmpy", "matplotlib", "pydantic", "rich"} & set(loaded)


def test_version(cli):
    assert cli("--version").stdout == f"crabpgm {crabpgm.__version__}\n"
