"""The simulator, against `evaluate` and cases that can be worked by hand."""

from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import CrabWarning, InputError, Plan, evaluate, simulate
from crabpgm.formats.outputs.simulation_files import summary_rows
from crabpgm.planning.registry import METHODS
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.simulation import method_run
from crabpgm.simulation.results import TIMINGS
from tests.simulation.scenes import (
    EAST,
    NORTH,
    TOP_RATE_GBPS,
    TOWN,
    frame,
    one_mast,
    still,
    trace_of,
)

QUICK = {"step_s": 0.05, "duration_s": 2}


@pytest.fixture(scope="module")
def town():
    return TOWN.network()


@pytest.fixture
def planner(monkeypatch):
    """Puts a fixed plan in place of `solve`, and lists the calls."""

    def install(plan):
        calls = []

        def solve(network, method, **options):
            calls.append((network, options))
            return plan

        monkeypatch.setattr(method_run, "run_method", solve)
        return calls

    return install


def settled(result):
    return {name: value for name, value in result.metrics.items() if name not in TIMINGS}


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"radio": RadioSettings(rate="shannon")},
        {"radio": RadioSettings(comp_gnbs=2)},
        {"panels_deg": ((0, 120, 240), (45,), (), (10, 190), (90,))},
    ],
    ids=["plain", "shannon", "comp", "panels"],
)
@pytest.mark.parametrize(("memory_s", "after_a_change"), [(1e-4, 1e-6), (0.1, 0.01)])
@pytest.mark.filterwarnings("ignore:.*does not support CoMP")
@pytest.mark.slow
def test_still_vehicles_get_what_evaluate_gives(town, change, memory_s, after_a_change):
    network = replace(town, **change)
    settings = {"step_s": 0.1, "memory_s": memory_s, "options": {"decision": "most-probable"}}
    simulation = simulate(network, still(network, 2), methods=METHODS, **settings)
    for result in simulation.methods.values():
        expected = [evaluate(network, plan) for plan in result.plans]
        first_gbit, second_gbit = result.periods["data_gbit"]
        assert first_gbit == pytest.approx(expected[0].total_rate_gbps)
        # After a change of plan, a scheduler with a memory still has the old plan's rates.
        assert second_gbit == pytest.approx(expected[1].total_rate_gbps, rel=after_a_change)
        assert result.periods["coverage"] == pytest.approx([m.coverage for m in expected])
        for table in (result.vehicles, result.gnbs, result.beams, result.zones, result.periods):
            assert table["data_gbit"].sum() == pytest.approx(result.metrics["data_gbit"])


def test_the_centre_stands_still_as_evaluate_scores_it(data_dir, planner):
    network = crabpgm.load_network(data_dir / "luxembourg" / "centre.json")
    planner(crabpgm.load_plan(data_dir / "luxembourg" / "centre.plan.json"))
    metrics = simulate(network, still(network, 1), methods="cawbm").methods["cawbm"].metrics
    assert (metrics["data_gbit"], metrics["coverage"]) == pytest.approx((410.317634, 0.954276))


def test_a_worked_case_in_which_vehicles_come_and_go(planner):
    planner(Plan(beams={"g": EAST}))
    a, b, aside, far = (50, 0), (60, 0), (0, 50), (900, 0)
    trace = trace_of(
        frame(0, a=a, aside=aside), frame(1, b=b, a=a, far=far), frame(2), frame(3, a=a)
    )
    simulation = simulate(one_mast(), trace, methods="dbscan", memory_s=1e-4)
    result = simulation.methods["dbscan"]
    assert result.vehicles["vehicle"].tolist() == ["a", "aside", "b", "far"]
    assert result.vehicles["present_s"] == pytest.approx([3, 1, 1, 1])
    assert result.vehicles["served_s"] == pytest.approx([3, 0, 1, 0])
    assert result.vehicles["data_gbit"] / TOP_RATE_GBPS == pytest.approx([2.5, 0, 0.5, 0])
    assert result.served_per_beam == pytest.approx([1, 2, 1])
    assert result.metrics["coverage"] == pytest.approx(4 / 6)
    assert result.metrics["jain_index"] == pytest.approx((5 / 6 + 0.5) ** 2 / 4 / (25 / 36 + 0.25))
    assert simulation.in_range == pytest.approx(5 / 6)
    by_square = dict(zip(result.zones["x"], result.zones["vehicle_s"], strict=True))
    assert by_square == pytest.approx({12.5: 1, 62.5: 4, 912.5: 1})


