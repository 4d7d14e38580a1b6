"""Position error, given paths and heights in a simulation."""

from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import Beam, InputError, Network, Plan, evaluate, simulate
from tests.simulation.scenes import (
    EAST,
    TOWN,
    fixed,
    frame,
    one_mast,
    read_csv,
    spy,
    still,
    trace_of,
)

PATHS = {
    "gnb": ["g", "g", "g"],
    "zone": ["a", "a", "b"],
    "gain_db": [-95, -100, -105],
    "departure_deg": [90, 30, 90],
    "arrival_deg": [0, 200, 10],
}


def test_planners_see_displaced_vehicles_which_are_served_where_they_are():
    places = {f"v{n}": (50 + n / 10, 0) for n in range(400)}
    trace = trace_of(frame(0, **places), frame(1, **places))
    (told, seen), (untold, unaware) = spy(EAST), spy(EAST)
    given = {"position_error_m": 20, "options": {"untold.plan_for_error": False}, "step_s": 1}
    results = simulate(one_mast(), trace, methods={"told": told, "untold": untold}, **given).methods
    first, second = (network.zone_xy - list(places.values()) for network, _ in seen)
    assert first.std(axis=0) == pytest.approx([20, 20], rel=0.1)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.1
    assert np.array_equal(seen[1][0].zone_xy, unaware[1][0].zone_xy)
    assert (seen[0][1].position_error_m, unaware[0][1].position_error_m) == (20, 0)
    assert results["told"].metrics["coverage"] == 1


@pytest.mark.filterwarnings("error", "ignore:.*longer than the period")
def test_a_baseline_meets_the_error_without_a_warning():
    town = TOWN.network()
    exact, noisy = (
        simulate(town, still(town, 1), methods="cawbm", position_error_m=error_m, step_s=1)
        for error_m in (0, 10)
    )
    assert noisy.methods["cawbm"].metrics["coverage"] < exact.methods["cawbm"].metrics["coverage"]


@pytest.mark.slow
def test_a_plan_for_position_error_serves_more_than_one_that_trusts_the_positions():
    town = TOWN.network()
    methods = {"told": "crab-plus", "untold": "crab-plus"}
    given = {"position_error_m": 3, "options": {"untold.plan_for_error": False}, "step_s": 1}
    told, untold = simulate(town, still(town, 6), methods=methods, **given).methods.values()
    assert told.metrics["coverage"] > untold.metrics["coverage"]
    assert told.metrics["data_gbit"] > untold.metrics["data_gbit"]


@pytest.fixture
def traced():
    gnbs, zones = {"id": ["g"], "x": [0], "y": [0]}, {"id": ["a", "b"], "x": [50, 70], "y": [0, 0]}
    return Network.from_tables(gnbs, zones, channel={"model": "paths"}, paths=PATHS)


def test_standing_vehicles_are_served_on_their_given_paths(traced):
    plan = Plan(beams={"g": (Beam(90, 10),)})
    trace = trace_of(frame(0, b=(70, 0), a=(50, 0)), frame(1, other=(70, 0.01)))
    result = simulate(traced, trace, methods={"m": plan}, step_s=1, memory_s=1e-4).methods["m"]
    for_method = replace(traced, vehicles=np.array([0, 1]))
    expected = [evaluate(network, plan).total_rate_gbps for network in (traced, for_method)]
    assert result.periods["data_gbit"] == pytest.approx(expected)
    assert min(expected) > 0


@pytest.mark.parametrize(
    ("later", "settings", "message"),
    [
        ({"a": (53, 0)}, {}, "at 1 s 'a' is 3 m from where its paths were traced"),
        ({"new": (0, 9)}, {}, "'new' is .* from the nearest zone"),
        ({"a": (50, 0)}, {"position_error_m": 1}, "position_error_m: the paths channel"),
    ],
)
def test_what_given_paths_cannot_follow_is_refused_before_any_plan(
    traced, later, settings, message
):
    planner, calls = spy(EAST)
    with pytest.raises(InputError, match=message):
        simulate(
            traced, trace_of(frame(0, a=(50, 0)), frame(1, **later)), methods=planner, **settings
        )
    assert not calls


def test_munich_stands_still_as_a_separate_program_scores_it(data_dir):
    network = crabpgm.load_network(data_dir / "munich" / "network.json")
    network = replace(
        network,
        radio=network.radio.model_copy(update={"geometry": "3d"}),
        channel=network.channel.model_copy(update={"coherent": False}),
    )
    plan = crabpgm.load_plan(data_dir / "munich" / "plan-3d.json")
    metrics = simulate(network, still(network, 1), methods={"m": plan}).methods["m"].metrics
    assert (metrics["data_gbit"], metrics["coverage"]) == pytest.approx((132.001554, 0.813333))


@pytest.fixture
def tower():
    """From 41.5 m up, a vehicle 70 m away is 30° down, unless it is on the bridge."""
    gnbs = {"id": ["g"], "x": [0], "y": [0], "z": [41.5]}
    zones = {"id": ["road", "bridge"], "x": [70, 70], "y": [0, 0], "z": [1.5, 41.5]}
    return Network.from_tables(gnbs, zones, radio={"geometry": "3d", "rate": "shannon"})


@pytest.mark.parametrize("channel", ["direct", pytest.param("3gpp", marks=pytest.mark.slow)])
def test_a_beam_serves_best_the_height_that_it_is_tilted_at(tower, channel):
    plans = {"down": fixed([Beam(0, 10, -30)]), "level": fixed(EAST)}
    trace = trace_of(frame(0, stranger=(70, 0), bridge=(70, 0)))
    down, level = simulate(tower, trace, methods=plans, channel=channel, step_s=1).methods.values()
    assert [*down.beams["elevation_deg"], *level.beams["elevation_deg"]] == [-30, 0]
    on_the_road, on_the_bridge = down.vehicles["data_gbit"] / level.vehicles["data_gbit"]
    assert on_the_road > 1.2 > 1 / 1.2 > on_the_bridge
    if channel == "direct":
        expected = evaluate(tower, plans["down"]).total_rate_gbps
        assert down.metrics["data_gbit"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["crab", "crab-plus"])
def test_tilt_reaches_the_tables_and_the_plans(tower, tmp_path, method):
    simulation = simulate(tower, trace_of(frame(0, road=(70, 0))), methods=method, step_s=0.1)
    crabpgm.save_simulation(simulation, tmp_path)
    assert min(float(row["elevation_deg"]) for row in read_csv(tmp_path / "beams.csv")) <= -26
    beams = crabpgm.load_plan(tmp_path / "plans" / method / "0.json").beams
    assert beams == simulation.methods[method].plans[0].beams
