"""Schedules, demands, weights and the counts of changes in a simulation."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import CrabWarning, InfeasiblePlanError, InputError, Plan, Schedule, evaluate, simulate
from crabpgm.formats.trace import save_trace
from crabpgm.simulation import environment
from crabpgm.simulation.results import TIMINGS
from crabpgm.support import clock
from tests.simulation.scenes import (
    EAST,
    NORTH,
    TOP_RATE_GBPS,
    TOWN,
    fixed,
    frame,
    one_mast,
    read_csv,
    still,
    trace_of,
)

IN_TURN = Schedule([{"g": ["a"]}, {"g": ["b"]}])


def result_of(network, trace, method, **settings):
    return simulate(network, trace, methods={"m": method}, **settings).methods["m"]


def two_masts(apart_m):
    return replace(one_mast(), gnb_ids=("g", "h"), gnb_xy=np.array([[0.0, 0], [apart_m, 0]]))


@pytest.mark.parametrize(
    "settings", [{}, {"tracking_overhead": 0.1, "sidelobe_floor_db": 25}, {"geometry": "3d"}]
)
def test_still_vehicles_get_what_evaluate_gives_for_the_schedule(settings):
    town = TOWN.network().with_settings(**settings)
    town = replace(town, demand_mbps=np.resize([200.0, np.inf], len(town.zone_ids)))
    result = result_of(town, still(town, 1), "coordinated", step_s=0.5, options={"slots": 8})
    expected = evaluate(town, result.plans[0])
    assert result.metrics["data_gbit"] == pytest.approx(expected.total_rate_gbps)
    assert result.metrics["coverage"] == pytest.approx(expected.coverage)
    assert result.metrics["median_rate_mbps"] == pytest.approx(expected.median_rate_mbps)
    assert result.metrics["p5_rate_mbps"] == pytest.approx(expected.p5_rate_mbps)
    for table in (result.vehicles, result.gnbs, result.beams, result.zones, result.periods):
        assert table["data_gbit"].sum() == pytest.approx(result.metrics["data_gbit"])


def test_a_stored_schedule_tracks_its_vehicles_while_they_are_there():
    trace = trace_of(
        frame(0, a=(50, -20), stranger=(0, 50)),
        frame(1, a=(50, 20), b=(-50, 0)),
        frame(2, b=(-50, 0)),
    )
    result = result_of(one_mast(), trace, IN_TURN, period_s=3, step_s=0.25)
    assert result.vehicles["vehicle"].tolist() == ["a", "stranger", "b"]
    assert result.vehicles["data_gbit"] / TOP_RATE_GBPS == pytest.approx([1, 0, 1])
    assert result.vehicles["airtime_s"] == pytest.approx([1, 0, 1])
    assert result.metrics["beams_changed"] is None
    assert len(result.beams["gnb"]) > 4


def test_a_users_function_may_return_a_schedule_and_is_given_its_last():
    given = []

    def mine(network, context):
        given.append(context.previous)
        return [{"g": [zone]} for zone in network.zone_ids]

    trace = trace_of(*(frame(t, a=(50, 0), b=(0, 50)) for t in range(2)))
    result = result_of(one_mast(), trace, mine, step_s=1)
    assert result.metrics["data_gbit"] == pytest.approx(2 * TOP_RATE_GBPS)
    assert given[0] is None
    assert given[1].slots == IN_TURN.slots
    with pytest.raises(InputError, match="track single vehicles"):
        result_of(one_mast(), trace, mine, zone_size_m=20)


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
def test_a_vehicle_that_arrives_in_mid_period_is_served_at_once(method):
    trace = trace_of(frame(0, a=(50, 0)), frame(1, a=(50, 0), late=(0, 50)))
    result = result_of(one_mast(), trace, method, period_s=2, step_s=0.5, zone_size_m=100)
    assert result.vehicles["served_s"] == pytest.approx([2, 1])


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
def test_a_vehicle_that_outruns_its_gnb_is_handed_over(method):
    trace = trace_of(*(frame(t, (0, 0), a=(300 + 60 * t, 10)) for t in range(4)))
    result = result_of(two_masts(750), trace, method, period_s=4, step_s=0.5)
    assert (result.metrics["handovers"], result.metrics["coverage"]) == (1, 1)
    assert (result.gnbs["data_gbit"] > 0).all()


@pytest.mark.parametrize("forecast", [False, True])
def test_a_vehicle_is_served_from_when_it_drives_into_a_panels_view(forecast):
    network = replace(one_mast(), panels_deg=((0,),))
    trace = trace_of(frame(0, (10, 0), a=(-3, 50)))
    result = result_of(network, trace, "coordinated", step_s=0.2, forecast=forecast)
    assert result.metrics["coverage"] == pytest.approx(0.6)


def test_position_error_does_not_touch_per_user():
    town = TOWN.network()
    given = {"methods": "per-user,coordinated", "step_s": 1, "options": {"slots": 8}}
    exact, noisy = (
        simulate(town, still(town, 1), position_error_m=error_m, **given) for error_m in (0, 20)
    )
    assert noisy.comparisons() == [("coordinated", "per-user")]
    data = {
        name: [each.methods[name].metrics["data_gbit"] for each in (exact, noisy)]
        for name in exact.methods
    }
    assert data["per-user"][1] == data["per-user"][0]
    assert data["coordinated"][1] < data["coordinated"][0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["coordinated", "per-user"])
def test_schedules_run_on_the_fading_channel_and_on_empty_roads(method):
    town, (first, _, last) = TOWN.network(), TOWN.trace(3)
    trace = trace_of(first, frame(1), last)
    result = result_of(town, trace, method, channel="3gpp", step_s=0.5, options={"slots": 8})
    assert (result.periods["data_gbit"] > 0).tolist() == [True, False, True]


def test_a_schedule_that_cannot_work_is_named_before_the_run():
    trace = trace_of(frame(0, other=(50, 0)))
    with pytest.raises(InputError, match=r"m: .*CoMP"):
        result_of(one_mast().with_settings(comp_gnbs=2), trace, IN_TURN)
    with pytest.raises(InfeasiblePlanError, match="m: slot 0: gNB 'x'"):
        result_of(one_mast(), trace, Schedule([{"x": ["a"]}]))
    with pytest.warns(CrabWarning, match="names none of the trace's vehicles"):
        result_of(one_mast(), trace, IN_TURN, step_s=1)


def test_a_held_beam_honours_the_traces_demands_and_weights_before_the_networks():
    places = {"bus": (50, 0), "car": (55, 0), "van": (60, 0)}
    network = replace(
        one_mast(),
        zone_ids=("bus", "van"),
        zone_xy=np.zeros((2, 2)),
        vehicles=np.ones(2, int),
        utility_weight=np.array([9.0, 1]),
        demand_mbps=np.array([np.inf, 100]),
    )
    trace = replace(trace_of(frame(0, **places)), utility_weight={"bus": 3})
    rest_mbps = 1e3 * TOP_RATE_GBPS - 100
    rates = result_of(network, trace, fixed(EAST)).vehicles["rate_mbps"]
    assert rates == pytest.approx([0.75 * rest_mbps, 0.25 * rest_mbps, 100])


def test_changed_beams_and_handovers_are_counted_where_they_happen():
    west = (crabpgm.Beam(180, 10),)
    plans = iter([{"g": EAST + NORTH}, {"g": NORTH}, {"h": west, "g": NORTH}, {"g": EAST}])
    trace = trace_of(*(frame(t, a=(50, 0), b=(0, 50)) for t in range(4)))
    result = result_of(two_masts(100), trace, lambda network, context: next(plans), step_s=0.25)
    assert result.periods["beams_changed"].tolist() == [0, 0, 1, 1]
    assert result.gnbs["beams_changed"].tolist() == [1, 1]
    # Vehicle a has no gNB in the second period, and then comes back on another.
    assert result.periods["handovers"].tolist() == [0, 0, 1, 1]
    assert result.vehicles["handovers"].tolist() == [2, 0]
    assert (result.metrics["beams_changed"], result.metrics["handovers"]) == (2, 2)


def test_steps_scored_in_batches_give_what_single_steps_give(monkeypatch):
    town = replace(TOWN.network(), panels_deg=((0, 120, 240), (45,), (), (10, 190), (90,)))
    frames = [each._replace(time_s=0.7 * each.time_s) for each in TOWN.trace(3)]
    given = {"methods": "crab,cawbm", "step_s": 0.05, "redraw_s": 0.15}
    batched = simulate(town, trace_of(*frames), **given).methods
    monkeypatch.setattr(environment, "_MOST_BATCH_ROWS", 1)
    for name, single in simulate(town, trace_of(*frames), **given).methods.items():
        for metric in single.metrics.keys() - set(TIMINGS):
            assert batched[name].metrics[metric] == pytest.approx(single.metrics[metric])
        for table, column in ("zones", "data_gbit"), ("beams", "vehicles_covered"):
            ours, theirs = (getattr(each, table)[column] for each in (batched[name], single))
            assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("compiling", [False, True])
def test_a_plan_later_than_its_period_is_warned_of_unless_it_was_compiling(
    compiling, monkeypatch, recwarn
):
    real, skipped_s = time.perf_counter, [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: real() + skipped_s[0])
    monkeypatch.setattr(clock._clock, "_total_paused_s", clock._clock._total_paused_s)

    def slow(network, context):
        if compiling:
            clock.pause()
        skipped_s[0] += 500
        clock.resume()
        return Plan(beams={})

    result = result_of(one_mast(), trace_of(frame(0, a=(9, 9))), slow, period_s=100, step_s=100)
    late = [each for each in recwarn if "longer than the period of 100 s" in str(each.message)]
    assert (len(late), result.metrics["planning_s"] > 100) == (not compiling, not compiling)


@pytest.mark.slow
def test_the_commands_take_schedules_and_changed_settings(cli, tmp_path):
    town = TOWN.network()
    stored = crabpgm.schedule(town.with_settings(max_beams=2), "per-user", slots=8)
    crabpgm.save_network(town, tmp_path / "town.json")
    crabpgm.save_schedule(stored, tmp_path / "cycle.json")
    save_trace(still(town, 1), tmp_path / "town.csv")
    shared = "town.json", "--trace=town.csv", "--step=1", "--methods=coordinated,cycle.json"
    done = cli("simulate", *shared, "--set=max_beams=2", "--option=slots=8", "-oone", "--json")
    assert done.returncode == 0, done.stderr
    expected = evaluate(town.with_settings(max_beams=2), stored).total_rate_gbps
    assert json.loads(done.stdout)["methods"]["cycle.json"]["data_gbit"] == pytest.approx(expected)
    saved = crabpgm.load_schedule(tmp_path / "one" / "plans" / "coordinated" / "0.json")
    assert max(len(zones) for slot in saved.slots for zones in slot.values()) == 2
    assert "--set max_beams" in cli("simulate", *shared, "--option=max_beams=2", "-otwo").stderr

    sweep = "sweep", *shared, "--seeds=0", "--workers=0", "--vary=tracking_overhead=0,0.5", "-omany"
    assert cli(*sweep).returncode == 0
    rows = [row for row in read_csv(tmp_path / "many" / "runs.csv") if "cycle" in row["method"]]
    assert [float(row["data_gbit"]) for row in rows] == pytest.approx([expected, expected / 2])
    assert (tmp_path / "many" / "figures" / "results-against-tracking_overhead.png").exists()
    crabpgm.save_schedule(Schedule(stored.slots[:4]), tmp_path / "cycle.json")
    assert "Reusing 2 of 4" in cli(*sweep).stderr
