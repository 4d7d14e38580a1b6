"""Users' planners, stored plans and agents in a simulation, and what each is given."""

import json
from itertools import pairwise

import numpy as np
import pytest

import crabpgm
from crabpgm import Beam, CrabWarning, InfeasiblePlanError, InputError, Plan, evaluate, simulate
from crabpgm.formats.trace import save_trace
from crabpgm.simulation import method_run
from crabpgm.simulation.results import relative_gains
from tests.simulation.scenes import EAST, NORTH, TOWN, fixed, frame, one_mast, spy, still, trace_of

CORNER = trace_of(*(frame(t, east=(50, 0), north=(0, 50)) for t in range(2)))
MINE = """
from crabpgm import Beam

def towards(network, context, direction=0):
    return {gnb: [Beam(direction, 15)] for gnb in network.gnb_ids}
"""


def northward(network, context, width_deg=10):
    return {"g": [Beam(90, width_deg)]}


def test_a_function_its_name_and_its_plan_deliver_the_same():
    methods = {"f": northward, "named": f"{__name__}:northward", "Plan": fixed(NORTH)}
    simulation = simulate(one_mast(), CORNER, methods=methods | {"east": fixed(EAST)}, step_s=1)
    served = {name: r.vehicles["served_s"].tolist() for name, r in simulation.methods.items()}
    assert served == {"f": [0, 2], "named": [0, 2], "Plan": [0, 2], "east": [2, 0]}
    assert ("f", "east") in simulation.comparisons()
    assert simulation.methods["f"].plans[0].method == "f"


def test_a_planners_own_arguments_are_options():
    given = {"methods": {"a": northward, "b": northward}, "options": {"b.width_deg": "15"}}
    results = simulate(one_mast(), CORNER, step_s=1, **given).methods
    assert [r.beams["width_deg"].tolist() for r in results.values()] == [[10], [15]]


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"mine": lambda n, c: {"h": EAST}}, InputError, "planner mine.*'h'"),
        ({"mine": lambda n, c: {"g": EAST * 2}}, InfeasiblePlanError, "planner mine.*'g'"),
        ({"old": Plan(beams={"h": EAST})}, InputError, "old.*'h'"),
        ([lambda n, c: {}, lambda n, c: {}], InputError, "two are called"),
        ("plan.json", InputError, "load_plan"),
        ({"": "dbscan"}, InputError, "a name must be"),
    ],
)
def test_a_faulty_method_is_named(methods, error, message):
    with pytest.raises(error, match=message):
        simulate(one_mast(), CORNER, methods=methods, step_s=1)


def test_the_forecast_and_the_warm_start_can_be_withheld_from_one_method():
    (usual, with_both), (bare, without) = spy(EAST), spy(EAST)
    options = {"bare.forecast": False, "bare.warm_start": "false"}
    methods = {"usual": usual, "bare": bare}
    simulate(one_mast(), CORNER, methods=methods, options=options, period_s=0.5, step_s=1)
    assert [(c.horizon_s, bool(c.previous)) for _, c in with_both[:2]] == [(0.5, 0), (0.5, 1)]
    assert {(c.horizon_s, c.previous) for _, c in without} == {(0, None)}
    assert len({c.seed for _, c in without}) == 4


def test_with_the_warm_start_short_searches_add_up():
    town = TOWN.network()
    given = {"methods": {"warm": "anneal", "cold": "anneal"}, "step_s": 1, "forecast": False}
    options = {"sweeps": 1, "moves": 2, "cold.warm_start": False}
    results = simulate(town, still(town, 8), options=options, **given).methods.values()
    warm, cold = ([plan.metrics.utility for plan in result.plans] for result in results)
    assert all(later >= earlier - 1e-3 for earlier, later in pairwise(warm))
    assert warm[-1] > max(cold)


def test_the_scheduler_lets_a_newcomer_catch_up():
    trace = trace_of(frame(0, old=(50, 0)), frame(1, old=(50, 0), new=(60, 0)))
    result = simulate(one_mast(), trace, methods={"m": fixed(EAST)}, memory_s=0.5).methods["m"]
    # The averages meet when the newcomer, with all the time, is where the other has decayed to.
    alone_s = 0.5 * np.log(2 - np.exp(-2))
    assert result.vehicles["airtime_s"][1] == pytest.approx((1 + alone_s) / 2, abs=0.01)