def test_a_vehicle_is_served_for_as_long_as_it_takes_to_cross_the_beam(planner):
    planner(Plan(beams={"g": EAST}))
    trace = trace_of(frame(0, a=(50, -10)), frame(1, a=(50, 10)))
    result = simulate(one_mast(), trace, methods="dbscan", duration_s=1).methods["dbscan"]
    crossing_s = 2 * 50 * np.tan(np.radians(5)) / 20
    assert result.metrics["service_time_s"] == pytest.approx(crossing_s, abs=0.01)


def test_a_beam_covers_vehicles_that_another_serves(planner):
    network = replace(one_mast(), gnb_ids=("g", "h"), gnb_xy=np.array([[0.0, 0], [300, -20]]))
    planner(Plan(beams={"g": EAST, "h": NORTH}))
    trace = trace_of(frame(0, a=(300, 0), b=(50, 0)))
    beams = simulate(network, trace, methods="dbscan").methods["dbscan"].beams
    assert beams["vehicles_covered"] == pytest.approx([2, 1])
    assert beams["vehicles_served"] == pytest.approx([1, 1])


def test_crab_draws_from_its_marginals_at_every_step(planner):
    marginal = ((0.7, EAST), (0.2, NORTH), (0.1, ()))
    planner(Plan(beams={"g": NORTH}, marginals={"g": marginal}))
    trace = trace_of(frame(0, east=(50, 0), north=(0, 50)))
    results = simulate(one_mast(), trace, methods="crab,crab-plus", step_s=1e-3).methods
    assert results["crab"].vehicles["served_s"] == pytest.approx([0.7, 0.2], abs=0.04)
    assert results["crab-plus"].vehicles["served_s"] == pytest.approx([0, 1])


@pytest.mark.slow
def test_planners_are_given_the_present_and_their_own_last_plan(planner):
    calls = planner(plan := Plan(beams={}))
    trace = trace_of(frame(0, a=(0, 9)), frame(1, a=(10, 9)), frame(2, a=(99, 9)))
    simulate(one_mast(), trace, methods="crab-plus", channel="3gpp", seed=4, **QUICK)
    (_, first), (network, second) = calls
    assert (first["start"], second["start"], second["horizon_s"]) == (None, plan, 1)
    assert (network.zone_xy.tolist(), network.velocity_mps.tolist()) == ([[10, 9]], [[10, 0]])
    assert network.channel == ChannelSettings(model="3gpp", seed=4)


def test_a_plan_between_samples_is_not_given_the_course_to_the_next(planner):
    calls = planner(Plan(beams={}))
    trace = trace_of(frame(0, (3, 0), a=(0, 9)), frame(1, (0, 7), a=(0, 49)))
    simulate(one_mast(), trace, methods="crab-plus", duration_s=1, period_s=0.5)
    network, _ = calls[1]
    assert (network.zone_xy.tolist(), network.velocity_mps.tolist()) == ([[0, 29]], [[3, 0]])


@pytest.mark.parametrize("with_velocities", [True, False])
@pytest.mark.slow
def test_plans_depend_neither_on_the_future_nor_on_the_fading(town, with_velocities):
    frames = [f if with_velocities else f._replace(velocity_mps=None) for f in TOWN.trace(3)]
    other_future = [*frames[:2], frames[2]._replace(xy=frames[2].xy + 15)]

    def run(frames, step_s):
        given = {"methods": METHODS, "channel": "3gpp", "duration_s": 2, "step_s": step_s}
        return simulate(town, trace_of(*frames), **given).methods.values()

    # Other steps meet other fading.
    for first, second in zip(run(frames, 0.5), run(other_future, 0.2), strict=True):
        assert [plan.beams for plan in first.plans] == [plan.beams for plan in second.plans]
        assert first.metrics["data_gbit"] != second.metrics["data_gbit"]


@pytest.mark.slow
def test_a_methods_result_depends_on_the_seed_and_not_on_company_or_cores(town, monkeypatch):
    def run(methods, seed=0):
        return simulate(
            town, TOWN.trace(2), methods=methods, channel="3gpp", seed=seed, **QUICK
        ).methods

    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    together = run(METHODS)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    for method in METHODS:
        assert settled(run(method)[method]) == settled(together[method])
    assert settled(run("dbscan", seed=1)["dbscan"]) != settled(together["dbscan"])


