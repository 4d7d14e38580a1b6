"""`crabpgm schedule`, `evaluate` on a schedule, and `--set`, run as a user runs them."""

import csv
import json
from pathlib import Path

import pytest

NETWORK = Path(__file__).parents[2] / "examples" / "network.json"


def read_rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_a_written_schedule_scores_as_it_says(cli, tmp_path):
    flags = "--method per-user --slots 8 --set max_beams=2 -o cycle.json --json"
    made = cli("schedule", NETWORK, *flags.split(), "--attachment", "gnbs.csv", "--zones", "z.csv")
    cycle = json.loads(made.stdout)
    assert cycle == json.loads((tmp_path / "cycle.json").read_text())
    assert len(cycle["slots"]) == 8
    assert max(len(zones) for slot in cycle["slots"] for zones in slot.values()) == 2

    scored = cli("evaluate", NETWORK, "cycle.json", "--set", "max_beams=2", "--json")
    assert (json.loads(scored.stdout), scored.stderr.count("warning")) == (cycle["metrics"], 0)
    attached = {row["zone"]: row["gnb"] for row in read_rows(tmp_path / "gnbs.csv")}
    assert attached == {
        row["id"]: row["gnb"] for row in read_rows(tmp_path / "z.csv") if row["gnb"]
    }

    refused = cli("evaluate", NETWORK, "cycle.json", "--set", "max_beams=1")
    assert refused.returncode == 2
    assert "made with max_beams=2, and is scored with max_beams=1" in refused.stderr
    assert "cycle.json: slot 0, gNB 'g" in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --method coordinated", "use `crabpgm schedule`"),
        ("schedule --method crab-plus", "use `crabpgm solve`"),
        ("schedule --set comp_gnbs=2", "do not support CoMP"),
        ("schedule -o cycle.geojson", ".json or .csv"),
        ("solve --set max_beam=2", "did you mean 'max_beams'"),
        ("solve --plot-edges", "give --plot FILE too"),
        ("solve --set max_beams", "--set takes NAME=VALUE"),
        ("solve --option max_beams=2", "--set max_beams=2"),
    ],
)
def test_faults_are_found_before_the_search(cli, arguments, message):
    name, *flags = arguments.split()
    done = cli(name, NETWORK, "--time-limit", 3600, *flags)
    assert done.returncode == 2
    assert message in done.stderr