@pytest.fixture
def tossing(monkeypatch):
    """Simulates a `crab` whose one gNB faces east or north with equal chances."""
    plan = Plan(beams={"g": EAST}, marginals={"g": ((0.5, EAST), (0.5, NORTH))})
    monkeypatch.setattr(method_run, "run_method", lambda *_, **__: plan)

    def east_s(**settings):
        result = simulate(one_mast(), CORNER, methods="crab", **settings).methods["crab"]
        return result.vehicles["served_s"][0]

    return east_s


def test_with_a_redraw_period_the_step_does_not_change_the_draws(tossing):
    fine, coarse = (
        [tossing(step_s=s, redraw_s=0.25, seed=n) for n in range(3)] for s in (0.05, 1 / 8)
    )
    assert fine == pytest.approx(coarse)
    assert len(set(np.round(fine, 6))) > 1
    assert np.array(fine) / 0.25 == pytest.approx(np.round(np.array(fine) / 0.25))
    assert tossing(step_s=0.05) == tossing(step_s=0.05, redraw_s=0.05)
    with pytest.warns(CrabWarning, match="at most once a step"):
        tossing(step_s=0.5, redraw_s=0.1)


def test_gains_by_gnb_on_a_worked_case():
    ours, theirs = {"data_gbit": 9, "coverage": 0.9}, {"data_gbit": 6, "coverage": 0.7}
    assert relative_gains(ours, theirs, [1, 3, 4, 1, 0], [2, 2, 2, 0, 0]) == pytest.approx(
        {
            "data_gain": 0.5,
            "coverage_gain": 0.2,
            "median_rate_gain": None,
            "p5_rate_gain": None,
            "mean_gnb_gain": (-0.5 + 0.5 + 1) / 3,
            "median_gnb_gain": 0.5,
            "gnbs_gaining": 3 / 4,
            "gnbs_gaining_half": 3 / 4,
            "gnbs_doubling": 2 / 4,
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["crab-distributed", "dsa"])
def test_agents_take_their_options_and_their_bytes_are_counted(method):
    town = TOWN.network()
    options = {"exchanges": 10, "loss": 0.1, "delay": 1, "down": "g0"}
    simulation = simulate(town, TOWN.trace(2), methods=method, options=options, step_s=0.5)
    result = simulation.methods[method]
    runs = [plan.inference for plan in result.plans]
    assert result.metrics["message_bytes"] == sum(run.bytes_sent for run in runs) > 0
    assert result.metrics["busiest_gnb_bytes"] == np.mean([run.busiest_bytes for run in runs])
    assert (result.gnbs["beam_s"] > 0).tolist() == [False, True, True, True, True]
    assert simulation.central == {method: False}


@pytest.mark.slow
def test_the_commands_take_a_users_planner_and_a_plan_file(cli, tmp_path):
    town, plan = TOWN.network(), Plan(beams={"g1": NORTH, "g2": EAST})
    crabpgm.save_network(town, tmp_path / "town.json")
    crabpgm.save_plan(plan, tmp_path / "my plan.json")
    save_trace(still(town, 2), tmp_path / "town.csv")
    (tmp_path / "mine.py").write_text(MINE)
    shared = "town.json", "--trace=town.csv", "--step=1", "--option=direction=90"
    methods = "--methods=mine:towards,<b>$x$=cawbm,my plan.json"
    done = cli("simulate", *shared, methods, "-oone", "--json")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary["central"] == {"mine:towards": None, "<b>$x$": True, "my plan.json": None}
    data_gbit = summary["methods"]["my plan.json"]["data_gbit"]
    assert data_gbit == pytest.approx(2 * evaluate(town, plan).total_rate_gbps)
    page = (tmp_path / "one" / "report.html").read_text()
    assert "<td>&lt;b&gt;$x$</td><td>central</td>" in page
    assert "Mean gain of a gNB" in page

    sweep = "sweep", *shared, methods, "--seeds=0", "--workers=0", "-omany"
    assert f"{summary['methods']['mine:towards']['data_gbit']:.1f}" in cli(*sweep).stdout
    (tmp_path / "mine.py").write_text(MINE.replace("15", "10"))
    assert "Reusing 2 of 3" in cli(*sweep).stderr
    crabpgm.save_plan(Plan(beams={"g1": NORTH}), tmp_path / "my plan.json")
    assert "Reusing 2 of 3" in cli(*sweep).stderr