@pytest.mark.slow
def test_the_order_of_vehicles_in_later_samples_does_not_matter(town):
    first, *later = TOWN.trace(3)
    turned = [
        f._replace(ids=f.ids[::-1], xy=f.xy[::-1], velocity_mps=f.velocity_mps[::-1]) for f in later
    ]
    results = [
        simulate(town, trace_of(first, *rest), methods="cawbm", channel="3gpp", **QUICK)
        for rest in (later, turned)
    ]
    assert settled(results[0].methods["cawbm"]) == settled(results[1].methods["cawbm"])


def test_planners_see_zones_and_vehicles_are_scored_where_they_are(planner):
    calls = planner(Plan(beams={"g": EAST}))
    trace = trace_of(frame(0, a=(50, 1), b=(50, 19)))
    result = simulate(one_mast(), trace, methods="dbscan", zone_size_m=20).methods["dbscan"]
    assert (calls[0][0].zone_xy.tolist(), calls[0][0].vehicles.tolist()) == ([[50, 10]], [2])
    assert result.vehicles["served_s"] == pytest.approx([1, 0])


@pytest.mark.slow
def test_messages_are_those_of_the_plans(town):
    result = simulate(town, TOWN.trace(2), methods="crab", **QUICK).methods["crab"]
    runs = [plan.inference for plan in result.plans]
    assert result.metrics["messages"] == sum(run.messages_sent for run in runs) > 0
    assert result.metrics["message_bytes"] == 8 * sum(run.values_sent for run in runs)
    degrees = [2 * len(run.edges) / len(town.gnb_ids) for run in runs]
    assert result.metrics["mean_degree"] == pytest.approx(np.mean(degrees))


@pytest.mark.slow
def test_a_central_methods_inner_messages_are_not_exchanged_between_gnbs(town):
    simulation = simulate(town, TOWN.trace(1), methods="crab-plus", step_s=1)
    result = simulation.methods["crab-plus"]
    assert result.plans[0].inference.messages_sent > 0
    assert (result.metrics["messages"], result.metrics["message_bytes"]) == (0, 0)
    assert summary_rows(simulation, ["messages"])[1] == ["crab-plus", "central", "-"]


def test_options_reach_the_methods_that_have_them(planner):
    calls = planner(Plan(beams={}, marginals={"g": ((1.0, ()),)}))
    options = {"crab.candidates": 9, "candidates": 3}
    simulate(one_mast(), trace_of(frame(0, a=(9, 9))), options=options, step_s=1)
    assert [given.get("candidates") for _, given in calls] == [9, 3, None, None]


@pytest.mark.parametrize("channel", ["direct", "3gpp"])
@pytest.mark.parametrize(
    ("places", "message"), [({}, "has no vehicle"), ({"a": (1e6, 0)}, "share coordinates")]
)
@pytest.mark.slow
def test_with_nobody_to_serve_every_method_delivers_nothing(town, channel, places, message):
    given = {"methods": METHODS, "channel": channel, "zone_size_m": 10, "step_s": 1}
    with pytest.warns(CrabWarning, match=message) as caught:
        simulation = simulate(town, trace_of(frame(0, **places), frame(1, **places)), **given)
    assert {result.metrics["data_gbit"] for result in simulation.methods.values()} == {0}
    assert len([each for each in caught if "the period" not in str(each.message)]) == 1


def test_a_file_name_is_not_taken_for_a_trace(town):
    with pytest.raises(InputError, match="load_trace"):
        simulate(town, "traffic.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": "crab,dbscam"}, "did you mean 'dbscan'"),
        ({"methods": []}, "at least one"),
        ({"channel": "paths"}, "needs a network that lists channel.paths"),
        ({"channel": "3gp"}, "channel.*3gpp"),
        ({"step_s": 0}, "step_s"),
        ({"period_s": float("nan")}, "period_s"),
        ({"duration_s": -1}, "duration_s"),
        ({"zone_size_m": 0}, "zone_size_m"),
        ({"options": {"overlapp": 0.2}}, "did you mean 'overlap'"),
        ({"options": {"overlap": 7}}, "overlap"),
        ({"methods": "dbscan", "options": {"overlap": 0.2}}, r"\(dbscan\) has an option"),
    ],
)
def test_wrong_settings_are_refused_by_name(town, settings, message):
    with pytest.raises(InputError, match=message):
        simulate(town, TOWN.trace(1), **settings)
