"""What an earlier release wrote opens whole, means the same, and is written the same again."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import crabpgm

RELEASES = sorted((Path(__file__).parent / "stored").iterdir())
PLANS = {"crab": "city", "crab-plus": "city", "dbscan": "city", "geographic-plan": "geographic"}

pytestmark = pytest.mark.parametrize("stored", RELEASES, ids=lambda path: path.name)


def read(path):
    return json.loads(path.read_text("utf-8"))


def assert_same_columns(old, new):
    """Every cell of the old table is in the new one, timings aside."""
    before, after = (
        csv.DictReader(path.read_text("utf-8-sig").splitlines()) for path in (old, new)
    )
    for one, other in zip(before, after, strict=True):
        if not one.get("metric", "").endswith("planning_s"):
            for name in one.keys() - {"planning_s"}:
                same = one[name] == other[name]
                assert same or float(other[name]) == pytest.approx(float(one[name])), (old, name)


@pytest.mark.parametrize("name", ["city", "geographic"])
def test_networks(stored, name, tmp_path):
    crabpgm.save_network(crabpgm.load_network(stored / f"{name}.json"), tmp_path / "again.json")
    assert read(tmp_path / "again.json") == read(stored / f"{name}.json")


def test_every_plan_is_written_the_same_again(stored):
    for path in set(stored.glob("*.json")) - {stored / f"{name}.json" for name in PLANS.values()}:
        assert crabpgm.load_plan(path).to_dict() == read(path)


@pytest.mark.parametrize("name", PLANS)
def test_plans(stored, name, tmp_path):
    network = crabpgm.load_network(stored / f"{PLANS[name]}.json")
    plan = crabpgm.load_plan(stored / f"{name}.json")
    now = crabpgm.evaluate(network, plan)
    for metric in ("total_rate_gbps", "coverage", "utility"):
        assert getattr(now, metric) == pytest.approx(getattr(plan.metrics, metric))
    if (table := stored / f"{name}.csv").exists():
        assert crabpgm.load_plan(table).beams == plan.beams
        crabpgm.save_plan(plan, tmp_path / "again.csv", network=network)
        assert_same_columns(table, tmp_path / "again.csv")


def test_an_exported_model(stored):
    marginals = crabpgm.belief_propagation(crabpgm.read_uai(stored / "crab.uai")).marginals
    plan = crabpgm.load_plan(stored / "crab.json")
    for found, ranked in zip(marginals.values(), plan.marginals.values(), strict=True):
        assert sorted(found, reverse=True) == pytest.approx([p for p, _ in ranked], abs=1e-4)


@pytest.mark.slow
def test_a_simulation_is_repeated_from_its_own_settings(stored, tmp_path):
    old, new = stored / "simulation", tmp_path / "simulation"
    shutil.copytree(old, new)
    network = crabpgm.load_network(stored / "city.json")
    trace = crabpgm.load_trace(stored / "traffic.csv")
    settings = read(old / "summary.json")["settings"]
    crabpgm.save_simulation(crabpgm.simulate(network, trace, **settings), new)
    assert read(new / "summary.json")["format"] == read(old / "summary.json")["format"]
    for table in old.glob("*.csv"):
        assert_same_columns(table, new / table.name)
    for plan in old.glob("plans/*/*.json"):
        assert crabpgm.load_plan(new / plan.relative_to(old)).beams == crabpgm.load_plan(plan).beams


@pytest.mark.slow
def test_a_sweep_goes_on_in_its_folder(stored, cli, tmp_path):
    old, new = stored / "sweep", tmp_path / "sweep"
    shutil.copytree(old, new)
    flags = "--methods cawbm --seeds 0,1 --workers 0 --step 0.1 -o sweep"
    done = cli("sweep", stored / "city.json", "--trace", stored / "traffic.csv", *flags.split())
    assert done.returncode == 0
    assert_same_columns(old / "runs.csv", new / "runs.csv")
    for run in old.glob("runs/*"):
        assert (new / "runs" / run.name).read_bytes() == run.read_bytes()
